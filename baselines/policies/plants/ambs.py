"""The aggregate modified base-stock heuristic (AMBS) of van Hezewijk and co-authors, for lot sizing.

Units go to the product whose expected shortage cost is largest, while that exceeds a threshold and within a
number of new set-ups. The products that are set up are then topped up to a multiple of their economic lot,
first the one that was carried over, as it is about to lose its set-up.
"""

import math
from itertools import product as cartesian
from typing import NamedTuple

import numpy as np

from flexenv.baselines.policies.fitting.store import stored_fit
from flexenv.baselines.policies.fitting.trials import Trials, trial_periods
from flexenv.baselines.policies.plants.rule import has_setup
from flexenv.baselines.policies.plants.sharing import REQUEST_ROWS, Requests, make_whole, ration
from flexenv.demand.streams import Purpose
from flexenv.plant.plant import Plant
from flexenv.plant.quantities import most_of
from flexenv.plant.setups import carried
from flexenv.plant.stock import Stock, position
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike, load_instance
from flexenv.problem.loss import LossTable, shortage
from flexenv.problem.model import Model, model_of
from flexenv.scoring.plant_policy import KernelPolicy, compile_rollout
from flexenv.support.compiled import Floats, Ints, Keys, inline_kernel
from flexenv.support.named_rows import NamedRows, row
from flexenv.support.progress import progress

WORK = 3e5  # product-periods for each point of the finest grids
# Each grid's share of that, and the ratio between the thresholds of the next. Wide ones have clear winners.
GRIDS = (0.15, 2.0), (0.4, 1.5), (1.0, 1.25), (1.0, 1.12), (1.0, 1.0)


class _Lists(NamedRows):
    """Scratch for one case, [row, product]. The last two list the products that are still short."""

    position = row()
    plan = row()
    short = row()
    shortage_cost = row()


class _Tables(NamedTuple):
    loss: LossTable
    mean: Floats  # [state, product], as are the next two
    exposure: Floats
    top: Floats
    stretch: Floats  # the spread of demand over the lead time, in spreads of one period's
    increment: Floats  # the units given at a time
    lot: Floats
    threshold: float
    setups: int
    lists: Floats  # scratch, as is the next
    requests: Floats


@inline_kernel
def _shortage_cost(plant: Plant, tables: _Tables, state: int, n: int) -> float:
    """Expected, under the plan so far."""
    lists, stretch = _Lists(tables.lists), tables.stretch[n]
    level = tables.mean[state, n] + (lists.position[n] + lists.plan[n] - tables.exposure[state, n]) / stretch
    return float(plant.shortage[n] * stretch * shortage(tables.loss, state * plant.products + n, level)[0])


@inline_kernel
def _cover_shortages(plant: Plant, tables: _Tables, state: int, kept: int) -> float:
    """Give units to the largest expected shortage cost, and return the capacity left."""
    lists, room, count, opened = _Lists(tables.lists), plant.capacity[state], 0, 0
    plan, costs = lists.plan, lists.shortage_cost
    for n in range(plant.products):
        costs[count], lists.short[count] = _shortage_cost(plant, tables, state, n), n
        count += costs[count] > tables.threshold
    while count:
        worst = 0
        for j in range(1, count):
            worst = j if costs[j] > costs[worst] else worst
        n = int(lists.short[worst])
        is_new = plan[n] == 0 and n != kept and has_setup(plant, n)
        left, increment = room - plant.setup_time[n] * is_new, tables.increment[n]
        # Deep in backlog, larger steps keep the work in a period bounded.
        steps = max(np.floor(-(lists.position[n] + plan[n]) / increment / 16), 1.0)
        amount, costs[worst] = min(increment * steps, most_of(plant, n, left)), 0.0
        if amount > 1e-9 and not (is_new and opened == tables.setups):
            plan[n] += amount
            room, opened = left - amount * plant.use[n], opened + is_new
            costs[worst] = _shortage_cost(plant, tables, state, n)
        if costs[worst] <= tables.threshold:
            count -= 1
            costs[worst], lists.short[worst] = costs[count], lists.short[count]
    return float(max(room, 0.0))


@inline_kernel
def _plan(plant: Plant, tables: _Tables, stock: Stock, states: Ints, _: Keys, plans: Floats) -> None:
    lists, requests = _Lists(tables.lists), Requests(tables.requests)
    for i in range(len(states)):
        state, kept, count = states[i], carried(plant, stock, i), 0
        for n in range(plant.products):
            lists.position[n], lists.plan[n] = position(plant, stock, n, i), 0.0
        room = _cover_shortages(plant, tables, state, kept)
        for n in range(plant.products):
            plans[n, i], wanted = lists.plan[n], tables.top[state, n] - lists.position[n] - lists.plan[n]
            if wanted > 0 and (plans[n, i] > 0 or n == kept or not has_setup(plant, n)):
                requests.product[count], requests.wanted[count] = n, wanted
                requests.floor[count], requests.weight[count] = 0.0, 1e-6 if n == kept else 1.0
                count += 1
        if ration(plant, requests, count, room, tables.lot, tables.lot) and plant.whole_units:
            make_whole(plant, requests, count, room)
        for j in range(count):
            plans[int(requests.product[j]), i] += requests.granted[j]


class AmbsPolicy(KernelPolicy):
    handles = (
        *("lead_time", "lost_sale_cost", "capacity", "capacity_use"),
        *("setup_cost", "setup_time", "setup_carryover"),
    )
    instead = "s_s or tuned"
    rollout = compile_rollout(_plan)

    def __init__(self, model: Model, threshold: float, multiple: float, setups: int) -> None:
        super().__init__("ambs", model, {"threshold": threshold, "multiple": multiple, "setups": setups})
        self.model, levels = model, model.levels
        lot = np.maximum(levels.lot, 1e-9 * model.scale)
        # Without set-ups there is no lot, and the newsvendor level takes its place.
        top = model.units(
            np.where(levels.lot > 0, multiple * lot + levels.exposure - model.mean, levels.base)
        )
        increment = np.maximum(model.units(model.scale / 4), 1.0) if model.whole_units else model.scale / 4
        self.base_stocks: Floats = top if model.states > 1 else top[0]
        stretch = np.sqrt(model.lead_time + 1.0)
        self._fixed = model.loss, model.mean, levels.exposure, top, stretch, increment, lot, threshold, setups

    def tables(self, cases: int) -> _Tables:
        products = self.model.products
        return _Tables(*self._fixed, np.empty((4, products)), np.empty((REQUEST_ROWS, products)))


def _best_on_grids(model: Model, seed: int, grids: tuple[tuple[float, float], ...]) -> Floats:
    """A wide grid, and then finer ones round the best point."""
    periods = 2 * trial_periods(model)
    chains = WORK / periods / model.products / (1 + (model.long_run_mean / model.scale).mean() / 2)
    usual = float((model.long_run_mean / np.maximum(model.levels.lot, model.long_run_mean + 1e-300)).sum())
    counts = {1, 2, math.ceil(usual), math.ceil(1.5 * usual + 1), model.products}
    typical = float(np.mean(model.holding * np.hypot(model.levels.lot, model.levels.spread)))
    grid = cartesian(typical * 4.0 ** np.arange(-4, 2), (0.5, 0.7, 1.0, 1.4, 2.0), sorted(counts))
    with progress("ambs", len(grids), "grids") as bar:
        for share, ratio in grids:
            trials = Trials(model, seed, Purpose.FITTING, math.ceil(share * chains), periods)
            points = list(dict.fromkeys((float(a), float(b), min(c, model.products)) for a, b, c in grid))
            costs = trials.costs(AmbsPolicy(model, *each).roll for each in points)
            threshold, multiple, setups = points[costs.argmin()]
            near, more = ratio ** np.arange(-1, 2), 1 + setups // 8
            grid = cartesian(
                threshold * near, multiple * near**0.3, sorted({max(setups - more, 1), setups, setups + more})
            )
            bar.update()
    return np.array([threshold, multiple, setups])


def _policy(model: Model, parameters: Floats) -> AmbsPolicy:
    threshold, multiple, setups = parameters.tolist()
    return AmbsPolicy(model, threshold, multiple, int(setups))


def rough_ambs(model: Model, seed: int) -> AmbsPolicy:
    """From a glance at the two widest grids, which tells whether a full fit could win a race."""
    return _policy(model, _best_on_grids(model, seed, ((0.03, 2.0), (0.1, 1.0))))


def ambs(instance: InstanceLike = DEFAULT_INSTANCE, *, seed: int = 0) -> AmbsPolicy:
    """The aggregate modified base-stock heuristic, with the best of its three parameters on a grid.

    Args:
        instance: A name, a file or an `Instance`. Batches are refused.
        seed: Of the demand that it is fitted on.

    Returns:
        The policy. Its `parameters` are the threshold, the multiple of the lot, and the most new set-ups.
    """
    model = model_of(load_instance(instance))
    AmbsPolicy.check("ambs", model)
    fit = stored_fit(model, "ambs", seed, lambda: {"parameters": _best_on_grids(model, seed, GRIDS)})
    return _policy(model, fit["parameters"])
