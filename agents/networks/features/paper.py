"""What a network sees of each product. No feature has a unit, and none grows with the number of products."""

import math
from typing import NamedTuple

import numpy as np

from flexenv.agents.networks.bridge import Array, PullBack
from flexenv.demand import markov
from flexenv.problem.model import Model
from flexenv.support.compiled import Float32s, Floats, Ints, inline_kernel, kernel

FEATURES = 20
TOTALS = 4
WHOLE_SYSTEM = [1, 2, 16, 17]  # the features that depend only on total stock and the demand state
REACH = 4.0  # features of stock level off towards this, so that an unseen depth of backlog is no surprise


class _Tables(NamedTuple):
    capacity: float
    newsvendor: Floats
    mean: Floats
    scale: Floats
    spreads: Floats
    fixed: Float32s


def _total_scale(model: Model) -> float:
    """The spread of one period's total demand, were the products independent."""
    return math.hypot(*model.scale)


def _cost_features(costs: Floats) -> list[Floats]:
    # Spare stock and backlog gather in the very cheapest products, so these must stand out.
    cheaper = np.searchsorted(np.sort(costs), costs)
    return [np.log(costs / costs.min()), 2 / (1 + cheaper) - 1]


def _fixed_features(model: Model) -> Floats:
    """Indexed [feature, product, state]."""
    spread, scale = _total_scale(model), model.scale
    surplus = np.column_stack([markov.expected_surplus(model.transitions, mean) for mean in model.mean.T])
    columns = [
        *_cost_features(model.holding),
        *_cost_features(model.backorder),
        np.log(model.backorder / model.holding) - 2,
        np.log(scale / scale.mean()),
        np.log1p(model.long_run_mean / scale) - 1,
        (model.newsvendor - model.mean) / scale - 1,
        (model.mean - model.long_run_mean) / scale,
        (model.transitions @ model.newsvendor - model.newsvendor) / scale,
        np.arcsinh(model.transitions @ surplus / scale),
        np.arcsinh(model.transitions @ model.surplus / spread)[:, None],
        np.arcsinh((model.mean.sum(axis=1) - model.long_run_mean.sum()) / spread)[:, None],
        np.arcsinh(model.slack / spread) - 0.5,
        np.arcsinh(model.shortfall_scale / spread) - 0.5,
    ]
    return np.stack([np.broadcast_to(column, model.mean.shape).T for column in columns]).clip(-8, 8)


@inline_kernel
def _soften(value: float) -> float:
    return REACH * value / (REACH + abs(value))


@inline_kernel
def _slope(softened: float) -> float:
    return (1 - abs(softened) / REACH) ** 2


@kernel
def _features(tables: _Tables, states: Ints, inventory: Float32s) -> Float32s:
    products, cases = inventory.shape
    features = np.empty((FEATURES, products, cases), np.float32)
    spare, above = np.full(cases, tables.capacity), np.zeros(cases)
    for n in range(products):
        for i in range(cases):
            excess = inventory[n, i] - tables.newsvendor[states[i], n]
            features[0, n, i] = _soften((excess + tables.mean[states[i], n]) / tables.scale[n])
            spare[i] += excess
            above[i] += max(excess, 0.0)
    # The capacity to spare after filling every newsvendor level, at a fine and a coarse scale; the same
    # if stock above those levels cannot help; and that stock.
    for k, total in enumerate((spare, spare, spare - above, above)):
        for i in range(cases):
            features[1 + k, 0, i] = _soften(total[i] / tables.spreads[k])
        for n in range(1, products):
            for i in range(cases):
                features[1 + k, n, i] = features[1 + k, 0, i]
    for k in range(len(tables.fixed)):
        for n in range(products):
            row, column = features[1 + TOTALS + k, n], tables.fixed[k, n]
            for i in range(cases):
                row[i] = column[np.uint64(states[i]) if len(column) > 1 else np.uint64(0)]
    return features


@kernel
def _pull_back(
    tables: _Tables, states: Ints, inventory: Float32s, features: Float32s, gradient: Float32s
) -> Float32s:
    products, cases = inventory.shape
    totals, result = np.zeros((TOTALS, cases)), np.empty_like(inventory)
    for k in range(TOTALS):
        for n in range(products):
            for i in range(cases):
                totals[k, i] += gradient[1 + k, n, i]
        for i in range(cases):
            totals[k, i] *= _slope(features[1 + k, 0, i]) / tables.spreads[k]
    for n in range(products):
        for i in range(cases):
            is_above = inventory[n, i] > tables.newsvendor[states[i], n]
            own = gradient[0, n, i] * _slope(features[0, n, i]) / tables.scale[n]
            result[n, i] = own + totals[0, i] + totals[1, i] + (totals[3, i] if is_above else totals[2, i])
    return result


class Features:
    """A layer from inventory [product, case] to [feature, product, case]. The first is the own stock."""

    count = FEATURES

    def __init__(self, model: Model) -> None:
        spread = _total_scale(model)
        spreads = np.array([spread, 2 * (spread + model.shortfall_scale), spread, spread])
        fixed = np.array(_fixed_features(model), np.float32, order="C")
        self._tables = _Tables(
            float(model.capacity), model.newsvendor, model.mean, model.scale, spreads, fixed
        )

    def __call__(self, states: Ints, inventory: Array) -> tuple[Float32s, PullBack]:
        features = _features(self._tables, states, inventory)
        return features, lambda gradient: (_pull_back(self._tables, states, inventory, features, gradient),)
