"""A batch of plants stepped by actions: the engine of the family's single env, vector env and SB3 adapter."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flexenv.demand.streams import MAX_SEED, Purpose, child_keys
from flexenv.family.coefficients import COEFFICIENTS
from flexenv.family.episodes import ENDLESS, Episodes, Given, slot_of
from flexenv.family.loading import Places
from flexenv.family.slots import (
    COST,
    FRAMES,
    RECORD_LISTS,
    RECORD_NUMBERS,
    SETUP,
    Record,
    Slots,
    Status,
    slot_size,
    step_slots,
)
from flexenv.family.sources import Plants, Source
from flexenv.family.spaces import Observations, as_dict, observation_size
from flexenv.problem.families import SPLITS
from flexenv.problem.instance import Instance
from flexenv.problem.model import Model
from flexenv.problem.replay import Replay
from flexenv.stepping.options import read_options
from flexenv.support.compiled import Float32s, Floats, Ints, Keys
from flexenv.support.errors import InputError, TooLargeError, check_count

MAX_BYTES = 4 * 2**30
FLOAT32 = np.dtype(np.float32)
SPLIT_STRIDE = 16  # between the counters that give each split its own demand


class FamilySimulator:
    """`envs=None` makes one system whose arrays have no batch axis."""

    def __init__(self, family: Source, split: str | None, max_products: int | None, envs: int | None) -> None:
        self.plants = Plants(family, split, max_products)
        self.max_products = room = self.plants.max_products
        self.envs = 1 if envs is None else check_count("num_envs", envs, 1, 2**20)
        self.observation_size = observation_size(room)
        if self.envs > (most := MAX_BYTES // (8 * slot_size(room) + 4 * FRAMES * self.observation_size)):
            raise TooLargeError(f"num_envs: with max_products={room:,} use at most {most:,}")
        self._batch = () if envs is None else (self.envs,)
        self._rank = len(self._batch) + 1
        self.slots = Slots(
            np.zeros((self.envs + 1, slot_size(room))),
            np.zeros((self.envs, room + 1)),
            np.zeros((self.envs, FRAMES, self.observation_size), np.float32),
            COEFFICIENTS,
        )
        self.depth = 0
        self._deepen(max(self.plants.depth, 1))
        self.started = False
        self._keys = np.random.default_rng().integers(2**64, size=self.envs, dtype=np.uint64)
        # Each env is a case of some episodes. Its times are on one clock, so that a step compares two ints.
        self._episodes = np.full(self.envs, None, object)
        self._cases, self._began, self._due, self.ends = np.zeros((4, self.envs), np.int64)
        self.time = self._first_due = 0
        self._problems: dict[int, Instance | Replay] = {}

    def _deepen(self, depth: int) -> None:
        if depth > self.depth:
            more = (depth - self.depth) * self.max_products
            self.slots, self.depth = (
                self.slots._replace(stock=np.pad(self.slots.stock, [(0, 0), (0, more)])),
                depth,
            )
        self.record_size = self.max_products * (RECORD_LISTS + self.depth) + RECORD_NUMBERS

    def problem(self, env: int) -> Instance | Replay:
        if not self.started:
            raise AttributeError("instance: no plant is in play yet; call reset() first")
        if env not in self._problems:
            self._problems[env] = self._episodes[env].problem(self._cases[env])
        return self._problems[env]

    def status(self, env: int) -> Status:
        return slot_of(self.slots, env, 1).status

    def parts(self, records: Floats) -> dict[str, Any]:
        """Views of records [case, number], by their keys in `info`. `setup` is a column of floats."""
        room = self.max_products
        parts = {
            key: records[:, n * room : (n + 1) * room] for n, key in enumerate(Record._fields[:RECORD_LISTS])
        }
        parts["pipeline"] = records[:, RECORD_LISTS * room : SETUP].reshape(len(records), room, self.depth)
        return {"cost": records[:, COST], **parts, "setup": records[:, SETUP]}

    def info(self, records: Floats | None = None) -> dict[str, Any]:
        """Each env's figures from a step's records, or else those that follow the last reset."""
        if records is None:
            records = self.first_records if self.started else np.zeros((self.envs, self.record_size))
        info = self.parts(records)
        info["setup"] = info["setup"].astype(np.int64)
        return info

    def _given(self, options: Mapping[str, Any], envs: Ints, keys: Keys) -> list[tuple[Ints, Episodes]]:
        """`instance` is one for all envs, or a list with one for each."""
        rest = {name: value for name, value in options.items() if name not in ("instance", "reset_mask")}
        if isinstance(given := options["instance"], list | tuple):
            if len(given) != self.envs or not self._batch or rest:
                raise InputError(f"instance: give one, or a list of {self.envs} and no other option")
            groups = [(np.array([place]), given[env]) for place, env in enumerate(envs)]
            return [(places, Given(self.plants.codec(each), keys[places])) for places, each in groups]
        codec, start = self.plants.codec(given), None
        if isinstance(codec.problem, Model):
            start = read_options(codec.problem, rest, self.envs if self._batch else None, ("instance",))
            stock = np.broadcast_to(start.stock, (len(start.stock), self.envs))[:, envs]
            start = start._replace(stock=stock, states=np.broadcast_to(start.states, self.envs)[envs])
        elif rest:
            warnings.warn(
                f"reset ignores the options {', '.join(rest)}: a replay has its own start", stacklevel=2
            )
        return [(np.arange(len(envs)), Given(codec, keys, start))]

    def reset(
        self,
        seeds: Sequence[int | None] = (),
        options: Mapping[str, Any] | None = None,
        mask: NDArray[np.bool_] | None = None,
        purpose: Purpose = Purpose.ENVIRONMENT,
    ) -> Observations:
        """Start new episodes. Without a seed, an env's next episode follows from its last seed."""
        options, envs = options or {}, np.arange(self.envs) if mask is None else np.flatnonzero(mask)
        parents = self._keys.copy()
        for env, seed in enumerate(seeds):
            if seed is not None:
                parents[env] = seed % 2**64
        counter = int(purpose) + SPLIT_STRIDE * list(SPLITS).index(self.plants.split)
        keys = child_keys(parents[envs], -counter)
        if options.get("instance") is not None:
            groups = self._given(options, envs, keys)
        else:
            if unknown := [name for name in options if name not in ("instance", "reset_mask")]:
                warnings.warn(
                    f"reset ignores the options {', '.join(map(repr, unknown))}; it knows 'instance', "
                    "and with that the options of FlexCap-v0",
                    stacklevel=2,
                )
            plant_seeds = (parents[envs] & np.uint64(MAX_SEED)).astype(np.int64)
            groups = list(self.plants.episodes(plant_seeds, keys)) if len(envs) else []
        self._keys[envs] = keys
        for places, episodes in groups:
            self._deepen(episodes.depth)
            chosen = envs[places]
            self._episodes[chosen], self._cases[chosen] = episodes, np.arange(len(places))
            self._began[chosen], self.ends[chosen] = self.time, min(self.time + episodes.periods, ENDLESS)
            self._load(episodes, chosen)
        self._first_due, self.started, self._problems = int(self._due.min()), True, {}
        observations, self.first_records = self._blank_outputs()
        nothing = np.zeros((*self._batch, self.max_products), np.float32)
        step_slots(*self.slots, nothing, False, observations, self.first_records)
        return as_dict(observations)

    def _load(self, episodes: Episodes, envs: Ints) -> None:
        episodes.load(self.slots, Places(envs, self._cases[envs], self.time - self._began[envs]))
        self._due[envs] = self.time + episodes.block

    def _load_next_blocks(self) -> None:
        if not self.started:
            raise InputError("step: call reset() first")
        groups: dict[Episodes, list[int]] = {}
        for env in np.flatnonzero(self._due <= self.time).tolist():
            groups.setdefault(self._episodes[env], []).append(env)
        for episodes, envs in groups.items():
            self._load(episodes, np.array(envs))
        self._first_due = int(self._due.min())

    def _blank_outputs(self) -> tuple[Float32s, Floats]:
        return np.empty((self.envs, self.observation_size), FLOAT32), np.empty((self.envs, self.record_size))

    def step(self, actions: Any) -> tuple[Observations, Floats]:
        """Fresh observations and records."""
        observations, records = self._blank_outputs()
        self.step_into(actions, observations, records)
        return as_dict(observations), records

    def step_into(self, actions: Any, observations: Float32s, records: Floats) -> float:
        """Fill the observations and the records, and return the last env's cost."""
        try:
            actions = np.ascontiguousarray(actions)
            if actions.dtype is not FLOAT32 and actions.dtype != float:
                actions = actions.astype(float, casting="same_kind")
        except (TypeError, ValueError):
            raise InputError(f"action: give an array of numbers with shape {self._action_shape}") from None
        if self.time >= self._first_due:
            self._load_next_blocks()
        if (
            actions.ndim != self._rank
            or (cost := step_slots(*self.slots, actions, True, observations, records)) < 0
        ):
            if actions.shape != self._action_shape:
                raise InputError(
                    f"action: give shape {self._action_shape}, padding included, not {actions.shape}"
                )
            raise InputError("action: holds NaN or infinity; give finite numbers")
        self.time += 1
        return cost

    @property
    def _action_shape(self) -> tuple[int, ...]:
        return (*self._batch, self.max_products)
