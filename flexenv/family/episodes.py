"""Episodes that start together: what plays in each, and how its slot is filled, block after block."""

import inspect
from abc import ABC, abstractmethod
from functools import cache

import numpy as np
from scipy import special

from flexenv.demand.distributions import Gamma, marginal
from flexenv.demand.marginal import TAILS
from flexenv.demand.streams import MAX_SEED
from flexenv.family.codec import FamilyCodec, scale_states
from flexenv.family.levels import HORIZON, Ahead
from flexenv.family.loading import Laws, Places, draw_demand, load_drift, start_plants
from flexenv.family.slots import BLOCK, FRAMES, PLANT_ROWS, Slot, Slots, unpack_slot
from flexenv.plant.plant import OPTIONAL_FIELDS, Plant
from flexenv.problem.families import Family
from flexenv.problem.families.draws import PlantDraws
from flexenv.problem.families.drift import DriftDraws
from flexenv.problem.families.plants import VARIABILITIES
from flexenv.problem.instance import Instance
from flexenv.problem.model import Model
from flexenv.problem.replay import Replay
from flexenv.stepping.options import Start
from flexenv.support.compiled import Floats, Ints, Keys

ENDLESS = MAX_SEED // 4
_BY_PLANT = ("carryover", "whole_units")
_BY_PRODUCT = {"holding", "shortage", "rate", *(row for row, _ in OPTIONAL_FIELDS.values())} - {*_BY_PLANT}


def slot_of(slots: Slots, env: int, products: int) -> Slot:
    slot: Slot = inspect.unwrap(unpack_slot)(slots.memory[env], products)
    return slot


class Episodes(ABC):
    periods: int  # after which they run out
    block: int  # the periods that one `load` provides
    depth: int  # the longest lead time

    @abstractmethod
    def load(self, slots: Slots, places: Places) -> None:
        """Give each env its next block. One whose clock is 0 gets its plant and stock too."""

    @abstractmethod
    def problem(self, case: int) -> Instance | Replay: ...


@cache
def _quantile_tables() -> tuple[Floats, Floats]:
    """The standard normal's, and those of the gamma laws that families use."""
    lower = special.ndtri(TAILS)
    laws = (Gamma(distribution="gamma", mean=1, std=std) for std in VARIABILITIES.tolist())
    tables = [np.concatenate([lower, -lower[-2::-1]]), *(marginal(law, False).table for law in laws)]
    padded = np.pad(np.array(tables), [(0, 0), (0, 1)], "edge")
    return padded[0], padded[1:].ravel()


class _Drawn(Episodes):
    def __init__(self, family: Family, split: str, seeds: Ints, plants: PlantDraws) -> None:
        self._family, self._split, self._seeds = family, split, seeds
        self.depth = family.max_lead_time
        self._tables = Plant.pack(
            plants.rate.shape,
            depth=plants.lead_time.max(axis=1, keepdims=True),
            capacity=0.0,
            **{row: getattr(plants, row)[:, None] for row in _BY_PLANT},
            **{row: getattr(plants, row) for row in _BY_PRODUCT},
        ).table
        mean, std = np.empty((2, HORIZON, family.max_products))
        self._ahead = Ahead(mean, std, np.empty(HORIZON))

    def problem(self, case: int) -> Instance | Replay:
        return self._family.problem(int(self._seeds[case]), self._split)


class DrawnPlants(_Drawn):
    """Members of a family of plants, whose demand has these keys."""

    periods, block = ENDLESS, BLOCK

    def __init__(self, family: Family, split: str, seeds: Ints, draws: PlantDraws, keys: Keys) -> None:
        super().__init__(family, split, seeds, draws)
        gamma_of = np.searchsorted(VARIABILITIES, draws.variability * (1 - 1e-9))
        self._draws, self._laws = (
            draws,
            Laws(*_quantile_tables(), gamma_of, keys, np.zeros(len(keys), np.int64)),
        )
        self._chances = np.empty((HORIZON + 1, family.max_states))
        self._counts = np.empty((family.max_states, family.max_products, 3))

    def load(self, slots: Slots, places: Places) -> None:
        if not places.clocks[0]:
            start_plants(slots, places, self._tables, self._draws, self._ahead, self._chances)
        draw_demand(slots, places, self._draws, self._laws, self._counts)


class DrawnReplays(_Drawn):
    """Members of a family that drifts."""

    block = FRAMES - 1

    def __init__(self, family: Family, split: str, seeds: Ints, draws: DriftDraws) -> None:
        super().__init__(family, split, seeds, draws.plants)
        self._draws, self.periods, self._scaled_at = draws, family.periods, scale_states(family.periods)

    def load(self, slots: Slots, places: Places) -> None:
        load_drift(slots, places, self._tables, self._draws, self._ahead, self._scaled_at)


class Given(Episodes):
    """One instance or replay in every case. An instance draws demand by `keys`, or replays `start`'s."""

    def __init__(self, codec: FamilyCodec, keys: Keys, start: Start | None = None) -> None:
        self._codec, self._keys, problem = codec, keys, codec.problem
        start = start or Start(problem.initial[:, None], np.zeros(1, np.int64), None)
        self._stock = np.broadcast_to(start.stock, (len(start.stock), len(keys)))
        self._states = np.broadcast_to(start.states, len(keys)).astype(np.int64)
        self._history: tuple[Floats, Ints] | None = None  # demand [period, product], and states
        if isinstance(problem, Replay):
            self._history = problem.demand, np.arange(problem.states)
        elif start.history:
            self._history = start.history.demand[:, :, 0].T, start.history.states[:, 0]
        self.periods = len(self._history[0]) if self._history else ENDLESS
        self._has_all_frames = problem.states <= FRAMES
        self.block, self.depth = BLOCK if self._has_all_frames else FRAMES - 1, problem.plant.depth

    def problem(self, case: int) -> Instance | Replay:
        problem = self._codec.problem
        assert isinstance(problem, Model | Replay)
        return problem.instance if isinstance(problem, Model) else problem

    def _next_block(self, places: Places) -> tuple[Floats, Ints]:
        """Demand [case, period, product], and states [case, period] with one more."""
        if self._history:
            periods = places.clocks[:, None] + np.arange(self.block + 1)
            demand, states = self._history
            return demand.take(periods[:, :-1], 0, mode="clip"), states.take(periods, mode="clip")
        model, cases = self._codec.problem, places.cases
        assert isinstance(model, Model)
        block = model.sampler.block(self._keys[cases], places.clocks, self._states[cases], self.block)
        self._states[cases] = block.states[-1]
        return block.demand.T, block.states.T

    def load(self, slots: Slots, places: Places) -> None:
        codec, plant = self._codec, self._codec.problem.plant
        for env, case, clock, demand, states in zip(*places, *self._next_block(places), strict=True):
            slot = slot_of(slots, env, plant.products)
            if clock == 0:
                slot.status.table[:], slot.plant.table[:] = 0.0, plant.table[:PLANT_ROWS]
                slot.status.products[:], slot.status.scale[:] = plant.products, codec.reward_scale
                slots.stock[env, : len(self._stock)] = self._stock[:, case]
            if clock == 0 or not self._has_all_frames:
                framed = np.arange(codec.problem.states) if self._has_all_frames else states
                slots.backgrounds[env, : len(framed)] = codec.backgrounds[framed]
                slot.levels[: len(framed)] = codec.levels[framed]
            slot.path[: len(states)] = states if self._has_all_frames else np.arange(len(states))
            slot.demand[: self.block], slot.status.place[:] = demand, 0.0
