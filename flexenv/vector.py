"""The native vector environment: one compiled step for all sub-environments."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Space
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from flexenv.demand.streams import MAX_SEED
from flexenv.env import FlexCapEnv, GymnasiumConventions
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike
from flexenv.stepping.attributes import Simulated
from flexenv.stepping.options import as_options
from flexenv.stepping.rendering import RENDER_MODES, render
from flexenv.stepping.simulator import Simulator
from flexenv.stepping.step import REWARD
from flexenv.support.compiled import Floats
from flexenv.support.errors import InputError, check_choice, check_count

Flags = NDArray[np.bool_]
Step = tuple[Any, Floats, Flags, Flags, dict[str, Any]]


def _check_seed(seed: object) -> int:
    return check_count("seed", seed, 0, 2**128)  # `np_random_seed` may be this large


class AutoresetVectorEnv(GymnasiumConventions, VectorEnv[Any, Any, NDArray[Any]]):
    """Seeds, time limits and resets, as in Gymnasium's own vector envs.

    A subclass first sets `_simulator`, which has `started`, `reset(seeds, options, mask)` and `info()`.
    """

    metadata: dict[str, Any] = {**FlexCapEnv.metadata, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012
    _simulator: Any

    def __init__(
        self,
        num_envs: int,
        observation_space: Space[Any],
        action_space: Space[Any],
        render_mode: str | None,
        max_episode_steps: int | None,
        autoreset_mode: AutoresetMode | str,
    ) -> None:
        if render_mode is not None:
            check_choice("render_mode", render_mode, RENDER_MODES)
        if not isinstance(autoreset_mode, AutoresetMode):
            check_choice("autoreset_mode", autoreset_mode, [mode.value for mode in AutoresetMode])
        unlimited = max_episode_steps in (None, -1)
        self._limit = (
            MAX_SEED // 2 if unlimited else check_count("max_episode_steps", max_episode_steps, 1, 10**15)
        )
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.num_envs, self.render_mode = num_envs, render_mode
        self.single_observation_space, self.single_action_space = observation_space, action_space
        self.observation_space = batch_space(observation_space, num_envs)
        self.action_space = batch_space(action_space, num_envs)
        self._mask_keys = tuple(f"_{key}" for key in self._simulator.info())
        self._everyone = np.ones(num_envs, bool)
        # One counter and each env's deadline on it: a step compares two ints, not two arrays.
        self._time, self._first_deadline = 0, self._limit
        self._deadlines = np.full(num_envs, self._limit)

    def _advance(self, actions: Any) -> tuple[Any, Floats, dict[str, Any]]:
        """Play one period everywhere. Return the observations, the rewards, and `info` without its masks."""
        raise NotImplementedError

    def _observation_of(self, observations: Any, env: int) -> Any:
        return observations[env]

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        """Start new episodes.

        Args:
            seed: The first sub-environment's seed, or a list with one for each.
            options: The single env's, but for a replay; each is one value for all, or one for each
                sub-environment. `reset_mask`, a boolean for each, resets only some.

        Returns:
            The observations of all sub-environments, and the `info` of those that were reset.
        """
        options = dict(as_options(options))
        seeds: Sequence[int | None] = ()
        if isinstance(seed, Sequence):
            if len(seed) != self.num_envs:
                raise InputError(f"seed: give one number, or {self.num_envs} of them, not {len(seed)}")
            seeds = [None if each is None else _check_seed(each) for each in seed]
        else:
            seed = None if seed is None else _check_seed(seed)
            super().reset(seed=seed)
            if (first := self._seed_for(seed)) is not None:
                seeds = range(first, first + self.num_envs)
        mask = np.asarray(options.get("reset_mask", self._everyone))
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise InputError(f"reset_mask: give {self.num_envs} booleans")
        if not (mask.all() or self._simulator.started):
            raise InputError("reset_mask: reset all sub-environments once before you reset only some")
        return self._restart(mask, seeds, options)

    def _restart(
        self, mask: Flags, seeds: Sequence[int | None] = (), options: Mapping[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        observations = self._simulator.reset(seeds, options, mask)
        self._deadlines[mask] = self._time + self._limit
        self._first_deadline = int(self._deadlines.min())
        return observations, self._simulator.info() | dict.fromkeys(self._mask_keys, mask.copy())

    def step(self, actions: Any) -> Step:
        """Play one period in every sub-environment.

        Args:
            actions: One action for each sub-environment.

        Returns:
            The observations, rewards, terminations (never), truncations and `info`.

        Raises:
            InputError: An action is not valid, or `autoreset_mode` is `Disabled` and an episode has ended.
        """
        if self._time >= self._first_deadline:
            return self._step_after_an_end(actions)
        observations, rewards, info = self._play(actions)
        never = np.zeros(self.num_envs, bool)
        if self._time < self._first_deadline:
            return observations, rewards, never, never.copy(), info
        truncated = self._deadlines <= self._time
        if self.autoreset_mode is AutoresetMode.SAME_STEP:
            final = np.full(self.num_envs, None, dtype=object)
            for env in np.flatnonzero(truncated):
                final[env] = self._observation_of(observations, int(env))
            # As in Gymnasium's own vector envs, an ended episode's last info moves to `final_info`.
            final_info = info | dict.fromkeys(self._mask_keys, truncated.copy())
            observations, info = self._restart_within(info, truncated)
            info |= {"final_obs": final, "final_info": final_info}
            info |= {"_final_obs": truncated.copy(), "_final_info": truncated.copy()}
        return observations, rewards, never, truncated, info

    def _play(self, actions: Any) -> tuple[Any, Floats, dict[str, Any]]:
        observations, rewards, info = self._advance(actions)
        self._time += 1
        everyone = self._everyone.copy()
        for key in self._mask_keys:
            info[key] = everyone
        return observations, rewards, info

    def _restart_within(self, info: dict[str, Any], mask: Flags) -> tuple[Any, dict[str, Any]]:
        """Reset some envs after a step, and put their new figures in a copy of its `info`."""
        observations, fresh = self._restart(mask)
        figures = info.keys() - self._mask_keys
        return observations, info | {key: np.where(mask, fresh[key].T, info[key].T).T for key in figures}

    def _step_after_an_end(self, actions: Any) -> Step:
        """Under next-step autoreset, the envs that ended spend this step on their reset."""
        ended, never = self._deadlines <= self._time, np.zeros(self.num_envs, bool)
        if self.autoreset_mode is AutoresetMode.DISABLED:
            raise InputError(
                f"step: sub-environment {ended.argmax()} was truncated, and autoreset is disabled; "
                "call reset(options={'reset_mask': truncated}), or set max_episode_steps=-1"
            )
        if ended.all():
            observations, info = self._restart(ended)
            return observations, np.zeros(self.num_envs), never, never.copy(), info
        _, rewards, info = self._play(actions)
        observations, info = self._restart_within(info, ended)
        return observations, np.where(ended, 0.0, rewards), never, self._deadlines <= self._time, info


class FlexCapVectorEnv(Simulated, AutoresetVectorEnv):
    """Many `FlexCapEnv`s. Sub-environment i, seeded s, equals the single env seeded s + i.

    Args:
        num_envs: The number of sub-environments.
        instance: A catalogue name, a file's path, a dict or an `Instance`.
        action_mode: `order_up_to`, `quantity` or `discrete`.
        reward_mode: `realized` or `expected`.
        render_mode: `ansi`, `rgb_array` or None.
        max_episode_steps: The periods after which an episode is truncated; None or -1 for no limit.
        autoreset_mode: A Gymnasium `AutoresetMode`, or its value.
    """

    def __init__(
        self,
        num_envs: int = 1,
        instance: InstanceLike = DEFAULT_INSTANCE,
        action_mode: str = "order_up_to",
        reward_mode: str = "realized",
        render_mode: str | None = None,
        max_episode_steps: int | None = 1000,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        self._simulator = Simulator(instance, num_envs, action_mode, reward_mode)
        spaces = self._simulator.codec.observation_space(), self._simulator.codec.action_space()
        super().__init__(num_envs, *spaces, render_mode, max_episode_steps, autoreset_mode)
        self._production = np.zeros((num_envs, self.instance.num_products))

    def _restart(
        self, mask: Flags, seeds: Sequence[int | None] = (), options: Mapping[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        started = super()._restart(mask, seeds, options)
        self._production = np.where(mask[:, None], 0.0, self._production)
        return started

    def _advance(self, actions: Any) -> tuple[Any, Floats, dict[str, Any]]:
        observations, record, _ = self._simulator.step(actions)
        info = self._simulator.info(record)
        self._production = info["production"]
        return observations, record[REWARD], info

    def render(self) -> tuple[Any, ...] | None:
        """A frame for each sub-environment."""
        if self.render_mode is None:
            return None
        return tuple(
            render(self.render_mode, self._simulator, env, made) for env, made in enumerate(self._production)
        )
