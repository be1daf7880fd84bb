"""The optimal policy: a table of plans over a box, extended to every state."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from flexenv.baselines.bounds.lattice import selling
from flexenv.demand.sampling import Block
from flexenv.plant.feasibility import TOLERANCE, check_plans
from flexenv.plant.plant import Plant
from flexenv.plant.quantities import allowed_below, capacity_for, most_of, smallest_batch, step_of
from flexenv.plant.setups import carried, needs_setup
from flexenv.plant.stock import Stock
from flexenv.plant.transition import whole_part
from flexenv.problem.model import Model
from flexenv.scoring.plant_policy import KernelPolicy, compile_rollout
from flexenv.support.compiled import Floats, Ints, Keys, inline_kernel

HANDLED = (
    "lead_time",
    "lost_sale_cost",
    "setup_cost",
    "setup_time",
    "capacity_use",
    "min_batch",
    "batch_multiple",
    "setup_carryover",
    "capacity",
)


@dataclass(frozen=True)
class Optimum:
    """The least long-run average cost, and how it was found.

    Attributes:
        cost: The cost of a period.
        error: How far the true cost may lie on either side. It is an estimate, which adds the span at which
            value iteration stopped to the last effects of a wider box and a finer lattice.
        step: The distance between lattice points; 1 is exact for whole units.
        low: Each product's lowest stock in the box that was solved.
        high: Each product's highest stock in that box.
        simulated_cost: The policy's own cost, in the run that confirmed it.
        simulated_half_width: The half-width of that run's 95% interval.
        steps: Each product's step, where they have their own lattices; `step` is then the largest.
    """

    cost: float
    error: float
    step: float
    low: tuple[float, ...]
    high: tuple[float, ...]
    simulated_cost: float
    simulated_half_width: float
    steps: tuple[float, ...] = ()


def piped_products(model: Model) -> list[int]:
    """Those whose state is more than their inventory position."""
    return [n for n in selling(model) if model.plant.loses_sales[n] and model.plant.lead_time[n]]


def arrival_axes(model: Model) -> Ints:
    """The table's axis to which each place of the pipeline [product, k] adds. The stocks' axes come last."""
    later = model.plant.in_transit & np.isin(range(model.products), piped_products(model))[:, None]
    later[:, :1] = False
    stocks = later.sum() + np.arange(model.products)
    return np.asarray(np.where(later, later.cumsum().reshape(later.shape) - 1, stocks[:, None]))


class _Grid(NamedTuple):
    table: NDArray[Any]  # [demand state, cell, product]
    shape: Ints  # [axis], as are the next two
    low: Floats
    steps: Floats
    arrival_axes: Ints
    setups: int  # the length of the cells' first axis, which is not in `shape`
    is_plain: bool  # the paper's model


class _Scratch(NamedTuple):
    heights: Floats  # [axis]: how far the case lies above the box's lowest corner
    shares: Floats  # for each axis on which it lies between two points: the weight of the upper one
    strides: Ints  # and the cells from the lower one to that
    plan: Floats


class _Log(NamedTuple):
    """Every plan of a block and the set-up that it started from; or empty."""

    plans: Floats  # [product, period and case]
    setups: Floats
    used: Ints


@inline_kernel
def _is_switched(plant: Plant, product: int, kept: int) -> bool:
    """Whether making a little is unlike making nothing."""
    has_setup = plant.carryover or plant.setup_cost[product] + plant.setup_time[product] > 0
    return bool((has_setup and needs_setup(product, 1.0, kept)) or plant.min_batch[product] > 0)


@inline_kernel
def _interpolate(plant: Plant, grid: _Grid, state: int, kept: int, scratch: _Scratch) -> None:
    """Mix the neighbouring plans that have the nearest one's set-ups and batches, which stays feasible."""
    table, shape, plan, between = grid.table[state], grid.shape, scratch.plan, 0
    steps = grid.steps[len(shape) - plant.products :]
    cell = nearest = max(kept, 0) % grid.setups
    for axis in range(len(shape)):
        place = min(max(scratch.heights[axis] / grid.steps[axis], 0.0), shape[axis] - 1.0)
        cell, nearest = cell * shape[axis] + int(place), nearest * shape[axis] + int(place + 0.5)
        for earlier in range(between):
            scratch.strides[earlier] *= shape[axis]
        if place > int(place):
            scratch.shares[between], scratch.strides[between] = place - int(place), 1
            between += 1
    total = 0.0
    for n in range(plant.products):
        plan[n] = 0.0
    for corner in range(1 << between):
        weight, neighbour = 1.0, cell
        for axis in range(between):
            is_up = corner >> axis & 1
            weight *= scratch.shares[axis] if is_up else 1 - scratch.shares[axis]
            neighbour += is_up * scratch.strides[axis]
        for n in range(plant.products if between and not grid.is_plain else 0):
            theirs, own = table[neighbour, n], table[nearest, n]
            is_other_batch = theirs != own and plant.batch_multiple[n] > 0.99 * steps[n]
            if is_other_batch or ((theirs > 0) != (own > 0) and _is_switched(plant, n, kept)):
                weight = 0.0
        total += weight
        for n in range(plant.products):
            plan[n] += weight * table[neighbour, n]
    for n in range(plant.products):
        plan[n] *= steps[n] / total


@inline_kernel
def _trim(plant: Plant, capacity: float, kept: int, plan: Floats) -> float:
    """Return the spare capacity, after cutting the plan to fit.

    The table allows for neither a machine that is set up for nothing, nor the room that a token lot takes.
    """
    spare = capacity
    for n in range(plant.products):
        spare -= capacity_for(plant, n, plan[n], kept)
    for only_divisible in (True, False):
        for n in range(plant.products):
            if spare >= -TOLERANCE / 2 * capacity:
                return spare
            amount = most_of(plant, n, plant.use[n] * plan[n] + spare)
            if not only_divisible or (amount > smallest_batch(plant, n) and step_of(plant, n) == 0):
                spare += capacity_for(plant, n, plan[n], kept) - capacity_for(plant, n, amount, kept)
                plan[n] = amount
    return spare


@inline_kernel
def _complete(plant: Plant, grid: _Grid, spare: float, kept: int, scratch: _Scratch) -> None:
    """Give spare capacity to backlog below the box, where that takes no further set-up, and round."""
    plan, running = scratch.plan, 0.0
    for n in range(plant.products):
        backlog, wanted = -scratch.heights[len(grid.shape) - plant.products + n], plan[n]
        if backlog > 0 and (wanted > 0 or not _is_switched(plant, n, kept)):
            extra = min(backlog, most_of(plant, n, spare))
            wanted, spare = wanted + extra, spare - plant.use[n] * extra
        if grid.is_plain and plant.whole_units:
            plan[n], running = whole_part(running, wanted, 0.5), running + wanted
        else:
            plan[n] = allowed_below(plant, n, wanted + TOLERANCE * step_of(plant, n))


@inline_kernel
def _look_up(
    plant: Plant, tables: tuple[_Grid, _Scratch, _Log], stock: Stock, states: Ints, keys: Keys, plans: Floats
) -> None:
    """Outside the box, start from the nearest plan."""
    grid, scratch, log = tables
    first_stock = len(grid.shape) - plant.products
    for i in range(len(states)):
        for axis in range(len(grid.shape)):
            scratch.heights[axis] = -grid.low[axis]
        for n in range(plant.products):
            scratch.heights[first_stock + n] += stock.inventory[n, i]
            for k in range(int(plant.lead_time[n])):
                scratch.heights[grid.arrival_axes[n, k]] += stock.pipeline[n, k, i]
        kept = carried(plant, stock, i)
        _interpolate(plant, grid, states[i], kept, scratch)
        _complete(plant, grid, _trim(plant, plant.capacity[states[i]], kept, scratch.plan), kept, scratch)
        for n in range(plant.products):
            plans[n, i] = scratch.plan[n]
        if len(log.setups):
            for n in range(plant.products):
                log.plans[n, log.used[0]] = scratch.plan[n]
            log.setups[log.used[0]] = kept
            log.used[0] += 1


class Lookup(KernelPolicy):
    """Plays a table."""

    handles = HANDLED
    rollout = compile_rollout(_look_up)

    def __init__(self, policy: "TablePolicy") -> None:
        model, found = policy.model, policy.optimum
        super().__init__(policy.name, model)
        arrivals, own = arrival_axes(model), np.full(model.products, found.steps or found.step)
        count = model.products + int(sum(model.plant.lead_time[piped_products(model)] - 1))
        low, steps = np.zeros(count), np.empty(count)
        low[-model.products :], steps[-model.products :], steps[arrivals] = found.low, own, own[:, None]
        table = policy.table.reshape(model.states, -1, model.products)
        shape = np.array(policy.table.shape[-1 - count : -1])
        setups = table.shape[1] // int(shape.prod())
        self._grid = _Grid(table, shape, low, steps, arrivals, setups, not model.features)

    def tables(self, cases: int, logged: int = 0) -> tuple[_Grid, _Scratch, _Log]:
        axes, products = len(self._grid.shape), self.problem.products
        scratch = _Scratch(np.empty(axes), np.empty(axes), np.empty(axes, np.int64), np.empty(products))
        return (
            self._grid,
            scratch,
            _Log(np.empty((products, logged)), np.empty(logged), np.zeros(1, np.int64)),
        )


class CheckedLookup(Lookup):
    """Every plan that it plays passes the check that a user's plans must pass, a block at a time."""

    def roll(self, stock: Floats, block: Block, /) -> Floats:
        plant, (periods, cases) = self.problem.plant, block.keys.shape
        *_, log = tables = self.tables(cases, logged=periods * cases)
        levels, before = self.roll_from(tables, stock, block), np.zeros((plant.stock_rows, periods * cases))
        if plant.carryover:
            Stock.of(plant, before).setup[:] = log.setups
        check_plans(log.plans.T, plant, before, block.states[:periods].ravel())
        return levels


@dataclass(frozen=True, eq=False)
class TablePolicy:
    """The optimal policy, which `optimal` returns. Call it like any other.

    Attributes:
        model: The instance that it was solved for, in numbers.
        table: The plans in lattice steps, indexed [demand state, set-up if any, *axes of stock, product].
        optimum: Its cost, and how that was found.
        name: For tables and messages.
    """

    model: Model = field(repr=False)
    table: NDArray[Any] = field(repr=False)
    optimum: Optimum
    name: str = "optimal"

    @cached_property
    def _lookup(self) -> Lookup:
        return Lookup(self)

    def __call__(
        self,
        inventory: ArrayLike,
        demand_state: ArrayLike | None = None,
        pipeline: ArrayLike | None = None,
        setup: ArrayLike | None = None,
    ) -> Floats:
        """Plan one period, for one system or for a batch with one system a row.

        Args:
            inventory: Net inventory, [product] or [case, product].
            demand_state: Needed if there are several.
            pipeline: Needed with lead times: what arrives in k periods, [product, k] or [case, product, k].
            setup: Needed with carry-over: the product that is set up, or -1.

        Returns:
            The quantities to make, shaped like `inventory`.
        """
        return self._lookup(inventory, demand_state, pipeline, setup)

    def plans(self, stock: Floats, states: Ints) -> Floats:
        """The plans [case, product] for packed `stock` [row, case] in the demand `states` [case]."""
        return self._lookup.plans(stock, states).T

    def suits(self, model: Model) -> bool:
        """Whether `roll` plays this model: it charges its own set-up costs, and ranks cover by its demand."""
        return self._lookup.suits(model) or (self.model.has_same_plans(model) and not model.plant.has_setups)

    def roll(self, stock: Floats, block: Block, /) -> Floats:
        """Move packed `stock` through a `block` of demand, in place, and return the levels that met it."""
        return self._lookup.roll(stock, block)
