"""The one transition. The environments, the evaluator, fitting and back-tests all call it."""

import numpy as np

from flexenv.support.compiled import Floats, inline_kernel, kernel
from flexenv.support.errors import InputError

TOLERANCE = 1e-6  # of capacity: plans computed in float32 are not refused for their rounding


@inline_kernel
def transition(inventory: float, production: float, demand: float) -> tuple[float, float]:
    """One product's stock after production, and after demand. Negative stock is backlog."""
    level = inventory + production
    return level, level - demand


@inline_kernel
def period_cost(inventory: float, holding: float, backorder: float) -> float:
    return max(holding * inventory, -backorder * inventory)


@inline_kernel
def whole_part(running_total: float, amount: float, offset: float) -> float:
    """Round one amount of a sequence by rounding the running total.

    A whole total stays as it is, and with a uniform offset every amount keeps its mean.
    """
    return float(np.floor(running_total + amount + offset) - np.floor(running_total + offset))


@kernel
def advance(inventory: Floats, production: Floats, demand: Floats, levels: Floats) -> None:
    """Move `inventory` on by one period, in place, and fill `levels`. All are indexed [product, chain]."""
    for n in range(inventory.shape[0]):
        for i in range(inventory.shape[1]):
            levels[n, i], inventory[n, i] = transition(inventory[n, i], production[n, i], demand[n, i])


def check_plans(plans: object, shape: tuple[int, ...], capacity: float, whole_units: bool) -> Floats:
    """Return a policy's plans [chain, product] as an array, or say why they are infeasible."""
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
    slop = TOLERANCE * capacity
    totals = array @ np.ones(shape[-1])
    if not np.isfinite(totals).all():
        raise InputError("policy: a plan holds NaN or infinity; return finite quantities")
    if array.min() < -slop:
        raise InputError(f"policy: infeasible plan with a quantity of {array.min():g}; return none below 0")
    if totals.max() > capacity + (min(slop, 0.5) if whole_units else slop):
        raise InputError(
            f"policy: infeasible plan totalling {totals.max():.9g}; the capacity is {capacity:g}"
        )
    if not whole_units:
        return array.clip(min=0)
    rounded: Floats = np.rint(array)
    if np.abs(array - rounded).max() > 1e-4:
        raise InputError("policy: infeasible plan with fractions; this instance has whole units, so round it")
    return rounded
