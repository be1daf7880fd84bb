"""Back-propagating cost through a plant without set-ups: lead times, lost sales, unequal use and shifts.

Each update learns from a window of decisions, and follows their effects through as many periods again. So
no stock is left unpriced, as the paper's model's second network would have to price a whole pipeline.
"""

import torch
from torch import Tensor

from flexenv.agents.differentiable import DifferentiableSimulator, State
from flexenv.agents.learners.learner import ModelLearner, starting_states
from flexenv.agents.learners.pathwise import cost_slopes
from flexenv.agents.networks.architectures import Network, actor_network
from flexenv.agents.networks.outputs.smooth_rule import SmoothRule
from flexenv.agents.saved.tensor_files import Tensors
from flexenv.agents.settings import PathwiseSettings
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats

SAVED = ("inventory", "demand_state", "pipeline")


class PlantPathwise(ModelLearner):
    network: Network

    def __init__(
        self, model: Model, settings: PathwiseSettings, seed: int, device: torch.device, rule: Floats
    ) -> None:
        super().__init__(model, settings, seed)
        self.optimise(actor_network(model, settings, rule).to(device))
        self._settings, self._device, self._rule = settings, device, SmoothRule(model, rule, device)
        self._simulator = DifferentiableSimulator(model.instance, device=device)
        states = torch.from_numpy(starting_states(model, settings.envs)).to(device)
        self._state = self._simulator.reset(settings.envs)._replace(demand_state=states)

    def experience(self) -> dict[str, Tensor]:
        return {name: getattr(self._state, name) for name in SAVED}

    def recall(self, experience: Tensors) -> None:
        inventory, states, pipeline = (experience[name].to(self._device) for name in SAVED)
        self._state = self._state._replace(inventory=inventory, demand_state=states, pipeline=pipeline)

    def _plan(self, state: State) -> Tensor:
        seen = self._rule.assess(state.inventory, state.pipeline, state.demand_state)
        controls = self.network.from_features(seen.features, state.demand_state).tanh().transpose(1, 2)
        plans = self._rule.plans(seen, controls, state.demand_state)
        if not self._model.whole_units:
            return plans
        # Rounded along the running total, as the agent's are; the gradient passes straight through.
        whole = plans.detach().cumsum(1).round().diff(dim=1, prepend=torch.zeros_like(plans[:, :1]))
        return whole + (plans - plans.detach())

    def update(self) -> int:
        model, settings, state = self._model, self._settings, self._state
        periods = 2 * settings.window
        block = self.next_block(state.demand_state.cpu().numpy().copy(), periods)
        demand = torch.from_numpy(block.demand).permute(1, 2, 0).to(state.inventory)
        states, history = torch.from_numpy(block.states).to(self._device), []
        for t in range(periods):
            self.network.requires_grad_(t < settings.window)
            state, level = self._simulator.advance(state, self._plan(state), demand[t])
            state = state._replace(demand_state=states[t + 1])
            history.append(level.T)
        self.network.requires_grad_(True).zero_grad()
        levels, self._state = torch.stack(history), state.detach()
        # Whole levels lie on the cost's kinks, where the slopes of both sides count.
        sides = (-0.5, 0.5) if model.whole_units else (0.0,)
        torch.autograd.backward(
            levels, torch.stack([cost_slopes(model, levels + side, states[:-1]) for side in sides]).mean(0)
        )
        self.descend()
        self.diagnostics = {"train/mean_level": levels.mean().item()}
        return block.keys.size
