"""What one more unit of each product costs, at each level of its stock and in each coming period."""

from typing import NamedTuple

import numpy as np
from scipy import special

from flexenv.baselines.policies.outlook.base import over_lead_time
from flexenv.demand.forecast_errors import quantiles
from flexenv.demand.outlook import Outlook
from flexenv.plant.plant import Plant
from flexenv.plant.stock import Stock
from flexenv.support.compiled import Floats, inline_kernel, kernel

# A curve's breakpoints are a deep backlog, quantiles of demand round the newsvendor's, and periods of cover.
QUANTILES_BELOW, QUANTILES_ABOVE = 14, 8
NEWSVENDOR = QUANTILES_BELOW  # its breakpoint
COVERS = np.array([1, 2, 3, 5, 8, 13, 21, 34, 55, 89])
USEFUL_COVER = 8.0  # stock frees capacity only as fast as it sells, so this many periods' worth costs double
_DEEP = 1e3  # periods of demand


class Curves(NamedTuple):
    """`prices` are marginal costs for a unit of capacity, linear between breakpoints. Both arrays rise."""

    levels: Floats  # [period, product, breakpoint]: inventory plus pipeline
    prices: Floats  # [product, breakpoint]


def needs(plant: Plant, paths: Floats, stock: Stock) -> Floats:
    """The position that just meets demand when today's production arrives: [case, sample, product].

    `paths` are samples of demand, [sample, period, product].
    """
    on_hand = stock.inventory.T[:, None]
    needed = np.zeros((len(on_hand), len(paths), plant.products))
    for period in range(plant.depth):  # what is lost before then needs no stock
        on_hand = on_hand + stock.pipeline[:, period].T[:, None]
        may_lose = plant.loses_sales & (period < plant.lead_time)
        sold = np.where(may_lose, np.minimum(paths[:, period], on_hand), paths[:, period])
        on_hand = on_hand - sold
        needed += sold * (period < plant.lead_time)
    return np.asarray(needed + paths[:, plant.lead_time, np.arange(plant.products)])


def build_curves(plant: Plant, outlook: Outlook, position: Floats, needed: Floats) -> Curves:
    """For one system, with its `position` [product] and its `needs` [sample, product]."""
    critical = special.ndtri(plant.critical_ratio)
    below = np.linspace(np.minimum(critical - 1, -2.5), critical, QUANTILES_BELOW)
    above = critical + np.linspace(0, 2, QUANTILES_ABOVE + 1)[1:, None]
    chances = special.ndtr(np.vstack([below, above])).clip(1e-12, 1 - 1e-12)
    mean = over_lead_time(plant, outlook.mean)
    scale = np.sqrt(over_lead_time(plant, outlook.scale**2).clip(min=0))
    errors = outlook.errors.samples * outlook.scale[: plant.depth + 1]
    errors = np.cumsum(errors, axis=1)[:, plant.lead_time, np.arange(plant.products)]
    spread = quantiles(errors / np.maximum(scale[0], 1e-300), chances)
    levels = mean[:, None] + scale[:, None] * spread
    levels[0] = quantiles(needed, chances)
    levels = np.maximum.accumulate(levels.clip(min=0), axis=1)

    # Beyond the horizon, demand is taken to go on at its mean.
    later = np.vstack([mean, np.tile(mean.mean(axis=0), (COVERS[-1], 1))]) / (plant.lead_time + 1)
    running, periods = np.cumsum(later, axis=0), np.arange(len(mean))[:, None]
    stored = levels[:, -1:] + running[periods + COVERS] - running[periods]
    deepest = np.where(plant.loses_sales, 0, -_DEEP * (mean + scale).max(axis=0) - np.abs(position))
    levels = np.concatenate([np.broadcast_to(deepest, levels[:, :1].shape), levels, stored], axis=1)
    prices = np.vstack(
        [
            -plant.shortage,
            chances * (plant.holding + plant.shortage) - plant.shortage,
            plant.holding * (1 + (COVERS[:, None] / USEFUL_COVER) ** 2),
        ]
    )
    prices[0] = np.where(plant.loses_sales, prices[0], prices[1] - 1e-6 * plant.shortage)
    return Curves(levels.transpose(0, 2, 1).copy(), (prices / plant.use).T.copy())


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
    """[case, product]: where one more unit costs `price`, for `prices` [case, product, breakpoint]."""
    found = np.empty(prices.shape[:2])
    for case in range(len(prices)):
        for n in range(len(levels)):
            found[case, n] = along(price, prices[case, n], levels[n])
    return found


def finer(points: Floats) -> Floats:
    """With three more breakpoints between each two, along the last axis."""
    steps = np.diff(points)[..., None] * np.arange(4) / 4
    return np.column_stack([(points[..., :-1, None] + steps).reshape(len(points), -1), points[:, -1]])


@kernel
def leftover_costs(curves: Curves, lefts: Floats, floors: Floats, worth: Floats, mean: Floats) -> Floats:
    """What one more unit costs later, while it is left over beyond what is wanted: [product, breakpoint].

    `lefts` [product, breakpoint, sample] is the position after today's demand; below `floors` [product] the
    unit is gone. `worth` [period] is the price that each period stocks up to, or NaN if it can make nothing.
    """
    levels, prices = curves
    costs = np.zeros(lefts.shape[:2])
    for n in range(len(lefts)):
        for point in range(lefts.shape[1]):
            for left in lefts[n, point]:
                for period in range(1, len(levels)):
                    price = along(left, levels[period, n], prices[n])
                    if price <= worth[period] or max(left, levels[period, n, -1]) <= 0:  # or nothing sells
                        break
                    if left >= floors[n]:
                        costs[n, point] += price - (0.0 if np.isnan(worth[period]) else worth[period])
                    left -= mean[period, n]
            costs[n, point] /= lefts.shape[2]
    return costs
