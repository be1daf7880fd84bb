"""The optimal policy: a table of plans over a box, extended to every state."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flexenv.baselines.exact.box import Int32s
from flexenv.demand.sampling import Block
from flexenv.problem.dynamics import transition, whole_part
from flexenv.problem.model import Model
from flexenv.scoring.policy import as_batch
from flexenv.support.compiled import Floats, Ints, kernel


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


class _Grid(NamedTuple):
    table: Int32s  # [demand state, cell, product]
    shape: Ints
    low: Floats
    step: float
    capacity: float
    whole_units: bool


@kernel
def _look_up(grid: _Grid, stock: Floats, states: Ints) -> Floats:
    """Between lattice points, mix their plans, which stays feasible. Outside, start from the nearest."""
    table, shape, low, step, capacity, whole_units = grid
    cases, products = stock.shape
    plans, shares, strides = np.zeros((cases, products)), np.empty(products), np.empty(products, np.int64)
    for i in range(cases):
        cell, between = 0, 0
        for n in range(products):
            place = min(max((stock[i, n] - low[n]) / step, 0.0), shape[n] - 1.0)
            cell = cell * shape[n] + int(place)
            for earlier in range(between):
                strides[earlier] *= shape[n]
            if place > int(place):
                shares[between], strides[between] = place - int(place), 1
                between += 1
        for corner in range(1 << between):
            weight, neighbour = step, cell
            for axis in range(between):
                is_up = corner >> axis & 1
                weight *= shares[axis] if is_up else 1 - shares[axis]
                neighbour += is_up * strides[axis]
            for n in range(products):
                plans[i, n] += weight * table[states[i], neighbour, n]
        spare, running = capacity, 0.0
        for n in range(products):
            spare -= plans[i, n]
        for n in range(products):  # spare capacity goes to backlog below the box
            extra = max(min(low[n] - stock[i, n], spare), 0.0)
            amount = plans[i, n] + extra
            plans[i, n] = whole_part(running, amount, 0.5) if whole_units else amount
            spare, running = spare - extra, running + amount
    return plans


@kernel
def _roll(grid: _Grid, stock: Floats, block: Block) -> Floats:
    levels = np.empty(block.demand.shape)
    products, periods, chains = block.demand.shape
    for t in range(periods):
        plans = _look_up(grid, stock, block.states[t])
        for i in range(chains):
            for n in range(products):
                levels[n, t, i], stock[i, n] = transition(stock[i, n], plans[i, n], block.demand[n, t, i])
    return levels


@dataclass(frozen=True, eq=False)
class TablePolicy:
    """Called like any policy. `optimum` holds the cost."""

    model: Model = field(repr=False)
    table: Int32s = field(repr=False)  # [demand state, *stock, product], in lattice steps
    optimum: Optimum
    name: str = "optimal"

    def _grid(self) -> _Grid:
        model, low = self.model, np.array(self.optimum.low)
        table, shape = self.table.reshape(model.states, -1, model.products), np.array(self.table.shape[1:-1])
        return _Grid(table, shape, low, self.optimum.step, model.capacity, model.whole_units)

    def __call__(self, inventory: ArrayLike, demand_state: ArrayLike | None = None) -> Floats:
        stock, states = as_batch(self.model, inventory, demand_state)
        return _look_up(self._grid(), stock, states).reshape(np.shape(inventory))

    def suits(self, model: Model) -> bool:
        return self.model.has_same_plans(model)

    def roll(self, inventory: Floats, block: Block, /) -> Floats:
        stock = inventory.T.copy()
        levels = _roll(self._grid(), stock, block)
        inventory[:] = stock.T
        return levels
