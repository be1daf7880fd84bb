"""The steady-state shortfalls under an allocation rule, and the base-stocks that suit them.

Shortfalls do not depend on the base-stocks (Lemma 2), so one simulation prices every choice of them, and
the best is each product's newsvendor level for shortfall plus demand (Lemma 3).
"""

from dataclasses import dataclass

import numpy as np

from flexenv.baselines.policies.paper.allocation import BaseStockPolicy
from flexenv.baselines.policies.paper.lockstep import MOST_PRODUCTS
from flexenv.demand.streams import Purpose, stream_keys
from flexenv.problem.loss import LossTable, expected_cost
from flexenv.problem.model import Model
from flexenv.scoring.rollout import Chains, warm_up_periods, whole_cycles
from flexenv.support.compiled import Floats, Ints, filling_kernel, inline_kernel, thread_map

# Bins are 32 to the octave from 1/16 of a product's scale, so memory does not grow with the run.
BINS = 640
FIRST_BIN = int(np.float64(1 / 16).view(np.int64)) >> 47
CHAINS, GROUPS = 32, 4


@filling_kernel
def _count(bins: Floats, levels: Floats, states: Ints, scale: Floats) -> None:
    products, periods, chains = levels.shape
    for n in range(products):
        per_unit = 1 / scale[n]
        for t in range(periods):
            for i in range(chains):
                shortfall = -levels[n, t, i]
                place = int(np.float64(abs(shortfall) * per_unit).view(np.int64) >> 47) - FIRST_BIN
                place = min(max(place + 2, int(shortfall * per_unit > 1e-9)), BINS - 1)
                sums = bins[n, np.uint64(states[t, i]), np.uint64(place)]
                sums[0] += 1
                sums[1] += shortfall


@inline_kernel
def _product_cost(table: LossTable, bins: Floats, n: int, base_stock: float) -> tuple[float, float]:
    cost = slope = 0.0
    for state in range(bins.shape[1]):
        for place in range(bins.shape[2]):
            weight = bins[n, state, place, 0]
            if weight > 0:
                here, rise = expected_cost(
                    table, state * len(bins) + n, base_stock - bins[n, state, place, 1]
                )
                cost += weight * here
                slope += weight * rise
    return cost, slope


@filling_kernel
def _write_costs(table: LossTable, bins: Floats, base_stocks: Floats, costs: Floats) -> None:
    for n in range(len(bins)):
        costs[n] = _product_cost(table, bins, n, base_stocks[n])[0]


@filling_kernel
def _minimise(table: LossTable, bins: Floats, levels: Floats, products: Ints) -> None:
    """Lower these products' `levels` from upper limits to the best base-stocks."""
    for n in products:
        low, high = 0.0, levels[n]
        for _ in range(44):
            middle = (low + high) / 2
            if _product_cost(table, bins, n, middle)[1] > 1e-10 * table.laws[n, 3]:
                high = middle
            else:
                low = middle
        levels[n] = low


@dataclass(frozen=True)
class Shortfalls:
    model: Model
    bins: Floats  # [product, state, bin, (probability, mean shortfall)]

    @classmethod
    def none(cls, model: Model) -> "Shortfalls":
        """As if capacity were unlimited."""
        bins = np.zeros((model.products, model.states, 1, 2))
        bins[:, :, 0, 0] = model.state_law
        return cls(model, bins)

    @classmethod
    def simulate(cls, model: Model, path: Floats, seed: int, periods: float) -> "Shortfalls":
        """`path` starts at zero, so that stock after production is minus the shortfall."""
        policy = BaseStockPolicy("", model, path)
        warm_up, horizon = warm_up_periods(model), whole_cycles(model, periods / CHAINS)

        def run(chains: Chains) -> Floats:
            bins = np.zeros((model.products, model.states, BINS, 2))
            for block in chains.blocks(warm_up):
                policy.roll(chains.stock, block)
            for block in chains.blocks(horizon):
                _count(bins, policy.roll(chains.stock, block), block.states, model.scale)
            return bins

        keys = stream_keys(seed, Purpose.FITTING, CHAINS)
        start = np.zeros(len(model.initial))
        groups = np.split(keys, GROUPS if model.products > MOST_PRODUCTS or model.features else 1)
        bins, *others = thread_map(run, [Chains(model, part, start=start) for part in groups])
        for other in others:
            bins += other
        bins[..., 1] /= np.maximum(bins[..., 0], 1)
        bins[..., 0] /= horizon * len(keys)
        return cls(model, bins)

    def costs(self, base_stocks: Floats) -> Floats:
        _write_costs(self.model.loss, self.bins, base_stocks, costs := np.empty(len(self.bins)))
        return costs

    def best_base_stocks(self) -> Floats:
        """The largest, where several are equally good."""
        model = self.model
        levels = self.bins[..., 1].max(axis=(1, 2)) + model.newsvendor.max(axis=0) + model.scale
        shares = np.array_split(np.arange(model.products), 1 + model.products // 50)
        thread_map(lambda part: _minimise(model.loss, self.bins, levels, part), shares)
        if not model.whole_units:
            # Bisection stops a hair short of a kink.
            return np.array([float(f"{level:.10g}") for level in levels])
        below, above = np.floor(levels), np.floor(levels) + 1
        goes_up = self.costs(above) <= self.costs(below) * (1 + 1e-12) * (levels > below)
        return np.asarray(np.where(goes_up, above, below))
