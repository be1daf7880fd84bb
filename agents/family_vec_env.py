"""`FlexCapFamily-v0` in stable-baselines3's own interface. `FlexCapVecEnv(family=...)` makes one."""

from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import NDArray
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from flexenv.demand.streams import MAX_SEED, Purpose, check_seed, stream_keys
from flexenv.family.env import EPISODE_STEPS, OnFamily
from flexenv.family.simulator import FamilySimulator
from flexenv.family.slots import REWARD
from flexenv.family.sources import Source
from flexenv.family.spaces import Observations, action_space, observation_space
from flexenv.stepping.options import as_options
from flexenv.support.errors import InputError, check_count


class FamilyVecEnv(OnFamily, VecEnv):
    """`num_envs` plants stepped in one compiled call, on the training stream of random numbers.

    Episodes never terminate. They are truncated with what SB3 needs to bootstrap. Other steps' infos are
    empty, since filling them would cost far more than the step; `info()` gives the last step's figures.

    Args:
        family: As for `FlexCapFamily-v0`.
        num_envs: The number of plants in play.
        split: As for `FlexCapFamily-v0`.
        max_products: As for `FlexCapFamily-v0`.
        max_episode_steps: The periods after which episodes are truncated.
        shared_demand: Each run of this many neighbouring envs meets the same plants and the same demand.
    """

    def __init__(
        self,
        family: Source = "plants-v1",
        num_envs: int = 256,
        *,
        split: str | None = None,
        max_products: int | None = None,
        max_episode_steps: int = EPISODE_STEPS,
        shared_demand: int = 1,
    ) -> None:
        self._simulator = FamilySimulator(family, split, max_products, num_envs)
        self.max_episode_steps = check_count("max_episode_steps", max_episode_steps, 1, 10**15)
        self.shared_demand = check_count("shared_demand", shared_demand, 1, num_envs)
        self.render_mode, self._records = None, None
        super().__init__(num_envs, observation_space(self.max_products), action_space(self.max_products))
        self._deadlines = np.zeros(num_envs, np.int64)
        self.seed(int(np.random.default_rng().integers(MAX_SEED)))

    def seed(self, seed: int | None = None) -> list[int | None]:
        """Seed the next `reset`. Without a seed, one is drawn from NumPy's global generator."""
        seed = int(np.random.randint(MAX_SEED, dtype=np.int64)) if seed is None else check_seed(seed)
        # Hashed, so that runs with neighbouring seeds share no plants.
        keys = stream_keys(seed, Purpose.TRAINING, self.num_envs)
        self._seeds = keys[np.arange(self.num_envs) // self.shared_demand].tolist()
        return list(self._seeds)

    def info(self) -> dict[str, Any]:
        """The `info` of the last step or reset, as arrays over the envs."""
        return dict(self._simulator.info(self._records))

    def reset(self) -> Observations:
        """Start new episodes with what `seed` and `set_options` gave, which automatic resets leave alone."""
        options = list(map(as_options, self._options))
        if len(options) != self.num_envs:
            raise InputError(f"options: give one dict, or {self.num_envs} of them, not {len(options)}")
        given = None
        if any(options):
            if any(set(each) != {"instance"} for each in options):
                raise InputError("options: give each env the option 'instance', and no other")
            given = {"instance": [each["instance"] for each in options]}
        observations = self._restart(np.ones(self.num_envs, bool), self._seeds, given)
        self._records = None
        self._reset_seeds()
        self._reset_options()
        return observations

    def _restart(
        self, mask: NDArray[np.bool_], seeds: Sequence[int | None] = (), options: dict[str, Any] | None = None
    ) -> Observations:
        simulator = self._simulator
        observations: Observations = simulator.reset(seeds, options, mask, Purpose.TRAINING)
        self._deadlines[mask] = np.minimum(simulator.time + self.max_episode_steps, simulator.ends[mask])
        info = simulator.info()
        for env in np.flatnonzero(mask).tolist():
            self.reset_infos[env] = {key: each[env] for key, each in info.items()}
        return observations

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, records = self._simulator.step(self._actions)
        self._records, ended = records, self._deadlines <= self._simulator.time
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        if ended.any():
            for env in np.flatnonzero(ended).tolist():
                last = {key: each[env] for key, each in observations.items()}
                infos[env] = {"terminal_observation": last, "TimeLimit.truncated": True}
            observations = self._restart(ended)
        return observations, records[:, REWARD].astype(np.float32), ended, infos

    def close(self) -> None:
        """There is nothing to release."""

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if attr_name == "instance":
            return [self._simulator.problem(env) for env in self._get_indices(indices)]
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise NotImplementedError("the envs are one batch, with no attributes of their own")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        raise NotImplementedError("the envs are one batch, with no methods of their own")

    def env_is_wrapped(
        self, wrapper_class: type[gymnasium.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
