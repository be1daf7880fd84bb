"""The rule of allocation.py, worked for all chains side by side.

With few products, one chain's allocation is mostly branches that the processor cannot foresee. Here every
chain takes every step, in loops that vectorise. A test holds the two to the same plans.
"""

import numpy as np

from flexenv.demand.sampling import Block
from flexenv.demand.streams import ROUNDING_SLOT, uniform
from flexenv.plant.transition import transition, whole_part
from flexenv.support.compiled import Floats, Ints, filling_kernel, vector_kernel

MOST_PRODUCTS, FEWEST_CHAINS = 16, 16  # beyond these, one chain at a time is quicker
MARGIN = 1e-7  # of a rounding's offset from 0 and 1, which absorbs rounding error


@vector_kernel
def _find_segments(
    path: Floats, length: int, capacity: float, stock: Floats, states: Ints, knots: Ints, needs: Floats
) -> None:
    """The last knot that each chain cannot reach, by bisection. `path` is [product, state and knot]."""
    for i in range(len(knots)):
        knots[i] = states[i] * length
    span = length - 1
    while span > 1:
        half = span >> 1
        for i in range(len(knots)):
            needs[i] = 0.0
        for n in range(len(path)):
            for i in range(len(knots)):
                needs[i] += max(path[n, np.uint64(knots[i] + half)] - stock[n, i], 0.0)
        for i in range(len(knots)):
            knots[i] += half * (needs[i] > capacity)
        span -= half


@vector_kernel
def _read_segments(path: Floats, stock: Floats, knots: Ints, wanted: Floats, drops: Floats) -> None:
    for n in range(len(path)):
        top, bottom, is_only = path[n, 0], path[n, 1], path.shape[1] == 2
        for i in range(len(knots)):
            if not is_only:
                top, bottom = path[n, np.uint64(knots[i])], path[n, np.uint64(knots[i] + 1)]
            wanted[n, i], drops[n, i] = top - stock[n, i], top - bottom


@vector_kernel
def _descend(
    capacity: float, wanted: Floats, drops: Floats, shares: Floats, totals: Floats, falls: Floats
) -> None:
    """Newton's method, until no chain moves."""
    products, chains = wanted.shape
    for i in range(chains):
        shares[i] = 0.0
    for step in range(products + 1):
        for i in range(chains):
            totals[i] = falls[i] = 0.0
        for n in range(products):
            for i in range(chains):
                plan = max(wanted[n, i] - shares[i] * drops[n, i], 0.0)
                totals[i] += plan
                falls[i] += drops[n, i] * (plan > 0)
        moving = 0
        for i in range(chains):
            moves = (totals[i] > capacity * (1 + 1e-12)) & (falls[i] > 0) & (step < products)
            shares[i] += (totals[i] - capacity) / falls[i] if moves else 0.0
            moving += moves
        if not moving:
            break


@filling_kernel
def _roll(
    path: Floats,
    length: int,
    capacity: float,
    whole_units: bool,
    stock: Floats,
    block: Block,
    levels: Floats,
    knots: Ints,
    work: Floats,
) -> None:
    products, periods, chains = levels.shape
    shares, totals, running, offsets = work[0], work[1], work[2], work[3]
    wanted, drops = work[4 : 4 + products], work[4 + products :]
    for t in range(periods):
        _find_segments(path, length, capacity, stock, block.states[t], knots, totals)
        _read_segments(path, stock, knots, wanted, drops)
        _descend(capacity, wanted, drops, shares, totals, running)
        for i in range(chains):
            totals[i], running[i] = capacity / max(totals[i], capacity), 0.0
        for i in range(chains if whole_units else 0):
            offsets[i] = MARGIN + uniform(block.keys[t, i], ROUNDING_SLOT) * (1 - 2 * MARGIN)
        for n in range(products):
            for i in range(chains):
                amount = max(wanted[n, i] - shares[i] * drops[n, i], 0.0) * totals[i]
                plan = whole_part(running[i], amount, offsets[i]) if whole_units else amount
                running[i] += amount
                levels[n, t, i], stock[n, i] = transition(stock[n, i], plan, block.demand[n, t, i])


def roll_in_lockstep(path: Floats, capacity: float, whole_units: bool, stock: Floats, block: Block) -> Floats:
    (products, chains), levels = stock.shape, np.empty(block.demand.shape)
    by_product = path.reshape(-1, products).T.copy()
    knots, work = np.empty(chains, np.int64), np.empty((4 + 2 * products, chains))
    _roll(by_product, path.shape[1], capacity, whole_units, stock, block, levels, knots, work)
    return levels
