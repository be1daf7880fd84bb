"""The Gymnasium environment."""

import os
from dataclasses import fields, replace
from enum import Enum
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from numpy.typing import NDArray

from flexenv.demand.streams import MAX_SEED
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike
from flexenv.problem.instance import Instance
from flexenv.stepping.rendering import RENDER_MODES, render
from flexenv.stepping.simulator import REWARD, Simulator
from flexenv.support.compiled import Float32s, Floats
from flexenv.support.errors import check_choice

OUTPUT_NUMBERS = 1024  # of the records that are made together; keeping one keeps them all in memory


def _plain(argument: object) -> object:
    if isinstance(argument, Instance):
        return argument.to_dict()
    if isinstance(argument, Enum):
        return argument.value
    return os.fspath(argument) if isinstance(argument, os.PathLike) else argument


class _ObjectSpec(EnvSpec):
    """Keeps its arguments as they were given, and writes them as JSON that makes the same env."""

    def to_json(self) -> str:
        return EnvSpec.to_json(
            replace(self, kwargs={name: _plain(each) for name, each in self.kwargs.items()})
        )


class GymnasiumConventions:
    """What the single and the vector env both owe Gymnasium. It goes first among their bases."""

    _spec: EnvSpec | None = None

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        if spec and any(_plain(each) is not each for each in spec.kwargs.values()):
            spec = _ObjectSpec(**{each.name: getattr(spec, each.name) for each in fields(spec) if each.init})
        self._spec = spec

    def _seed_for(self: Any, seed: int | None) -> int | None:
        """An unseeded reset takes `np_random_seed` at first, or draws from an `np_random` that was set."""
        if seed is None and self.np_random_seed == -1:
            return int(self.np_random.integers(MAX_SEED))
        return seed if seed is not None or self._simulator.started else int(self.np_random_seed)


class FlexCapEnv(GymnasiumConventions, gymnasium.Env[Float32s, Float32s]):
    """N products share one production capacity, with any set-ups, lead times and lost sales.

    ## Action space
    `Box(-1, 1, (N,))`. With `order_up_to`, -1 makes nothing, 0 aims at the product's newsvendor level and
    +1 at a ceiling. With `quantity`, -1 to +1 is none to all of the capacity. Requests that exceed the
    capacity are scaled down, so every finite action is a feasible plan. With set-ups, `order_up_to`'s 0 is
    a textbook (s, S) policy, and every action up to -0.5 (in `quantity`, up to 0) makes nothing.

    ## Observation space
    Each product's net inventory, centred, scaled and squashed into (-10, 10); then the demand state,
    one-hot, if the instance has several; then any pipeline; then, with carry-over, the set-up, one-hot.

    ## Reward
    Minus the period's cost (`realized`), or minus its expectation given the stock
    after production (`expected`). `info` holds `cost`, `production`, `demand` and `inventory` in real units,
    and `pipeline`, `setup` and `lost` where the instance has them.

    ## Start
    Each product's newsvendor level less its mean demand, in demand state 0. The reset options `inventory`,
    `pipeline`, `setup` and `demand_state` change that, and `demand` (with `demand_states`) replays a history.

    ## End
    Never terminates. `gym.make` truncates after 1,000 periods, and a replay truncates when it runs out.

    ## Arguments
    `instance` (a name, a path, a dict or an `Instance`), `action_mode`, `reward_mode` and `render_mode`.

    ## Versions
    v0: as docs/environment.md specifies.
    """

    metadata: dict[str, Any] = {"render_modes": list(RENDER_MODES), "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        instance: InstanceLike = DEFAULT_INSTANCE,
        action_mode: str = "order_up_to",
        reward_mode: str = "realized",
        render_mode: str | None = None,
    ) -> None:
        if render_mode is not None:
            check_choice("render_mode", render_mode, RENDER_MODES)
        self._simulator = Simulator(instance, None, action_mode, reward_mode)
        self.instance = self._simulator.instance
        self.action_mode, self.reward_mode, self.render_mode = action_mode, reward_mode, render_mode
        self.observation_space = self._simulator.codec.observation_space()
        self.action_space = self._simulator.codec.action_space()
        self._products = self.instance.num_products
        self._record = np.zeros(self._products)  # the last step's, which starts with its production
        self._unused: list[tuple[Float32s, Floats, dict[str, Any]]] = []

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Float32s, dict[str, Any]]:
        super().reset(seed=seed)
        observation = self._simulator.reset([self._seed_for(seed)], options)
        self._record = np.zeros(self._products)
        # The same keys as a step's: Minari cannot record infos that differ in shape.
        info = {
            key: each[0] if each.ndim > 1 else each.item() for key, each in self._simulator.info().items()
        }
        return observation, info

    def step(self, action: Float32s) -> tuple[Float32s, float, bool, bool, dict[str, Any]]:
        simulator = self._simulator
        observation, record, info = (self._unused or self._more_outputs()).pop()
        info["cost"] = cost = simulator.step_into(action, observation, record)
        self._record = record
        if "setup" in info:
            info["setup"] = int(info["setup"].item())
        reward = record.item(REWARD) if simulator.expects else -cost
        return observation, reward, False, simulator.replay_ended, info

    def _more_outputs(self) -> list[tuple[Float32s, Floats, dict[str, Any]]]:
        """Arrays for the next steps, each used once. Made one by one, they would take a quarter of a step."""
        simulator = self._simulator
        steps = 1 + OUTPUT_NUMBERS // simulator.record_shape[0]
        observations = np.empty((steps, *simulator.observation_shape), np.float32)
        records = np.empty((steps, *simulator.record_shape))
        parts = list(simulator.parts(records).items())
        infos = [
            {"cost": 0.0, "production": production, "demand": demand, "inventory": inventory}
            for production, demand, inventory in zip(*(rows for _, rows in parts[:3]), strict=True)
        ]
        for key, rows in parts[3:]:
            for info, row in zip(infos, rows, strict=True):
                info[key] = row
        self._unused = list(zip(observations, records, infos, strict=True))
        return self._unused

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_unused": []}  # a copy of a view would no longer show its record

    def render(self) -> str | NDArray[np.uint8] | None:
        return render(self.render_mode, self._simulator, 0, self._record[: self._products])
