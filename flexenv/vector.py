"""The native vector environment: one compiled step for all sub-environments."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import NDArray

from flexenv.demand.streams import MAX_SEED
from flexenv.env import FlexCapEnv, GymnasiumConventions
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike
from flexenv.stepping.rendering import RENDER_MODES, render
from flexenv.stepping.simulator import REWARD, Simulator
from flexenv.support.compiled import Float32s, Floats
from flexenv.support.errors import InputError, check_choice, check_count

Flags = NDArray[np.bool_]


def _check_seed(seed: object) -> int:
    return check_count("seed", seed, 0, 2**128)  # `np_random_seed` may be this large


class FlexCapVectorEnv(GymnasiumConventions, VectorEnv[Float32s, Float32s, NDArray[Any]]):
    """Many `FlexCapEnv`s. Sub-environment i, seeded s, equals the single env seeded s + i.

    Takes the single env's arguments, and `num_envs`, `max_episode_steps` (None or -1 for no limit) and
    `autoreset_mode` (a Gymnasium `AutoresetMode` or its value; next-step by default).
    """

    metadata: dict[str, Any] = {**FlexCapEnv.metadata, "autoreset_mode": AutoresetMode.NEXT_STEP}  # noqa: RUF012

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
        if render_mode is not None:
            check_choice("render_mode", render_mode, RENDER_MODES)
        if not isinstance(autoreset_mode, AutoresetMode):
            check_choice("autoreset_mode", autoreset_mode, [mode.value for mode in AutoresetMode])
        unlimited = max_episode_steps in (None, -1)
        self._limit = (
            MAX_SEED // 2 if unlimited else check_count("max_episode_steps", max_episode_steps, 1, 10**15)
        )
        self._simulator = Simulator(instance, num_envs, action_mode, reward_mode)
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.metadata = {**self.metadata, "autoreset_mode": self.autoreset_mode}
        self.num_envs, self.instance = num_envs, self._simulator.instance
        self.action_mode, self.reward_mode, self.render_mode = action_mode, reward_mode, render_mode
        self.single_observation_space = self._simulator.codec.observation_space()
        self.single_action_space = self._simulator.codec.action_space()
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._production = np.zeros((num_envs, self.instance.num_products))
        self._mask_keys = tuple(f"_{key}" for key in self._simulator.info())
        self._everyone = np.ones(num_envs, bool)
        # One counter and each env's deadline on it: a step compares two ints, not two arrays.
        self._time, self._first_deadline = 0, self._limit
        self._deadlines = np.full(num_envs, self._limit)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Float32s, dict[str, Any]]:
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
        mask = np.asarray((options or {}).get("reset_mask", self._everyone))
        if mask.dtype != bool or mask.shape != (self.num_envs,):
            raise InputError(f"reset_mask: give {self.num_envs} booleans")
        if not mask.all() and self.autoreset_mode is AutoresetMode.NEXT_STEP:
            raise InputError("reset_mask: partial resets need autoreset_mode 'Disabled' or 'SameStep'")
        return self._restart(mask, seeds, options)

    def _restart(
        self, mask: Flags, seeds: Sequence[int | None] = (), options: dict[str, Any] | None = None
    ) -> tuple[Float32s, dict[str, Any]]:
        observations = self._simulator.reset(seeds, options, mask)
        self._deadlines[mask] = self._time + self._limit
        self._first_deadline = int(self._deadlines.min())
        self._production = np.where(mask[:, None], 0.0, self._production)
        return observations, self._simulator.info() | dict.fromkeys(self._mask_keys, mask.copy())

    def step(self, actions: Float32s) -> tuple[Float32s, Floats, Flags, Flags, dict[str, Any]]:
        envs = self.num_envs
        if self._time >= self._first_deadline and self.autoreset_mode is AutoresetMode.NEXT_STEP:
            observations, info = self._restart(self._everyone)
            return observations, np.zeros(envs), np.zeros(envs, bool), np.zeros(envs, bool), info
        observations, record, _ = self._simulator.step(actions)
        self._time += 1
        info = self._simulator.info(record)
        info.update(dict.fromkeys(self._mask_keys, self._everyone.copy()))
        self._production = info["production"]
        if self._time < self._first_deadline:
            return observations, record[REWARD], np.zeros(envs, bool), np.zeros(envs, bool), info
        truncated = self._deadlines <= self._time
        if self.autoreset_mode is AutoresetMode.SAME_STEP:
            final = np.full(envs, None, dtype=object)
            for env in np.flatnonzero(truncated):
                final[env] = observations[env]
            # As in Gymnasium's own vector envs, an ended episode's last info moves to `final_info`.
            final_info = info | dict.fromkeys(self._mask_keys, truncated.copy())
            observations, fresh = self._restart(truncated)
            info |= {
                key: np.where(truncated, fresh[key].T, info[key].T).T for key in info.keys() - self._mask_keys
            }
            info |= {"final_obs": final, "final_info": final_info}
            info |= {"_final_obs": truncated.copy(), "_final_info": truncated.copy()}
        return observations, record[REWARD], np.zeros(envs, bool), truncated, info

    def render(self) -> tuple[Any, ...] | None:
        if self.render_mode is None:
            return None
        return tuple(
            render(self.render_mode, self._simulator, env, made) for env, made in enumerate(self._production)
        )
