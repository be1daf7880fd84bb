"""`forecast`: stock up to where a unit's cost meets its worth as stored capacity, and ration by cost."""

import numpy as np

from flexenv.planning.files.reading import History
from flexenv.planning.forecasting.forecaster import Forecaster
from flexenv.planning.forecasting.outlook import Outlook
from flexenv.planning.forecasting.timeline import Timeline
from flexenv.planning.rules import ladders
from flexenv.planning.rules.lookahead import Worth, slice_means, stored_capacity
from flexenv.planning.rules.lots import cycle_lengths, in_lots
from flexenv.planning.rules.plant import Plant, Stock
from flexenv.support.compiled import Floats


def _affordable(
    plant: Plant, levels: Floats, prices: Floats, position: Floats, worth: Worth, capacity: float
) -> Floats:
    """The levels at the highest price that fits the capacity and that later periods repay."""
    useful = np.minimum(position, levels[:, 1 - len(ladders.COVERS)])  # dead stock frees no capacity
    low, high = float(prices.min()), float(prices.max())
    best = position
    for _ in range(60):
        price = (low + high) / 2
        targets = ladders.levels_at(price, levels, prices)
        saving = np.interp(plant.capacity_use @ np.maximum(targets, useful), worth.totals, worth.savings)
        if price <= saving and plant.capacity_use @ (targets - position).clip(min=0) <= capacity:
            low, best = price, targets
        else:
            high = price
    return best


def production(plant: Plant, outlook: Outlook, stock: Stock, capacities: Floats) -> Floats:
    """This period's plan. `capacities` are those of the outlook's periods."""
    needed, position = ladders.needs(plant, outlook, stock), stock.position
    levels, prices = rungs = ladders.build(plant, outlook, stock, needed)
    for_units = capacities
    if plant.has_setups:
        cycles = cycle_lengths(plant, outlook.mean.mean(axis=0), float(capacities.mean()))
        for_units = capacities * max(1 - (plant.setup_time / cycles).sum() / max(capacities.mean(), 1e-9), 0)
    worth = stored_capacity(plant, outlook, rungs, for_units)
    first = slice_means(outlook.paths()[:, 0], 8)
    now = prices + ladders.leftover_costs(levels, prices, worth.prices, outlook.mean, first)
    if plant.lost.any():  # a unit that is sold stores no capacity, while one that clears a backlog does
        sold = (plant.holding - prices.T * plant.capacity_use).T / (plant.holding + plant.shortage)[:, None]
        saving = np.interp(plant.capacity_use @ position + capacities[0], worth.totals, worth.savings)
        now += plant.lost[:, None] * sold.clip(min=0) * np.minimum(saving, -prices[:, :1])
    now = np.maximum.accumulate(now, axis=1)
    if plant.has_setups:
        wanted = _affordable(plant, levels[0], now, np.zeros(len(position)), worth, np.inf)
        newsvendor = levels[0, :, ladders.NEWSVENDOR]
        plan = in_lots(plant, outlook, stock, capacities, needed, (np.minimum(newsvendor, wanted), wanted))
    else:
        plan = (_affordable(plant, levels[0], now, position, worth, capacities[0]) - position).clip(min=0)
    return plant.rounded(plan, float(capacities[0]), stock.setup)


class Forecast:
    def __init__(self, history: History, plant: Plant, timeline: Timeline) -> None:
        self._plant, self._forecaster = plant, Forecaster(history, timeline, plant.depth)
        self.update = self._forecaster.update

    def decide(self, number: int, stock: Stock, capacities: Floats) -> Floats:
        outlook = self._forecaster.outlook(number, len(capacities), self._plant.depth)
        return production(self._plant, outlook, stock, capacities)
