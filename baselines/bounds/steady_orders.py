"""A bound on one product with lost sales, which is close where the lead time L is long.

The stock left after L + 1 periods is convex in the stock before them and in the orders that arrive, and none
of those knows these periods' demand. So by Jensen's inequality, mean stock I and mean order r satisfy
I >= E(the stock left from I and L + 1 orders of r). The least such I bounds the holding cost, and the mean
demand less r is lost. Demand must be the same in every state.
"""

import numpy as np
from scipy import fft

from flexenv.baselines.bounds.lattice import product_lattice
from flexenv.baselines.bounds.own_program import Answer
from flexenv.baselines.bounds.resources import CAPACITY
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats

POINTS, RATES = 768, 64
LONGEST = 40  # a shorter lead time gives a bound too


def _least_stocks(model: Model, product: int, rates: Floats, points: int) -> Floats:
    periods = min(int(model.lead_time[product]), LONGEST) + 1
    mean, scale = model.long_run_mean[product], model.scale[product]
    step = (mean + scale * (4 + 4 * np.sqrt(periods))) / points
    first, masses = product_lattice(model, 0, product, step, points * step + mean)
    masses, stocks = np.append(np.zeros(first), masses), step * np.arange(points)
    size = fft.next_fast_len(points + int(mean / step) + 2 + len(masses), real=True)
    spectrum, (below, share) = fft.rfft(masses, size), np.divmod(rates[:, None] / step, 1)
    places = np.arange(points) + below.astype(int)
    left = np.tile(stocks, (len(rates), 1))
    for _ in range(periods):
        # The function is convex, so its last slope carries it on from below.
        beyond = left[:, -1:] + (left[:, -1:] - left[:, -2:-1]) * np.arange(1, int(mean / step) + 3)
        expected = left[:, :1] + fft.irfft(
            fft.rfft(np.hstack([left, beyond]) - left[:, :1], size) * spectrum, size
        )
        low, high = (np.take_along_axis(expected, places + up, axis=1) for up in (0, 1))
        left = low + share * (high - low)
    excess = np.minimum.accumulate(left - stocks, axis=1)
    return np.array([np.interp(1e-9 * scale, own[::-1], stocks[::-1]) for own in excess])


class SteadyOrders:
    def __init__(self, model: Model, product: int) -> None:
        self.model, mean = model, model.long_run_mean[product]
        self._rates = mean * (1 - np.linspace(1, 0, RATES) ** 3)
        fine, rough = (_least_stocks(model, product, self._rates, points) for points in (POINTS, POINTS // 2))
        stocks = np.maximum(
            fine - 2.5 * np.abs(rough - fine), 0
        )  # enough for an error like the root of the step
        # Between two rates the curve sags below its chord, by no more than the neighbouring chords allow.
        slopes = np.diff(stocks) / np.diff(self._rates)
        sags = (
            np.diff(self._rates) * np.abs(np.append(slopes[1:], slopes[-1]) - np.append(0, slopes[:-1])) / 4
        )
        sags = np.minimum(sags, np.abs(np.diff(stocks)))
        stocks = np.maximum(stocks - np.maximum(np.append(sags, 0), np.append(0, sags)), 0)
        self._costs = model.holding[product] * stocks + model.shortage[product] * (mean - self._rates)
        # The largest lot is the cheapest by the unit. All other resources only add to the price.
        self._most = np.maximum(model.capacities - model.setup_time[product], 0) / model.use[product]
        self._setup_cost = model.setup_cost[product]

    def solve(self, prices: Floats) -> Answer:
        """Buy in the cheapest states first."""
        law, open_states = self.model.state_law, np.flatnonzero(self._most > 0)
        unit = (self._setup_cost + prices[CAPACITY, open_states]) / self._most[open_states]
        states = open_states[unit.argsort()]
        supplies = np.append(0, (law * self._most)[states].cumsum())
        spent = np.append(0, (np.diff(supplies) * np.sort(unit)).cumsum())
        rates = np.union1d(self._rates, supplies)
        rates = rates[rates <= min(self._rates[-1], supplies[-1])]
        costs = np.interp(rates, self._rates, self._costs) + np.interp(rates, supplies, spent)
        usage = np.zeros_like(prices)
        usage[CAPACITY, states] = np.diff(np.minimum(supplies, rates[costs.argmin()])) / self._most[states]
        return Answer(float(costs.min()), usage)
