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
from flexenv.baselines.bounds.own_program import Effort, OwnProgram, has_steady_demand
from flexenv.baselines.bounds.pooled import Bound
from flexenv.baselines.bounds.price_search import PriceSearch
from flexenv.baselines.bounds.resources import carries_setup, resources
from flexenv.baselines.bounds.steady_orders import SteadyOrders
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats, thread_map
from flexenv.support.progress import progress

HANDLED = (
    "lead_time",
    "lost_sale_cost",
    "setup_cost",
    "setup_time",
    "capacity_use",
    "min_batch",
    "batch_multiple",
    "setup_carryover",
    "capacity",
)
SEARCH = Effort(resolution=3, points=160, cells=3_000, tolerance=1e-4)


def kinds(model: Model) -> dict[int, int]:
    """For each product that sells, the first that equals it."""
    first: dict[str, int] = {}
    products = model.instance.products
    return {n: first.setdefault(products[n].model_dump_json(exclude={"name"}), n) for n in selling(model)}


class Market(PriceSearch):
    """One program for each kind of product, and the search for their prices."""

    def __init__(self, model: Model) -> None:
        model.require("the priced bound", *HANDLED)
        self.counts, free = Counter(kinds(model).values()), np.zeros((resources(model), model.states))
        self.programs = {n: OwnProgram(model, n, SEARCH) for n in self.counts}
        self.steady = {
            n: SteadyOrders(model, n)
            for n, program in self.programs.items()
            if program.lead < model.lead_time[n] and has_steady_demand(model, n) and not carries_setup(model)
        }
        self.searched: dict[int, OwnProgram | SteadyOrders] = {
            n: max(program, self.steady.get(n, program), key=lambda own: own.solve(free).gain)
            for n, program in self.programs.items()
        }
        super().__init__(model, list(self.searched.values()), list(self.counts.values()), free)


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
        gain, _, span = program.solve(prices)
        error = program.lattice_error(prices, gain)
        steady = market.steady[n].solve(prices).gain if n in market.steady else -np.inf
        bar.update()
        return max((gain - error, error + span), (steady, 0.0))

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
