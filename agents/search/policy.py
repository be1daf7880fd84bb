"""The policy of `pi` and of the generalist: a first plan, improved by local search on learned values."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from flexenv.agents.search.axis import read, slope
from flexenv.agents.search.first_plans import Start
from flexenv.agents.search.moves import Noise, sweep
from flexenv.agents.search.tables import (
    Case,
    Outcome,
    Values,
    appraise,
    congestion_at,
    place_of,
    write_slopes,
)
from flexenv.demand.sampling import Block
from flexenv.demand.streams import random_bits, uniform
from flexenv.plant.plant import Plant
from flexenv.plant.setups import carried
from flexenv.plant.stock import position, unpack
from flexenv.plant.transition import advance
from flexenv.problem.problem import Problem
from flexenv.scoring.plant_policy import PlantPolicy
from flexenv.support.compiled import Float32s, Floats, Ints, Keys, filling_kernel, inline_kernel
from flexenv.support.named_rows import NamedRows, row

ROUNDS = 3
EXPLORING_SLOT = -7
# The plant fields that the search honours.
HANDLED = (
    *("lead_time", "lost_sale_cost", "setup_cost", "setup_time", "capacity_use"),
    *("min_batch", "batch_multiple", "setup_carryover", "capacity"),
)

Starter = Callable[[Floats, Ints], Start]


class Totals(NamedRows):
    """What learning needs of each plan. Rows are indexed [period, case]."""

    best = row()  # the set-up cost and value of the plan found
    taken = row()  # the value of the plan followed, which differs when exploring
    congestion = row()  # a part of that
    keeper = row(int)  # the product that stays set up, or -1


class Shares(NamedRows):
    """The same of each product. Rows are indexed [period, case, product]."""

    knot = row(int)  # the row of the tables just below its stock
    share = row()  # of the way to the next
    period_cost = row()
    period_slope = row()  # of that cost, by stock
    later_slope = row()  # of all later costs


class Exploring(NamedTuple):
    """With no `keys` nothing is explored or noted."""

    chance: float
    noise: float
    keys: Keys  # [period, case]
    period: int
    totals: Floats  # the tables of `Totals` and `Shares`
    shares: Floats


_CALM = Exploring(0.0, 0.0, np.empty((0, 0), np.uint64), 0, np.empty((0, 0, 0)), np.empty((0, 0, 0, 0)))


@inline_kernel
def _note(plant: Plant, values: Values, case: Case, outcome: Outcome, exploring: Exploring, i: int) -> None:
    totals, shares, t = Totals(exploring.totals), Shares(exploring.shares), exploring.period
    totals.taken[t, i], totals.keeper[t, i] = outcome.value, outcome.keeper
    totals.congestion[t, i] = congestion_at(values, case.state, outcome.work)
    write_slopes(plant, values, case, outcome.work, shares.later_slope[t, i])
    for n in range(plant.products):
        place = place_of(values, case, n, case.plan[n])
        shares.knot[t, i, n], shares.share[t, i, n] = place.knot, place.share
        shares.period_cost[t, i, n] = read(values.period_costs, place)
        shares.period_slope[t, i, n] = slope(values.period_costs, place)


@filling_kernel
def _improve(
    plant: Plant,
    values: Values,
    rounds: int,
    rows: Floats,
    states: Ints,
    start: Start,
    exploring: Exploring,
    scratch: tuple[Floats, Float32s],
) -> None:
    stock, (work, pools) = unpack(plant, rows), scratch
    for i, state in enumerate(states):
        case = Case(
            state, carried(plant, stock, i), work[0], work[1], work[2], work[3], work[4], pools[0], pools[1]
        )
        for n in range(plant.products):
            case.stock[n], case.positions[n] = start.stock[n, i], position(plant, stock, n, i)
            case.urgency[n], case.plan[n] = start.urgency[n, i], start.plans[n, i]
        # A pass finds the best plan. When learning, a second values it and may explore; a third values that.
        key, is_valued = np.uint64(0), start.is_valued[i] > 0
        for stage in range(3 if len(exploring.keys) else 1):
            outcome, turns, noise = appraise(plant, values, case), rounds * is_valued, 0.0
            if stage == 1:
                Totals(exploring.totals).best[exploring.period, i] = outcome.setup_cost + outcome.value
                key = random_bits(exploring.keys[exploring.period, i], EXPLORING_SLOT)
                turns, noise = int(is_valued and uniform(key, 0) < exploring.chance), exploring.noise
            if stage == 2 or (stage == 1 and not turns):
                _note(plant, values, case, outcome, exploring, i)
                break
            for turn in range(turns):
                if not sweep(plant, values, case, turn, Noise(noise, key)):
                    break
        for n in range(plant.products):
            start.plans[n, i] = case.plan[n]


class Rollout(NamedTuple):
    levels: Floats  # `advance`'s, [row, period, case]
    totals: Totals
    shares: Shares


class Search(NamedTuple):
    """With no `rounds` it gives the first plans."""

    plant: Plant
    values: Values
    starter: Starter
    rounds: int

    def plans(self, stock: Floats, states: Ints, exploring: Exploring = _CALM) -> Floats:
        """[product, case], for packed stock [row, case]."""
        start, hidden = self.starter(stock, states), self.values.weights.shape[1]
        scratch = np.empty((5, self.plant.products)), np.empty((2, hidden), np.float32)
        _improve(self.plant, self.values, self.rounds, stock, states, start, exploring, scratch)
        return start.plans

    def explore(self, stock: Floats, block: Block, periods: int, exploration: tuple[float, float]) -> Rollout:
        """Move packed stock through a block's first periods.

        `exploration` is the chance that a plan gets one more round of moves, and the noise on their values.
        """
        plant, shape, (chance, noise) = self.plant, (periods, stock.shape[1]), exploration
        totals, shares = Totals.empty(shape), Shares.empty((*shape, plant.products))
        levels, demand = np.empty((shape[0], plant.level_rows, shape[1])), block.demand.swapaxes(0, 1).copy()
        for t, level in enumerate(levels):
            exploring = Exploring(chance, noise, block.keys, t, totals.table, shares.table)
            advance(plant, stock, self.plans(stock, block.states[t], exploring), demand[t], level)
        return Rollout(levels.swapaxes(0, 1), totals, shares)


class SearchPolicy(PlantPolicy):
    """A search whose tables hold every state of the problem."""

    handles = HANDLED

    def __init__(self, name: str, problem: Problem, search: Search) -> None:
        super().__init__(name, problem)
        self.search = search

    def plans(self, stock: Floats, states: Ints) -> Floats:
        return self.search.plans(np.ascontiguousarray(stock), np.ascontiguousarray(states))
