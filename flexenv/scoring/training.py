"""What a model with `predict` was trained under, as far as the model and its env show it."""

import inspect
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from re import findall, split
from typing import Any

import gymnasium
import numpy as np

from flexenv.env import FlexCapEnv
from flexenv.family.env import OnFamily
from flexenv.family.spaces import products_in
from flexenv.problem.instance import Instance
from flexenv.scoring.layers import (
    Normaliser,
    changes_anything,
    is_a,
    is_harmless,
    is_harmless_name,
    is_normaliser,
    layers_of,
)
from flexenv.stepping.spaces import Codec
from flexenv.support.errors import InputError

GIVE_WRAP = "give the function that wraps the env, as in flexenv.as_policy(model, instance, wrap=wrap)"
GIVE_STATISTICS = "load it with its env, as in PPO.load(path, env=VecNormalize.load(statistics, envs))"
LOST_STATISTICS = (
    "policy: this model was trained on normalised observations, and its statistics are missing; "
    + GIVE_STATISTICS
)
MAY_LACK_STATISTICS = (
    "this model was trained under VecNormalize, whose statistics are missing, so its score is wrong "
    f"unless it had norm_obs=False; {GIVE_STATISTICS}"
)
MAY_BE_NORMALISED = (
    "loading this model with an env cleared the only sign of whether it was trained under VecNormalize. "
    "If it was, load it with env=VecNormalize.load(statistics, envs); if not, load it with force_reset=False"
)
RESHAPING = ("FlattenObservation", "FilterObservation")  # a family model's own space shows what they did
SETTINGS = ("instance", "action_mode", "reward_mode")


@dataclass
class Trained:
    """A model without its envs and buffers, so that it can travel to a worker."""

    predict: Callable[..., Any]
    observation_space: Any = None
    action_space: Any = None
    reset: Any = None
    instance: Instance | None = None
    action_mode: str | None = None
    reward_mode: str = "realized"
    has_env: bool = False
    on_family: bool = False  # it was trained on FlexCapFamily-v0, and so on no one instance
    # Wrappers, innermost first.
    normalisers: list[Normaliser] = field(default_factory=list)
    buried: int = 0  # of the normalisers: those that lie under a changing wrapper
    changing: list[str] = field(default_factory=list)
    unchecked: list[str] = field(default_factory=list)
    # Of an SB3 model that has lost its VecNormalize, if it had one: its last observations, and raw ones.
    seen: Any = None
    raw: Any = None
    had_vec_normalize: bool = False
    hides_vec_normalize: bool = False  # loading has cleared the only sign of one
    steps: int = 0  # of training, where the model counts them
    needs_raw_observations: bool = False  # its network turns them back into stock

    @property
    def takes_masks(self) -> bool:
        try:
            return "action_masks" in inspect.signature(self.predict).parameters
        except (TypeError, ValueError):
            return False


def _read_settings(trained: Trained, holder: Callable[[str], Any]) -> None:
    if trained.on_family:  # whose `instance` is only the plant in play
        return
    for name, kind in zip(SETTINGS, (Instance, str, str), strict=True):
        if isinstance(value := holder(name), kind):
            setattr(trained, name, value)


def _read_subprocess(trained: Trained, envs: Any) -> None:
    """Only the wrappers' names and attributes can be had from another process."""
    stack = envs.env_method("__str__", indices=0)[0]
    trained.on_family |= "FlexCapFamilyEnv" in stack
    _read_settings(trained, lambda name: envs.get_attr(name, 0)[0] if envs.has_attr(name) else None)
    for name in reversed(findall(r"<(\w+)", split("FlexCap(?:Family)?Env", stack)[0])):
        if not (is_harmless_name(name) or (trained.on_family and name in RESHAPING)):
            (trained.changing if name in gymnasium.wrappers.__all__ else trained.unchecked).append(name)


def _read_family_wrapper(trained: Trained, layer: Any) -> None:
    if not (is_harmless(layer) or (type(layer).__name__ in RESHAPING and is_a(layer, type(layer).__name__))):
        changes = isinstance(layer, gymnasium.ObservationWrapper | gymnasium.ActionWrapper)
        (trained.changing if changes else trained.unchecked).append(type(layer).__name__)


def _read_env(trained: Trained, env: Any) -> None:
    *wrappers, base = layers = layers_of(env)
    trained.on_family |= isinstance(base, OnFamily)
    if is_a(base, "SubprocVecEnv"):
        if not base.closed:
            _read_subprocess(trained, base)
    else:
        _read_settings(trained, lambda name: getattr(base, name, None))
        if trained.instance and not type(base).__module__.startswith("flexenv."):
            trained.unchecked.append(type(base).__name__)
    make_env = None
    if trained.instance and trained.action_mode:
        trained.has_env, make_env = True, partial(FlexCapEnv, trained.instance, trained.action_mode)
    for layer, inner in reversed(list(zip(wrappers, layers[1:], strict=True))):
        if is_normaliser(layer):
            trained.normalisers.append(Normaliser.of(layer))
        elif trained.on_family:
            _read_family_wrapper(trained, layer)
        elif not is_harmless(layer) and (verdict := changes_anything(layer, inner, make_env)) is not False:
            (trained.changing if verdict else trained.unchecked).append(type(layer).__name__)
            trained.buried = len(trained.normalisers) if verdict else trained.buried


def trained_under(model: Any) -> Trained:
    if isinstance(model, Trained):
        return model
    sb3 = sys.modules.get("stable_baselines3.common.base_class")
    is_sb3 = sb3 is not None and isinstance(model, sb3.BaseAlgorithm)
    acts_by_policy = sb3 is not None and getattr(type(model), "predict", None) is sb3.BaseAlgorithm.predict
    acts_by_policy |= getattr(type(model), "__module__", "").startswith("sb3_contrib.ppo_mask.")
    trained = Trained(
        (model.policy if acts_by_policy else model).predict,
        getattr(model, "observation_space", None),
        getattr(model, "action_space", None),
        getattr(model, "reset", None),
    )
    trained.on_family = products_in(trained.observation_space) is not None
    _read_settings(trained, lambda name: getattr(model, name, None))
    if is_sb3:
        trained.steps = model.num_timesteps
    network = type(getattr(model, "policy", model))
    trained.needs_raw_observations = any(
        base.__module__.startswith("flexenv.") and base.__name__.startswith(("Product", "Attention"))
        for base in network.__mro__
    )
    env = model.get_env() if hasattr(model, "get_env") else None
    if env is not None:
        _read_env(trained, env)
    if is_sb3 and not any(is_a(layer, "VecNormalize") for layer in layers_of(env)):
        trained.seen, trained.raw = (
            getattr(model, name, None) for name in ("_last_obs", "_last_original_obs")
        )
        # An off-policy model keeps raw observations with or without VecNormalize.
        is_off_policy = is_a(model, "OffPolicyAlgorithm")
        trained.had_vec_normalize = trained.raw is not None and not is_off_policy
        trained.hides_vec_normalize = is_off_policy and trained.raw is not None and trained.seen is None
    return trained


def _could_be_raw(observations: Any, codec: Codec) -> bool:
    """Whole units and one-hot states leave most vectors impossible."""
    return bool(np.allclose(codec.observations(*codec.states(observations)), observations, atol=1e-4))


def _is_rescaled(seen: Any, raw: Any) -> bool:
    """Whether several envs' observations are another straight-line function of their raw ones."""
    if len(np.unique(raw[:, 0])) < 4 or np.allclose(seen, raw):
        return False
    return bool(np.ptp(seen[:, 0]) > 0 and np.corrcoef(seen[:, 0], raw[:, 0])[0, 1] > 1 - 1e-7)


def check_statistics(trained: Trained, codec: Codec | None) -> list[str]:
    """Refuse a model that saw normalised observations, and return a warning if it may have.

    There is no `codec` where other wrappers made the observations.
    """
    seen, raw = trained.seen, trained.raw
    readable = codec and all(np.shape(each)[1:] == (codec.observation_size,) for each in (seen, raw))
    if codec and readable and _could_be_raw(raw, codec):
        if not _could_be_raw(seen, codec) or _is_rescaled(seen, raw):
            raise InputError(LOST_STATISTICS)
        if np.array_equal(seen, raw) or not _could_be_raw(0.9 * seen + 0.0137, codec):
            return []
    return [MAY_LACK_STATISTICS] if trained.had_vec_normalize else []


def check_normalisers(trained: Trained, normalisers: Sequence[Normaliser]) -> list[str]:
    """Refuse statistics that cannot be those of training, and return a warning for any that may not be."""
    doubts = []
    for normaliser in normalisers:
        if trained.needs_raw_observations:
            raise InputError(
                f"policy: this network reads raw observations, which {normaliser.name} changes; "
                "train it with VecNormalize(envs, norm_obs=False)"
            )
        if normaliser.is_blank and trained.steps:
            raise InputError(f"policy: this model's {normaliser.name} has no statistics; {GIVE_STATISTICS}")
        # In a vector, Gymnasium's wrapper counts the steps of one env alone.
        if normaliser.name == "VecNormalize" and normaliser.seen < trained.steps / 2:
            doubts.append(
                f"this model trained for {trained.steps:,} steps, but its VecNormalize has seen only "
                f"{normaliser.seen:,.0f}; unless it was frozen on purpose, {GIVE_STATISTICS}"
            )
    return doubts


def _same_space(first: Any, second: Any) -> bool:
    if isinstance(first, gymnasium.spaces.Box) and isinstance(second, gymnasium.spaces.Box):
        return first.shape == second.shape and np.allclose([first.low, first.high], [second.low, second.high])
    return bool(first == second)


def check_spaces(trained: Trained, observations: Any, actions: Any, remedy: str, *, bounds: bool) -> None:
    """Without `bounds`, only the shapes must agree."""
    for kind, theirs, ours in (
        ("observation", trained.observation_space, observations),
        ("action", trained.action_space, actions),
    ):
        if isinstance(theirs, gymnasium.Space) and not (
            _same_space(theirs, ours) if bounds else theirs.shape == ours.shape
        ):
            raise InputError(
                f"policy: this model's {kind} space is {theirs!s:.80}, and the env's is {ours!s:.80}; "
                + remedy
            )
