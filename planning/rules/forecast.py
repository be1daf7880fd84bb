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
    plant: Plant,
    levels: Floats,
    prices: Floats,
    position: Floats,
    useful: Floats,
    worth: Worth,
    capacity: float,
) -> Floats:
    """The levels at the highest price that fits the capacity and that later periods repay."""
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


def _todays_ladder(
    plant: Plant, outlook: Outlook, rungs: ladders.Ladders, worth: Worth, saving: float
) -> tuple[Floats, Floats]:
    """Levels and prices [product, rung], with what a unit costs or saves in later periods."""
    levels, prices = rungs.levels[0], rungs.prices
    if np.isnan(worth.prices).any():  # stock for closed periods stands where the rungs are far apart
        levels, prices = ladders.finer(levels), ladders.finer(prices)
    lefts = levels[:, :, None] - slice_means(outlook.paths()[:, 0], 8).T[:, None]
    floors = np.where(plant.lost, 0, -np.inf)
    later = ladders.leftover_costs(rungs, np.ascontiguousarray(lefts), floors, worth.prices, outlook.mean)
    # A unit that saves a sale stores no capacity, while one that clears a backlog does.
    sold = (plant.holding - prices.T * plant.capacity_use).T / (plant.holding + plant.shortage)[:, None]
    later += plant.lost[:, None] * sold.clip(min=0) * np.minimum(saving, -prices[:, :1])
    return levels, np.maximum.accumulate(prices + later, axis=1)


def production(plant: Plant, outlook: Outlook, stock: Stock, capacities: Floats) -> Floats:
    """This period's plan. `capacities` are those of the outlook's periods."""
    needed, position = ladders.needs(plant, outlook, stock), stock.position
    rungs, for_units = ladders.build(plant, outlook, stock, needed), capacities
    if plant.has_setups:
        cycles = cycle_lengths(plant, outlook.mean.mean(axis=0), float(capacities.mean()))
        for_units = capacities * max(1 - (plant.setup_time / cycles).sum() / capacities.mean(), 0.01)
    worth = stored_capacity(plant, outlook, rungs, for_units)
    saving = np.interp(plant.capacity_use @ position + capacities[0], worth.totals, worth.savings)
    levels, prices = _todays_ladder(plant, outlook, rungs, worth, float(saving))
    if plant.has_setups:
        nothing = np.zeros(len(position))
        wanted = _affordable(plant, levels, prices, nothing, nothing, worth, np.inf)
        newsvendor = np.minimum(ladders.levels_at(0.0, levels, prices), wanted)
        plan = in_lots(plant, outlook, stock, capacities, needed, (newsvendor, wanted))
    else:
        # Stock beyond two more periods' demand frees no capacity soon.
        useful = np.minimum(position, rungs.levels[0, :, 1 - len(ladders.COVERS)])
        plan = (_affordable(plant, levels, prices, position, useful, worth, capacities[0]) - position).clip(
            min=0
        )
    return plant.rounded(plan, float(capacities[0]), stock.setup)


class Forecast:
    def __init__(self, history: History, plant: Plant, timeline: Timeline) -> None:
        self._plant, self._forecaster = plant, Forecaster(history, timeline, plant.depth)
        self.update = self._forecaster.update

    def decide(self, number: int, stock: Stock, capacities: Floats) -> Floats:
        outlook = self._forecaster.outlook(number, len(capacities), self._plant.depth)
        return production(self._plant, outlook, stock, capacities)
