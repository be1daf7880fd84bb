"""The one allocation rule, of which weighted balancing, priority, DA, AF and `tuned` are all cases.

A rule is a path of target stocks that falls, linearly between knots, from the base-stocks towards minus
infinity. Each period the rule walks down the path to the first targets that the capacity can reach, and
produces up to them. Products that are already above their targets get nothing.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from flexenv.baselines.policies.paper.lockstep import FEWEST_CHAINS, MARGIN, MOST_PRODUCTS, roll_in_lockstep
from flexenv.demand.sampling import Block
from flexenv.demand.streams import ROUNDING_SLOT, check_seed, uniform
from flexenv.plant.plant import Plant
from flexenv.plant.stock import Stock, position
from flexenv.plant.transition import transition, whole_part
from flexenv.problem.model import Model
from flexenv.problem.problem import Problem
from flexenv.scoring.plant_policy import KernelPolicy, compile_rollout
from flexenv.support.compiled import Floats, Ints, Keys, inline_kernel, kernel, summing_kernel


@summing_kernel
def _need(path: Floats, state: int, knot: int, stock: Floats) -> float:
    total = 0.0
    for n in range(len(stock)):
        total += max(path[state, knot, n] - stock[n], 0.0)
    return total


@summing_kernel
def _plan_at(
    path: Floats, state: int, knot: int, share: float, stock: Floats, plan: Floats
) -> tuple[float, float]:
    """Plan for the targets a share of the way to the next knot; return the total and how fast it falls."""
    total = fall = 0.0
    for n in range(len(stock)):
        drop = path[state, knot, n] - path[state, knot + 1, n]
        plan[n] = max(path[state, knot, n] - stock[n] - share * drop, 0.0)
        total += plan[n]
        fall += drop if plan[n] > 0 else 0.0
    return total, fall


@inline_kernel
def allocate(path: Floats, state: int, stock: Floats, capacity: float, plan: Floats) -> tuple[int, float]:
    """Fill `plan`, and return the knot and share reached; the knot is -1 if capacity is to spare."""
    total, fall = _plan_at(path, state, 0, 0.0, stock, plan)
    if total <= capacity:
        return -1, 0.0
    knot, beyond, share = 0, path.shape[1] - 1, 0.0
    while beyond - knot > 1:
        middle = (knot + beyond) >> 1
        is_short = _need(path, state, middle, stock) > capacity
        knot, beyond = (middle if is_short else knot), (beyond if is_short else middle)
    if knot > 0:
        total, fall = _plan_at(path, state, knot, 0.0, stock, plan)
    # Newton's method on a convex, piecewise-linear total: each step is the last or drops a product.
    for _ in range(len(stock)):
        if total <= capacity * (1 + 1e-12) or fall <= 0:
            break
        share += (total - capacity) / fall
        total, fall = _plan_at(path, state, knot, share, stock, plan)
    if total > capacity:
        for n in range(len(stock)):
            plan[n] *= capacity / total
    return knot, share


@inline_kernel
def _round_randomly(plan: Floats, chance: float) -> None:
    """Each quantity goes to a neighbouring whole number and keeps its mean; a whole total is kept."""
    running, offset = 0.0, MARGIN + chance * (1 - 2 * MARGIN)
    for n in range(len(plan)):
        amount = plan[n]
        plan[n] = whole_part(running, amount, offset)
        running += amount


@kernel
def _plans(path: Floats, capacities: Floats, inventory: Floats, states: Ints, chances: Floats) -> Floats:
    plans = np.empty_like(inventory)
    for i in range(len(inventory)):
        allocate(path, states[i], inventory[i], capacities[states[i]], plans[i])
        if len(chances):
            _round_randomly(plans[i], chances[i])
    return plans


@inline_kernel
def _roll_chains(
    path: Floats,
    capacity: float,
    whole_units: bool,
    stocks: Floats,
    block: Block,
    plan: Floats,
    levels: Floats,
) -> None:
    products, periods, chains = levels.shape
    for t in range(periods):
        for i in range(chains):
            stock = stocks[i]
            allocate(path, block.states[t, i], stock, capacity, plan)
            if whole_units:
                _round_randomly(plan, uniform(block.keys[t, i], ROUNDING_SLOT))
            for n in range(products):
                levels[n, t, i], stock[n] = transition(stock[n], plan[n], block.demand[n, t, i])


@kernel
def _roll(path: Floats, capacity: float, whole_units: bool, stocks: Floats, block: Block) -> Floats:
    levels = np.empty(block.demand.shape)
    _roll_chains(path, capacity, whole_units, stocks, block, np.empty(len(levels)), levels)
    return levels


@inline_kernel
def _plan_on_plant(
    plant: Plant, tables: tuple[Floats, Floats], stock: Stock, states: Ints, keys: Keys, plans: Floats
) -> None:
    path, scratch = tables
    positions, plan = scratch[0], scratch[1]
    for i in range(len(states)):
        for n in range(plant.products):
            positions[n] = position(plant, stock, n, i)
        allocate(path, states[i], positions, plant.capacity[states[i]], plan)
        if plant.whole_units:
            _round_randomly(plan, uniform(keys[i], ROUNDING_SLOT))
        for n in range(plant.products):
            plans[n, i] = plan[n]


def check_papers_policy(model: Model) -> None:
    BaseStockPolicy.check("the paper's policies", model)


class BaseStockPolicy(KernelPolicy):
    """Produces up to its base-stocks, and rations the capacity when they are out of reach.

    Call it with net inventories (one state, or a row each) and, if the instance has them, demand states
    and the pipeline, which counts as stock.
    `base_stocks` is [product], or [state, product] where they follow the demand state.

    Args:
        name: For tables.
        model: The instance that it plans.
        path: Each product's stock as the total falls from the base-stocks, which a fitter computes.
        seed: The one that it was fitted with.
        parameters: What fitting chose, such as `weights` or `order`.
    """

    # Inventory positions move as the paper's stock does, whatever the lead times and shifts.
    handles, instead = ("lead_time", "capacity"), "base_stock, s_s or tuned"
    rollout = compile_rollout(_plan_on_plant)

    def __init__(
        self,
        name: str,
        model: Model,
        path: Floats,
        seed: int = 0,
        parameters: Mapping[str, Any] | None = None,
    ) -> None:
        """`path` is [knot, product] or [state, knot, product]; its last segment goes on for ever."""
        check_papers_policy(model)
        super().__init__(name, model, parameters)
        self._model = model
        self.path = np.array(np.broadcast_to(path, (model.states, *path.shape[-2:])), order="C")
        self.base_stocks: Floats = np.array(
            self.path[:, 0] if path.ndim == 3 and model.states > 1 else self.path[0, 0]
        )
        self._rounding = np.random.default_rng(check_seed(seed))

    def __repr__(self) -> str:
        return f"<{self.name}: base-stocks {np.array2string(self.base_stocks, precision=2, threshold=30)}>"

    def tables(self, cases: int) -> tuple[Floats, Floats]:
        return self.path, np.empty((2, self._model.products))

    def plans(self, stock: Floats, states: Ints) -> Floats:
        """Whole units are rounded by the policy's own random numbers."""
        positions = np.ascontiguousarray(Stock.of(self._model.plant, stock).position.T)
        chances = self._rounding.random(len(states) if self._model.whole_units else 0)
        return _plans(self.path, self._model.capacities, positions, states, chances).T

    def suits(self, model: Problem) -> bool:
        return isinstance(model, Model) and self._model.has_same_plans(model)

    def roll(self, stock: Floats, block: Block, /) -> Floats:
        model = self._model
        if model.features:
            return super().roll(stock, block)
        if len(stock) <= MOST_PRODUCTS and stock.shape[1] >= FEWEST_CHAINS:
            return roll_in_lockstep(self.path, model.capacity, model.whole_units, stock, block)
        by_chain = stock.T.copy()
        levels = _roll(self.path, model.capacity, model.whole_units, by_chain, block)
        stock[:] = by_chain.T
        return levels
