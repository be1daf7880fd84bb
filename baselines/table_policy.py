"""The optimal policy: a table of plans over a box, extended to every state."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from flexenv.baselines.box import Int32s
from flexenv.compiled import Floats, Ints, kernel
from flexenv.dynamics import whole_part
from flexenv.model import Model
from flexenv.policy import as_batch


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


@kernel
def _look_up(
    table: Int32s, shape: Ints, low: Floats, step: float, capacity: float, stock: Floats, states: Ints
) -> Floats:
    """Between lattice points, mix their plans, which stays feasible. Outside, start from the nearest."""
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
        spare = capacity
        for n in range(products):
            spare -= plans[i, n]
        for n in range(products):  # spare capacity goes to backlog below the box
            extra = max(min(low[n] - stock[i, n], spare), 0.0)
            plans[i, n] += extra
            spare -= extra
    return plans


@kernel
def _round(plans: Floats) -> None:
    for i in range(len(plans)):
        running = 0.0
        for n in range(plans.shape[1]):
            amount = plans[i, n]
            plans[i, n] = whole_part(running, amount, 0.5)
            running += amount


@dataclass(frozen=True, eq=False)
class TablePolicy:
    model: Model = field(repr=False)
    table: Int32s = field(repr=False)  # [demand state, *stock, product], in lattice steps
    optimum: Optimum
    name: str = "optimal"

    def __call__(self, inventory: ArrayLike, demand_state: ArrayLike | None = None) -> Floats:
        model, optimum = self.model, self.optimum
        stock, states = as_batch(model, inventory, demand_state)
        table, shape = self.table.reshape(model.states, -1, model.products), np.array(self.table.shape[1:-1])
        plans = _look_up(table, shape, np.array(optimum.low), optimum.step, model.capacity, stock, states)
        if model.whole_units:
            _round(plans)
        return plans.reshape(np.shape(inventory))
