"""Training `generalist-ppo`. It uses only the public env, and leaves PPO's update as it is."""

import time
from collections.abc import Callable
from itertools import islice
from pathlib import Path
from typing import Any

import gymnasium
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.buffers import DictRolloutBuffer
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn, VecEnvWrapper

from flexenv.agents.family_vec_env import FamilyVecEnv
from flexenv.agents.learners.learner import under_prefix, with_prefix
from flexenv.agents.learners.soap import Soap
from flexenv.agents.ppo_settings import Settings
from flexenv.agents.saved.generalist_ppo import CHECKPOINT_FILE, WEIGHTS_FILE, Saved
from flexenv.agents.sb3_policies import AttentionPolicy
from flexenv.demand.streams import Purpose, child_keys, stream_keys
from flexenv.problem.families import load_family
from flexenv.problem.held_out import SIZES, plants_of_size
from flexenv.support.compiled import Floats
from flexenv.support.errors import ConvergenceError, InputError
from flexenv.support.progress import progress

VALIDATION_PERIODS, VALIDATION_WARM_UP = 1000, 40


class _ScaledRewards(VecEnvWrapper):
    """A usual reward is -1, so this keeps values near 0 and of the order of 1."""

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self.venv.step_wait()
        return observations, (rewards + 1) / 8, ended, infos


class _SharedDemandBuffer(DictRolloutBuffer):
    """Judges each action against the other envs that met the same plant and demand (Mao et al., 2019).

    Groups whose advantages vary most are then scaled down, so that a few noisy plants do not lead the update.
    """

    def __init__(self, *args: Any, shared_demand: int, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._shared_demand = shared_demand

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: Any) -> None:
        super().compute_returns_and_advantage(last_values, dones)
        groups = self.advantages.reshape(self.buffer_size, -1, self._shared_demand)
        if self._shared_demand > 1:
            groups -= groups.mean(axis=2, keepdims=True)
        variances = groups.var(axis=(0, 2), keepdims=True)
        groups /= np.sqrt(variances + np.median(variances) + 1e-12)


class Validation:
    """Costs as ratios to the zero action's, on problems of the validation split that never change."""

    def __init__(self) -> None:
        groups: dict[str, list[Any]] = {
            "small": list(islice(plants_of_size("small", "validation"), 64)),
            "medium": list(islice(plants_of_size("medium", "validation"), 16)),
        }
        plants = [each for group in groups.values() for each in group]
        replays = [load_family("drift-v1").problem(seed, "validation") for seed in range(48)]
        self._kinds = np.repeat([*groups, "drift"], [*map(len, groups.values()), len(replays)])
        self._problems = [(plants, VALIDATION_PERIODS), (replays, replays[0].states)]  # type: ignore[union-attr]
        self._envs = [
            gymnasium.make_vec("FlexCapFamily-v0", len(problems), split="validation", max_episode_steps=-1)
            for problems, _ in self._problems
        ]
        self._zero = self._costs(lambda seen: np.zeros_like(seen["mask"]))

    def _costs(self, act: Callable[[Any], Any]) -> Floats:
        means = []
        for envs, (problems, periods) in zip(self._envs, self._problems, strict=True):
            observations, costs = envs.reset(seed=0, options={"instance": problems})[0], []
            for _ in range(periods):
                observations, *_, info = envs.step(act(observations))
                costs.append(info["cost"].copy())
            means.append(np.mean(costs[VALIDATION_WARM_UP:], axis=0))
        return np.concatenate(means)

    def ratios(self, act: Callable[[Any], Any]) -> dict[str, float]:
        """Geometric means: over each kind of problem, and over `all`."""
        logarithms = np.log(self._costs(act) / self._zero)
        means = {kind: logarithms[self._kinds == kind].mean() for kind in dict.fromkeys(self._kinds.tolist())}
        return {
            kind: round(float(np.exp(mean)), 4) for kind, mean in (means | {"all": logarithms.mean()}).items()
        }


def make_ppo(settings: Settings) -> PPO:
    envs = FamilyVecEnv(
        [*settings.family, *[load_family("plants-v1", **SIZES["small"])] * settings.small_plants],
        settings.envs,
        max_episode_steps=settings.episode_steps,
        shared_demand=settings.shared_demand,
    )
    model = PPO(
        AttentionPolicy,
        _ScaledRewards(envs),
        learning_rate=settings.learning_rate,
        max_grad_norm=10.0,
        rollout_buffer_class=_SharedDemandBuffer,
        rollout_buffer_kwargs={"shared_demand": settings.shared_demand},
        policy_kwargs={"optimizer_class": Soap, **settings.model_dump(include={"width", "blocks", "noise"})},
        seed=settings.seed % 2**32,
        device="cpu",
        **settings.model_dump(
            include={"n_steps", "batch_size", "n_epochs", "gamma", "gae_lambda", "vf_coef", "clip_range"}
        ),
    )
    model.set_logger(Logger(None, []))
    # SB3's own measure of progress restarts with every call of learn().
    model.lr_schedule = lambda _: settings.learning_rate * max(1 - model.num_timesteps / settings.steps, 0.05)
    return model


def _state(policy: Any) -> dict[str, torch.Tensor]:
    tensors = with_prefix("weights", policy.state_dict())
    for parameter, moments in policy.optimizer.state_dict()["state"].items():
        tensors |= with_prefix(f"optimizer/{parameter}", moments)
    return tensors


def _restore(policy: Any, tensors: dict[str, torch.Tensor]) -> None:
    policy.load_state_dict(under_prefix("weights", tensors))
    state = policy.optimizer.state_dict()
    for parameter in state["param_groups"][0]["params"]:
        state["state"][parameter] = under_prefix(f"optimizer/{parameter}", tensors)
    policy.optimizer.load_state_dict(state)


def train(
    folder: Path, settings: Settings, validation: Validation | None = None, stop_after: int | None = None
) -> list[dict[str, float]]:
    """Train into `folder`, or carry on from its checkpoint, and return the learning curve.

    The folder keeps the weights that did best in validation. `stop_after` limits this call's checkpoints.
    """
    curve: list[dict[str, float]] = []
    model = make_ppo(settings)
    policy: Any = model.policy
    if (folder / CHECKPOINT_FILE).exists():
        saved = Saved.read(folder / CHECKPOINT_FILE)
        if changed := [name for name, value in settings if value != getattr(saved.settings, name)]:
            raise InputError(
                f"{folder}: its run has another {', '.join(changed)}; give the same, or a new folder"
            )
        _restore(policy, saved.tensors)
        curve = saved.curve
    elif (folder / WEIGHTS_FILE).exists():
        raise InputError(f"{folder}: holds an agent, and no checkpoint to resume; give a new folder")
    episode = settings.envs * settings.episode_steps
    interval = episode * max(round(settings.steps / settings.checkpoints / episode), 1)
    model.num_timesteps = int(curve[-1]["steps"]) if curve else 0
    key, last = stream_keys(settings.seed, Purpose.TRAINING, 1), len(curve) + (stop_after or settings.steps)
    with progress("training", settings.steps, "steps") as bar:
        bar.update(model.num_timesteps)
        while model.num_timesteps + interval / 2 <= max(settings.steps, interval / 2) and len(curve) < last:
            # Each interval starts from a seed of its own, so a resumed run equals one that was never stopped.
            began = time.process_time()
            model.set_env(model.env, force_reset=True)  # type: ignore[arg-type]
            model.set_random_seed(int(child_keys(key, len(curve))[0]) % 2**32)
            model.learn(interval, lambda *_: bar.update(settings.envs) or True, reset_num_timesteps=False)
            if not all(each.isfinite().all() for each in policy.parameters()):
                raise ConvergenceError("training: the weights are no longer finite; lower learning_rate")
            seconds = time.process_time() - began + (curve[-1]["cpu_seconds"] if curve else 0)
            validation = validation or Validation()
            ratios = validation.ratios(lambda seen: policy.predict(seen, deterministic=True)[0])
            curve.append({"steps": model.num_timesteps, "cpu_seconds": round(seconds, 1), **ratios})
            is_best = ratios["all"] <= min(row["all"] for row in curve)
            best = policy.network.state_dict() if is_best else Saved.read(folder / WEIGHTS_FILE).tensors
            Saved(settings, curve, dict(best)).write(folder / WEIGHTS_FILE)
            Saved(settings, curve, _state(policy)).write(folder / CHECKPOINT_FILE)
    return curve
