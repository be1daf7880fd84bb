"""`lookahead`: each period, the plan that the priced bound's own programs rank best.

Those programs assume that the capacity and the set-up can always be had at a price. A few parameters, fitted
by simulation, make up for the times when they cannot. Values are taken as linear in the prices, so fitting
solves no further program.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from flexenv.baselines.bounds.own_program import Effort, OwnProgram
from flexenv.baselines.bounds.priced import kinds, market_of
from flexenv.baselines.bounds.resources import CAPACITY, LARGE_LOTS, SETUP, carries_setup, setups_matter
from flexenv.baselines.policies.fitting.assortment import Mask, best_to_give_up, sole_survivor
from flexenv.baselines.policies.fitting.evolution import NARROW, Evolution
from flexenv.baselines.policies.fitting.store import Fit, stored_fit
from flexenv.baselines.policies.plants.ranking import RankingPolicy, Terms, Values, cost_unit
from flexenv.baselines.policies.plants.rule_table import NEVER
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike, load_instance
from flexenv.problem.model import Model, model_of
from flexenv.scoring.rollout import Roller
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import TooLargeError

MAX_SIZE = 2000  # products times states
CELLS = 3e5  # in all tables
WORK = 1.4e7  # product-periods of simulation


def _queues(program: OwnProgram) -> Ints:
    """For each code of later arrivals, the first x and their number. One out of range takes a lower code."""
    codes, firsts, counts = np.unique(program.codes, return_index=True, return_counts=True)
    size = (program.order + 1) ** (program.lead - 1) if program.is_piped else 1
    return np.column_stack([firsts, counts])[np.searchsorted(codes, np.arange(size), "right") - 1]


def _indices(programs: list[OwnProgram]) -> tuple[tuple[Ints, Ints, Ints], list[int]]:
    """The `firsts`, `ends` and `queues` of the programs end to end, and where each one's queues start."""
    ys = np.cumsum([0, *(len(own.positions) for own in programs)])
    xs = np.cumsum([0, *(len(own.codes) for own in programs)])
    firsts = np.concatenate([y + own.chain.firsts for y, own in zip(ys, programs, strict=False)])
    ends = np.concatenate([y + own.chain.ends for y, own in zip(ys, programs, strict=False)])
    queues = [_queues(own) + np.array([x, 0]) for x, own in zip(xs, programs, strict=False)]
    return (firsts, ends, np.concatenate(queues)), np.cumsum([0, *map(len, queues)]).tolist()


def _price_changes(model: Model, prices: Floats, cost: float) -> dict[str, Floats]:
    """A moderate rise in each price, given a period's `cost`."""
    capacity, setup, large_lots = np.zeros((3, *prices.shape))
    capacity[CAPACITY] = (cost + prices[CAPACITY]) / 4
    setup[SETUP] = large_lots[LARGE_LOTS] = cost / model.products / 2
    if not setups_matter(model):
        return {"capacity_price": capacity}
    if not carries_setup(model):
        return {"capacity_price": capacity, "large_lot_price": large_lots}
    # Keeping the set-up counts as a large lot twice over, which this takes back.
    return {"capacity_price": capacity, "large_lot_price": large_lots - 2 * setup, "setup_price": setup}


class PricedPolicies:
    """The policies that the parameters give. All are 0 at the bound's own prices, and 1 is a large change."""

    def __init__(self, model: Model) -> None:
        self.model, market, kind = model, market_of(model), kinds(model)
        effort = Effort(4, 200, CELLS / len(market.counts) / model.states, 1e-4)
        programs = [OwnProgram(model, n, effort, like) for n, like in market.programs.items()]
        cost = max(market.total([own.solve(market.prices).gain for own in programs], market.prices), 1e-9)
        self._to_go = np.concatenate([own.to_go for own in programs], axis=2)
        self._slopes = {}
        for name, change in _price_changes(model, market.prices, cost).items():
            for own in programs:
                own.solve_within(market.prices + change)
            self._slopes[name] = 2 * (np.concatenate([own.to_go for own in programs], axis=2) - self._to_go)
        self._work = np.concatenate([model.use[own.product] * own.levels[own.positions] for own in programs])
        self._time_price = (model.state_law @ market.prices[CAPACITY] + cost / 4) / model.mean_capacity

        self._indices, starts = _indices(programs)
        terms = self._terms = Terms(np.zeros((Terms.rows_through("run_ahead"), model.products)))
        for n, first in kind.items():
            place = list(market.programs).index(first)
            own = programs[place]
            terms.step[n], terms.low[n], terms.lead[n] = own.step, own.levels[0], own.lead * own.is_piped
            terms.radix[n], terms.first_queue[n] = own.order + 1, starts[place]
        self.names = [*self._slopes, "price_now", "safety", *["setup_charge"] * setups_matter(model)]
        self.names += ["carry_worth", "keep", "ahead"] * carries_setup(model)
        self.names += ["drain"] * any(own.lead < model.lead_time[own.product] for own in programs)

    def policy(self, parameters: Floats, given_up: Mask | None = None) -> RankingPolicy:
        """docs/baselines.md says what each parameter does. The products `given_up` are never set up."""
        model, chosen = self.model, dict(zip(self.names, parameters.tolist(), strict=True))
        given = defaultdict(float, chosen)
        price_now = given["price_now"] * self._time_price
        to_go = sum(
            (given[name] * slope for name, slope in self._slopes.items()),
            self._to_go + price_now * self._work,
        )
        to_go[:, 1:] += given["carry_worth"] * (to_go[:, 1:] - to_go[:, :1])

        terms, holding = Terms(self._terms.table.copy()), cost_unit(model)
        terms.low[:] += given["safety"] * model.levels.spread * (1 + setups_matter(model))
        terms.setup_charge[:] = model.setup_cost + price_now * model.setup_time
        terms.setup_charge[:] += given["setup_charge"] * holding * (model.setup_cost + model.setup_time > 0)
        terms.drain[:] = model.loses_sales * (model.long_run_mean + given["drain"] * model.scale / 2)
        terms.keep_bonus[:], terms.run_ahead[:] = (
            given["keep"] * holding,
            given["ahead"] * model.levels.lot / 4,
        )
        if given_up is not None:
            terms.setup_charge[given_up], terms.keep_bonus[given_up] = NEVER, -NEVER
            terms.setup_charge[sole_survivor(model, given_up)] = -np.ptp(to_go)
        return RankingPolicy(model, Values(to_go, *self._indices, terms.table), chosen)

    def rollers(self, points: Floats) -> Iterator[Roller]:
        return (self.policy(each).roll for each in points)


@lru_cache(maxsize=2)
def _policies(model: Model) -> PricedPolicies:
    return PricedPolicies(model)


def _fit(model: Model, seed: int) -> Fit:
    policies = _policies(model)
    point = Evolution(model, policies.rollers, len(policies.names), seed, WORK, NARROW).run(name="lookahead")
    given_up = best_to_give_up(model, lambda each: policies.policy(point, each).roll, seed)
    return {"given_up": given_up.astype(float), **dict(zip(policies.names, point[:, None], strict=True))}


def lookahead(instance: InstanceLike = DEFAULT_INSTANCE, *, seed: int = 0) -> RankingPolicy:
    """Look one period ahead on each product's priced values, and share the capacity by a knapsack.

    Args:
        instance: A name, a file or an `Instance`, of up to 2,000 products times demand states. Batches are
            refused.
        seed: Of the demand that it is fitted on.

    Returns:
        The policy. Its `parameters` are the fitted corrections to the bound's prices.
    """
    model = model_of(load_instance(instance))
    RankingPolicy.check("lookahead", model)
    if model.products * model.states > MAX_SIZE:
        raise TooLargeError(
            f"lookahead: {model.instance.name} has {model.products * model.states:,} products times "
            f"states, and the limit is {MAX_SIZE:,}; use `tuned`"
        )
    fit, policies = stored_fit(model, "lookahead", seed, lambda: _fit(model, seed)), _policies(model)
    point = np.concatenate([fit.get(name, np.zeros(1)) for name in policies.names])
    return policies.policy(point, fit["given_up"] > 0)
