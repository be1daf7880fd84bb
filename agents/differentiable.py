"""The transition in torch, for training by back-propagation. Tests hold it equal to the environment's."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from flexenv.demand.streams import Purpose, check_seed, stream_keys
from flexenv.plant.feasibility import TOLERANCE
from flexenv.plant.setups import TIE
from flexenv.plant.stock import Stock
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike, load_instance
from flexenv.problem.model import model_of
from flexenv.stepping.simulator import MAX_CELLS
from flexenv.support.errors import InputError, check_count


class State(NamedTuple):
    """A batch of systems. The first four are what a policy is given."""

    inventory: Tensor  # [case, product]
    demand_state: Tensor  # [case]
    pipeline: Tensor  # [case, product, k]; without lead times k has no entries
    setup: Tensor  # [case]; -1 without carry-over
    time: int
    seed: int

    def detach(self) -> "State":
        """The same state, where a gradient stops."""
        return self._replace(inventory=self.inventory.detach(), pipeline=self.pipeline.detach())


class DifferentiableSimulator:
    """Steps a batch of systems under plans in real units, on any of torch's devices.

    Costs have gradients through stock, backlog, lost sales and lead times. Set-ups are paid and carried over
    exactly, but have none: they are steps. Fractions are allowed even where the instance has whole units.
    `capacity`, `capacity_use` and `setup_time` are there for building feasible plans.

    Args:
        instance: A name, a file or an `Instance`. Batches are refused.
        device: Where the tensors live.
        dtype: Of stock, plans and costs.
    """

    handles = (
        *("lead_time", "lost_sale_cost", "capacity", "capacity_use"),
        *("setup_cost", "setup_time", "setup_carryover"),
    )

    def __init__(
        self,
        instance: InstanceLike = DEFAULT_INSTANCE,
        *,
        device: str | torch.device = "cpu",
        dtype: torch.dtype = torch.float32,
    ) -> None:
        self.instance = load_instance(instance)
        self._model = model = model_of(self.instance)
        model.require("DifferentiableSimulator", *self.handles)
        self._device, self._dtype = device, dtype
        self.capacity, self.capacity_use = self._tensor(model.capacities), self._tensor(model.use)
        self.setup_time, self._setup_cost = self._tensor(model.setup_time), self._tensor(model.setup_cost)
        self._holding, self._shortage = self._tensor(model.holding), self._tensor(model.shortage)
        self._floor = self._tensor(np.where(model.loses_sales, 0, -np.inf))
        self._mean = self._tensor(model.long_run_mean).clamp(min=1e-20)
        self._due = self._tensor(np.arange(model.depth + 1) == model.lead_time[:, None])

    def _tensor(self, values: ArrayLike) -> Tensor:
        return torch.as_tensor(np.array(values), dtype=self._dtype, device=self._device)

    def reset(self, num_envs: int, *, seed: int = 0) -> State:
        """The environment's start. Demand will come from the seed's training stream, which no score uses.

        Args:
            num_envs: The number of cases.
            seed: Fixes the demand.
        """
        model = self._model
        check_count("num_envs", num_envs, 1, MAX_CELLS // len(model.initial))
        start = Stock.of(model.plant, model.initial[:, None])
        zeros = torch.zeros(num_envs, dtype=torch.int64, device=self._device)
        on_order = self._tensor(start.pipeline[..., 0]).repeat(num_envs, 1, 1)
        return State(
            self._tensor(start.inventory[:, 0]).repeat(num_envs, 1),
            zeros,
            on_order,
            zeros - int(not model.carryover),
            0,
            check_seed(seed),
        )

    def _new_setups(self, state: State, plans: Tensor) -> Tensor:
        return (plans > 0) & (torch.arange(plans.shape[1], device=plans.device) != state.setup[:, None])

    def advance(self, state: State, plans: Tensor, demand: Tensor) -> tuple[State, Tensor]:
        """Unchecked: the next state but for its demand state, and the stock that met `demand`.

        Args:
            state: From `reset` or `step`.
            plans: Feasible quantities, [case, product].
            demand: [case, product].
        """
        setup = state.setup
        if self._model.carryover:
            new = self._new_setups(state, plans)
            cover = torch.where(
                new, (state.inventory + state.pipeline.sum(2) + plans) / self._mean, torch.inf
            )
            least = cover.min(1, keepdim=True).values
            tie = max(TIE, 4 * torch.finfo(cover.dtype).eps)
            setup = torch.where(new.any(1), (cover <= least + tie * least.abs()).int().argmax(1), setup)
        line = torch.nn.functional.pad(state.pipeline, (0, 1)) + self._due * plans[..., None]
        levels = state.inventory + line[..., 0]
        inventory = torch.maximum(levels - demand, self._floor)
        return state._replace(
            inventory=inventory, pipeline=line[..., 1:], setup=setup, time=state.time + 1
        ), levels

    def step(self, state: State, plans: Tensor, demand: Tensor | None = None) -> tuple[State, Tensor]:
        """The next state and each case's cost.

        Args:
            state: From `reset` or `step`.
            plans: Feasible quantities, [case, product].
            demand: Replaces the drawn one.
        """
        for field, values in (("plans", plans), ("demand", demand)):
            if values is not None and values.shape != state.inventory.shape:
                raise InputError(
                    f"{field}: give shape {tuple(state.inventory.shape)}, not {tuple(values.shape)}"
                )
        new = self._new_setups(state, plans).to(plans)
        spare = self.capacity[state.demand_state] - plans @ self.capacity_use - new @ self.setup_time
        usual = float(self._model.long_run_mean @ self._model.use)
        slop = 10 * TOLERANCE * self.capacity[state.demand_state].clamp(min=usual)
        if not bool((spare >= -slop).all() & (plans >= -slop.clamp(max=usual / 1000)[:, None]).all()):
            raise InputError(
                "plans: give finite quantities from 0 up that fit the capacity, set-up times included"
            )
        cases = len(plans)
        keys, states = stream_keys(state.seed, Purpose.TRAINING, cases), state.demand_state.cpu().numpy()
        block = self._model.sampler.block(keys, np.full(cases, state.time), np.ascontiguousarray(states), 1)
        demand = self._tensor(block.demand[:, 0].T) if demand is None else demand
        after, levels = self.advance(state, plans, demand)
        costs = torch.maximum(self._holding * (levels - demand), self._shortage * (demand - levels))
        following = torch.as_tensor(block.states[1], device=self._device)
        return after._replace(demand_state=following), costs.sum(1) + new @ self._setup_cost
