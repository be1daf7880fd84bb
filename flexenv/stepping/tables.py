"""The numbers that the spaces are scaled by, packed with the plant into one array for the kernels.

docs/environment.md gives the formulas. They are part of an environment's version.
"""

from typing import NamedTuple

import numpy as np

from flexenv.plant.plant import Plant
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats, inline_kernel
from flexenv.support.named_rows import NamedRows, constant, row, window

BOUND = 10.0  # of an observation of stock
SLOPE = 2.0  # in the paper's model, of the request in the action at zero, in units of the product's scale


class Scales(NamedRows):
    """Rows are indexed [product]."""

    centre = row()  # the inventory that is observed as 0
    scale = row()  # the unit in which inventory is observed
    usual_order = row()  # the unit in which the pipeline is observed
    width = row()  # how far a moderate action moves the request
    headroom = row()  # how far a large action raises it
    in_lots = row(bool)  # whether set-ups or batches make it worth waiting for a reorder point
    quantity_mode = constant(bool)
    states = constant(int)
    stock_rows = constant(int)


class Tables(NamedTuple):
    """Views of the array that `pack_tables` makes."""

    plant: Plant
    scales: Scales
    target: Floats  # [state, product]: the position that the zero action makes up to
    reorder: Floats  # [state, product]: the position below which a lot is due


@inline_kernel
def unpack_tables(packed: Floats) -> Tables:
    """The packed array must outlive the result."""
    parts = window(packed, 0, packed.shape)
    return Tables(Plant(parts[0]), Scales(parts[1]), parts[2], parts[3])


def pack_tables(model: Model, quantity_mode: bool) -> Floats:
    """The parts of `Tables` as one array [part, row, product], with NaN after the end of each."""
    plant = model.plant
    if model.features:
        levels = model.levels
        scale = width = np.hypot(levels.spread, levels.lot / 3)
        usual_order = np.maximum(model.long_run_mean + model.scale, levels.lot)
        headroom, target = 2 * width + model.buffer / plant.use, levels.target
        # Away from the positions that recur exactly, so that a float32 observation shows which side it is on.
        reorder = np.floor(levels.reorder) + 0.5 if plant.whole_units else levels.reorder + width / 1024
    else:
        scale, width, usual_order = model.scale, SLOPE * model.scale, model.scale
        headroom, target, reorder = width + model.buffer, model.newsvendor, model.newsvendor
    has_batches = np.maximum(plant.min_batch, plant.batch_multiple) > plant.whole_units
    scales = Scales.pack(
        plant.products,
        centre=model.start,
        scale=scale,
        usual_order=usual_order,
        width=width,
        headroom=headroom,
        in_lots=(plant.setup_cost + plant.setup_time > 0) | has_batches,
        quantity_mode=quantity_mode,
        states=model.states,
        stock_rows=plant.stock_rows,
    )
    parts = plant.table, scales.table, target, reorder
    packed = np.full((len(parts), max(map(len, parts)), plant.products), np.nan)
    for padded, part in zip(packed, parts, strict=True):
        padded[: len(part)] = part
    return packed


@inline_kernel
def squash(distance: float, scale: float) -> float:
    """Close to distance / scale while that is small, and always inside the bound."""
    return BOUND * distance / (BOUND * scale + abs(distance))


def unsquash(observed: Floats) -> Floats:
    """The distance, in units of the scale."""
    return np.asarray(BOUND * observed / np.maximum(BOUND - np.abs(observed), 1e-7))
