"""One pass of a policy through observed demand, by the project's one transition."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flexenv.problem.dynamics import advance, period_cost
from flexenv.problem.model import Model
from flexenv.problem.plans import new_setups
from flexenv.scoring.score import Estimate, estimate
from flexenv.support.compiled import Floats

BATCHES = 10


def batch_means(costs: Floats, cycle: int) -> Estimate:
    """The mean, with an interval from batches of whole cycles, as costs run in streaks."""
    cycles = len(costs) // cycle
    if cycles < 2:
        return Estimate(float(costs.mean()), math.nan)
    batches = np.array_split(costs[: cycles * cycle].reshape(cycles, cycle), min(BATCHES, cycles))
    return Estimate(float(costs.mean()), estimate([batch.mean() for batch in batches]).half_width)


@dataclass(frozen=True, eq=False)
class Replay:
    """Arrays are indexed [period, product]. `inventory` is net stock at each period's end."""

    demand: Floats
    production: Floats
    inventory: Floats
    costs: Floats
    lost: Floats  # sales
    setup_costs: Floats  # a part of `costs`
    capacity_used: Floats  # [period]

    @property
    def cost(self) -> float:
        """The mean over the periods."""
        return float(self.costs.sum(axis=1).mean())

    @property
    def unmet(self) -> Floats:
        """Demand that was not met from stock at once."""
        return np.clip(-self.inventory, 0, self.demand) + self.lost

    @property
    def fill_rate(self) -> float:
        return float(1 - self.unmet.sum() / (self.demand.sum() or 1))


def replay(decide: Callable[[int, Floats], Floats], model: Model, demand: Floats, start: Floats) -> Replay:
    """`decide` maps a period and the stock [row, 1] to production. `start` is the first stock."""
    production, left, setups = np.empty((3, *demand.shape))
    stock, levels = start.copy(), np.empty((model.level_rows, 1))
    for period, sold in enumerate(demand):
        production[period] = decide(period, stock.copy())
        setups[period] = new_setups(model, production[period, None], stock)[0]
        advance(model.plant.table, stock, production[period, :, None].copy(), sold[:, None].copy(), levels)
        left[period] = levels[: model.products, 0] - sold
    lost, paid = (-left).clip(min=0) * model.loses_sales, setups * model.setup_cost
    costs = np.vectorize(period_cost, [float])(left, model.holding, model.shortage) + paid
    used = production @ model.use + setups @ model.setup_time
    return Replay(demand, production, left + lost, costs, lost, paid, used)
