"""The native vector environment in stable-baselines3's own interface, which is not Gymnasium's."""

from typing import Any

import gymnasium
import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from flexenv.demand.streams import MAX_SEED, Purpose, check_seed, stream_keys
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike
from flexenv.stepping.simulator import REWARD, Simulator
from flexenv.support.compiled import Float32s
from flexenv.support.errors import InputError, check_count


class FlexCapVecEnv(VecEnv):
    """`num_envs` systems stepped in one compiled call, on the training stream of random numbers.

    Episodes never terminate. They are truncated together, with what SB3 needs to bootstrap. Other steps'
    infos are empty, since filling them would cost far more than the step; `record` holds the last
    step's figures. Each run of `shared_demand` neighbouring envs meets the same demand.
    """

    def __init__(
        self,
        instance: InstanceLike = DEFAULT_INSTANCE,
        num_envs: int = 256,
        *,
        action_mode: str = "order_up_to",
        reward_mode: str = "realized",
        max_episode_steps: int = 1000,
        shared_demand: int = 1,
    ) -> None:
        self.simulator = Simulator(instance, num_envs, action_mode, reward_mode)
        self.max_episode_steps = check_count("max_episode_steps", max_episode_steps, 1, MAX_SEED)
        self.shared_demand = check_count("shared_demand", shared_demand, 1, num_envs)
        self.instance, self.action_mode, self.reward_mode = self.simulator.instance, action_mode, reward_mode
        self.render_mode = None
        codec = self.simulator.codec
        super().__init__(num_envs, codec.observation_space(), codec.action_space())
        self._elapsed = 0
        self.seed(int(np.random.default_rng().integers(MAX_SEED)))

    def seed(self, seed: int | None = None) -> list[int | None]:
        """Without a seed, one is drawn from NumPy's global generator, which `set_random_seed` sets."""
        seed = int(np.random.randint(MAX_SEED, dtype=np.int64)) if seed is None else check_seed(seed)
        # Hashed, so that runs with neighbouring seeds share no demand.
        keys = stream_keys(seed, Purpose.TRAINING, self.num_envs)
        self._seeds = keys[np.arange(self.num_envs) // self.shared_demand].tolist()
        return list(self._seeds)

    def reset(self) -> Float32s:
        if len(self._options) != self.num_envs:
            raise InputError(f"options: give one dict, or {self.num_envs} of them, not {len(self._options)}")
        usual, given = self.simulator.usual_start(), set().union(*self._options)
        stacked = {key: [each.get(key, usual.get(key)) for each in self._options] for key in given}
        observations = self.simulator.reset(self._seeds, stacked, purpose=Purpose.TRAINING)
        self._reset_seeds()
        self._reset_options()
        self._elapsed = 0
        return observations

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, self.record, _ = self.simulator.step(self._actions)
        rewards = self.record[REWARD].astype(np.float32)
        self._elapsed += 1
        if self._elapsed < self.max_episode_steps:
            return observations, rewards, np.zeros(self.num_envs, bool), [{} for _ in range(self.num_envs)]
        infos = [{"terminal_observation": last, "TimeLimit.truncated": True} for last in observations]
        return self.reset(), rewards, np.ones(self.num_envs, bool), infos

    def close(self) -> None:
        """There is nothing to release."""

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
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
