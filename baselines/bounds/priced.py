"""The priced (Lagrangian) bound, which holds for every plant.

The limits that tie the products together need only hold on average in each demand state, and each product
pays a price for its part. It then has a small program of its own. At any prices, the products' least costs
less the value of the resources are a lower bound. Cutting planes find the prices at which that is highest.
"""

from collections import Counter
from collections.abc import Iterable
from functools import lru_cache

import numpy as np

from flexenv.baselines.bounds.lattice import selling
from flexenv.baselines.bounds.own_program import Answer, Effort, OwnProgram, has_steady_demand
from flexenv.baselines.bounds.pooled import Bound
from flexenv.baselines.bounds.steady_orders import SteadyOrders
from flexenv.baselines.bounds.tariff import SETUP, carries_setup, resources
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats, thread_map
from flexenv.support.progress import progress

SEARCH = Effort(resolution=3, points=160, cells=3_000, tolerance=1e-4)


def kinds(model: Model) -> dict[int, int]:
    """For each product that sells, the first that equals it."""
    first: dict[str, int] = {}
    products = model.instance.products
    return {n: first.setdefault(products[n].model_dump_json(exclude={"name"}), n) for n in selling(model)}


class Market:
    """One program for each kind of product, and the search for prices [resource, demand state]."""

    def __init__(self, model: Model) -> None:
        self.model, self.counts = model, Counter(kinds(model).values())
        self.prices = np.zeros((resources(model), model.states))
        self.programs = {n: OwnProgram(model, n, SEARCH) for n in self.counts}
        self.steady = {
            n: SteadyOrders(model, n)
            for n, program in self.programs.items()
            if program.lead < model.lead_time[n] and has_steady_demand(model, n) and not carries_setup(model)
        }
        self._searched: list[OwnProgram | SteadyOrders] = [
            max(program, self.steady.get(n, program), key=lambda own: own.solve(self.prices).gain)
            for n, program in self.programs.items()
        ]
        self._cuts: list[tuple[int, float, Floats]] = []  # a kind's gain is at most a cost + usage @ prices

    def worth(self, prices: Floats) -> float:
        """Of the resources, in a period."""
        return float(prices.sum(axis=0) @ self.model.state_law)

    def total(self, gains: list[float], prices: Floats) -> float:
        return float(np.dot(list(self.counts.values()), gains)) - self.worth(prices)

    def _try(self, prices: Floats) -> float:
        answers: list[Answer] = thread_map(lambda program: program.solve(prices), self._searched)
        for kind, (gain, usage) in enumerate(answers):
            self._cuts.append((kind, gain - float((usage * prices).sum()), usage.ravel()))
        return self.total([answer.gain for answer in answers], prices)

    def _promising(self, radius: float, unit: float) -> tuple[Floats, float]:
        """The prices near the best so far at which the cuts allow the highest bound, and that bound."""
        from scipy import optimize, sparse

        own, costs, usages = map(np.array, zip(*self._cuts, strict=True))
        gains = sparse.coo_array((np.ones(len(own)), (np.arange(len(own)), own)))
        lowest = np.maximum(self.prices - radius, 0)
        if carries_setup(self.model):  # some product always has the set-up, so its price may be negative
            lowest[SETUP] = self.prices[SETUP] - radius
        limits = np.column_stack([lowest.ravel(), self.prices.ravel() + radius]) / unit
        found = optimize.linprog(  # type: ignore[call-overload]
            np.append(np.tile(self.model.state_law, len(self.prices)), -np.array(list(self.counts.values()))),
            sparse.hstack([sparse.coo_array(-usages), gains]),
            costs / unit,
            bounds=[*map(tuple, limits), *[(None, None)] * len(self.counts)],
        )
        if found.x is None or found.fun is None:  # any prices give a bound
            return self.prices, -np.inf
        return np.maximum(
            unit * found.x[: self.prices.size].reshape(self.prices.shape), lowest
        ), -unit * found.fun

    def search(self, rounds: int, tolerance: float) -> None:
        best = self._try(self.prices)
        unit = max(best, 1e-3 * self.model.holding @ self.model.scale)
        radius = unit / 4
        with progress("lower bound", unit="prices") as bar:
            for _ in range(rounds):
                prices, hope = self._promising(radius, unit)
                is_far = np.abs(prices - self.prices).max() > 0.99 * radius
                if hope - best <= tolerance * max(best, unit) * (0.1 if is_far else 1):
                    break
                gained = self._try(prices) - best
                radius *= 2 if is_far and gained > (hope - best) / 2 else 0.6 if gained < 0 else 1
                if gained > 0:
                    self.prices, best = prices, best + gained
                bar.update()


@lru_cache(maxsize=2)
def market_of(model: Model) -> Market:
    market = Market(model)
    market.search(60, min(2e-5 * model.states**2, 1e-3))
    return market


def own_costs(market: Market, prices: Floats, products: Iterable[int], *, tight: bool = False) -> Bound:
    """What these products' programs cost together, on larger lattices than the search's. Less the error."""
    model, kind = market.model, kinds(market.model)
    counts, share = Counter(kind[n] for n in products), 1 / len(market.counts) / model.states
    effort = (
        Effort(24, 1200, min(1e8 * share, 3e6), 1e-6)
        if tight
        else Effort(8, 400, min(5e6 * share, 5e5), 2e-5)
    )

    def least_cost(n: int) -> tuple[float, float]:
        program = OwnProgram(model, n, effort, market.programs[n])
        gain = program.solve(prices).gain
        error = program.lattice_error(prices, gain)
        steady = market.steady[n].solve(prices).gain if n in market.steady else -np.inf
        bar.update()
        return max((gain - error, error), (steady, 0.0))

    with progress("lower bound", len(counts), "products") as bar:
        cost, error = np.array(list(counts.values())) @ np.reshape(thread_map(least_cost, counts), (-1, 2))
    return Bound(float(cost), float(error), ())


@lru_cache(maxsize=8)
def priced_bound(model: Model, *, tight: bool = False) -> Bound:
    """The lattices' error has been taken off the cost. `tight` searches longer, with larger programs."""
    market = Market(model) if tight else market_of(model)
    if tight:
        market.search(300, 2e-6 * model.states)
    own = own_costs(market, market.prices, selling(model), tight=tight)
    return Bound(max(own.cost - market.worth(market.prices), 0.0), own.error, ())
