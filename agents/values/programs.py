"""Value iteration for one item at a time, under gamma laws that have a given mean and standard deviation.

    after(y) = period cost(y) + E before'(y - demand)
    before(x) = min(after(x), set-up price + after(x + q)), for the allowed q that comes nearest the best y

With carry-over there is a second pair of functions, for the item that is set up and pays a rent for it.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from flexenv.agents.search.axis import Axis, locate, read
from flexenv.plant.plant import Plant
from flexenv.plant.quantities import allowed_above, allowed_below
from flexenv.support.compiled import Floats, inline_kernel, kernel
from flexenv.support.named_rows import NamedRows, row

MOST_VARIATION, SHAPES = 6.0, 61  # the coefficients of variation that are tabulated
DAMPING = 0.2  # without which regular demand would cycle for ever


class Laws(NamedTuple):
    scores: Floats  # [shape, atom]: standardised
    chances: Floats  # [atom]


@cache
def gamma_laws(atoms: int, reach: float) -> Laws:
    """Each atom is the mean of a bin. The bins' edges are even in the normal score, up to `reach`."""
    edges = np.r_[0, special.ndtr(np.linspace(1 - reach, reach, atoms - 1)), 1]
    shape = np.linspace(0, MOST_VARIATION, SHAPES).clip(min=0.01)[:, None] ** -2
    chances = np.diff(edges)
    scores = np.diff(special.gammainc(shape + 1, special.gammaincinv(shape, edges))) / chances - 1
    return Laws(scores / np.sqrt(scores**2 @ chances)[:, None], chances)


class Items(NamedRows):
    """Rows are indexed [program, item]."""

    low = row()
    density = row()
    setup_price = row()
    rent = row()  # for keeping the set-up into the next period
    steepest = row()  # the most that a unit can be worth
    tolerance = row()


class Periods(NamedRows):
    """Rows are indexed [program, item, stage]."""

    mean = row()
    std = row()
    room = row()  # the most that can be made, once it is set up
    setup_room = row()  # the same, after a set-up
    floor = row()  # below this, stock is made good by losing sales


class Programs(NamedTuple):
    items: Floats  # the tables of `Items` and `Periods`
    periods: Floats
    tail: int
    knots: Floats  # [program, item, knot]
    costs: Floats  # [program, item, stage, knot]
    transitions: Floats  # [stage, stage]


@inline_kernel
def _atom(laws: Laws, mean: float, std: float, atom: int) -> float:
    along = min(std / max(mean, 1e-200), MOST_VARIATION - 1e-6) * (SHAPES - 1) / MOST_VARIATION
    low, high = laws.scores[int(along), atom], laws.scores[int(along) + 1, atom]
    return float(mean + std * (low + (along - int(along)) * (high - low)))


@kernel
def newsvendor_costs(knots: Floats, mean: Floats, std: Floats, slopes: Floats, laws: Laws) -> Floats:
    """[program, item, stage, knot]. `slopes` [2, program, item] are the costs of holding and of shortage."""
    costs = np.zeros((*mean.shape, knots.shape[2]))
    for p, n, t in np.ndindex(mean.shape):
        holding, shortage = slopes[0, p, n], slopes[1, p, n]
        for atom, chance in enumerate(laws.chances):
            demand = _atom(laws, float(mean[p, n, t]), float(std[p, n, t]), atom)
            for k in range(knots.shape[2]):
                left = knots[p, n, k] - demand
                costs[p, n, t, k] += chance * max(holding * left, -shortage * left)
    return costs


@inline_kernel
def _add_expectation(
    axis: Axis, knots: Floats, later: Floats, law: tuple[Laws, float, float], out: Floats
) -> None:
    laws, mean, std = law
    for atom, chance in enumerate(laws.chances):
        demand = _atom(laws, mean, std, atom)
        for k in range(len(knots)):
            out[k] += chance * read(later, locate(axis, knots[k] - demand))


@inline_kernel
def _best_knot(values: Floats) -> int:
    best = 0
    for k in range(len(values)):
        best = k if values[k] < values[best] else best
    return best


@inline_kernel
def _after_making(
    plant: Plant, n: int, axis: Axis, after: Floats, stock: float, wanted: float, room: float
) -> float:
    """The better of the allowed quantities above 0 on either side of what is wanted."""
    value, below = np.inf, allowed_below(plant, n, max(min(wanted, room), 0.0))
    above = allowed_above(plant, n, max(wanted, 1e-6 / axis.density + 1e-6 * plant.whole_units))
    if below > 0:
        value = read(after, locate(axis, stock + below))
    if below < above <= room:
        value = min(value, read(after, locate(axis, stock + above)))
    return value


@inline_kernel
def _write_before(
    plant: Plant, programs: Programs, at: tuple[int, int, int], axis: Axis, work: Floats, mode: int
) -> None:
    """`work` holds `after` when not set up and when set up, scratch, and the result."""
    p, n, t = at
    items, periods, knots = Items(programs.items), Periods(programs.periods), programs.knots[p, n]
    off, on, mixed, before = work[0], work[int(plant.carryover)], work[2], work[3]
    for k in range(len(knots)):
        mixed[k] = min(on[k] + items.rent[p, n], off[k])
    target = knots[_best_knot(mixed)]
    price, room = (
        (0.0, periods.room[p, n, t]) if mode else (items.setup_price[p, n], periods.setup_room[p, n, t])
    )
    for k in range(len(knots)):
        stock = max(knots[k], periods.floor[p, n, t])
        idle = read(mixed if mode else off, locate(axis, stock))
        before[k] = min(idle, price + _after_making(plant, n, axis, mixed, stock, target - stock, room))


@kernel
def solve(plant: Plant, programs: Programs, guess: Floats, laws: Laws, sweeps: int, kept: int) -> Floats:
    """`after` [set up or not, program, stage, item, knot] for the first `kept` stages.

    Each sweep runs back through the stages, from a `guess` [program, item, knot] of `before`.
    """
    items, periods, tail = Items(programs.items), Periods(programs.periods), programs.tail
    count, products, stages, size = programs.costs.shape
    modes, damping = 1 + int(plant.carryover), DAMPING if sweeps > 1 else 0.0
    result = np.empty((modes, count, kept, products, size))
    before, work = np.empty((modes, stages, size)), np.empty((4, size))
    for p, n in np.ndindex(count, products):
        axis, knots = (
            Axis(float(items.low[p, n]), float(items.density[p, n]), size - 2 * tail, tail),
            programs.knots[p, n],
        )
        for mode, t, k in np.ndindex(before.shape):
            before[mode, t, k] = guess[p, n, k]
        for _ in range(sweeps):
            change = 0.0
            for t in range(stages - 1, -1, -1):
                for mode in range(modes):
                    after, later = work[mode], work[2]
                    for k in range(size):
                        after[k], later[k] = programs.costs[p, n, t, k], 0.0
                    for following, chance in enumerate(programs.transitions[t]):
                        for k in range(size if chance > 0 else 0):
                            later[k] += chance * before[mode, following, k]
                    _add_expectation(
                        axis, knots, later, (laws, periods.mean[p, n, t], periods.std[p, n, t]), after
                    )
                    for k in range(size - 2, -1, -1):
                        after[k] = min(
                            after[k], after[k + 1] + items.steepest[p, n] * (knots[k + 1] - knots[k])
                        )
                least = work[0, _best_knot(work[0])]
                for mode in range(modes):
                    _write_before(plant, programs, (p, n, t), axis, work, mode)
                    for k in range(size):
                        step = work[3, k] - least - before[mode, t, k]
                        before[mode, t, k] += (1 - damping) * step
                        change = max(change, abs(step)) if tail <= k < size - tail else change
                    for k in range(size if t < kept else 0):
                        result[mode, p, t, n, k] = work[mode, k] - least
            if change < items.tolerance[p, n]:
                break
    return result
