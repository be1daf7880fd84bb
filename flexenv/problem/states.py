"""A system's state as users give and get it, and as the rows of `stock` that the transition moves."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from flexenv.plant.plant import Plant
from flexenv.plant.stock import Stock
from flexenv.problem.problem import Problem
from flexenv.support.compiled import Floats
from flexenv.support.errors import InputError

MAX_STOCK = 1e15


def extras(problem: Problem, rows: Floats) -> dict[str, NDArray[Any]]:
    """Copies of `pipeline` [case, product, k] and `setup` [case], on plants that have them."""
    plant = problem.plant
    parts: dict[str, NDArray[Any]] = {}
    if len(rows) > plant.products:
        stock = Stock.of(plant, rows)
        if plant.depth:
            parts["pipeline"] = stock.pipeline.transpose(2, 0, 1).copy()
        if plant.carryover:
            parts["setup"] = stock.setup.astype(np.int64)
    return parts


def positions(problem: Problem, rows: Floats) -> Floats:
    """Net inventory plus the pipeline, [product, case]."""
    return Stock.of(problem.plant, rows).position


def quantities(field: str, values: object, whole_units: bool) -> Floats:
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{field}: give numbers, not {values!r:.60}") from None
    if not (np.abs(array) <= MAX_STOCK).all():
        raise InputError(f"{field}: give finite numbers no larger than {MAX_STOCK:g}")
    if whole_units and (array != np.rint(array)).any():
        raise InputError(f"{field}: this instance has whole units, so give whole numbers")
    return array


def _pipeline(plant: Plant, pipeline: object, cases: int) -> Floats:
    shape = cases, plant.products, plant.depth
    if pipeline is None:
        raise InputError("pipeline: this instance has lead times, so give what is on its way")
    array = quantities("pipeline", pipeline, plant.whole_units)
    if array.shape not in (shape, shape[1:]):
        raise InputError(
            f"pipeline: give {plant.depth} numbers for each of {plant.products} products, as many as the "
            f"longest lead time, not shape {array.shape}"
        )
    if array.min() < 0 or array[..., ~plant.in_transit].any():
        raise InputError("pipeline: give quantities from 0 up, and 0 from a product's own lead time on")
    return np.broadcast_to(array, shape).transpose(1, 2, 0)


def _setup(plant: Plant, setup: object, cases: int) -> NDArray[Any]:
    array = np.asarray(setup)
    valid = array.dtype.kind in "iu" and array.shape in ((), (cases,))
    if not valid or ((array < -1) | (array >= plant.products)).any():
        raise InputError(
            f"setup: give the product that is set up, from 0 to {plant.products - 1}, or -1 for none"
        )
    return array


def stock_of(problem: Problem, inventory: Floats, pipeline: object = None, setup: object = None) -> Floats:
    """Check the rest of a state whose inventory [case, product] has its shape, and pack it as [row, case]."""
    plant = problem.plant
    rows = np.empty((plant.stock_rows, len(inventory)))
    stock = Stock.of(plant, rows)
    stock.inventory[:] = inventory.T
    if "lost_sale_cost" in plant.features and (inventory[:, plant.loses_sales] < 0).any():
        raise InputError("inventory: a product with lost sales has no backlog; give it 0 or more")
    if plant.depth:
        stock.pipeline[:] = _pipeline(plant, pipeline, len(inventory))
    if plant.carryover:
        stock.setup[:] = _setup(plant, setup, len(inventory))
    return rows
