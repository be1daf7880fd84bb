"""A system's state as users give and get it, and as the rows of `stock` that the transition moves."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from flexenv.plant.plant import Plant
from flexenv.plant.stock import Stock
from flexenv.problem.problem import Problem
from flexenv.support.compiled import Floats, Ints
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
    plant = problem.plant
    return Stock.of(plant, rows).position if plant.depth else rows[: plant.products].copy()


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
    if "lost_sale_cost" in plant.features and (inventory[:, plant.loses_sales] < 0).any():
        raise InputError("inventory: a product with lost sales has no backlog; give it 0 or more")
    if plant.stock_rows == plant.products:  # this runs in every period of a score
        return inventory.T.astype(float, order="C")
    rows = np.empty((plant.stock_rows, len(inventory)))
    stock = Stock.of(plant, rows)
    stock.inventory[:] = inventory.T
    if plant.depth:
        stock.pipeline[:] = _pipeline(plant, pipeline, len(inventory))
    if plant.carryover:
        stock.setup[:] = _setup(plant, setup, len(inventory))
    return rows


def as_batch(problem: Problem, inventory: object, demand_state: object) -> tuple[Floats, Ints]:
    """Check one state or a batch of them, and return a batch."""
    stock = np.array(inventory, dtype=float, ndmin=2, order="C")
    if stock.ndim != 2 or stock.shape[1] != problem.products or not np.isfinite(stock).all():
        raise InputError(f"inventory: give {problem.products} finite numbers, or rows of them")
    if demand_state is None and problem.states > 1:
        raise InputError(f"demand_state: this instance has {problem.states} demand states, so give one")
    states = np.asarray(0 if demand_state is None else demand_state)
    valid = states.dtype.kind in "iu" and states.shape in ((), stock.shape[:1])
    if not valid or (states.size and not 0 <= states.min() <= states.max() < problem.states):
        raise InputError(
            f"demand_state: give a whole number from 0 to {problem.states - 1}, or one for each row"
        )
    return stock, np.full(len(stock), states, dtype=np.int64)


def as_stock(
    problem: Problem, inventory: object, demand_state: object, pipeline: object = None, setup: object = None
) -> tuple[Floats, Ints]:
    """Check the arguments of a policy, and return stock [row, case] and demand states."""
    rows, states = as_batch(problem, inventory, demand_state)
    return stock_of(problem, rows, pipeline, setup), states
