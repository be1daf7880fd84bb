"""Whether plans are feasible, and the capacity that they use."""

import math

import numpy as np

from flexenv.problem.model import Model
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import InputError

TOLERANCE = 1e-6  # of capacity: plans computed in float32 are not refused for their rounding


def new_setups(model: Model, plans: Floats, stock: Floats) -> Floats:
    """1 for each set-up [case, product] that plans need from `stock` [row, case], and else 0."""
    needed = plans > 0
    if model.carryover:
        needed &= np.arange(model.products) != stock[-1, :, None]
    return needed.astype(float)


def capacity_used(model: Model, plans: Floats, stock: Floats) -> Floats:
    used: Floats = plans @ model.use
    return used + new_setups(model, plans, stock) @ model.setup_time if model.has_setups else used


def check_plans(plans: object, model: Model, stock: Floats, states: Ints) -> Floats:
    """Return a policy's plans [case, product] for `stock` [row, case], or say why they are infeasible."""
    shape = len(states), model.products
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
    slop = TOLERANCE * model.capacity
    made: Floats = np.maximum(np.rint(array) if model.whole_units else array, 0.0)
    used = capacity_used(model, made, stock)
    excess = used - (model.capacities[states] if "capacity" in model.features else model.capacity)
    lowest, most = array.min(), excess.max()
    if not (math.isfinite(lowest) and math.isfinite(most)):
        raise InputError("policy: a plan holds NaN or infinity; return finite quantities")
    if lowest < 0 and lowest < -slop / model.use.max():
        raise InputError(f"policy: infeasible plan with a quantity of {lowest:g}; return none below 0")
    if most > 0 and most > (min(slop, model.use.min() / 2) if model.whole_units else slop):
        case = excess.argmax()
        counted = [name for name in ("capacity_use", "setup_time") if name in model.features]
        raise InputError(
            f"policy: infeasible plan totalling {used[case]:.9g}"
            + (f" with {' and '.join(counted)}" if counted else "")
            + f"; the capacity is {model.capacities[states[case]]:g}"
            + (f" in state {states[case]}" if "capacity" in model.features else "")
        )
    if model.whole_units and np.abs(array - made).max() > 1e-4:
        raise InputError("policy: infeasible plan with fractions; this instance has whole units, so round it")
    return made
