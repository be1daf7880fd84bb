"""The policy protocol."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from flexenv.problem.model import Model
from flexenv.problem.plans import check_plans
from flexenv.problem.states import extras, stock_of
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import InputError


class Policy(Protocol):
    """Maps net inventories [case, product] and demand states [case] to production plans [case, product].

    Any function will do, and it may leave out the second argument. It gets `pipeline` [case, product, k] and
    `setup` [case] by naming them as arguments. What `as_policy` returns takes both by name, and needs those
    that the instance has.
    """

    def __call__(self, inventory: Floats, demand_state: Ints, /, *more: Any, **extras: Any) -> Floats: ...


class Predictor(Protocol):
    """Maps the environment's observations to its actions, as a stable-baselines3 model does."""

    def predict(self, observation: Any, *, deterministic: bool = ...) -> tuple[Any, Any]: ...


PolicyLike = Policy | Callable[..., Any] | Predictor


def as_batch(model: Model, inventory: object, demand_state: object) -> tuple[Floats, Ints]:
    """Check one state or a batch of them, and return a batch."""
    stock = np.array(inventory, dtype=float, ndmin=2, order="C")
    if stock.ndim != 2 or stock.shape[1] != model.products or not np.isfinite(stock).all():
        raise InputError(f"inventory: give {model.products} finite numbers, or rows of them")
    if demand_state is None and model.states > 1:
        raise InputError(f"demand_state: this instance has {model.states} demand states, so give one")
    states = np.asarray(0 if demand_state is None else demand_state)
    valid = states.dtype.kind in "iu" and states.shape in ((), stock.shape[:1])
    if not valid or ((states < 0) | (states >= model.states)).any():
        raise InputError(
            f"demand_state: give a whole number from 0 to {model.states - 1}, or one for each row"
        )
    return stock, np.full(len(stock), states, dtype=np.int64)


def as_stock(
    model: Model, inventory: object, demand_state: object, pipeline: object = None, setup: object = None
) -> tuple[Floats, Ints]:
    """Check the arguments of a policy, and return stock [row, case] and demand states."""
    rows, states = as_batch(model, inventory, demand_state)
    return stock_of(model, rows, pipeline, setup), states


def ask(policy: Policy, model: Model, stock: Floats, states: Ints) -> Floats:
    """Checked plans [case, product] for `stock` [row, case]. The policy gets copies."""
    plans = policy(stock[: model.products].T.copy(), states.copy(), **extras(model, stock))
    return check_plans(plans, model, stock, states)
