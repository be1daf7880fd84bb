"""Textbook levels of inventory position for each product on its own. They centre the spaces of a plant.

docs/environment.md gives the formulas, which are part of an environment's version.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from flexenv.support.compiled import Floats

_DEVIATIONS = np.linspace(6, -6, 241)
_NORMAL_LOSS = np.exp(-(_DEVIATIONS**2) / 2) / np.sqrt(2 * np.pi) - _DEVIATIONS * special.ndtr(-_DEVIATIONS)


class Levels(NamedTuple):
    """[state, product], or [product] for the last two."""

    exposure: Floats  # mean demand from now until what is made now has been on sale for a period
    base: Floats  # the newsvendor level of that demand
    reorder: Floats  # the position from which down a set-up is due
    target: Floats  # the position to make up to
    spread: Floats  # the standard deviation of that demand
    lot: Floats  # the economic order quantity, and at least a batch; 0 without set-ups or batches


def _economic_lots(model: Any) -> Floats:
    if model.carryover and model.products == 1:
        return np.zeros(1)
    economic = np.sqrt(2 * model.setup_cost * model.long_run_mean / model.holding)
    # Set-ups may take half of the spare time, shared by the square-root rule.
    spare = max(model.slack, 0.1 * model.mean_capacity * model.loses_sales.any())
    weights = np.sqrt(model.setup_time * model.holding * model.long_run_mean)
    return np.asarray(np.maximum(economic, weights / model.holding * weights.sum() / (spare / 2)))


def textbook_levels(model: Any) -> Levels:
    """`model` is the `Model` that will hold the result."""
    exposure, variance = np.zeros((2, model.states, model.products))
    first, second = model.mean, model.std**2 + model.mean**2
    for ahead in range(model.depth + 1):
        exposure += first * (ahead <= model.lead_time)
        variance += (second - first**2).clip(min=0) * (ahead <= model.lead_time)
        first, second = model.transitions @ first, model.transitions @ second
    batch = np.maximum(model.plant.min_batch, model.plant.batch_multiple)
    deviation, lot = np.sqrt(variance), np.maximum(_economic_lots(model), batch)
    chance = model.holding / (model.holding + model.shortage)
    base = np.where(
        model.lead_time, (exposure - deviation * special.ndtri(chance)).clip(min=0), model.newsvendor
    )
    # A cycle may leave the share `chance` of its lot short.
    short = lot * chance / np.maximum(deviation, 1e-100)
    safety = np.where(short < 6, deviation * np.interp(short, _NORMAL_LOSS, _DEVIATIONS), -lot * chance)
    reorder = np.minimum(exposure + safety, base)
    reorder = np.where(model.loses_sales, reorder.clip(min=0), reorder)
    target = np.maximum(reorder + lot, base)
    spread = np.maximum(np.sqrt(model.state_law @ variance), model.scale)
    return Levels(exposure, model.units(base), reorder, model.units(target), spread, lot)
