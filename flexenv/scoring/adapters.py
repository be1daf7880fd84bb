"""Making a `Policy` of whatever a user brings, and giving a policy stable-baselines3's `predict`."""

import inspect
from collections.abc import Callable
from copy import copy
from functools import partial
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike, load_instance, load_problem
from flexenv.problem.model import Model, model_of
from flexenv.problem.problem import Problem
from flexenv.problem.replay import Replay
from flexenv.scoring.functions import by_name, knowledge_wanted, parameters_of
from flexenv.scoring.models import model_player
from flexenv.scoring.player import Player, restart
from flexenv.scoring.policy import Policy, PolicyLike, ask
from flexenv.scoring.training import Trained, trained_under
from flexenv.scoring.user_code import call_reset, load_torch_for, seeded
from flexenv.scoring.wrapped import Wrap
from flexenv.stepping.spaces import Codec
from flexenv.support.errors import InputError

ProblemLike = InstanceLike | Problem


def _first_argument(candidate: Any) -> str | None:
    return next(iter(parameters_of(candidate)), None)


def _is_factory(candidate: Any) -> bool:
    return _first_argument(candidate) in ("instance", "problem")


def takes_seed(candidate: Any) -> bool:
    return _is_factory(candidate) and "seed" in parameters_of(candidate)


def reads_outlook(candidate: Any) -> bool:
    """Whether it says that it plans from an outlook, and so needs no law of demand."""
    if _is_factory(candidate):
        return _first_argument(candidate) == "problem"
    return "outlook" in knowledge_wanted(candidate)


def _shown_to(factory: Any, problem: Problem) -> object:
    """What a factory is given. A replay's sales are the answer, so they are blanked."""
    if isinstance(problem, Replay):
        problem = copy(problem)
        problem.demand = np.full(problem.demand.shape, np.nan)
    wants_instance = isinstance(problem, Model) and _first_argument(factory) == "instance"
    return cast(Model, problem).instance if wants_instance else problem


def _built(candidate: Any, problem: Problem, seed: int) -> Any:
    """What a factory or a class makes; anything else as it is."""
    load_torch_for(candidate)
    needs = [each for each in parameters_of(candidate).values() if each.default is each.empty]
    make: Callable[[], Any]
    if _is_factory(candidate):
        settings = {"seed": seed} if takes_seed(candidate) else {}
        make = partial(candidate, _shown_to(candidate, problem), **settings)
    elif not inspect.isclass(candidate):
        return candidate
    elif all(each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD) for each in needs):
        make = candidate
    else:
        raise InputError(
            f"policy: the class {candidate.__name__} must take `instance` first, or no arguments"
        )
    with seeded(seed):
        return _built(make(), problem, seed)


def as_problem(source: ProblemLike) -> Problem:
    loaded = source if isinstance(source, Problem) else load_problem(source)
    return loaded if isinstance(loaded, Problem) else model_of(loaded)


def problem_for(policy: Any, given: ProblemLike | None) -> Problem:
    """The problem that was given, or else the one that the model was trained on, or else the default."""
    if given is not None:
        return as_problem(given)
    if isinstance(policy, Player):
        return policy.problem
    own = (
        trained_under(policy).instance if hasattr(policy, "predict") and not inspect.isclass(policy) else None
    )
    return as_problem(own or DEFAULT_INSTANCE)


def _same_numbers(first: Problem, second: Problem) -> bool:
    if isinstance(first, Model) and isinstance(second, Model):
        return first.instance.fingerprint == second.instance.fingerprint
    return first.name == second.name and np.array_equal(first.plant.table, second.plant.table)


def policy_on(
    policy: PolicyLike,
    problem: Problem,
    seed: int = 0,
    *,
    action_mode: str | None = None,
    wrap: Wrap | None = None,
    is_assumed: bool = False,
) -> Policy:
    """`as_policy`. With `is_assumed`, the user has chosen this problem's scales, and needs no warning."""
    built = _built(policy, problem, seed)
    if hasattr(built, "predict"):
        return model_player(trained_under(built), problem, action_mode, wrap, is_assumed)
    if not callable(built):
        raise InputError(f"policy: give a function or a model with predict(), not {built!r:.60}")
    is_ready = isinstance(built, Player) or (
        hasattr(built, "roll") and hasattr(built, "suits") and built.suits(problem)
    )
    if wrap is not None:
        if is_ready:
            raise InputError("wrap: this policy already plans in real units; give the model itself")
        trained = Trained(
            lambda observations: (built(observations), None), reset=getattr(built, "reset", None)
        )
        return model_player(trained, problem, action_mode, wrap, is_assumed)
    if isinstance(built, Player) and built.foresee and not _same_numbers(built.problem, problem):
        raise InputError(
            f"instance: these wrappers were built for {built.problem.name}; give that one, as the instance "
            "or as `assumed`"
        )
    if is_ready:
        return cast(Policy, built)
    return Player(by_name(built, problem), problem, partial(call_reset, getattr(built, "reset", None)))


def as_policy(
    policy: PolicyLike,
    instance: ProblemLike | None = None,
    *,
    action_mode: str | None = None,
    wrap: Wrap | None = None,
    seed: int = 0,
) -> Policy:
    """Make a `Policy` of a function, a trained model, or what builds either.

    Args:
        policy: A function of a batch of inventories; a model with stable-baselines3's `predict`; or a
            function or class whose first argument is `instance` or `problem`, and which returns one of those.
        instance: The instance or replay whose scales, plant and outlook the policy sees. By default, that of
            the model's env, and else `stated/t9r7`.
        action_mode: The mode that the model was trained in. Needed only if it has no env.
        wrap: The function that wrapped the env in training. The model, or a function of observations,
            plays through it.
        seed: Seeds the building of the policy, and is passed to a builder that names `seed`.

    Returns:
        A function from a batch of states to plans, in real units.
    """
    return policy_on(policy, problem_for(policy, instance), seed, action_mode=action_mode, wrap=wrap)


class PolicyPredictor:
    def __init__(self, policy: Policy, model: Model, action_mode: str) -> None:
        self._policy, self._model, self._codec = policy, model, Codec(model, action_mode)
        self.instance, self.action_mode = model.instance, action_mode

    def reset(self) -> None:
        restart(self._policy)

    def predict(
        self, observation: Any, state: Any = None, episode_start: Any = None, deterministic: bool = True
    ) -> tuple[NDArray[Any], None]:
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
    """Give a policy SB3's `predict`, to play it in the environment or through `evaluate_policy`.

    Args:
        policy: Anything that `as_policy` takes.
        instance: The environment's instance.
        action_mode: The environment's action mode.

    Returns:
        An object whose `predict(observation)` gives the action that asks for the policy's plan, and None.
    """
    instance = load_instance(instance)
    return PolicyPredictor(as_policy(policy, instance), model_of(instance), action_mode)
