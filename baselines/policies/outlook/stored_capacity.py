"""What stock is worth as stored capacity: a dynamic program on the total of all products.

The total is taken to be shared out at the least cost in every period, as in the pooled lower bound. With J
its cost from a period on, G that period's cost alone and D its demand,

    J'(total) = G'(total) + E min(J'_next(total - D + next capacity), 0).
"""

from typing import NamedTuple

import numpy as np

from flexenv.baselines.policies.outlook.marginal_costs import NEWSVENDOR, Curves, along
from flexenv.demand.outlook import Outlook
from flexenv.plant.plant import Plant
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


class _Program(NamedTuple):
    excess: Floats  # [point]: the total above the newsvendors'
    prices: Floats  # at which the total is shared out
    moves: Floats  # [period, sample]: the excess's changes at full production
    floors: Floats  # [period]: below these, demand is lost
    most_worth: float  # of a unit
    closed: int  # the next periods, which have no capacity


@kernel
def _solve(curves: Curves, use: Floats, program: _Program) -> tuple[Floats, Floats]:
    excess, grid, moves, floors, cap, closed = program
    levels, prices = curves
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
            for point in range(len(excess)):
                slopes[point] = -savings[point]
            targets[period] = np.nan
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
    if not plant.loses_sales.any():
        return np.inf
    prices = (plant.shortage / plant.use)[plant.loses_sales]
    order = np.argsort(prices)
    freed = np.cumsum((plant.use * rates)[plant.loses_sales][order])
    overload = plant.use @ rates - capacity
    return float(prices[order][min(int(np.searchsorted(freed, overload + 0.1 * capacity)), len(order) - 1)])


def stored_capacity(plant: Plant, outlook: Outlook, curves: Curves, capacities: Floats) -> Worth:
    periods, use = len(curves.levels), plant.use
    wanted, demand = curves.levels[:, :, NEWSVENDOR] @ use, outlook.mean[:periods] @ use
    noise = slice_means(outlook.errors.samples[:, 0] @ (outlook.scale[:periods] * use).T, SAMPLES).T
    noise = noise - noise.mean(axis=1, keepdims=True)
    drift = capacities[1:periods] - demand[:-1] - np.diff(wanted)
    unit = max(float(noise.std()), 0.01 * float(demand.mean()), 1e-9)
    reach = np.arcsinh(30 - drift.clip(max=0).sum() / unit)
    excess = unit * np.sinh(np.linspace(-4, reach, POINTS))
    grid = np.unique(np.append(np.quantile(curves.prices, np.linspace(0, 1, PRICES)), 0))
    floors = capacities[1:periods] - wanted[1:] if plant.loses_sales.all() else np.full(periods, -np.inf)
    cap = _most_worth(plant, outlook.mean.mean(axis=0), float(capacities.mean()))
    moves = np.ascontiguousarray(drift[:, None] - noise[:-1])
    closed = int(np.argmax(capacities[1:] > 0))
    savings, prices = _solve(curves, use, _Program(excess, grid, moves, floors, cap, closed))
    return Worth(wanted[0] + excess, savings, prices)
