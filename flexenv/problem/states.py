"""A system's state as users give and get it, and as the rows of `stock` that the transition moves."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from flexenv.problem.model import Model
from flexenv.support.compiled import Floats
from flexenv.support.errors import InputError

MAX_STOCK = 1e15


def extras(model: Model, stock: Floats) -> dict[str, NDArray[Any]]:
    """Copies of `pipeline` [case, product, k] and `setup` [case], on instances that have them."""
    parts: dict[str, NDArray[Any]] = {}
    if model.depth:
        rows = stock[model.products : model.products * (1 + model.depth)]
        parts["pipeline"] = rows.T.copy().reshape(-1, model.products, model.depth)
    if model.carryover:
        parts["setup"] = stock[-1].astype(np.int64)
    return parts


def positions(model: Model, stock: Floats) -> Floats:
    """Net inventory plus the pipeline, [product, case]."""
    rows = stock[model.products : model.products * (1 + model.depth)]
    on_order: Floats = rows.reshape(model.products, model.depth, stock.shape[1]).sum(axis=1)
    return stock[: model.products] + on_order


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


def _pipeline_rows(model: Model, pipeline: object, cases: int) -> Floats:
    shape = cases, model.products, model.depth
    if pipeline is None:
        raise InputError("pipeline: this instance has lead times, so give what is on its way")
    array = quantities("pipeline", pipeline, model.whole_units)
    if array.shape not in (shape, shape[1:]):
        raise InputError(
            f"pipeline: give {model.depth} numbers for each of {model.products} products, as many as the "
            f"longest lead time, not shape {array.shape}"
        )
    if array.min() < 0 or array[..., ~model.in_transit].any():
        raise InputError("pipeline: give quantities from 0 up, and 0 from a product's own lead time on")
    return np.broadcast_to(array, shape).reshape(cases, -1).T


def _setup_row(model: Model, setup: object, cases: int) -> NDArray[Any]:
    array = np.asarray(setup)
    valid = array.dtype.kind in "iu" and array.shape in ((), (cases,))
    if not valid or ((array < -1) | (array >= model.products)).any():
        raise InputError(
            f"setup: give the product that is set up, from 0 to {model.products - 1}, or -1 for none"
        )
    return array


def stock_of(model: Model, inventory: Floats, pipeline: object = None, setup: object = None) -> Floats:
    """Check the rest of a state whose inventory [case, product] has its shape, and return [row, case]."""
    stock = np.empty((len(model.initial), len(inventory)))
    stock[: model.products] = inventory.T
    if "lost_sale_cost" in model.features and (inventory[:, model.loses_sales] < 0).any():
        raise InputError("inventory: a product with lost sales has no backlog; give it 0 or more")
    if model.depth:
        stock[model.products :][: model.in_transit.size] = _pipeline_rows(model, pipeline, len(inventory))
    if model.carryover:
        stock[-1] = _setup_row(model, setup, len(inventory))
    return stock
