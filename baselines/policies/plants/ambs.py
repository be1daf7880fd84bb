"""The aggregate modified base-stock heuristic (AMBS) of van Hezewijk and co-authors, for lot sizing.

Units go to the product whose expected shortage cost is largest, while that exceeds a threshold and within a
number of new set-ups. The products that are set up are then topped up to a multiple of their economic lot,
first the one that was carried over, as it is about to lose its set-up.
"""

import math
from functools import lru_cache
from itertools import product as cartesian
from typing import NamedTuple

import numpy as np

from flexenv.baselines.policies.compiled_policy import PlantPolicy, play
from flexenv.baselines.policies.fitting.evolution import Trials, trial_periods
from flexenv.baselines.policies.plants.rule import has_setup
from flexenv.baselines.policies.plants.sharing import LOW, PRODUCT, REQUEST, SHARE, make_whole, share_out
from flexenv.demand.sampling import Block
from flexenv.demand.streams import Purpose
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike, load_instance
from flexenv.problem.dynamics import (
    CAPACITY,
    SETUP_TIME,
    SHORTAGE,
    USE,
    WHOLE_UNITS,
    carried,
    most_of,
    position,
)
from flexenv.problem.loss import LossTable, shortage
from flexenv.problem.model import Model, model_of
from flexenv.support.compiled import Floats, Ints, inline_kernel, kernel
from flexenv.support.progress import progress

WORK = 3e5  # product-periods for each point of a grid


class _Tables(NamedTuple):
    loss: LossTable
    exposure: Floats  # [state, product]
    stretch: Floats  # the spread of demand over the lead time, in spreads of one period's
    batch: Floats  # the units given at a time
    lot: Floats
    top: Floats  # [state, product]
    threshold: float
    setups: int


@inline_kernel
def _expected_shortage_cost(plant: Floats, tables: _Tables, state: int, n: int, place: float) -> float:
    law = state * len(tables.lot) + n
    level = tables.loss.laws[law, 2] + (place - tables.exposure[state, n]) / tables.stretch[n]
    return float(plant[SHORTAGE, n] * tables.stretch[n] * shortage(tables.loss, law, level)[0])


@kernel
def _plans(plant: Floats, tables: _Tables, stock: Floats, states: Ints) -> Floats:
    products = plant.shape[1]
    plans, places, made = np.zeros((products, len(states))), np.empty(products), np.empty((4, products))
    costs, short = np.empty(products), np.empty(products, np.int64)
    for i, state in enumerate(states):
        room, kept, count, opened = plant[CAPACITY + state, 0], carried(plant, stock, i), 0, 0
        for n in range(products):
            places[n] = position(plant, stock, n, i)
            costs[count], short[count] = _expected_shortage_cost(plant, tables, state, n, places[n]), n
            count += costs[count] > tables.threshold
        while count:
            j = int(costs[:count].argmax())
            n = short[j]
            is_new = plans[n, i] == 0 and n != kept and has_setup(plant, n)
            left = room - plant[SETUP_TIME, n] * is_new
            # Deep in backlog, larger steps keep the work in a period bounded.
            amount = min(
                tables.batch[n] * max(np.floor(-(places[n] + plans[n, i]) / tables.batch[n] / 16), 1.0),
                most_of(plant, n, left),
            )
            costs[j] = 0.0
            if amount > 1e-9 and not (is_new and opened == tables.setups):
                plans[n, i] += amount
                room, opened = left - amount * plant[USE, n], opened + is_new
                costs[j] = _expected_shortage_cost(plant, tables, state, n, places[n] + plans[n, i])
            if costs[j] <= tables.threshold:
                count -= 1
                costs[j], short[j] = costs[count], short[count]
        for n in range(products):
            wanted = tables.top[state, n] - places[n] - plans[n, i]
            if wanted > 0 and (plans[n, i] > 0 or n == kept or not has_setup(plant, n)):
                made[PRODUCT, count], made[REQUEST, count], made[LOW, count] = n, wanted, 0
                made[SHARE, count] = 1e-6 if n == kept else 1.0
                count += 1
        room = max(room, 0.0)
        if share_out(plant, made, count, room, tables.lot, tables.lot) and plant[WHOLE_UNITS, 0]:
            make_whole(plant, made, count, room)
        for j in range(count):
            plans[int(made[PRODUCT, j]), i] += made[LOW, j]
    return plans


@kernel
def _roll(plant: Floats, tables: _Tables, stock: Floats, block: Block, levels: Floats) -> None:
    products, periods, chains = block.demand.shape
    work = np.empty((products + len(levels), chains))
    for t in range(periods):
        play(plant, stock, _plans(plant, tables, stock, block.states[t]), block, t, work, levels)


class AmbsPolicy(PlantPolicy):
    def __init__(self, model: Model, threshold: float, multiple: float, setups: int) -> None:
        super().__init__("ambs", model, {"threshold": threshold, "multiple": multiple, "setups": setups})
        levels = model.levels
        lot = np.maximum(levels.lot, 1e-9 * model.scale)
        # Without set-ups there is no lot, and the newsvendor level takes its place.
        top = np.where(levels.lot > 0, multiple * lot + levels.exposure - model.mean, levels.base)
        batch = np.maximum(model.units(model.scale / 4), 1.0) if model.whole_units else model.scale / 4
        self.base_stocks: Floats = model.units(top if model.states > 1 else top[0])
        self._tables = _Tables(
            model.loss,
            levels.exposure,
            np.sqrt(model.lead_time + 1.0),
            batch,
            lot,
            model.units(top),
            threshold,
            setups,
        )

    def plans(self, stock: Floats, states: Ints) -> Floats:
        return _plans(self.model.plant.table, self._tables, stock, states)

    def fill_levels(self, stock: Floats, block: Block, levels: Floats) -> None:
        _roll(self.model.plant.table, self._tables, stock, block, levels)


@lru_cache(maxsize=8)
def _best_on_grids(model: Model, seed: int) -> tuple[float, float, int]:
    """A wide grid, and then finer ones round the best point."""
    periods = 2 * trial_periods(model)
    trials = Trials(
        model,
        seed,
        Purpose.FITTING,
        math.ceil(WORK / periods / model.products / (1 + (model.long_run_mean / model.scale).mean() / 2)),
        periods,
    )
    usual = float((model.long_run_mean / np.maximum(model.levels.lot, model.long_run_mean + 1e-300)).sum())
    counts = {1, 2, math.ceil(usual), math.ceil(1.5 * usual + 1), model.products}
    typical = float(np.mean(model.holding * np.hypot(model.levels.lot, model.levels.spread)))
    grid = cartesian(typical * 4.0 ** np.arange(-4, 2), (0.5, 0.7, 1.0, 1.4, 2.0), sorted(counts))
    with progress("ambs", 5, "grids") as bar:
        for ratio in (2.0, 1.5, 1.25, 1.12, 1.0):
            points = [(float(a), float(b), min(c, model.products)) for a, b, c in grid]
            points = list(dict.fromkeys(points))
            threshold, multiple, setups = points[
                trials.costs(AmbsPolicy(model, *each).roll for each in points).argmin()
            ]
            near, more = ratio ** np.arange(-1, 2), 1 + setups // 8
            grid = cartesian(
                threshold * near, multiple * near**0.3, sorted({max(setups - more, 1), setups, setups + more})
            )
            bar.update()
    return threshold, multiple, setups


def ambs(instance: InstanceLike = DEFAULT_INSTANCE, *, seed: int = 0) -> AmbsPolicy:
    """AMBS, with the best of its three parameters on a grid."""
    model = model_of(load_instance(instance))
    return AmbsPolicy(model, *_best_on_grids(model, seed))
