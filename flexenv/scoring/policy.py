"""The policy protocol."""

from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from flexenv.plant.feasibility import check_plans
from flexenv.problem.problem import Problem
from flexenv.problem.states import extras, stock_of
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import InputError


class Policy(Protocol):
    """Maps net inventories [case, product] and demand states [case] to production plans [case, product].

    Any function will do, and it may leave out the second argument. It gets `pipeline` [case, product, k],
    `setup` [case], `outlook` and `plant` by naming them as arguments. What `as_policy` returns takes the
    first two by name, and needs those that the plant has.
    """

    def __call__(self, inventory: Floats, demand_state: Ints, /, *more: Any, **extras: Any) -> Floats: ...


class Predictor(Protocol):
    """Maps the environment's observations to its actions, as a stable-baselines3 model does."""

    def predict(self, observation: Any, *, deterministic: bool = ...) -> tuple[Any, Any]: ...


PolicyLike = Policy | Callable[..., Any] | Predictor


def as_batch(problem: Problem, inventory: object, demand_state: object) -> tuple[Floats, Ints]:
    """Check one state or a batch of them, and return a batch."""
    stock = np.array(inventory, dtype=float, ndmin=2, order="C")
    if stock.ndim != 2 or stock.shape[1] != problem.products or not np.isfinite(stock).all():
        raise InputError(f"inventory: give {problem.products} finite numbers, or rows of them")
    if demand_state is None and problem.states > 1:
        raise InputError(f"demand_state: this instance has {problem.states} demand states, so give one")
    states = np.asarray(0 if demand_state is None else demand_state)
    valid = states.dtype.kind in "iu" and states.shape in ((), stock.shape[:1])
    if not valid or ((states < 0) | (states >= problem.states)).any():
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


def propose(policy: Policy, problem: Problem, stock: Floats, states: Ints) -> object:
    """The policy's unchecked answer for packed `stock` [row, case]. It gets copies."""
    return policy(stock[: problem.products].T.copy(), states.copy(), **extras(problem, stock))


def ask(policy: Policy, problem: Problem, stock: Floats, states: Ints) -> Floats:
    """Checked plans [case, product] for packed `stock` [row, case]."""
    return check_plans(propose(policy, problem, stock, states), problem.plant, stock, states)
