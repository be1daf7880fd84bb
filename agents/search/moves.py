"""Local search: a move changes one product's quantity, and with it that of a partner which is being made."""

from typing import NamedTuple

import numpy as np

from flexenv.agents.search.axis import read
from flexenv.agents.search.tables import (
    Case,
    Grid,
    Values,
    add_vector,
    congestion_at,
    count_claim,
    hidden_layer,
    place_of,
    set_up_place,
    setup_cost,
)
from flexenv.demand.streams import random_bits, uniform
from flexenv.plant.plant import Plant
from flexenv.plant.quantities import capacity_for, most_of, smallest_batch, step_of
from flexenv.support.compiled import filling_kernel, inline_kernel

PARTNERS, TRIALS = 2, 11
NO_PARTNER = -1
PARTNER_KEEPS, PARTNER_FILLS, PARTNER_STOPS = range(3)


class Move(NamedTuple):
    product: int
    amount: float
    partner: int
    partner_amount: float


class Rest(NamedTuple):
    """What the products outside a move come to."""

    room: float  # the capacity that they leave
    work: float
    claim: tuple[int, float]  # on the set-up


class Noise(NamedTuple):
    """Added to each move's value when exploring."""

    size: float
    key: np.uint64


@inline_kernel
def _rest(plant: Plant, case: Case, product: int, partner: int) -> Rest:
    room, work, claim = plant.capacity[case.state], 0.0, (case.kept, np.inf)
    for n in range(plant.products):
        is_outside = n != product and n != partner
        amount = case.plan[n] if is_outside else 0.0
        room -= capacity_for(plant, n, amount, case.kept)
        work += case.works[n] if is_outside else 0.0
        claim = count_claim(plant, case, n, amount, claim)
    return Rest(room, work, claim)


@inline_kernel
def _value(plant: Plant, values: Values, case: Case, move: Move, rest: Rest) -> float:
    """The part of the cost to come that a move can change."""
    n, amount, partner, partner_amount = move
    first = second = third = place_of(values, case, n, amount)
    total = read(values.curves, first) + setup_cost(plant, case, n, amount)
    work, claim = rest.work + read(values.works, first), count_claim(plant, case, n, amount, rest.claim)
    if partner != NO_PARTNER:
        second = place_of(values, case, partner, partner_amount)
        total += read(values.curves, second) + setup_cost(plant, case, partner, partner_amount)
        work += read(values.works, second)
        claim = count_claim(plant, case, partner, partner_amount, claim)
    keeper = claim[0]
    if keeper >= 0:
        if keeper != n:
            third = second if keeper == partner else place_of(values, case, keeper, case.plan[keeper])
        third = set_up_place(values, third)
        total += read(values.curves, third)
    counts = 1.0, 1.0 * (partner != NO_PARTNER), 1.0 * (keeper >= 0)
    total += hidden_layer(values, case.state, case.others, (first, second, third), counts)
    return total + congestion_at(values, case.state, work)


@inline_kernel
def most_within(plant: Plant, values: Values, case: Case, product: int, room: float) -> float:
    """What fits both this much capacity, set-up included, and the tables."""
    top = Grid(values.grid).top[case.state, product] - case.stock[product]
    setup = plant.setup_time[product] if product != case.kept else 0.0
    return most_of(plant, product, min(room - setup, top * plant.use[product]))


@inline_kernel
def nearest_allowed(plant: Plant, product: int, amount: float) -> float:
    """Any amount above 0 that rounding keeps is at least the smallest batch."""
    step = step_of(plant, product)
    rounded = step * np.rint(amount / step) if step else amount
    return float(max(rounded, smallest_batch(plant, product)) if rounded > 0 else rounded)


@inline_kernel
def _trial(index: int, now: float, unit: float, most: float, beside: float) -> float:
    """Nothing, a little, the most, what fits beside the partner, and steps of several sizes."""
    if index < 4:
        return (0.0, unit, most, beside)[index]
    return now + unit * (-1.0, 1.0, -3.0, 3.0)[index - 4] if index < 8 else most * (index - 7) / 4


@inline_kernel
def _best_move(plant: Plant, values: Values, case: Case, now: Move, unit: float, noise: Noise) -> Move:
    n, old, partner, partners_old = now
    rest, step = _rest(plant, case, n, partner), step_of(plant, n)
    best, least = now, np.inf
    most = most_within(plant, values, case, n, rest.room)
    beside = most_within(
        plant, values, case, n, rest.room - capacity_for(plant, partner, partners_old, case.kept)
    )
    is_few = most < TRIALS * step  # then every quantity is tried
    for index in range(-1, int(most / step + 0.5) + 1 if is_few else TRIALS):
        amount = index * step if is_few else _trial(index, old, unit, most, beside)
        amount = nearest_allowed(plant, n, amount) if index >= 0 else old
        if index >= 0 and not 0 <= amount <= most:
            continue
        room = rest.room - capacity_for(plant, n, amount, case.kept)
        fill = most_within(plant, values, case, partner, room) if partner != NO_PARTNER else 0.0
        for option in range(3 if index >= 0 else 1):
            if option == PARTNER_FILLS and (fill <= partners_old or amount >= old):
                continue
            if option == PARTNER_STOPS and (fill <= 0 or old > 0 or amount <= 0):
                continue
            move = (
                Move(n, amount, partner, (min(partners_old, fill), fill, 0.0)[option]) if index >= 0 else now
            )
            value = _value(plant, values, case, move, rest)
            if index < 0:  # the plan as it is wins a tie
                value -= 1e-6 * abs(values.weights[case.state, 0])
            elif noise.size:
                value += noise.size * (2 * uniform(noise.key, 3 * index + option) - 1)
            if value < least:
                best, least = move, value
    return best


@inline_kernel
def _try_pair(plant: Plant, values: Values, case: Case, now: Move, unit: float, noise: Noise) -> bool:
    """Make the best move of a product and its partner. Return whether that changed the plan."""
    for h in range(len(case.pooled)):
        case.others[h] = case.pooled[h]
    pair = now.product, now.partner
    for n in pair:
        if n != NO_PARTNER:
            add_vector(values, place_of(values, case, n, case.plan[n]), -1.0, case.others)
    move = _best_move(plant, values, case, now, unit, noise)
    if move.amount == now.amount and move.partner_amount == now.partner_amount:
        return False
    for h in range(len(case.pooled)):
        case.pooled[h] = case.others[h]
    for n in pair:
        if n != NO_PARTNER:
            case.plan[n] = move.amount if n == move.product else move.partner_amount
            place = place_of(values, case, n, case.plan[n])
            add_vector(values, place, 1.0, case.pooled)
            case.works[n] = read(values.works, place)
    return True


@inline_kernel
def _third_most_urgent(case: Case) -> float:
    """Among the products that are waiting for a set-up."""
    first = second = third = -np.inf
    for n in range(len(case.plan)):
        value = case.urgency[n] if case.plan[n] <= 0 and n != case.kept else -np.inf
        first, second, third = (
            max(first, value),
            max(second, min(first, value)),
            max(third, min(second, value)),
        )
    return third


@filling_kernel
def sweep(plant: Plant, values: Values, case: Case, turn: int, noise: Noise) -> bool:
    """After `appraise`: one round of moves over the products that are made or soon due, in steps that
    halve with each `turn`. Return whether any was taken."""
    plan, products, due, moved = case.plan, plant.products, _third_most_urgent(case), False
    for n in range(products):
        has_setup = plant.setup_cost[n] > 0 or plant.setup_time[n] > 0
        if has_setup and plan[n] <= 0 and n != case.kept and case.urgency[n] < due:
            continue
        unit, step, tried = Grid(values.grid).stride[case.state, n] / (4 << turn), step_of(plant, n), 0
        unit = max(np.rint(unit / step), 1.0) * step if step else unit
        for ahead in range(1, products + 1):
            partner = (n + ahead) % products if ahead < products else NO_PARTNER
            if tried == PARTNERS or (tried > 0 if partner == NO_PARTNER else plan[partner] <= 0):
                continue
            now = Move(n, plan[n], partner, plan[partner] if partner != NO_PARTNER else 0.0)
            key = random_bits(noise.key, n * products + ahead)
            moved |= _try_pair(plant, values, case, now, unit, Noise(noise.size, key))
            tried += 1
    return moved
