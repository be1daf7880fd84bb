"""Whether plans are feasible."""

import math

import numpy as np

from flexenv.plant.plant import Plant
from flexenv.plant.quantities import capacity_used
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import InputError

TOLERANCE = 1e-6  # of the quantity checked: plans computed in float32 are not refused for their rounding
FRACTION = 1e-4  # the same, of a unit or a batch


def check_plans(plans: object, plant: Plant, rows: Floats, states: Ints) -> Floats:
    """Return a policy's plans [case, product] for packed stock [row, case], or say what is wrong."""
    shape = len(states), plant.products
    try:
        array: Floats = np.asarray(plans, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"policy: return an array of numbers with shape {shape}, not {plans!r:.60}"
        ) from None
    if array.shape != shape:
        raise InputError(
            f"policy: returned shape {array.shape}, not {shape}; it gets a batch of states, one a row, "
            "and must return one plan a row"
        )
    # This runs every period for a user's policy, so each array operation counts.
    made: Floats = np.maximum(np.rint(array) if plant.whole_units else array, 0.0)
    used = capacity_used(plant, made, rows)
    capacity = plant.capacity[states] if "capacity" in plant.features else plant.capacity[0]
    lowest, most = array.min(), (used - capacity).max()
    if not (math.isfinite(lowest) and math.isfinite(most)):
        raise InputError("policy: a plan holds NaN or infinity; return finite quantities")
    if lowest < 0:
        _check_signs(plant, array)
    if most > 0:
        _check_capacity(plant, used, states)
    if plant.whole_units and np.abs(array - made).max() > FRACTION:
        raise InputError("policy: infeasible plan with fractions; this instance has whole units, so round it")
    if plant.has_batches:
        _check_batches(plant, made)
    return made


def _check_signs(plant: Plant, plans: Floats) -> None:
    # A capacity that stands for "unlimited" says nothing of the size of a plan.
    largest = min(plant.capacity.max(), 100 * plant.rate @ plant.use) / plant.use
    if (wrong := plans < -TOLERANCE * largest).any():
        raise InputError(
            f"policy: infeasible plan with a quantity of {plans[wrong].min():g}; return none below 0"
        )


def _check_capacity(plant: Plant, used: Floats, states: Ints) -> None:
    capacity = plant.capacity[states]
    allowed = TOLERANCE * np.maximum(capacity, plant.rate @ plant.use)
    if plant.whole_units:
        allowed = allowed.clip(max=plant.use.min() / 2)
    if (excess := used - capacity - allowed).max() > 0:
        case = excess.argmax()
        counted = [name for name in ("capacity_use", "setup_time") if name in plant.features]
        raise InputError(
            f"policy: infeasible plan totalling {used[case]:.9g}"
            + (f" with {' and '.join(counted)}" if counted else "")
            + f"; the capacity is {capacity[case]:g}"
            + (f" in state {states[case]}" if "capacity" in plant.features else "")
        )


def _check_batches(plant: Plant, plans: Floats) -> None:
    multiples = plans / np.where(plant.batch_multiple > 0, plant.batch_multiple, np.inf)
    off_step = np.abs(multiples - np.rint(multiples)) > np.maximum(FRACTION, TOLERANCE * multiples)
    too_small = (plans > 0) & (plans < np.maximum(plant.min_batch, plant.batch_multiple) * (1 - FRACTION))
    if (wrong := off_step | too_small).any():
        case, n = np.argwhere(wrong)[0]
        fix = (
            f"at least its min_batch of {plant.min_batch[n]:g}"
            if plans[case, n] < plant.min_batch[n]
            else f"a multiple of its batch_multiple of {plant.batch_multiple[n]:g}"
        )
        raise InputError(
            f"policy: infeasible plan with {plans[case, n]:g} of product {n + 1}; make 0, or {fix}"
        )
