"""The quantities that may be made, and the capacity that they take.

A quantity is 0, or at least `min_batch` and a multiple of `batch_multiple`. Whole units are multiples of 1.
"""

import numpy as np

from flexenv.plant.plant import Plant
from flexenv.plant.setups import needs_setup, new_setups
from flexenv.support.compiled import Floats, inline_kernel

ROUNDING = 1e-9  # of a step or a batch: a quantity this near is taken to be on it


@inline_kernel
def step_of(plant: Plant, product: int) -> float:
    """What quantities are multiples of, or 0."""
    return float(max(plant.batch_multiple[product], 1.0 if plant.whole_units else 0.0))


@inline_kernel
def smallest_batch(plant: Plant, product: int) -> float:
    """The least quantity above 0 that may be made, or 0 if any may."""
    step, least = step_of(plant, product), plant.min_batch[product]
    return float(step * max(np.ceil(least / step - ROUNDING), 1.0) if step else least)


@inline_kernel
def allowed_below(plant: Plant, product: int, amount: float) -> float:
    """The largest quantity that may be made, up to an `amount` from 0."""
    step, least = step_of(plant, product), plant.min_batch[product]
    below = step * np.floor(amount / step + ROUNDING) if step else amount
    return float(below if below >= least * (1 - ROUNDING) else 0.0)


@inline_kernel
def allowed_above(plant: Plant, product: int, amount: float) -> float:
    """The least quantity that may be made, from `amount` up."""
    step = step_of(plant, product)
    above = step * np.ceil(amount / step - ROUNDING) if step else amount
    return float(max(above, smallest_batch(plant, product)) if above > 0 else 0.0)


@inline_kernel
def most_of(plant: Plant, product: int, room: float) -> float:
    """The most that this much capacity makes, once the product is set up."""
    return allowed_below(plant, product, max(room, 0.0) / plant.use[product])


@inline_kernel
def capacity_for(plant: Plant, product: int, amount: float, kept: int) -> float:
    """The capacity that a quantity takes, with its set-up. `kept` is what `carried` gives."""
    setup = plant.setup_time[product] if needs_setup(product, amount, kept) else 0.0
    return float(amount * plant.use[product] + setup)


def capacity_used(plant: Plant, plans: Floats, rows: Floats) -> Floats:
    """[case], for `plans` [case, product] from packed stock [row, case]."""
    used: Floats = plans @ plant.use
    return used + new_setups(plant, plans, rows) @ plant.setup_time if plant.has_setups else used


@inline_kernel
def round_to_allowed(plant: Plant, wanted: Floats, kept: int, capacity: float, plan: Floats) -> None:
    """Fill `plan` [product] with allowed quantities near `wanted`, which fits the capacity and is spoilt.

    All are rounded down. Then, largest fraction first, each is rounded up if that fits, and if it is past
    half-way or capacity was short: a busy plant must not idle because every share is less than a batch.
    """
    asked, spare = 0.0, capacity
    for n in range(plant.products):
        plan[n] = allowed_below(plant, n, wanted[n])
        asked += capacity_for(plant, n, wanted[n], kept)
        spare -= capacity_for(plant, n, plan[n], kept)
        gap = allowed_above(plant, n, wanted[n]) - plan[n]
        wanted[n] = (wanted[n] - plan[n]) / gap if gap > 0 else 0.0
    threshold = 1e-6 if asked > capacity * (1 - 1e-6) else 0.5
    for _ in range(plant.products):
        best = 0
        for n in range(plant.products):
            best = n if wanted[n] > wanted[best] else best
        if wanted[best] < threshold:
            break
        up = max(plan[best] + step_of(plant, best), smallest_batch(plant, best))
        extra = capacity_for(plant, best, up, kept) - capacity_for(plant, best, plan[best], kept)
        if extra <= spare + ROUNDING * extra:
            plan[best], spare = up, spare - extra
        wanted[best] = 0.0
