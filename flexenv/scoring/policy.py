"""The policy protocol."""

from collections.abc import Callable
from typing import Any, Protocol

from flexenv.plant.feasibility import check_plans
from flexenv.problem.problem import Problem
from flexenv.problem.states import as_stock as as_stock
from flexenv.problem.states import extras
from flexenv.support.compiled import Floats, Ints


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


def propose(policy: Policy, problem: Problem, stock: Floats, states: Ints) -> object:
    """The policy's unchecked answer for packed `stock` [row, case]. It gets copies."""
    return policy(stock[: problem.products].T.copy(), states.copy(), **extras(problem, stock))


def ask(policy: Policy, problem: Problem, stock: Floats, states: Ints) -> Floats:
    """Checked plans [case, product] for packed `stock` [row, case]."""
    return check_plans(propose(policy, problem, stock, states), problem.plant, stock, states)
