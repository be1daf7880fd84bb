"""Sums over a stretch of periods, and the control variates that take the noise of demand out of them.

A control variate here is a shock, whose mean is zero whatever came before, times a function of total stock.
"""

import math
from typing import NamedTuple

import numpy as np

from flexenv.demand.sampling import Block
from flexenv.problem.loss import LossTable, shortage
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats, Ints, filling_kernel, inline_kernel, vector_kernel
from flexenv.support.named_rows import NamedRows, row, width

BASIS = 4  # functions of total stock
SHOCKS = 3
DEMAND_SHOCK, VARIANCE_SHOCK, STATE_SHOCK = range(SHOCKS)
COUNT, SUM, SQUARES = range(3)  # of `Tally.moments`


class ControlShape(NamedRows):
    """What the control variates are built from, by demand state."""

    states = width()
    centre = row()  # of total stock
    per_spread = row()  # one over its standard deviation
    variance = row()  # of total demand
    is_exact = row()  # 1 where that variance is exact, so that its shock has mean zero
    surplus = row()  # the expected demand to come, above its long-run mean
    next_surplus = row()  # its expectation in the next period


class Tally(NamedTuple):
    """Sums over the periods of one stretch; the last axis is the chain."""

    stock: Floats  # [product]: expected stock on hand at the period's end
    backlog: Floats  # [product]: or sales lost
    unmet: Floats  # [product]: expected demand not met at once
    moments: Floats  # [power, state]: of the total stock after production
    controls: Floats  # [whether demand is to be above its mean, shock, basis function]
    setups: Floats  # their cost
    last: Floats  # [product]: no sum, but the stock that met the stretch's last demand

    @classmethod
    def empty(cls, model: Model, chains: int) -> "Tally":
        stock, backlog, unmet, last = np.zeros((4, model.products, chains))
        moments, controls = np.zeros((3, model.states, chains)), np.zeros((2, SHOCKS, BASIS, chains))
        return cls(stock, backlog, unmet, moments, controls, np.zeros(chains), last)

    def mean(self, sums: Floats) -> Floats:
        return np.asarray(sums / self.moments[COUNT].sum(axis=0))


@vector_kernel
def _add_controls(controls: Floats, shares: Floats, shocks: Floats, weights: Floats) -> None:
    for kind in range(len(shocks)):
        for index in range(BASIS):
            for i in range(len(shares)):
                controls[kind, index, i] += weights[index, i] * shocks[kind, i] * shares[i]


class _Window(NamedTuple):
    """Each chain is tallied for `length` periods from its start, which is counted from the block's."""

    starts: Ints
    length: int


class _Scratch(NamedTuple):
    """The last axis is the chain."""

    stock: Floats  # [period]: over all products
    surprise: Floats  # [period]: total demand, less its mean
    shocks: Floats
    weights: Floats  # [basis function]
    shares: Floats  # [whether demand is to be above its mean]: 1 for the set of controls that is added to


@inline_kernel
def _add_costs(
    tally: Tally, table: LossTable, levels: Floats, block: Block, window: _Window, work: _Scratch
) -> None:
    products, periods, chains = block.demand.shape
    for n in range(products):
        for t in range(periods):
            for i in range(chains):
                if 0 <= t - window.starts[i] < window.length:
                    law, level = block.states[t, i] * products + n, levels[n, t, i]
                    mean, missing = table.laws[law, 2], shortage(table, law, level)[0]
                    tally.stock[n, i] += level - mean + missing
                    tally.backlog[n, i] += missing
                    tally.unmet[n, i] += min(missing, mean)
                    work.stock[t, i] += level
                    work.surprise[t, i] += block.demand[n, t, i] - mean


@filling_kernel
def _add_block(
    tally: Tally,
    table: LossTable,
    levels: Floats,
    block: Block,
    shape: ControlShape,
    window: _Window,
    work: _Scratch,
) -> None:
    _add_costs(tally, table, levels, block, window, work)
    products, periods, chains = block.demand.shape
    shocks, weights, shares, has_states = work.shocks, work.weights, work.shares, shape.states > 1
    for t in range(periods):
        for i in range(chains):
            shares[0, i] = shares[1, i] = 0.0
            if not 0 <= t - window.starts[i] < window.length:
                continue
            if len(levels) > products:
                tally.setups[i] += levels[products, t, i]
            for n in range(products if t - window.starts[i] == window.length - 1 else 0):
                tally.last[n, i] = levels[n, t, i]
            state, total, surprise = np.uint64(block.states[t, i]), work.stock[t, i], work.surprise[t, i]
            tally.moments[COUNT, state, i] += 1.0
            tally.moments[SUM, state, i] += total
            tally.moments[SQUARES, state, i] += total * total
            place = (total - shape.centre[state]) * shape.per_spread[state]
            for index, weight in enumerate((1.0, place, min(place, 0.0), min(place + 1.5, 0.0))):
                weights[index, i] = weight
            following = np.uint64(block.states[t + 1, i])
            shocks[DEMAND_SHOCK, i] = surprise
            shocks[VARIANCE_SHOCK, i] = (surprise * surprise - shape.variance[state]) * shape.is_exact[state]
            shocks[STATE_SHOCK, i] = shape.surplus[following] - shape.next_surplus[state]
            shares[np.uint64(has_states and shape.surplus[state] > 0), i] = 1.0
        for busy in range(1 + has_states):
            _add_controls(tally.controls[busy], shares[busy], shocks[: STATE_SHOCK + has_states], weights)


def add_block(
    tally: Tally,
    table: LossTable,
    levels: Floats,
    block: Block,
    shape: ControlShape,
    starts: Ints,
    length: int,
) -> None:
    """Add each chain's `length` periods from its start, which is counted from the block's."""
    periods, chains = block.keys.shape
    work = _Scratch(*(np.zeros((rows, chains)) for rows in (periods, periods, SHOCKS, BASIS, 2)))
    _add_block(tally, table, levels, block, shape, _Window(starts, length), work)


def control_shape(model: Model, moments: Floats) -> ControlShape:
    """From the moments of an earlier stretch, so that it does not depend on the demand that it corrects."""
    count, first, second = moments.sum(axis=-1)
    centre = first / np.maximum(count, 1)
    spread = math.sqrt(max((second - centre * first).sum() / max(count.sum(), 1), 0))
    return ControlShape.pack(
        model.states,
        centre=centre,
        per_spread=1 / max(spread, 1e-3 * model.scale.sum()),
        variance=model.total_variance,
        is_exact=model.correlation is None,
        surplus=model.surplus,
        next_surplus=model.transitions @ model.surplus,
    )


def apply_controls(values: Floats, controls: Floats) -> Floats:
    """Subtract from each chain's values [chain, part] what its controls [chain, control] explain.

    Each chain's coefficients come from the other chains alone, so the mean keeps no bias.
    """
    size = np.sqrt((controls**2).mean(axis=0))
    design = np.column_stack([np.ones(len(values)), controls[:, size > 0] / size[size > 0]])
    ridge = np.diag([0.0] + [1e-3] * (design.shape[1] - 1))
    influence = np.linalg.solve(design.T @ design + ridge, design.T).T
    coefficients = influence.T @ values
    leverage = (influence * design).sum(axis=1, keepdims=True)
    left_out_residuals = (values - design @ coefficients) / (1 - leverage)
    return np.asarray(left_out_residuals * (1 - influence[:, :1]) + coefficients[0])
