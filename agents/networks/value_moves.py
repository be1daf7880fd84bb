"""A learned value of the stock that a plan leaves, and the moves of a local search on it.

The value is a sum over products of a curve each, plus one hidden layer on a sum of their vectors. All are
tables over a product's stock, so a move that changes two products takes the same time for any number of them.
"""

from typing import NamedTuple

import numpy as np

from flexenv.baselines.policies.plants.rule import has_setup
from flexenv.baselines.policies.plants.rule_table import RuleRows
from flexenv.demand.streams import random_bits, uniform
from flexenv.plant.plant import Plant
from flexenv.problem.dynamics import (
    CAPACITY,
    CARRYOVER,
    MEAN,
    SETUP_COST,
    SETUP_TIME,
    TIE,
    USE,
    WHOLE_UNITS,
    most_of,
)
from flexenv.support.compiled import Float32s, Floats, inline_kernel, kernel, summing_kernel

LOW, PER_KNOT, FIRST_ROW = range(3)  # rows of a grid [row, product]
PARTNERS, TRIALS = 2, 11


class Values(NamedTuple):
    """Tables by row: knots, within products' kinds, within states. With carry-over, a second half holds what
    being set up adds."""

    grid: Floats
    knots: int
    state_rows: int
    carry_rows: int
    curves: Floats  # [row, (learned, this period's expected cost)]
    vectors: Float32s  # [row, hidden]
    weights: Float32s


class Case(NamedTuple):
    """One system during the search."""

    state: int
    kept: int
    stock: Floats  # [product]: as the rule sees it
    positions: Floats
    plan: Floats
    pooled: Float32s  # [2, hidden]: the sum of all vectors; and without those of the two products that move


@inline_kernel
def _place(values: Values, state: int, n: int, stock: float) -> tuple[int, float]:
    along = min(max((stock - values.grid[LOW, n]) * values.grid[PER_KNOT, n], 0.0), values.knots - 1.0001)
    return state * values.state_rows + int(values.grid[FIRST_ROW, n]) + int(along), along - int(along)


@inline_kernel
def _curve(values: Values, row: int, share: float) -> float:
    here, ahead = (
        values.curves[row, 0] + values.curves[row, 1],
        values.curves[row + 1, 0] + values.curves[row + 1, 1],
    )
    return float(here + share * (ahead - here))


@inline_kernel
def _add(values: Values, case: Case, n: int, sign: float, out: Float32s) -> float:
    """Add a product's vector to `out`, and return its curve."""
    row, share = _place(values, case.state, n, case.stock[n] + case.plan[n])
    here, ahead, a, b = (
        values.vectors[row],
        values.vectors[row + 1],
        np.float32(sign * (1 - share)),
        np.float32(sign * share),
    )
    for h in range(len(out)):
        out[h] += a * here[h] + b * ahead[h]
    return sign * _curve(values, row, share)


@summing_kernel
def _hidden_layer(
    values: Values,
    rest: Float32s,
    rows: tuple[int, int, int],
    shares: tuple[float, float, float],
    on: tuple[float, float, float],
) -> float:
    """With three more interpolated vectors, each of which counts if it is `on`."""
    table, total = values.vectors, np.float32(0)
    p, q, r, s, t, u = (
        table[rows[0]],
        table[rows[0] + 1],
        table[rows[1]],
        table[rows[1] + 1],
        table[rows[2]],
        table[rows[2] + 1],
    )
    b, d, f = np.float32(on[0] * shares[0]), np.float32(on[1] * shares[1]), np.float32(on[2] * shares[2])
    a, c, e = np.float32(on[0]) - b, np.float32(on[1]) - d, np.float32(on[2]) - f
    for h in range(len(rest)):
        z = rest[h] + a * p[h] + b * q[h] + c * r[h] + d * s[h] + e * t[h] + f * u[h]
        total += values.weights[h] * np.sqrt(z * z + np.float32(1))
    return float(total)


@inline_kernel
def _later(plant: Floats, case: Case, n: int, amount: float, last: int, least: float) -> tuple[int, float]:
    """The new set-up that runs last, and its cover, once this one is counted."""
    if amount <= 0 or n == case.kept:
        return last, least
    cover = (case.positions[n] + amount) / max(plant[MEAN, n], 1e-200)
    wins = last < 0 or cover < least - TIE * abs(least) or (n < last and cover <= least + TIE * abs(least))
    return (n, cover) if wins else (last, least)


@inline_kernel
def _last_of(plant: Floats, case: Case, n: int, m: int) -> tuple[int, float]:
    """Among all but two products."""
    last, least = -1, 0.0
    for other in range(len(case.plan) if plant[CARRYOVER, 0] else 0):
        last, least = _later(plant, case, other, case.plan[other] * (other != n and other != m), last, least)
    return last, least


@inline_kernel
def _taken(plant: Floats, case: Case, n: int, amount: float) -> tuple[float, float]:
    """The capacity that a quantity takes, and the cost of its set-up."""
    is_new = amount > 0 and n != case.kept
    return amount * plant[USE, n] + is_new * plant[SETUP_TIME, n], is_new * plant[SETUP_COST, n]


@inline_kernel
def _value(
    plant: Floats,
    values: Values,
    case: Case,
    n: int,
    made: float,
    m: int,
    other: float,
    last: int,
    least: float,
) -> float:
    """The part of the cost to come that depends on two products' quantities. `m` may be -1."""
    first, share = _place(values, case.state, n, case.stock[n] + made)
    second, second_share = _place(values, case.state, m, case.stock[m] + other) if m >= 0 else (first, 0.0)
    total = _curve(values, first, share) + _taken(plant, case, n, made)[1]
    if m >= 0:
        total += _curve(values, second, second_share) + _taken(plant, case, m, other)[1]
    third, third_share = first, 0.0
    if plant[CARRYOVER, 0]:
        last, least = _later(plant, case, n, made, last, least)
        last = _later(plant, case, m, other, last, least)[0]
        last = last if last >= 0 else case.kept
    if last >= 0:
        amount = made if last == n else other if last == m else case.plan[last]
        third, third_share = _place(values, case.state, last, case.stock[last] + amount)
        third += values.carry_rows
        total += _curve(values, third, third_share)
    on = 1.0, 1.0 * (m >= 0), 1.0 * (last >= 0)
    return total + _hidden_layer(
        values, case.pooled[1], (first, second, third), (share, second_share, third_share), on
    )


@inline_kernel
def _most(plant: Floats, values: Values, case: Case, n: int, room: float) -> float:
    """What fits both the capacity and the tables."""
    top = values.grid[LOW, n] + (values.knots - 1) / values.grid[PER_KNOT, n] - case.stock[n]
    return most_of(plant, n, min(room - (n != case.kept) * plant[SETUP_TIME, n], top * plant[USE, n]))


@inline_kernel
def _trial(index: int, now: float, unit: float, most: float, beside: float) -> float:
    """Nothing, a little, the most, what fits beside the partner, and steps of several sizes."""
    if index < 4:
        return (0.0, unit, most, beside)[index]
    return now + unit * (-1.0, 1.0, -3.0, 3.0)[index - 4] if index < 8 else most * (index - 7) / 4


@kernel
def _move(
    plant: Floats,
    values: Values,
    case: Case,
    n: int,
    m: int,
    room: float,
    unit: float,
    noise: float,
    key: np.uint64,
) -> bool:
    """Make the best change to a product and its partner, who keeps its quantity, fills the room or stops."""
    plan, pooled, whole = case.plan, case.pooled, plant[WHOLE_UNITS, 0] > 0
    old, partner = plan[n], plan[m] if m >= 0 else 0.0
    for h in range(pooled.shape[1]):
        pooled[1, h] = pooled[0, h]
    _add(values, case, n, -1.0, pooled[1])
    if m >= 0:
        _add(values, case, m, -1.0, pooled[1])
    last, least = _last_of(plant, case, n, m)
    best = _value(plant, values, case, n, old, m, partner, last, least) - 1e-6 * abs(values.weights[0])
    most, beside = (
        _most(plant, values, case, n, room),
        _most(plant, values, case, n, room - _taken(plant, case, m, partner)[0]),
    )
    chosen, is_few = (old, partner), whole and most < TRIALS
    for index in range(int(most) + 1 if is_few else TRIALS):
        made = float(index) if is_few else _trial(index, old, unit, most, beside)
        made = np.rint(made) if whole else made
        if not 0 <= made <= most:
            continue
        fill = _most(plant, values, case, m, room - _taken(plant, case, n, made)[0]) if m >= 0 else 0.0
        for option in range(3):
            other = (min(partner, fill), fill, 0.0)[option]
            if (option == 1 and (fill <= partner or made >= old)) or (
                option == 2 and (fill <= 0 or old > 0 or made <= 0)
            ):
                continue
            value = _value(plant, values, case, n, made, m, other, last, least)
            value += noise * (2 * uniform(key, 3 * index + option) - 1) if noise else 0.0
            if value < best:
                best, chosen = value, (made, other)
    if chosen == (old, partner):
        return False
    for h in range(pooled.shape[1]):
        pooled[0, h] = pooled[1, h]
    plan[n] = chosen[0]
    _add(values, case, n, 1.0, pooled[0])
    if m >= 0:
        plan[m] = chosen[1]
        _add(values, case, m, 1.0, pooled[0])
    return True


@kernel
def sweep(
    plant: Floats,
    rule: Floats,
    values: Values,
    case: Case,
    urgency: Floats,
    turn: int,
    noise: float,
    key: np.uint64,
) -> bool:
    """One round of moves over the products that are made or soon due. Return whether any was taken."""
    plan, products, moved = case.plan, len(case.plan), False
    first = second = due = -np.inf
    for n in range(products):
        value = urgency[n] if plan[n] <= 0 and n != case.kept else -np.inf
        first, second, due = max(first, value), max(second, min(first, value)), max(due, min(second, value))
    for n in range(products):
        if not (plan[n] > 0 or n == case.kept or urgency[n] >= due or not has_setup(Plant(plant), n)):
            continue
        unit, tried = RuleRows(rule[0]).quantity_unit[n] / (4 << turn), 0
        unit = max(np.rint(unit), 1.0) if plant[WHOLE_UNITS, 0] else unit
        for ahead in range(1, products + 1):
            m = (n + ahead) % products if ahead < products else -1
            if tried == PARTNERS or (tried if m < 0 else plan[m] <= 0):
                continue
            room = plant[CAPACITY + case.state, 0]
            for other in range(products):
                room -= _taken(plant, case, other, plan[other] * (other != n and other != m))[0]
            moved |= _move(
                plant, values, case, n, m, room, unit, noise, random_bits(key, n * products + ahead)
            )
            tried += 1
    return moved


@kernel
def price(plant: Floats, values: Values, case: Case) -> tuple[float, float, int]:
    """Pool the plan's vectors. Return its set-up cost, the value of what it leaves, and who stays set up."""
    pooled, setups, total = case.pooled, 0.0, 0.0
    pooled[:] = 0
    for n in range(len(case.plan)):
        total += _add(values, case, n, 1.0, pooled[0])
        setups += _taken(plant, case, n, case.plan[n])[1]
    last = _last_of(plant, case, -1, -1)[0]
    last = last if last >= 0 else case.kept
    row, share = _place(values, case.state, last, case.stock[last] + case.plan[last])
    row += values.carry_rows
    total += _curve(values, row, share) if last >= 0 else 0.0
    on = 1.0 * (last >= 0), 0.0, 0.0
    return setups, total + _hidden_layer(values, pooled[0], (row, row, row), (share, 0.0, 0.0), on), last


@inline_kernel
def luck_of(values: Values, case: Case, surprises: Floats) -> float:
    """To first order, what demand's surprises add to the cost to come."""
    total, pooled = 0.0, case.pooled
    for h in range(pooled.shape[1]):
        pooled[1, h] = values.weights[h] * pooled[0, h] / np.sqrt(pooled[0, h] ** 2 + np.float32(1))
    for n in range(len(surprises)):
        row = _place(values, case.state, n, case.stock[n] + case.plan[n])[0]
        slope = values.curves[row + 1, 0] - values.curves[row, 0]
        for h in range(pooled.shape[1]):
            slope += pooled[1, h] * (values.vectors[row + 1, h] - values.vectors[row, h])
        total -= slope * values.grid[PER_KNOT, n] * surprises[n]
    return total
