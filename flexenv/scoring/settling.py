"""Whether a run has settled, and the evidence if it never will. docs/evaluation.md gives the method."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from flexenv.problem.model import Model
from flexenv.scoring.rollout import warm_up_periods, whole_cycles
from flexenv.scoring.tally import Tally
from flexenv.support.compiled import Floats

SECOND_CHANCE = 16  # times the warm-up, for a policy that has not settled after the first
FALSE_ALARM = 1e-4
MAX_WORK = 3e9  # periods x chains x products of warm-up, beyond the second attempt


class Attempt(NamedTuple):
    """Costs are compared with those of the periods from `lead` to twice that."""

    lead: int
    warm_up: int
    spread: int  # each chain is tallied from a random delay below this, and so at a random place in any cycle


def attempts(model: Model, chains: int) -> list[Attempt]:
    """The second looks further back, for a cost that grows like the root of time. The rest outlast cycles."""
    usual = warm_up_periods(model)
    spread = whole_cycles(model, 16 * model.order_cycle)
    first = [
        Attempt(usual // 2, usual + spread, spread),
        Attempt(SECOND_CHANCE // 4 * usual, SECOND_CHANCE * usual + spread, spread),
    ]
    longer = [Attempt(16 * times * usual, 96 * times * usual, 64 * times * usual) for times in (1, 4)]
    return first + [each for each in longer if each.warm_up * chains * model.products < MAX_WORK]


def _costs(model: Model, tally: Tally) -> Floats:
    """Average cost of stock and shortage [product, chain]."""
    plant = model.plant
    return tally.mean(plant.holding[:, None] * tally.stock + plant.shortage[:, None] * tally.backlog)


def _change(early: Floats, late: Floats) -> tuple[Floats, Floats]:
    """The mean over chains, and its standard error."""
    return (late - early).mean(axis=1), (late - early).std(axis=1, ddof=1) / math.sqrt(late.shape[1])


def drifts(model: Model, early: Tally, late: Tally) -> bool:
    """Whether the total's cost, or any product's, has moved beyond noise and by enough to matter."""
    before, after = (
        np.vstack([each, each.sum(axis=0)]) for each in (_costs(model, early), _costs(model, late))
    )
    (change, noise), level = _change(before, after), after.mean(axis=1)
    rounding = 1e-9 * float((model.plant.holding * model.scale).min())  # in the instance's own currency
    matters = 0.005 * level + 1e-5 * level[-1] + rounding
    return bool((np.abs(change) > np.maximum(5.5 * noise, matters)).any())


def in_step(model: Model, tallies: Sequence[Tally]) -> bool:
    """Whether the chains still go through a cycle together, so that all would share one error."""
    products, chains = tallies[0].last.shape
    limit = special.stdtrit(chains - 1, 1 - FALSE_ALARM / (2 * products * len(tallies)))
    changes = (_change(before.last, after.last) for before, after in pairwise(tallies))
    return any(
        (np.abs(change) > np.maximum(limit * noise, 0.05 * model.scale)).any() for change, noise in changes
    )


def runaway(model: Model, early: Tally, late: Tally, apart: float, reach: Floats) -> str:
    """What grows without end, or nothing. A cycle moves the cost too, but stays within its old range.

    `apart` is the time between the tallies. `reach` [half of the run, product, chain] is the farthest that
    stock has been from its start.
    """
    widening, noise = _change(*reach)
    rise = _change(_costs(model, early), _costs(model, late))[0] * (widening > 4 * noise + 1e-6 * model.scale)
    if rise.max() <= 0:
        return ""
    n = int(rise.argmax())
    parts = {"stock": (early.stock, late.stock), "backlog": (early.backlog, late.backlog)}
    means = {kind: (early.mean(a[n]).mean(), late.mean(b[n]).mean()) for kind, (a, b) in parts.items()}
    kind = (
        "stock"
        if model.plant.loses_sales[n]
        else max(means, key=lambda kind: means[kind][1] - means[kind][0])
    )
    (before, after), others = means[kind], int((rise > 0).sum()) - 1
    return (
        f"the mean {kind} of {model.instance.product_names[n]} grew from {before:,.4g} to {after:,.4g} in "
        f"{apart:,.0f} periods, or {(after - before) / apart:.2g} a period"
        + (f"; {others:,} more of the products drift too" if others else "")
    )
