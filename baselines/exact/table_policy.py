"""The optimal policy: a table of plans over a box, extended to every state."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from flexenv.baselines.bounds.lattice import selling
from flexenv.demand.sampling import Block
from flexenv.problem.dynamics import (
    CAPACITY,
    CARRYOVER,
    SETUP_COST,
    SETUP_TIME,
    USE,
    WHOLE_UNITS,
    advance_inline,
    carried,
    most_of,
    whole_part,
)
from flexenv.problem.model import Model
from flexenv.scoring.policy import as_stock
from flexenv.support.compiled import Floats, Ints, inline_kernel, kernel


@dataclass(frozen=True)
class Optimum:
    """The least long-run average cost, and how it was found."""

    cost: float
    error: float  # an estimate: the bound's, the span at the stop, and the last changes of box and lattice
    step: float  # of the lattice; 1 is exact for whole units
    low: tuple[float, ...]  # the box
    high: tuple[float, ...]
    simulated_cost: float  # of the policy, as a check
    simulated_half_width: float
    steps: tuple[float, ...] = ()  # where each product has a lattice of its own; `step` is then the largest


def piped_products(model: Model) -> list[int]:
    """Those whose state is more than their inventory position."""
    return [n for n in selling(model) if model.loses_sales[n] and model.lead_time[n]]


def axes_of_rows(model: Model) -> Ints:
    """The table's axis to which each row of inventory and pipeline adds: later arrivals, then stocks."""
    later = model.in_transit & np.isin(range(model.products), piped_products(model))[:, None]
    later[:, :1] = False
    stocks = later.sum() + np.arange(model.products)
    return np.append(stocks, np.where(later, later.cumsum().reshape(later.shape) - 1, stocks[:, None]))


class _Grid(NamedTuple):
    table: NDArray[Any]  # [demand state, cell, product]
    shape: Ints  # [axis], as are the next two
    low: Floats
    steps: Floats
    axes: Ints  # [row]
    plant: Floats
    setups: int  # the length of the cells' first axis, which is not in `shape`
    is_plain: bool  # the paper's model


@inline_kernel
def _needs_setup(plant: Floats, product: int, kept: int) -> bool:
    return product != kept and bool(
        plant[CARRYOVER, 0] + plant[SETUP_COST, product] + plant[SETUP_TIME, product]
    )


@inline_kernel
def _mix(grid: _Grid, state: int, kept: int, places: Floats, scratch: Floats, plan: Floats) -> None:
    """Mix the neighbouring plans that have the nearest one's set-ups, which stays feasible."""
    table, shape, plant = grid.table, grid.shape, grid.plant
    cell = nearest = max(kept, 0) % grid.setups
    between, shares, strides = 0, scratch[0], scratch[1]
    for axis in range(len(shape)):
        place = min(max(places[axis] / grid.steps[axis], 0.0), shape[axis] - 1.0)
        cell, nearest = cell * shape[axis] + int(place), nearest * shape[axis] + int(place + 0.5)
        for earlier in range(between):
            strides[earlier] *= shape[axis]
        if place > int(place):
            shares[between], strides[between] = place - int(place), 1
            between += 1
    total = 0.0
    for corner in range(1 << between):
        weight, neighbour = 1.0, cell
        for axis in range(between):
            is_up = corner >> axis & 1
            weight *= shares[axis] if is_up else 1 - shares[axis]
            neighbour += is_up * int(strides[axis])
        for n in range(len(plan) if between and not grid.is_plain else 0):
            if (table[state, neighbour, n] > 0) != (table[state, nearest, n] > 0) and _needs_setup(
                plant, n, kept
            ):
                weight = 0.0
        total += weight
        for n in range(len(plan)):
            plan[n] += weight * table[state, neighbour, n]
    for n in range(len(plan)):
        plan[n] *= grid.steps[len(shape) - len(plan) + n] / total


@inline_kernel
def _complete(grid: _Grid, state: int, kept: int, places: Floats, plan: Floats) -> None:
    """Give spare capacity to backlog below the box, where that takes no further set-up, and round."""
    plant, running = grid.plant, 0.0
    spare = plant[CAPACITY + state, 0]
    for n in range(len(plan)):
        spare -= plant[USE, n] * plan[n] + plant[SETUP_TIME, n] * (plan[n] > 0 and n != kept)
    if plant[CARRYOVER, 0] and kept < 0 and spare < 0:  # the plan took the first product to be set up
        plan[0], spare = most_of(plant, 0, plant[USE, 0] * plan[0] + spare), 0.0
    for n in range(len(plan)):
        backlog = -places[len(places) - len(plan) + n]
        if backlog > 0 and (plan[n] > 0 or not _needs_setup(plant, n, kept)):
            extra = min(backlog, most_of(plant, n, spare))
            plan[n], spare = plan[n] + extra, spare - plant[USE, n] * extra
        if plant[WHOLE_UNITS, 0]:
            amount = plan[n]
            plan[n] = whole_part(running, amount, 0.5) if grid.is_plain else np.floor(amount + 1e-6)
            running += amount


@kernel
def _look_up(grid: _Grid, stock: Floats, states: Ints) -> Floats:
    """Plans [case, product] for `stock` [row, case]. Outside the box, start from the nearest plan."""
    plans, scratch = np.zeros((len(states), grid.table.shape[2])), np.empty((3, len(grid.shape)))
    places = scratch[2]
    for i in range(len(states)):
        for axis in range(len(places)):
            places[axis] = -grid.low[axis]
        for row in range(len(grid.axes)):
            places[grid.axes[row]] += stock[row, i]
        kept = carried(grid.plant, stock, i)
        _mix(grid, states[i], kept, places, scratch, plans[i])
        _complete(grid, states[i], kept, places, plans[i])
    return plans


@kernel
def _roll(grid: _Grid, stock: Floats, block: Block, level_rows: int) -> Floats:
    levels = np.empty((level_rows, block.demand.shape[1], block.demand.shape[2]))
    for t in range(levels.shape[1]):
        plans = _look_up(grid, stock, block.states[t])
        advance_inline(grid.plant, stock, plans.T, block.demand[:, t], levels[:, t])
    return levels


@dataclass(frozen=True, eq=False)
class TablePolicy:
    """Called like any policy. `optimum` holds the cost."""

    model: Model = field(repr=False)
    table: NDArray[Any] = field(repr=False)  # [demand state, (set-up), *axes, product], in lattice steps
    optimum: Optimum
    name: str = "optimal"

    @cached_property
    def _grid(self) -> _Grid:
        model, found, axes = self.model, self.optimum, axes_of_rows(self.model)
        count = axes[0] + model.products
        low, steps, own = np.zeros(count), np.empty(count), np.full(model.products, found.steps or found.step)
        low[axes[0] :], steps[axes] = found.low, np.append(own, own.repeat(model.depth))
        table, shape = (
            self.table.reshape(model.states, -1, model.products),
            np.array(self.table.shape[-1 - count : -1]),
        )
        setups = table.shape[1] // int(shape.prod())
        return _Grid(table, shape, low, steps, axes, model.plant.table, setups, not model.features)

    def __call__(
        self,
        inventory: ArrayLike,
        demand_state: ArrayLike | None = None,
        pipeline: ArrayLike | None = None,
        setup: ArrayLike | None = None,
    ) -> Floats:
        stock, states = as_stock(self.model, inventory, demand_state, pipeline, setup)
        return self.plans(stock, states).reshape(np.shape(inventory))

    def plans(self, stock: Floats, states: Ints) -> Floats:
        """[case, product], for `stock` [row, case]."""
        return _look_up(self._grid, stock, states)

    def suits(self, model: Model) -> bool:
        # `roll` charges this model's set-up costs, and ranks cover by its demand.
        return self.model.has_same_plans(model) and (
            not model.has_setups or np.array_equal(self.model.plant.table, model.plant.table)
        )

    def roll(self, stock: Floats, block: Block, /) -> Floats:
        return _roll(self._grid, stock, block, self.model.level_rows)
