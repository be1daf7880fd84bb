"""What one more unit of each product costs, at each level of its stock and in each coming period."""

from typing import NamedTuple

import numpy as np
from scipy import special

from flexenv.planning.forecasting.outlook import Outlook, quantiles
from flexenv.planning.rules.plant import Plant, Stock
from flexenv.support.compiled import Floats, inline_kernel, kernel

RUNGS_BELOW, RUNGS_ABOVE = 14, 8  # quantiles of demand, round the newsvendor's
NEWSVENDOR = RUNGS_BELOW  # its rung; rung 0 is deep backlog
COVERS = np.array([1, 2, 3, 5, 8, 13, 21, 34, 55, 89])  # rungs of stock for this many later periods
USEFUL_COVER = 8.0  # stock frees capacity only as fast as it sells, so this many periods' worth costs double
_DEEP = 1e3  # periods of demand


class Ladders(NamedTuple):
    """`prices` are marginal costs for a unit of capacity, linear between the rungs. Both arrays rise."""

    levels: Floats  # [period, product, rung]: inventory plus pipeline
    prices: Floats  # [product, rung]


def needs(plant: Plant, outlook: Outlook, stock: Stock) -> Floats:
    """Samples [sample, product] of the position that just meets demand when today's production arrives."""
    sold = outlook.paths()
    on_hand = np.tile(stock.inventory, (len(sold), 1))
    for period in range(plant.depth - 1):  # what is lost before then needs no stock
        on_hand += stock.pipeline[:, period]
        waiting = plant.lost & (period < plant.lead_time)
        sold[:, period] = np.where(waiting, np.minimum(sold[:, period], on_hand), sold[:, period])
        on_hand -= sold[:, period]
    return np.asarray(np.cumsum(sold, axis=1)[:, plant.lead_time, np.arange(sold.shape[2])])


def build(plant: Plant, outlook: Outlook, stock: Stock, needed: Floats) -> Ladders:
    critical = special.ndtri(plant.critical_ratio)
    below = np.linspace(np.minimum(critical - 1, -2.5), critical, RUNGS_BELOW)
    chances = special.ndtr(np.vstack([below, critical + np.linspace(0, 2, RUNGS_ABOVE + 1)[1:, None]]))
    chances = chances.clip(1e-12, 1 - 1e-12)
    mean, scale = (
        plant.over_lead_time(outlook.mean),
        np.sqrt(plant.over_lead_time(outlook.scale**2).clip(min=0)),
    )
    depth, products = outlook.errors.shape[1], np.arange(mean.shape[1])
    errors = np.cumsum(outlook.errors * outlook.scale[:depth], axis=1)[:, plant.lead_time, products]
    spread = quantiles(errors / np.maximum(scale[0], 1e-300), chances)
    levels = mean[:, None] + scale[:, None] * spread
    levels[0] = quantiles(needed, chances)
    levels = np.maximum.accumulate(levels.clip(min=0), axis=1)

    # Beyond the horizon, demand is taken to go on at its mean.
    later = np.vstack([mean, np.tile(mean.mean(axis=0), (COVERS[-1], 1))]) / (plant.lead_time + 1)
    running, periods = np.cumsum(later, axis=0), np.arange(len(mean))[:, None]
    stored = levels[:, -1:] + running[periods + COVERS] - running[periods]
    deepest = np.where(plant.lost, 0, -_DEEP * (mean + scale).max(axis=0) - np.abs(stock.position))
    levels = np.concatenate([np.broadcast_to(deepest, levels[:, :1].shape), levels, stored], axis=1)
    prices = np.vstack(
        [
            -plant.shortage,
            chances * (plant.holding + plant.shortage) - plant.shortage,
            plant.holding * (1 + (COVERS[:, None] / USEFUL_COVER) ** 2),
        ]
    )
    prices[0] = np.where(plant.lost, prices[0], prices[1] - 1e-6 * plant.shortage)
    return Ladders(levels.transpose(0, 2, 1).copy(), (prices / plant.capacity_use).T.copy())


@inline_kernel
def along(point: float, points: Floats, values: Floats) -> float:
    """Linear interpolation, flat beyond the ends. `points` may repeat."""
    low, high = 0, len(points) - 1
    if point <= points[low] or point >= points[high]:
        return float(values[low] if point <= points[low] else values[high])
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if points[middle] < point else (low, middle)
    return float(
        values[low] + (values[high] - values[low]) * (point - points[low]) / (points[high] - points[low])
    )


@kernel
def levels_at(price: float, levels: Floats, prices: Floats) -> Floats:
    """Each product's level at which one more unit costs `price`. Both arrays are [product, rung]."""
    found = np.empty(len(levels))
    for n in range(len(levels)):
        found[n] = along(price, prices[n], levels[n])
    return found


def finer(rungs: Floats) -> Floats:
    """With three more rungs between each two, along the last axis."""
    steps = np.diff(rungs)[..., None] * np.arange(4) / 4
    return np.column_stack([(rungs[..., :-1, None] + steps).reshape(len(rungs), -1), rungs[:, -1]])


@kernel
def leftover_costs(ladders: Ladders, lefts: Floats, floors: Floats, worth: Floats, mean: Floats) -> Floats:
    """What one more unit costs later, while it is left over beyond what is wanted: [product, rung].

    `lefts` [product, rung, sample] is the position after today's demand; below `floors` [product] the unit
    is gone. `worth` [period] is the price that each period stocks up to, or NaN if it can make nothing.
    """
    levels, prices = ladders
    costs = np.zeros(lefts.shape[:2])
    for n in range(len(lefts)):
        for rung in range(lefts.shape[1]):
            for left in lefts[n, rung]:
                for period in range(1, len(levels)):
                    price = along(left, levels[period, n], prices[n])
                    if price <= worth[period]:
                        break
                    if left >= floors[n]:
                        costs[n, rung] += price - (0.0 if np.isnan(worth[period]) else worth[period])
                    left -= mean[period, n]
    costs /= lefts.shape[2]
    return costs
