"""A product's future output in slices, and each slice's expected cost by the period in which it is made.

Number a product's units in the order in which they will be sold. Unit `u`, made in period `s`, is short in
each earlier period whose requirement is above `u`, and is held in each later one whose requirement is below.
So safety stock needs no rule of its own: a unit is worth having by a period exactly if it lies below the
newsvendor's quantile of that period's requirement. Slices are the units between such quantiles.
"""

from typing import NamedTuple

import numpy as np

from flexenv.baselines.policies.outlook.base import least_batches
from flexenv.baselines.policies.outlook.lot_sizing.requirements import Requirements
from flexenv.plant.plant import Plant
from flexenv.support.compiled import Floats, Ints

BELOW_TARGET = (
    0.1,
    0.45,
    0.8,
)  # of the critical ratio: more cuts for this period, which ration scarce capacity
ABOVE_TARGET = 1 / 3  # of the chance of a shortage: one more, for building ahead


class Slices(NamedTuple):
    """Arrays are [product, slice], and some slices are empty."""

    size: Floats
    due: Ints  # the first period in which some of it is worth having
    span: Ints  # the periods over which it falls due
    sold: Floats  # the expected part of it that is asked for within the horizon
    cost: Floats  # [product, slice, period in which it is made]; after the last period stands "never"


def _cuts(plant: Plant, needs: Requirements, ends: Ints) -> tuple[Floats, Floats]:
    """The sorted levels between slices, and the newsvendor's levels for the periods `ends`."""
    ratio = plant.critical_ratio[:, None].clip(1e-6, 1 - 1e-9)
    targets = np.maximum.accumulate(needs.quantiles(ratio, ends), axis=1)
    chances = np.hstack([ratio * BELOW_TARGET, 1 - (1 - ratio) * ABOVE_TARGET])
    near, batch = needs.quantiles(chances, np.zeros(chances.shape[1], int)), least_batches(plant)
    top = np.maximum(targets[:, -1], near[:, -1]).clip(min=0) + batch  # the last batch may be too large
    levels = np.sort(np.column_stack([0 * top, near, targets, batch, top]).clip(min=0), axis=1)
    return (np.rint(levels), np.rint(targets)) if plant.whole_units else (levels, targets)


def slice_up(plant: Plant, needs: Requirements, ends: Ints) -> Slices:
    """Cut at the newsvendor's level for each of the periods `ends`."""
    levels, targets = _cuts(plant, needs, ends)
    size = np.diff(levels)
    size *= size > 1e-9 * levels[:, -1:]
    asked = -np.diff(needs.above(levels), axis=1)  # [product, slice, period]
    held = np.cumsum((size[:, :, None] - asked)[:, :, ::-1], axis=2)[:, :, ::-1]
    short = np.where(plant.loses_sales[:, None, None], asked, np.cumsum(asked, axis=2))
    cost = np.zeros((*size.shape, asked.shape[2] + 1))
    cost[:, :, :-1] += plant.holding[:, None, None] * held
    cost[:, :, 1:] += plant.shortage[:, None, None] * short
    starts, passed = np.append(0, ends + 1), (targets[:, None] <= levels[:, :-1, None]).sum(axis=2)
    return Slices(size, starts[passed], np.append(np.diff(starts), 1)[passed], asked[:, :, -1], cost)
