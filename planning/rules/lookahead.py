"""What stock is worth as stored capacity: a dynamic program on the total of all products.

The total is taken to be shared out at the least cost in every period, as in the pooled lower bound. With J
its cost from a period on, G that period's cost alone and D its demand,

    J'(total) = G'(total) + E min(J'_next(total - D + next capacity), 0).
"""

from typing import NamedTuple

import numpy as np

from flexenv.planning.forecasting.outlook import Outlook
from flexenv.planning.rules.ladders import NEWSVENDOR, Ladders, along
from flexenv.planning.rules.plant import Plant
from flexenv.support.compiled import Floats, kernel

POINTS = 96
PRICES = 48
SAMPLES = 24


class Worth(NamedTuple):
    """Totals are in units of capacity."""

    totals: Floats  # [point], after this period's production
    savings: Floats  # [point]: what one more unit saves in later periods
    prices: Floats  # [period]: the marginal cost up to which each period builds stock; NaN if it is closed


def slice_means(samples: Floats, count: int) -> Floats:
    """A few samples that stand for many: the means of equal slices of each sorted column."""
    ordered = np.repeat(np.sort(samples, axis=0), 1 if len(samples) > 10 * count else count, axis=0)
    edges = np.arange(count + 1) * len(ordered) // count
    return np.asarray(np.add.reduceat(ordered, edges[:-1]) / np.diff(edges)[:, None])


@kernel
def _solve(
    ladders: Ladders,
    use: Floats,
    grid: Floats,
    excess: Floats,
    moves: Floats,
    floors: Floats,
    cap: float,
    closed: int,
) -> tuple[Floats, Floats]:
    """`excess` [point] is the total above the newsvendors', and `moves` [period, sample] its changes at full
    production. Below `floors` [period] demand is lost, and no unit is worth more than `cap`. The next
    `closed` periods have no capacity."""
    levels, prices = ladders
    slopes, savings, targets = np.zeros(len(excess)), np.zeros(len(excess)), np.zeros(len(levels))
    totals = np.empty(len(grid))
    for period in range(len(levels) - 1, -1, -1):
        for point in range(len(excess)):
            saving = 0.0
            for sample in range(moves.shape[1] if period < len(levels) - 1 else 0):
                reached = excess[point] + moves[period, sample]
                if reached > floors[period]:
                    saving -= along(reached, excess, slopes)
            savings[point] = min(saving / moves.shape[1], cap)
        if 0 < period <= closed:  # nothing can be shared out anew, so each product counts its own cost
            slopes[:], targets[period] = -savings, np.nan
            continue
        for step in range(len(grid)):
            totals[step] = 0.0
            for n in range(len(use)):
                level = along(grid[step], prices[n], levels[period, n])
                totals[step] += use[n] * (level - levels[period, n, NEWSVENDOR])
        for point in range(len(excess)):
            slopes[point] = along(excess[point], totals, grid) - savings[point]
        targets[period] = along(0.0, slopes, savings)
        for point in range(len(excess)):
            slopes[point] = min(slopes[point], 0.0)
    return savings, targets


def _most_worth(plant: Plant, rates: Floats, capacity: float) -> float:
    """Capacity can always be had by giving up the cheapest sales that may be lost."""
    if not plant.lost.any():
        return np.inf
    prices = (plant.shortage / plant.capacity_use)[plant.lost]
    order = np.argsort(prices)
    freed = np.cumsum((plant.capacity_use * rates)[plant.lost][order])
    overload = plant.capacity_use @ rates - capacity
    return float(prices[order][min(int(np.searchsorted(freed, overload + 0.1 * capacity)), len(order) - 1)])


def stored_capacity(plant: Plant, outlook: Outlook, ladders: Ladders, capacities: Floats) -> Worth:
    periods, use = len(ladders.levels), plant.capacity_use
    wanted, demand = ladders.levels[:, :, NEWSVENDOR] @ use, outlook.mean[:periods] @ use
    noise = slice_means(outlook.errors[:, 0] @ (outlook.scale[:periods] * use).T, SAMPLES).T
    noise = noise - noise.mean(axis=1, keepdims=True)
    drift = capacities[1:periods] - demand[:-1] - np.diff(wanted)
    unit = max(float(noise.std()), 0.01 * float(demand.mean()), 1e-9)
    reach = np.arcsinh(30 - drift.clip(max=0).sum() / unit)
    excess = unit * np.sinh(np.linspace(-4, reach, POINTS))
    grid = np.unique(np.append(np.quantile(ladders.prices, np.linspace(0, 1, PRICES)), 0))
    floors = capacities[1:periods] - wanted[1:] if plant.lost.all() else np.full(periods, -np.inf)
    cap = _most_worth(plant, outlook.mean.mean(axis=0), float(capacities.mean()))
    closed = int(np.argmax(capacities[1:] > 0))
    savings, prices = _solve(ladders, use, grid, excess, drift[:, None] - noise[:-1], floors, cap, closed)
    return Worth(wanted[0] + excess, savings, prices)
