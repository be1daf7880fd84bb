"""The policy protocol, and adapters between it and stable-baselines3's `predict`."""

import inspect
from collections.abc import Callable
from typing import Any, Protocol, cast

import numpy as np
from numpy.typing import NDArray

from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike, load_instance
from flexenv.problem.model import Model, model_of
from flexenv.problem.plans import check_plans
from flexenv.problem.states import extras, stock_of
from flexenv.stepping.spaces import Codec
from flexenv.support.compiled import Float32s, Floats, Ints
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


PolicyLike = Policy | Callable[..., Floats] | Predictor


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


def _takes_state(function: Callable[..., object]) -> bool:
    try:
        second = list(inspect.signature(function).parameters.values())[1]
    except (IndexError, ValueError):
        return False
    # A second argument with a default is more likely a setting, unless its name says otherwise.
    positional = second.kind not in (second.KEYWORD_ONLY, second.VAR_KEYWORD)
    return positional and (second.default is second.empty or "state" in second.name)


def _by_name(function: Callable[..., Floats], model: Model) -> Policy:
    """Pass a function the parts of the state that it asks for."""
    try:
        parameters = dict(inspect.signature(function).parameters)
    except (TypeError, ValueError):
        parameters = {}
    present = extras(model, model.initial[:, None]).keys()
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    # On an instance without it, an argument with a default is more likely a setting.
    named = [
        name
        for name in ("pipeline", "setup")
        if (name in present and takes_any)
        or (name in parameters and (name in present or parameters[name].default is inspect.Parameter.empty))
    ]
    second = [*parameters, "", ""][1]
    by_position = _takes_state(function) and second not in ("pipeline", "setup")
    by_keyword = "demand_state" in parameters and not by_position
    if by_position and not named and not present:
        return cast(Policy, function)

    def call(inventory: Floats, demand_state: Ints, /, **given: Any) -> Floats:
        if named:
            shape = np.shape(inventory)
            given = {"pipeline": np.zeros((*shape, 0)), "setup": np.full(shape[:-1], -1), **given}
        keywords = {name: given[name] for name in named} | (
            {"demand_state": demand_state} if by_keyword else {}
        )
        return function(inventory, *[demand_state] * by_position, **keywords)

    return call


def as_policy(
    policy: PolicyLike, instance: InstanceLike = DEFAULT_INSTANCE, *, action_mode: str = "order_up_to"
) -> Policy:
    """Make a `Policy` of a function, or of a model with SB3's `predict` that was trained in `action_mode`."""
    model = model_of(load_instance(instance))
    if not hasattr(policy, "predict"):
        if not callable(policy):
            raise InputError(f"policy: give a function or a model with predict(), not {policy!r:.60}")
        return _by_name(policy, model)
    codec = Codec(model, action_mode)

    def play(inventory: Floats, demand_state: Ints, /, **given: Any) -> Floats:
        rows = stock_of(model, inventory, **given).T
        actions = np.asarray(policy.predict(codec.observations(rows, demand_state), deterministic=True)[0])
        if actions.shape != inventory.shape or not np.isfinite(actions).all():
            raise InputError(f"policy: predict() must return finite actions of shape {inventory.shape}")
        return codec.plans(actions, rows, demand_state)

    return play


class PolicyPredictor:
    def __init__(self, policy: Policy, model: Model, action_mode: str) -> None:
        self._policy, self._model, self._codec = policy, model, Codec(model, action_mode)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Float32s, None]:
        observations: NDArray[np.float64] = np.array(observation, dtype=float, ndmin=2)
        if observations.shape[1:] != (self._codec.observation_size,):
            raise InputError(f"observation: give {self._codec.observation_size} numbers, or rows of them")
        rows, states = self._codec.states(observations)
        actions = self._codec.actions(ask(self._policy, self._model, rows.T, states), rows, states)
        return actions if np.ndim(observation) > 1 else actions[0], None


def as_predictor(
    policy: PolicyLike, instance: InstanceLike = DEFAULT_INSTANCE, *, action_mode: str = "order_up_to"
) -> PolicyPredictor:
    """Give a policy SB3's `predict`, to play it in the environment or through `evaluate_policy`."""
    instance = load_instance(instance)
    return PolicyPredictor(as_policy(policy, instance), model_of(instance), action_mode)
