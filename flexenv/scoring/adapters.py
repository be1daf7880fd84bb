"""Making a `Policy` of whatever a user brings, and giving a policy stable-baselines3's `predict`."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike, load_instance
from flexenv.problem.instance import Instance
from flexenv.problem.model import Model, model_of
from flexenv.problem.states import extras
from flexenv.scoring.models import model_player
from flexenv.scoring.player import Player, restart
from flexenv.scoring.policy import Policy, PolicyLike, ask
from flexenv.scoring.probes import Batch, Decide
from flexenv.scoring.training import Trained, trained_under
from flexenv.scoring.user_code import call_reset, load_torch_for, seeded
from flexenv.scoring.wrapped import Wrap
from flexenv.stepping.spaces import Codec
from flexenv.support.compiled import Float32s, Floats
from flexenv.support.errors import InputError


def _takes_state(function: Callable[..., object]) -> bool:
    try:
        second = list(inspect.signature(function).parameters.values())[1]
    except (IndexError, ValueError):
        return False
    # A second argument with a default is more likely a setting, unless its name says otherwise.
    positional = second.kind not in (second.KEYWORD_ONLY, second.VAR_KEYWORD)
    return positional and (second.default is second.empty or "state" in second.name)


def _by_name(function: Callable[..., Floats], model: Model) -> Decide:
    """Pass a function the parts of the state that it asks for."""
    parameters = _parameters(function)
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

    def decide(batch: Batch) -> Floats:
        inventory, demand_state = batch["inventory"], batch.get("demand_state")
        if named:
            shape = np.shape(inventory)
            batch = {"pipeline": np.zeros((*shape, 0)), "setup": np.full(shape[:-1], -1), **batch}
        keywords = {name: batch[name] for name in named} | (
            {"demand_state": demand_state} if by_keyword else {}
        )
        return function(inventory, *[demand_state] * by_position, **keywords)

    return decide


def _parameters(candidate: Any) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(candidate).parameters
    except (TypeError, ValueError):
        return {}


def _is_factory(candidate: Any) -> bool:
    return next(iter(_parameters(candidate)), None) == "instance"


def takes_seed(candidate: Any) -> bool:
    return _is_factory(candidate) and "seed" in _parameters(candidate)


def _built(candidate: Any, instance: Instance, seed: int) -> Any:
    """What a factory or a class makes; anything else as it is."""
    load_torch_for(candidate)
    needs = [each for each in _parameters(candidate).values() if each.default is each.empty]
    make: Callable[[], Any]
    if _is_factory(candidate):
        make = partial(candidate, instance, **({"seed": seed} if takes_seed(candidate) else {}))
    elif not inspect.isclass(candidate):
        return candidate
    elif all(each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD) for each in needs):
        make = candidate
    else:
        raise InputError(
            f"policy: the class {candidate.__name__} must take `instance` first, or no arguments"
        )
    with seeded(seed):
        return _built(make(), instance, seed)


def instance_for(policy: Any, instance: InstanceLike | None) -> Instance:
    """The instance that was given, or else the one that the model was trained on, or else the default."""
    if instance is not None:
        return load_instance(instance)
    if isinstance(policy, Player):
        return policy.model.instance
    own = (
        trained_under(policy).instance if hasattr(policy, "predict") and not inspect.isclass(policy) else None
    )
    return own or load_instance(DEFAULT_INSTANCE)


def as_policy(
    policy: PolicyLike,
    instance: InstanceLike | None = None,
    *,
    action_mode: str | None = None,
    wrap: Wrap | None = None,
    seed: int = 0,
) -> Policy:
    """Make a `Policy` of a function, a model with SB3's `predict`, or what builds one from an `instance`.

    A model's env, if it has one, gives the instance, the action mode and any normalisation. `wrap` is the
    function that wrapped the env in training. The model, or a function of observations, plays through it.
    """
    instance = instance_for(policy, instance)
    built, model = _built(policy, instance, seed), model_of(instance)
    if hasattr(built, "predict"):
        return model_player(trained_under(built), model, action_mode, wrap)
    if not callable(built):
        raise InputError(f"policy: give a function or a model with predict(), not {built!r:.60}")
    is_ready = isinstance(built, Player) or (
        hasattr(built, "roll") and hasattr(built, "suits") and built.suits(model)
    )
    if wrap is not None:
        if is_ready:
            raise InputError("wrap: this policy already plans in real units; give the model itself")
        trained = Trained(
            lambda observations: (built(observations), None), reset=getattr(built, "reset", None)
        )
        return model_player(trained, model, action_mode, wrap)
    if (
        isinstance(built, Player)
        and built.foresee
        and built.model.instance.fingerprint != instance.fingerprint
    ):
        raise InputError(
            f"instance: these wrappers were built for {built.model.instance.name}; give that one"
        )
    if is_ready:
        return cast(Policy, built)
    return Player(_by_name(built, model), model, partial(call_reset, getattr(built, "reset", None)))


class PolicyPredictor:
    def __init__(self, policy: Policy, model: Model, action_mode: str) -> None:
        self._policy, self._model, self._codec = policy, model, Codec(model, action_mode)
        self.instance, self.action_mode = model.instance, action_mode

    def reset(self) -> None:
        restart(self._policy)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[Float32s, None]:
        observations: NDArray[np.float64] = np.array(observation, dtype=float, ndmin=2)
        if observations.shape[1:] != (self._codec.observation_size,):
            raise InputError(f"observation: give {self._codec.observation_size} numbers, or rows of them")
        if episode_start is not None and np.all(episode_start):
            self.reset()
        rows, states = self._codec.states(observations)
        actions = self._codec.actions(ask(self._policy, self._model, rows.T, states), rows, states)
        return actions if np.ndim(observation) > 1 else actions[0], None


def as_predictor(
    policy: PolicyLike, instance: InstanceLike = DEFAULT_INSTANCE, *, action_mode: str = "order_up_to"
) -> PolicyPredictor:
    """Give a policy SB3's `predict`, to play it in the environment or through `evaluate_policy`."""
    instance = load_instance(instance)
    return PolicyPredictor(as_policy(policy, instance), model_of(instance), action_mode)
