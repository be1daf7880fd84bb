"""The native vector environment in stable-baselines3's own interface, which is not Gymnasium's."""

from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from flexenv.agents.family_vec_env import FamilyVecEnv
from flexenv.demand.streams import MAX_SEED, Purpose, check_seed, stream_keys
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike
from flexenv.problem.families import is_family
from flexenv.stepping.attributes import Simulated
from flexenv.stepping.options import as_options, usual_start
from flexenv.stepping.simulator import Simulator
from flexenv.stepping.step import REWARD
from flexenv.support.compiled import Float32s
from flexenv.support.errors import InputError, check_count


class FlexCapVecEnv(Simulated, VecEnv):
    """`num_envs` systems stepped in one compiled call, on the training stream of random numbers.

    Episodes never terminate. They are truncated together, with what SB3 needs to bootstrap. Other steps'
    infos are empty, since filling them would cost far more than the step; `record` holds the last
    step's figures. With discrete actions they hold `action_mask`, and MaskablePPO needs no wrapper.

    Given a family, a list or `family=`, it makes the same for `FlexCapFamily-v0`, with that env's arguments.

    Args:
        instance: A catalogue name, a file's path, a dict or an `Instance`.
        num_envs: The number of systems.
        action_mode: `order_up_to`, `quantity` or `discrete`.
        reward_mode: `realized` or `expected`.
        max_episode_steps: The periods after which episodes are truncated.
        shared_demand: Each run of this many neighbouring envs meets the same demand.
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
        self.simulator = self._simulator = Simulator(instance, num_envs, action_mode, reward_mode)
        self.max_episode_steps = check_count("max_episode_steps", max_episode_steps, 1, MAX_SEED)
        self.shared_demand = check_count("shared_demand", shared_demand, 1, num_envs)
        self.render_mode = None
        codec = self.simulator.codec
        super().__init__(num_envs, codec.observation_space(), codec.action_space())
        self._elapsed = 0
        self.seed(int(np.random.default_rng().integers(MAX_SEED)))

    def __new__(cls, *arguments: Any, **named: Any) -> Any:
        if "family" in named or (arguments and (isinstance(arguments[0], list) or is_family(arguments[0]))):
            return FamilyVecEnv(*arguments, **named)
        return super().__new__(cls)

    __new__.__wrapped__ = __init__  # type: ignore[attr-defined]  # so that help() shows its arguments

    def seed(self, seed: int | None = None) -> list[int | None]:
        """Seed the next `reset`.

        Args:
            seed: Without one, it is drawn from NumPy's global generator, which `set_random_seed` sets.

        Returns:
            Each env's own seed.
        """
        seed = int(np.random.randint(MAX_SEED, dtype=np.int64)) if seed is None else check_seed(seed)
        # Hashed, so that runs with neighbouring seeds share no demand.
        keys = stream_keys(seed, Purpose.TRAINING, self.num_envs)
        self._seeds = keys[np.arange(self.num_envs) // self.shared_demand].tolist()
        return list(self._seeds)

    def reset(self) -> Float32s:
        """Start new episodes with what `seed` and `set_options` gave, which automatic resets leave alone."""
        if len(self._options) != self.num_envs:
            raise InputError(f"options: give one dict, or {self.num_envs} of them, not {len(self._options)}")
        options, usual = list(map(as_options, self._options)), usual_start(self.simulator.model)
        given = dict.fromkeys(key for each in options for key in each)
        stacked = {key: [each.get(key, usual.get(key)) for each in options] for key in given}
        observations = self._restart(self._seeds, stacked)
        self._reset_seeds()
        self._reset_options()
        return observations

    def _restart(self, seeds: Sequence[int | None] = (), options: dict[str, Any] | None = None) -> Float32s:
        observations = self.simulator.reset(seeds, options, purpose=Purpose.TRAINING)
        info = self.simulator.info()
        columns = (list(each) if each.ndim > 1 else each.tolist() for each in info.values())
        self.reset_infos = [dict(zip(info, row, strict=True)) for row in zip(*columns, strict=True)]
        self._elapsed = 0
        return observations

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        observations, self.record, _ = self.simulator.step(self._actions)
        rewards = self.record[REWARD].astype(np.float32)
        self._elapsed += 1
        infos: list[dict[str, Any]] = [{} for _ in range(self.num_envs)]
        if self.simulator.is_discrete:
            infos = [{"action_mask": mask} for mask in self.action_masks().view(np.int8)]
        if self._elapsed < self.max_episode_steps:
            return observations, rewards, np.zeros(self.num_envs, bool), infos
        for info, last in zip(infos, observations, strict=True):
            info |= {"terminal_observation": last, "TimeLimit.truncated": True}
        return self._restart(), rewards, np.ones(self.num_envs, bool), infos

    def close(self) -> None:
        """There is nothing to release."""

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        raise NotImplementedError("the envs are one batch, with no attributes of their own")

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        if method_name != "action_masks":
            raise NotImplementedError(
                "the envs are one batch, whose only method of their own is action_masks"
            )
        masks = self.action_masks()
        return [masks[env] for env in self._get_indices(indices)]

    def env_is_wrapped(
        self, wrapper_class: type[gymnasium.Wrapper[Any, Any, Any, Any]], indices: VecEnvIndices = None
    ) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
