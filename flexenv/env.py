"""The Gymnasium environment."""

import os
from collections.abc import Iterator
from dataclasses import fields, replace
from enum import Enum
from itertools import repeat
from typing import Any

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from numpy.typing import NDArray

from flexenv.demand.streams import MAX_SEED
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike
from flexenv.problem.instance import Instance
from flexenv.stepping.attributes import Simulated
from flexenv.stepping.options import as_options
from flexenv.stepping.rendering import RENDER_MODES, render
from flexenv.stepping.simulator import Simulator
from flexenv.stepping.step import REWARD
from flexenv.support.compiled import Float32s
from flexenv.support.errors import check_choice

ARRAYS_OF_INFO = "production", "demand", "inventory", "pipeline", "lost"
OUTPUT_NUMBERS = 2048  # of the records that are made together; keeping one keeps them all in memory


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


class FlexCapEnv(GymnasiumConventions, Simulated, gymnasium.Env[Float32s, Any]):
    """N products share one production capacity, with any set-ups, batches, lead times and lost sales.

    ## Description

    Each step is one period. You choose how much of each product to make, within the capacity. Random
    demand then arrives, and you pay for set-ups, for stock that is left, and for demand that is not met.
    The aim is a low average cost in the long run. docs/environment.md gives every formula.

    ## Action Space

    Every action gives a feasible plan: requests that exceed the capacity are cut to fit it.

    | `action_mode` | Space | An action is |
    |---|---|---|
    | `order_up_to` | `Box(-1, 1, (N,))` | A level for each product: -1 makes nothing, 0 is a textbook rule |
    | `quantity` | `Box(-1, 1, (N,))` | An amount of each product, from nothing to all capacity |
    | `discrete` | `Discrete(plans)` | A row of `plans`. `action_masks()` says which fit as they are |

    ## Observation Space

    A float32 vector of the parts that the instance has, in this order.

    | Part | Entries | Range |
    |---|---|---|
    | Net inventory, centred, scaled and squashed | N | (-10, 10) |
    | The demand state, one-hot | One a state, if there are several | 0 or 1 |
    | What is on its way, scaled and squashed | The sum of the lead times | [0, 10) |
    | The product that is set up, one-hot | N, with carry-over | 0 or 1 |

    ## Rewards

    Minus the period's cost (`realized`), or minus its expectation given the stock after production
    (`expected`). Replayed demand is certain, so both then give its cost.

    ## Starting State

    A typical inventory, in demand state 0, with mean demand on its way and the first product set up.
    The options of `reset` change that.

    ## Episode End

    It never terminates. `gym.make` truncates after 1,000 periods, and a replay truncates when it runs out.

    ## Information

    `cost`, `production`, `demand` and `inventory`, in real units; `pipeline`, `setup` and `lost` where the
    instance has them; and `action_mask` with discrete actions.

    ## Version History

    v0: the first version.

    Args:
        instance: A catalogue name, a file's path, a dict or an `Instance`.
        action_mode: `order_up_to`, `quantity` or `discrete`.
        reward_mode: `realized` or `expected`.
        render_mode: `ansi`, `rgb_array` or None.
    """

    metadata: dict[str, Any] = {"render_modes": list(RENDER_MODES), "render_fps": 4}  # noqa: RUF012
    _replays_own_demand = False  # see `Simulator`

    def __init__(
        self,
        instance: InstanceLike = DEFAULT_INSTANCE,
        action_mode: str = "order_up_to",
        reward_mode: str = "realized",
        render_mode: str | None = None,
    ) -> None:
        if render_mode is not None:
            check_choice("render_mode", render_mode, RENDER_MODES)
        self._simulator = Simulator(instance, None, action_mode, reward_mode, self._replays_own_demand)
        self.render_mode = render_mode
        self.observation_space = self._simulator.codec.observation_space()
        self.action_space = self._simulator.codec.action_space()
        self._record = np.zeros(self._simulator.record_shape)  # the last step's
        setup = self._simulator.info_rows.get("setup")
        self._setup_row = setup.start if setup else None
        self._outputs: Iterator[tuple[Any, ...]] = iter(())

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Float32s, dict[str, Any]]:
        """Start an episode.

        Args:
            seed: Decides the demand of this episode and of the unseeded ones after it.
            options: `inventory`, `pipeline`, `setup` and `demand_state` set the start. `demand` [period,
                product] is a history to replay, in the states `demand_states`. Others give a warning.

        Returns:
            The first observation, and an `info` with the keys of a step's.
        """
        super().reset(seed=seed)
        observation = self._simulator.reset([self._seed_for(seed)], as_options(options))
        self._record = np.zeros(self._simulator.record_shape)
        # The same keys as a step's: Minari cannot record infos that differ in shape.
        info = {
            key: each[0] if each.ndim > 1 else each.item() for key, each in self._simulator.info().items()
        }
        return observation, info

    def step(self, action: Any) -> tuple[Float32s, float, bool, bool, dict[str, Any]]:
        """Play one period.

        Args:
            action: An element of the action space. Numbers outside [-1, 1] are clipped.

        Returns:
            The observation, the reward, False, whether a replay has run out, and `info`.

        Raises:
            InputError: The action has the wrong shape or is not finite. The state is left as it was.
        """
        simulator, outputs = self._simulator, next(self._outputs, None) or self._more_outputs()
        observation, record, production, demand, inventory, pipeline, lost = outputs
        cost = simulator.step_into(action, observation, record)
        self._record = record
        info = {"cost": cost, "production": production, "demand": demand, "inventory": inventory}
        if pipeline is not None:
            info["pipeline"] = pipeline
        if self._setup_row:
            info["setup"] = int(record.item(self._setup_row))
        if lost is not None:
            info["lost"] = lost
        if simulator.is_discrete:
            info["action_mask"] = simulator.masks().view(np.int8)
        reward = record.item(REWARD) if simulator.expects else -cost
        return observation, reward, False, simulator.replay_ended, info

    def _more_outputs(self) -> tuple[Any, ...]:
        """Make the arrays of many steps, and return the next step's. Iterating is quicker than slicing."""
        simulator = self._simulator
        steps = 1 + OUTPUT_NUMBERS // simulator.record_shape[0]
        observations = np.empty((steps, *simulator.observation_shape), np.float32)
        records = np.empty((steps, *simulator.record_shape))
        parts = simulator.parts(records)
        views = (parts.get(key, repeat(None)) for key in ARRAYS_OF_INFO)
        self._outputs = zip(observations, records, *views, strict=False)
        return next(self._outputs)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_outputs": iter(())}  # a copy of a view would no longer show its record

    def render(self) -> str | NDArray[np.uint8] | None:
        """Each product's stock and the last period's use of capacity, as `render_mode` says."""
        production = self._record[self._simulator.info_rows["production"]]
        return render(self.render_mode, self._simulator, 0, production)
