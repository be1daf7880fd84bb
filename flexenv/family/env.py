"""The single and the native vector environment of `FlexCapFamily-v0`."""

from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import AutoresetMode
from numpy.typing import NDArray

from flexenv.env import GymnasiumConventions
from flexenv.family.observation import OUTLOOK_FEATURES, PRODUCT_FEATURES
from flexenv.family.rendering import render
from flexenv.family.simulator import FamilySimulator
from flexenv.family.slots import REWARD, SETUP
from flexenv.family.sources import Source
from flexenv.family.spaces import Observations, action_space, as_dict, observation_space
from flexenv.problem.instance import Instance
from flexenv.problem.replay import Replay
from flexenv.stepping.options import as_options
from flexenv.stepping.rendering import RENDER_MODES
from flexenv.support.compiled import Float32s, Floats
from flexenv.support.errors import InputError, check_choice
from flexenv.vector import AutoresetVectorEnv, Flags

EPISODE_STEPS = 200
OUTPUT_NUMBERS = 2**15  # of the observations that are made together; keeping one keeps them all in memory
IN_PLAY = "instance: it is the plant in play; choose one with reset(options={'instance': ...})"


class OnFamily:
    """What the single env, the vector env and the SB3 adapter all tell of themselves."""

    _simulator: Any
    product_features = PRODUCT_FEATURES
    outlook_features = OUTLOOK_FEATURES

    @property
    def max_products(self) -> int:
        """The rows of an observation."""
        return int(self._simulator.max_products)

    @property
    def split(self) -> str:
        """Where plants are drawn from: train, validation or test."""
        return str(self._simulator.plants.split)


class FlexCapFamilyEnv(GymnasiumConventions, OnFamily, gymnasium.Env[Observations, Float32s]):
    """Each episode is a new plant, whose products share one production capacity.

    ## Description

    The aim is one policy with a low average cost on plants that it has never seen. Each step is one period,
    as in `FlexCap-v0`. docs/family.md gives every formula.

    ## Action Space

    `Box(-1, 1, (max_products,))`. A product's action moves its reorder point and its target: 0 is a sound
    (s, S) rule, and -1 makes nothing. Every action gives a feasible plan. The padding is ignored.

    ## Observation Space

    A dict of float32 arrays, which are bounded and free of units.

    | Key | Shape | Holds |
    |---|---|---|
    | `products` | [max_products, 20] | Stock, set-up, costs and limits, named by `product_features` |
    | `outlook` | [max_products, 14, 3] | For each coming period, what `outlook_features` names |
    | `capacity` | [14] | The coming capacity |
    | `mask` | [max_products] | 1 for a real product; the other rows are 0 |

    ## Rewards

    Minus the period's cost over `reward_scale`, which is a rough guess of the plant's usual cost.

    ## Starting State

    A typical inventory, with mean demand on its way and the first product set up.

    ## Episode End

    It never terminates. `gym.make` truncates after 200 periods, and a replay truncates when it runs out.

    ## Information

    `cost`, `production`, `demand`, `inventory`, `lost`, `pipeline` and `setup`, in real units and padded.

    ## Version History

    v0: the first version.

    Args:
        family: "plants-v1", "drift-v1" or "real-v1"; a file or dict of ranges; a suite; a folder of
            instances; a function from a seed to an instance or a replay; or a list of any of these.
        split: "train", "validation" or "test". By default "train", and for a held-out suite "test".
        max_products: The rows of an observation. By default 12, or more if the family needs them.
        render_mode: `ansi`, `rgb_array` or None.
    """

    metadata: dict[str, Any] = {"render_modes": list(RENDER_MODES), "render_fps": 4}  # noqa: RUF012

    def __init__(
        self,
        family: Source = "plants-v1",
        split: str | None = None,
        max_products: int | None = None,
        render_mode: str | None = None,
    ) -> None:
        if render_mode is not None:
            check_choice("render_mode", render_mode, RENDER_MODES)
        self._simulator: FamilySimulator = FamilySimulator(family, split, max_products, None)
        self.render_mode = render_mode
        self.observation_space = observation_space(self.max_products)  # type: ignore[assignment]
        self.action_space = action_space(self.max_products)  # type: ignore[assignment]
        self._unused: list[tuple[Float32s, Floats, Observations, dict[str, Any]]] = []
        self._record, self._end = np.zeros(self._simulator.record_size), 0

    @property
    def instance(self) -> Instance | Replay:
        """The plant in play."""
        return self._simulator.problem(0)

    @instance.setter
    def instance(self, _: object) -> None:
        raise AttributeError(IN_PLAY)

    @property
    def reward_scale(self) -> float:
        """The cost that gives a reward of -1 in this episode."""
        return float(self._simulator.status(0).scale[0])

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        """Draw a plant, and start an episode.

        Args:
            seed: Decides the plant and the demand of this episode, and of the unseeded ones after it.
            options: `instance` is an instance or a replay to play instead. With an instance, the options of
                `FlexCap-v0` set its start, or a history to replay.

        Returns:
            The first observation, and an `info` with the keys of a step's.
        """
        super().reset(seed=seed)
        simulator = self._simulator
        observations = simulator.reset([self._seed_for(seed)], as_options(options))
        if len(self._record) != simulator.record_size:
            self._unused = []
        self._record, self._end = simulator.first_records[0], int(simulator.ends[0])
        info = {key: each[0] if each.ndim > 1 else each.item() for key, each in simulator.info().items()}
        return {key: each[0] for key, each in observations.items()}, info

    def step(self, action: Float32s) -> tuple[Observations, float, bool, bool, dict[str, Any]]:
        """Play one period.

        Args:
            action: An element of the action space. Numbers outside [-1, 1] are clipped.

        Returns:
            The observation, the reward, False, whether a replay has run out, and `info`.

        Raises:
            InputError: The action has the wrong shape or is not finite, or the replay has run out.
        """
        simulator = self._simulator
        if simulator.time >= self._end:
            raise InputError(f"step: {'the replay has ended; ' * simulator.started}call reset() first")
        numbers, record, observation, info = (self._unused or self._more_outputs()).pop()
        info["cost"] = simulator.step_into(action, numbers, record)
        info["setup"], self._record = int(record.item(SETUP)), record
        return observation, record.item(REWARD), False, simulator.time == self._end, info

    def _more_outputs(self) -> list[tuple[Float32s, Floats, Observations, dict[str, Any]]]:
        """Arrays for the next steps, each used once. Made one by one, they would take half of a step."""
        simulator = self._simulator
        steps = 1 + OUTPUT_NUMBERS // simulator.observation_size
        rows = np.empty((steps, simulator.observation_size), np.float32)
        records = np.empty((steps, simulator.record_size))
        observations = [
            {"capacity": capacity, "mask": mask, "outlook": outlook, "products": products}
            for capacity, mask, outlook, products in zip(*as_dict(rows).values(), strict=True)
        ]
        _, *lists, _ = simulator.parts(records).values()
        infos = [
            {
                "cost": 0.0,
                "production": made,
                "demand": sold,
                "inventory": left,
                "lost": lost,
                "pipeline": due,
                "setup": 0,
            }
            for made, sold, left, lost, due in zip(*lists, strict=True)
        ]
        self._unused = list(zip(rows, records, observations, infos, strict=True))
        return self._unused

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_unused": []}  # a copy of a view would no longer show its record

    def render(self) -> str | NDArray[np.uint8] | None:
        """Each product's stock and the last period's use of capacity, as `render_mode` says."""
        return render(self.render_mode, self._simulator, 0, self._record) if self.render_mode else None


class FlexCapFamilyVectorEnv(AutoresetVectorEnv, OnFamily):
    """Many `FlexCapFamilyEnv`s. Sub-environment i, seeded s, equals the single env seeded s + i.

    The option `instance` of `reset` is one plant for all, or a list with one for each.

    Args:
        num_envs: The number of sub-environments.
        family: As for the single env.
        split: As for the single env.
        max_products: As for the single env.
        render_mode: `ansi`, `rgb_array` or None.
        max_episode_steps: The periods after which an episode is truncated; None or -1 for no limit.
        autoreset_mode: A Gymnasium `AutoresetMode`, or its value.
    """

    def __init__(
        self,
        num_envs: int = 1,
        family: Source = "plants-v1",
        split: str | None = None,
        max_products: int | None = None,
        render_mode: str | None = None,
        max_episode_steps: int | None = EPISODE_STEPS,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    ) -> None:
        self._simulator = FamilySimulator(family, split, max_products, num_envs)
        spaces = observation_space(self.max_products), action_space(self.max_products)
        super().__init__(num_envs, *spaces, render_mode, max_episode_steps, autoreset_mode)

    @property
    def instances(self) -> list[Instance | Replay]:
        """The plant in play in each sub-environment."""
        return [self._simulator.problem(env) for env in range(self.num_envs)]

    def _observation_of(self, observations: Observations, env: int) -> Observations:
        return {key: each[env] for key, each in observations.items()}

    def _restart(
        self, mask: Flags, seeds: Sequence[int | None] = (), options: Mapping[str, Any] | None = None
    ) -> tuple[Observations, dict[str, Any]]:
        started, simulator = super()._restart(mask, seeds, options), self._simulator
        self._deadlines = np.minimum(self._deadlines, self._time + simulator.ends - simulator.time)
        self._first_deadline, self._records = int(self._deadlines.min()), simulator.first_records
        return started

    def _restart_within(self, info: dict[str, Any], mask: Flags) -> tuple[Observations, dict[str, Any]]:
        observations, fresh = self._restart(mask)
        deeper = self._simulator.depth - info["pipeline"].shape[-1]  # a new plant may have a longer lead time
        info = info | {"pipeline": np.pad(info["pipeline"], [(0, 0), (0, 0), (0, deeper)])}
        figures = info.keys() - self._mask_keys
        return observations, info | {key: np.where(mask, fresh[key].T, info[key].T).T for key in figures}

    def _advance(self, actions: Any) -> tuple[Observations, Floats, dict[str, Any]]:
        observations, self._records = self._simulator.step(actions)
        return observations, self._records[:, REWARD].copy(), self._simulator.info(self._records)

    def render(self) -> tuple[Any, ...] | None:
        """A frame for each sub-environment."""
        if self.render_mode is None:
            return None
        return tuple(render(self.render_mode, self._simulator, *each) for each in enumerate(self._records))
