"""Sums over a stretch of periods, and the control variates that take the luck of demand out of them."""

import math
from typing import NamedTuple

import numpy as np

from flexenv.demand.sampling import Block
from flexenv.problem.loss import LossTable, shortage
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats, Ints, filling_kernel, vector_kernel

BASIS = 4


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
        moments, controls = np.zeros((3, model.states, chains)), np.zeros((2, 3, BASIS, chains))
        return cls(stock, backlog, unmet, moments, controls, np.zeros(chains), last)

    def mean(self, sums: Floats) -> Floats:
        return np.asarray(sums / self.moments[0].sum(axis=0))


@vector_kernel
def _add_controls(controls: Floats, shares: Floats, shocks: Floats, weights: Floats) -> None:
    for kind in range(len(shocks)):
        for index in range(BASIS):
            for i in range(len(shares)):
                controls[kind, index, i] += weights[index, i] * shocks[kind, i] * shares[i]


@filling_kernel
def _add_block(
    tally: Tally,
    table: LossTable,
    levels: Floats,
    block: Block,
    shape: Floats,
    starts: Ints,
    length: int,
    work: Floats,
) -> None:
    products, periods, chains = block.demand.shape
    totals, sums, shocks, weights, shares = (
        work[:periods],
        work[periods:],
        work[-9:-6],
        work[-6:-2],
        work[-2:],
    )
    for n in range(products):
        for t in range(periods):
            for i in range(chains):
                if 0 <= t - starts[i] < length:
                    law, level = block.states[t, i] * products + n, levels[n, t, i]
                    mean, missing = table.laws[law, 2], shortage(table, law, level)[0]
                    tally.stock[n, i] += level - mean + missing
                    tally.backlog[n, i] += missing
                    tally.unmet[n, i] += min(missing, mean)
                    totals[t, i] += level
                    sums[t, i] += block.demand[n, t, i] - mean
    has_states = shape.shape[1] > 1
    for t in range(periods):
        for i in range(chains):
            shares[0, i] = shares[1, i] = 0.0
            if not 0 <= t - starts[i] < length:
                continue
            if len(levels) > products:
                tally.setups[i] += levels[products, t, i]
            for n in range(products if t - starts[i] == length - 1 else 0):
                tally.last[n, i] = levels[n, t, i]
            state, total, shock = np.uint64(block.states[t, i]), totals[t, i], sums[t, i]
            tally.moments[0, state, i] += 1.0
            tally.moments[1, state, i] += total
            tally.moments[2, state, i] += total * total
            place = (total - shape[0, state]) * shape[1, state]
            weights[0, i], weights[1, i] = 1.0, place
            weights[2, i], weights[3, i] = min(place, 0.0), min(place + 1.5, 0.0)
            shocks[0, i], shocks[1, i] = shock, (shock * shock - shape[2, state]) * shape[3, state]
            shocks[2, i] = shape[4, np.uint64(block.states[t + 1, i])] - shape[5, state]
            shares[np.uint64(has_states and shape[4, state] > 0), i] = 1.0
        for busy in range(1 + has_states):
            _add_controls(tally.controls[busy], shares[busy], shocks[: 2 + has_states], weights)


def add_block(
    tally: Tally, table: LossTable, levels: Floats, block: Block, shape: Floats, starts: Ints, length: int
) -> None:
    """Add each chain's `length` periods from its start, which is counted from the block's."""
    periods, chains = block.keys.shape
    _add_block(tally, table, levels, block, shape, starts, length, np.zeros((2 * periods + 9, chains)))


def control_shape(model: Model, moments: Floats) -> Floats:
    """Centre and scale of total stock, variance of demand and whether it is exact, and demand to come."""
    count, first, second = moments.sum(axis=-1)
    centre = first / np.maximum(count, 1)
    spread = math.sqrt(max((second - centre * first).sum() / max(count.sum(), 1), 0))
    per_spread = np.full(model.states, 1 / max(spread, 1e-3 * model.scale.sum()))
    exact = np.full(model.states, float(model.correlation is None))
    return np.array(
        [centre, per_spread, model.total_variance, exact, model.surplus, model.transitions @ model.surplus]
    )


def remove_luck(values: Floats, controls: Floats) -> Floats:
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
