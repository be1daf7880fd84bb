"""Reading a stack of Gymnasium and stable-baselines3 wrappers: which layers change what a model meets."""

from collections.abc import Callable
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from flexenv.env import FlexCapEnv
from flexenv.scoring.user_code import seeded

# These pass observations and actions on as they are. The env clips actions itself.
_HARMLESS = {
    *("OrderEnforcing", "PassiveEnvChecker", "TimeLimit", "RecordEpisodeStatistics", "ClipAction"),
    *("NormalizeReward", "ClipReward", "TransformReward", "RecordVideo", "RenderCollection"),
    *("Monitor", "DummyVecEnv", "VecMonitor", "VecCheckNan", "VecVideoRecorder"),
}
_LIBRARIES = ("gymnasium.", "stable_baselines3.")
TRIAL_STEPS = 60


def layers_of(env: Any) -> list[Any]:
    """Outermost first, down to the env itself. Of a vector's envs, the first stands for all."""
    fields = getattr(env, "__dict__", {})
    inner = fields.get("venv", fields.get("env"))
    if inner is None and isinstance(fields.get("envs"), list):
        inner = fields["envs"][0]
    return [env] if inner is None else [env, *layers_of(inner)]


def is_a(layer: Any, name: str) -> bool:
    """By name, so that looking at a stack never loads torch."""
    return any(
        base.__name__ == name and base.__module__.startswith(_LIBRARIES) for base in type(layer).__mro__
    )


def is_harmless_name(name: str) -> bool:
    return name in _HARMLESS


def is_harmless(layer: Any) -> bool:
    name = type(layer).__name__
    return is_a(layer, name) and (name in _HARMLESS or (name == "VecNormalize" and not layer.norm_obs))


def is_normaliser(layer: Any) -> bool:
    return is_a(layer, "NormalizeObservation") or (is_a(layer, "VecNormalize") and layer.norm_obs)


def _standardise(statistics: Any, epsilon: float, observations: Any) -> Any:
    return ((observations - statistics.mean) / np.sqrt(statistics.var + epsilon)).astype(np.float32)


class Normaliser(NamedTuple):
    """A layer's statistics, without the env that it wraps."""

    name: str
    statistics: Any
    apply: Callable[[Any], Any]  # to a batch

    @classmethod
    def of(cls, layer: Any) -> "Normaliser":
        if is_a(layer, "VecNormalize"):
            return cls("VecNormalize", layer.obs_rms, layer.normalize_obs)
        return cls("NormalizeObservation", layer.obs_rms, partial(_standardise, layer.obs_rms, layer.epsilon))

    @property
    def seen(self) -> float:
        """The observations that it has seen."""
        parts = self.statistics.values() if isinstance(self.statistics, dict) else [self.statistics]
        return float(max((part.count for part in parts), default=0))

    @property
    def is_blank(self) -> bool:
        return self.seen < 1


def gives_masks(layer: Any) -> bool:
    """Whether this very layer has `action_masks`; vector wrappers would hand the question inwards."""
    is_own = hasattr(type(layer), "action_masks") or "action_masks" in getattr(layer, "__dict__", {})
    return is_own and hasattr(layer, "action_masks")  # our env has none unless its actions are discrete


def freeze(layer: Any) -> None:
    setattr(layer, "training" if is_a(layer, "VecNormalize") else "update_running_mean", False)


class _Witness(gymnasium.Wrapper[Any, Any, Any, Any]):
    """Keeps what last passed between a wrapper and the env."""

    def __init__(self, env: FlexCapEnv) -> None:
        super().__init__(env)
        self.actions: list[Any] = []

    def reset(self, **options: Any) -> Any:
        result = self.env.reset(**options)
        self.shown = result[0].copy()
        return result

    def step(self, action: Any) -> Any:
        self.actions.append(np.clip(action, -1, 1) if self.action_space.shape else action)
        result = self.env.step(action)
        self.shown = result[0].copy()
        return result


def _copy_over(layer: Any, inner: Any, other: Any) -> Any:
    """Field by field, because SB3's wrappers hand the lookups that `deepcopy` makes to their inner env."""
    twin, fields = object.__new__(type(layer)), vars(layer)
    shared = fields.get("class_attributes")
    vars(twin).update(deepcopy(fields, {id(layer): twin, id(inner): other, id(shared): shared}))
    return twin


def _trial_actions(space: Any) -> Any:
    """Random ones, and then none made, since a deep backlog shows any clipping."""
    if isinstance(space, gymnasium.spaces.Discrete):
        actions, nothing = np.random.randint(space.n, size=TRIAL_STEPS), 0
    else:
        actions, nothing = np.random.uniform(-1, 1, (TRIAL_STEPS, *space.shape)).astype(np.float32), -1
    actions[TRIAL_STEPS // 2 :] = nothing
    return actions


def _changes_in_a_trial(layer: Any, inner: Any, make_env: Callable[[], FlexCapEnv]) -> bool:
    witness, is_vector = _Witness(make_env()), is_a(layer, "VecEnv")
    if is_vector:
        from stable_baselines3.common.vec_env import DummyVecEnv

        envs = DummyVecEnv([lambda: witness, *[make_env] * (layer.num_envs - 1)])
        twin = _copy_over(layer, inner, envs)
        twin.reset()
    else:
        twin = _copy_over(layer, inner, witness)
        twin.reset(seed=0)
    for steps, action in enumerate(_trial_actions(twin.action_space), 1):
        if is_vector:
            seen, ended = twin.step(np.array([action] * layer.num_envs))[0][0], False
        else:
            seen, _, terminated, truncated, _ = twin.step(action.copy())
            ended = terminated or truncated
        passed = len(witness.actions) == steps and np.allclose(witness.actions[-1], action, atol=1e-6)
        if not (passed and np.allclose(seen, witness.shown, atol=1e-6)):
            return True
        if ended:
            twin.reset()
    return False


def changes_anything(layer: Any, inner: Any, make_env: Callable[[], FlexCapEnv] | None) -> bool | None:
    """Whether a wrapper changes observations, actions or masks, by trying a copy; None if that fails."""
    if (layer.observation_space, layer.action_space) != (inner.observation_space, inner.action_space):
        return True
    if gives_masks(layer):
        return True
    if make_env is None:
        return None
    try:
        with seeded(0):
            return _changes_in_a_trial(layer, inner, make_env)
    except Exception:  # it may hold anything, such as an open file
        return None
