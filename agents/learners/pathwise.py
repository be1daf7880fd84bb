"""Training by back-propagating cost through the simulator.

This is Alvo, Russo and Kanoria's hindsight differentiable policy optimisation, adapted to long-run cost.
Chains run on from one window to the next, and are charged each period's expected cost. At high load a
decision matters for hundreds of periods, so a second network prices the stock left at a window's end. It
learns from the gradients themselves, as in Werbos's dual heuristic programming.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from flexenv.agents.learners.learner import ModelLearner, starting_states
from flexenv.agents.networks.architectures import NETWORKS, actor_network
from flexenv.agents.networks.bridge import call_compiled
from flexenv.agents.networks.outputs.rationing import Rationing
from flexenv.agents.saved.tensor_files import Tensors
from flexenv.agents.settings import PathwiseSettings
from flexenv.problem.loss import expected_costs
from flexenv.problem.model import Model

PRICED_PERIODS = 4  # of each window, from which the second network learns


def unroll(
    plan: Callable[[Tensor, Tensor], Tensor], inventory: Tensor, demand: Tensor, states: Tensor
) -> tuple[list[Tensor], Tensor]:
    """The env's transition in torch, through `demand` [period, product, chain].

    Returns the inventory at the start and after each period, and the levels after each production.
    """
    inventories, levels = [inventory], []
    for sold, state in zip(demand, states, strict=False):
        levels.append(inventories[-1] + plan(inventories[-1], state))
        inventories.append(levels[-1] - sold)
    return inventories, torch.stack(levels)


def cost_slopes(model: Model, levels: Tensor, states: Tensor) -> Tensor:
    """The exact derivative of expected cost in `levels` [period, product, chain]."""
    columns = np.ascontiguousarray(levels.detach().transpose(0, 1).flatten(1).cpu().numpy(), dtype=float)
    slopes = expected_costs(model.loss, columns, states.flatten().cpu().numpy())[1]
    return torch.from_numpy(slopes).to(levels).view(model.products, *states.shape).transpose(0, 1)


class Pathwise(ModelLearner):
    def __init__(
        self, model: Model, settings: PathwiseSettings, seed: int, device: torch.device, layer: Rationing
    ) -> None:
        super().__init__(model, settings, seed)
        self._settings, self._device, self._rationing = settings, device, layer
        actor = actor_network(model, settings).to(device)
        self._pricer = NETWORKS[settings.network](model, settings.width, 2).to(device)
        self.optimise(actor, self._pricer)
        self._states = starting_states(model, settings.envs)
        self._inventory = torch.tensor(model.start[:, None], device=device).float().repeat(1, settings.envs)
        # All products share one large price, that of capacity; the small differences must not drown in it.
        self._difference_scale = float(np.sqrt(model.holding * model.backorder).mean())
        self._price_scale = self._difference_scale * (1 + model.relaxation)

    def experience(self) -> dict[str, Tensor]:
        return {"inventory": self._inventory, "states": torch.from_numpy(self._states)}

    def recall(self, experience: Tensors) -> None:
        self._inventory, self._states = experience["inventory"].to(self._device), experience["states"].numpy()

    def _plan(self, inventory: Tensor, states: Tensor) -> Tensor:
        return call_compiled(self._rationing, states, self.network(inventory, states).tanh(), inventory)

    def _prices(self, inventory: Tensor, states: Tensor) -> Tensor:
        """The estimated change in all cost to come, for one more unit of each product."""
        common, own = self._pricer(inventory, states).unbind()
        prices: Tensor = self._price_scale * common.mean(0) + self._difference_scale * (own - own.mean(0))
        return prices

    def _price_loss(self, inventory: Tensor, states: Tensor, gradients: Tensor) -> Tensor:
        errors = self._prices(inventory, states) - gradients
        common = errors.mean(0)
        return (common / self._price_scale).square().mean() + (
            (errors - common) / self._difference_scale
        ).square().mean()

    def update(self) -> int:
        settings = self._settings
        block = self.next_block(self._states, settings.window)
        demand = torch.from_numpy(block.demand).transpose(0, 1).to(self._inventory).contiguous()
        states = torch.from_numpy(block.states).to(self._device)
        inventories, levels = unroll(self._plan, self._inventory.requires_grad_(), demand, states)
        priced = list(range(settings.window))[:: -(-settings.window // PRICED_PERIODS)]
        for t in priced:
            inventories[t].retain_grad()
        self._inventory, self._states = inventories[-1].detach(), block.states[-1]
        with torch.no_grad():
            final_prices = self._prices(self._inventory, states[-1]) * settings.price_final_stock
        self.weights.zero_grad()
        slopes = cost_slopes(self._model, levels, states[:-1])
        torch.autograd.backward([levels, inventories[-1]], [slopes, final_prices])
        loss = self._price_loss(
            torch.cat([inventories[t].detach() for t in priced], 1),
            states[priced].flatten(),
            torch.cat([gradient for t in priced if (gradient := inventories[t].grad) is not None], 1),
        )
        torch.autograd.backward(loss)
        # One length for every gradient would ignore rare, costly backlogs; Adam alone bounds the step.
        self.descend()
        self.diagnostics = {"train/price_loss": loss.item()}
        return block.keys.size
