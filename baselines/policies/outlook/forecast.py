"""`forecast`: stock up to where a unit's cost meets its worth as stored capacity, and ration by cost."""

from typing import NamedTuple

import numpy as np

from flexenv.baselines.policies.outlook.base import OutlookRule, as_problem, least_batches
from flexenv.baselines.policies.outlook.lots import LotRule, cycle_lengths
from flexenv.baselines.policies.outlook.marginal_costs import (
    COVERS,
    along,
    build_curves,
    finer,
    leftover_costs,
    levels_at,
    needs,
)
from flexenv.baselines.policies.outlook.stored_capacity import Worth, slice_means, stored_capacity
from flexenv.demand.outlook import Outlook
from flexenv.plant.plant import Plant
from flexenv.plant.stock import Stock
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike
from flexenv.problem.problem import Problem
from flexenv.problem.replay import Replay
from flexenv.support.compiled import Floats, kernel

LOSS_SAMPLES = 64  # paths, for the sales that are lost during the lead time


class _Cases(NamedTuple):
    prices: Floats  # [case, product, breakpoint]
    position: Floats  # [case, product]
    useful: Floats  # [case, product]: the part of the position that frees capacity soon


@kernel
def _affordable(use: Floats, levels: Floats, cases: _Cases, worth: Worth, capacity: float) -> Floats:
    """[case, product]: the levels at the highest price that fits the capacity and is repaid later."""
    best, targets, levels = cases.position.copy(), np.empty(len(use)), levels.copy()
    for case in range(len(best)):
        prices, position, low, high = cases.prices[case], cases.position[case], np.inf, -np.inf
        for n in range(len(use)):
            low, high = min(low, prices[n, 0]), max(high, prices[n, -1])
            levels[n, 0] = min(levels[n, 0], position[n])
        for _ in range(60):
            price, total, work = (low + high) / 2, 0.0, 0.0
            for n in range(len(use)):
                targets[n] = along(price, prices[n], levels[n])
                total += use[n] * max(targets[n], cases.useful[case, n])
                work += use[n] * max(targets[n] - position[n], 0.0)
            if work <= capacity and price <= along(total, worth.totals, worth.savings):
                low = price
                for n in range(len(use)):
                    best[case, n] = targets[n]
            else:
                high = price
    return best


class _Period:
    """The rule for one outlook. Its curves are made for one `usual` stock, and serve others too."""

    def __init__(self, plant: Plant, outlook: Outlook, usual: Stock) -> None:
        outlook = outlook.with_errors(plant.depth + 1)
        self.plant, self.usual, self.paths = plant, usual, outlook.paths()
        self.capacity, for_units = float(outlook.capacity[0]), outlook.capacity
        needed = needs(plant, self.paths, usual)[0]
        curves = build_curves(plant, outlook, usual.position[:, 0], needed)
        self.lots = None
        # A batch within a period's noise is a matter of rounding.
        if (plant.setup_cost + plant.setup_time).any() or (
            least_batches(plant) > outlook.std.mean(axis=0)
        ).any():
            self.lots, capacity = LotRule(plant, outlook, needed), float(outlook.capacity.mean())
            cycles = cycle_lengths(plant, outlook.mean.mean(axis=0), capacity)
            for_units = for_units * max(1 - (plant.setup_time / cycles).sum() / capacity, 0.01)
        self.worth = stored_capacity(plant, outlook, curves, for_units)
        self.most_useful = curves.levels[0, :, 1 - len(COVERS)]  # two more periods' demand

        levels, prices = curves.levels[0], curves.prices
        if np.isnan(self.worth.prices).any():  # stock for closed periods lies where breakpoints are far apart
            levels, prices = finer(levels), finer(prices)
        lefts = np.ascontiguousarray(levels[:, :, None] - slice_means(self.paths[:, 0], 8).T[:, None])
        floors, mean = np.where(plant.loses_sales, 0, -np.inf), np.ascontiguousarray(outlook.mean)
        self.levels, self.prices = (
            levels,
            prices + leftover_costs(curves, lefts, floors, self.worth.prices, mean),
        )
        sells = (plant.holding - prices.T * plant.use) / (plant.holding + plant.shortage)
        self.saves_sale, self.sale_price = (sells.clip(min=0) * plant.loses_sales).T, -prices[:, :1]

    def _position(self, stock: Stock) -> Floats:
        """[case, product], raised by the sales that it loses before today's lot arrives, beyond the usual."""
        if stock is self.usual or not self.plant.lead_time[self.plant.loses_sales].any():
            return stock.position.T.copy()
        usual, own = (needs(self.plant, self.paths[:LOSS_SAMPLES], each) for each in (self.usual, stock))
        return np.ascontiguousarray(stock.position.T + (usual - own).mean(axis=1))

    def _prices(self, position: Floats) -> Floats:
        """[case, product, breakpoint]. A unit that saves a sale stores no capacity, unlike the others."""
        saving = np.interp(position @ self.plant.use + self.capacity, self.worth.totals, self.worth.savings)
        prices = self.prices + self.saves_sale * np.minimum(saving[:, None, None], self.sale_price)
        return np.ascontiguousarray(np.maximum.accumulate(prices, axis=2))

    def quantities(self, stock: Stock) -> Floats:
        plant, position = self.plant, self._position(stock)
        if self.lots is None:
            cases = _Cases(self._prices(position), position, np.minimum(position, self.most_useful))
            return (_affordable(plant.use, self.levels, cases, self.worth, self.capacity) - position).clip(
                min=0
            )
        prices = self._prices(position if plant.loses_sales.any() else position[:1])
        nothing = np.zeros(prices.shape[:2])
        wanted = _affordable(plant.use, self.levels, _Cases(prices, nothing, nothing), self.worth, np.inf)
        newsvendor = np.minimum(levels_at(0.0, self.levels, prices), wanted)
        return self.lots.quantities(position, stock.setup, newsvendor, wanted)


class ForecastRule(OutlookRule):
    """On a replay each period is worked out for the stock at hand. An instance's states recur, so each is
    worked out once."""

    def __init__(self, problem: Problem) -> None:
        super().__init__("forecast", problem)
        self._periods: dict[int, _Period] = {}

    def quantities(self, state: int, stock: Stock) -> Floats:
        plant = self.problem.plant
        if isinstance(self.problem, Replay):
            cases = [
                Stock(*(part[..., i : i + 1] for part in stock)) for i in range(stock.inventory.shape[1])
            ]
            return np.vstack([_Period(plant, self.outlooks[state], case).quantities(case) for case in cases])
        if state not in self._periods:
            usual = Stock.of(plant, self.problem.initial[:, None].copy())
            self._periods[state] = _Period(plant, self.outlooks[state], usual)
        return self._periods[state].quantities(stock)


def forecast(instance: Problem | InstanceLike = DEFAULT_INSTANCE, *, seed: int = 0) -> ForecastRule:
    """Newsvendor levels from the outlook, stock built ahead of tight periods, and Silver-Meal lots.

    Args:
        instance: An instance, its name or file, or a replay.
        seed: Unused, since nothing is fitted.
    """
    return ForecastRule(as_problem(instance))
