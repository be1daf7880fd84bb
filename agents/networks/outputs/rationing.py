"""The output layer that turns three controls for each product into a feasible plan.

The first shifts the product's target from its newsvendor level. The second sets its share of any surplus
or shortage of total stock. The third, averaged over products, sets a buffer: the total stock wanted above
the newsvendor levels. While capacity binds the buffer has no effect, so how much to hold and where to hold
it are learned apart. With all controls at zero there is no buffer, and shares follow the spreads of demand.
"""

from typing import NamedTuple

import numpy as np

from flexenv.agents.networks.bridge import Array, PullBack
from flexenv.agents.networks.outputs.layer import OutputLayer
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats, Ints, kernel

CONTROLS = 3
SHIFT, SHARE, BUFFER = range(CONTROLS)
SHIFT_RANGE = 3.0  # a control of 1 shifts a target by this many of the product's scales
SHARE_RANGE = 5.0  # and multiplies the odds of a share by exp of this


class _Tables(NamedTuple):
    capacity: float
    buffer: float
    newsvendor: Floats
    scale: Floats


class _Solution(NamedTuple):
    plans: Floats  # [product, case]: each need, less `drop` times its weight
    weights: Floats
    drop: Floats  # [case]
    is_binding: Array  # [case]: whether the capacity set the drop, rather than the buffer


@kernel
def _solve(tables: _Tables, states: Ints, controls: Array, inventory: Array) -> _Solution:
    products, cases = inventory.shape
    plans, weights = np.empty((products, cases)), np.empty((products, cases))
    drops, is_binding, needs = np.empty(cases), np.zeros(cases, np.bool_), np.empty(products)
    for i in range(cases):
        surplus = weight = 0.0
        for n in range(products):
            shift = SHIFT_RANGE * tables.scale[n] * controls[SHIFT, n, i]
            needs[n] = tables.newsvendor[states[i], n] + shift - inventory[n, i]
            weights[n, i] = tables.scale[n] * np.exp(SHARE_RANGE * controls[SHARE, n, i])
            surplus += shift - tables.buffer / products * controls[BUFFER, n, i]
            weight += weights[n, i]
        # Newton's method on total production, which is convex in the drop: each step sheds a product or ends.
        drop = surplus / weight
        for _ in range(products):
            excess, weight = -tables.capacity, 0.0
            for n in range(products):
                is_served = needs[n] > drop * weights[n, i]
                excess += needs[n] * is_served
                weight += weights[n, i] * is_served
            if not excess / weight > drop:
                break
            drop, is_binding[i] = excess / weight, True
        drops[i] = drop
        for n in range(products):
            plans[n, i] = np.maximum(needs[n] - drop * weights[n, i], 0.0)
    return _Solution(plans, weights, drops, is_binding)


@kernel
def _pull_back(tables: _Tables, solution: _Solution, gradient: Array) -> tuple[Floats, Floats]:
    plans, weights, drops, is_binding = solution
    products, cases = plans.shape
    controls, inventory = np.empty((CONTROLS, products, cases)), np.empty((products, cases))
    for i in range(cases):
        weighted = weight = 0.0
        for n in range(products):
            weighted += gradient[n, i] * weights[n, i] * (plans[n, i] > 0)
            weight += weights[n, i] * (plans[n, i] > 0 or not is_binding[i])
        # One product's larger need raises the drop, and so is paid for by all that are served.
        price = weighted / weight if weight > 0 else 0.0
        for n in range(products):
            is_served = plans[n, i] > 0
            net = gradient[n, i] * is_served - price * (is_served or not is_binding[i])
            controls[SHIFT, n, i] = net * SHIFT_RANGE * tables.scale[n]
            controls[SHARE, n, i] = -net * drops[i] * SHARE_RANGE * weights[n, i]
            controls[BUFFER, n, i] = 0.0 if is_binding[i] else price * tables.buffer / products
            inventory[n, i] = -net if is_binding[i] else -gradient[n, i] * is_served
    return controls, inventory


@kernel
def _round_to_whole(plans: Floats) -> None:
    """Round each row's total, and give the odd units to the largest remainders."""
    remainders = plans - np.floor(plans)
    plans -= remainders
    for i in range(len(plans)):
        for _ in range(round(remainders[i].sum())):
            n = remainders[i].argmax()
            plans[i, n] += 1
            remainders[i, n] = -1


class Rationing(OutputLayer):
    """Called on controls [CONTROLS, product, case] and inventory, it gives unrounded plans and a gradient."""

    def __init__(self, model: Model) -> None:
        self._tables = _Tables(float(model.capacity), model.buffer, model.newsvendor, model.scale)
        self._whole_units = model.whole_units

    def __call__(self, states: Ints, controls: Array, inventory: Array) -> tuple[Floats, PullBack]:
        solution = _solve(self._tables, states, controls, inventory)
        return solution.plans, lambda gradient: _pull_back(self._tables, solution, gradient)

    def plans(self, controls: Array, stock: Floats, states: Ints) -> Floats:
        shaped, inventory = (np.array(rows.T, float, order="C") for rows in (controls, stock))
        columns = self(states, shaped.reshape(CONTROLS, *inventory.shape), inventory)[0]
        # Under an astronomical backlog, rounding errors alone could exceed the capacity.
        columns *= self._tables.capacity / np.maximum(columns.sum(axis=0), self._tables.capacity)
        if self._whole_units:
            _round_to_whole(columns.T)
        return columns.T
