"""What must still be made by each coming period, as a random quantity."""

from typing import NamedTuple

import numpy as np
from scipy import special

from flexenv.baselines.policies.outlook.lot_sizing.settings import Settings
from flexenv.demand.outlook import Outlook
from flexenv.plant.plant import Plant
from flexenv.plant.stock import Stock
from flexenv.support.compiled import Floats, Ints

VARIATION = 0.1, 3.0  # the gamma law's coefficient of variation is kept within these


def _expected_excess(mean: Floats, std: Floats) -> Floats:
    """E max(X, 0) for a normal X, whose `std` may be 0."""
    z = (mean / np.maximum(std, 1e-150)).clip(-40, 40)
    return np.asarray(mean * special.ndtr(z) + std * np.exp(-z * z / 2) / np.sqrt(2 * np.pi))


def _persistence(plant: Plant, outlook: Outlook) -> Floats:
    """[product]: the variance of past errors' sums over the lead time, as a multiple of independent ones'."""
    if outlook.errors is None or not plant.depth:
        return np.ones(plant.products)
    samples = outlook.errors.samples
    errors = samples * (np.arange(samples.shape[1])[:, None] <= plant.lead_time)
    return np.asarray(
        (errors.sum(axis=1).var(axis=0) / (errors.var(axis=0).sum(axis=0) + 1e-300)).clip(min=1)
    )


def _net_of_losses(plant: Plant, stock: Stock, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """Demand [product, period] without the sales that are lost before anything made now can arrive."""
    mean, variance = mean.copy(), variance.copy()
    left, left_variance = stock.inventory[:, 0], np.zeros(plant.products)
    for k in range(plant.depth):
        can_lose = plant.loses_sales & (k < plant.lead_time)
        left, left_variance = left + stock.pipeline[:, k, 0] - mean[:, k], left_variance + variance[:, k]
        lost = can_lose * _expected_excess(-left, np.sqrt(left_variance))
        # Once the shelf is empty, it no longer matters how much was asked for.
        forgotten = can_lose * left_variance * special.ndtr(-left / np.sqrt(left_variance + 1e-300))
        mean[:, k], variance[:, k] = mean[:, k] - lost, variance[:, k] - forgotten
        left, left_variance = left + lost, left_variance - forgotten
    return mean, variance


class Requirements(NamedTuple):
    """The demand until each period's production has arrived, less the stock and the pipeline.

    Each is a shifted gamma law, as skewed as the demand that is in doubt. Arrays are [product, period].
    """

    mean: Floats
    std: Floats
    variation: Floats

    @classmethod
    def of(cls, plant: Plant, outlook: Outlook, stock: Stock, settings: Settings) -> "Requirements":
        """For one case's stock, and all the periods whose production arrives within the outlook."""
        variance = (settings.spread * outlook.std) ** 2 * _persistence(plant, outlook)
        mean, variance = _net_of_losses(plant, stock, outlook.mean.T, variance.T)
        periods = np.arange(outlook.horizon - plant.depth)
        arrivals = periods + plant.lead_time[:, None]
        last_open = np.maximum.accumulate(periods * (outlook.capacity[periods] > 0))

        def total(amounts: Floats, memory: float) -> Floats:
            running = np.cumsum(amounts, axis=1)
            seen_in_time = (running - amounts)[:, last_open]
            return np.asarray(np.take_along_axis(running, arrivals, 1) - (1 - memory) * seen_in_time)

        std = np.sqrt(total(variance, settings.memory).clip(min=0))
        variation = std / np.maximum(total(mean, settings.memory), std / VARIATION[1] + 1e-300)
        return cls(total(mean, 1) - stock.position, std, variation.clip(*VARIATION))

    def quantiles(self, chances: Floats, periods: Ints) -> Floats:
        """[product, k], for `chances` [product, k or 1] in the `periods` [k]."""
        mean, std, variation = (part[:, periods] for part in self)
        shape = variation**-2
        return np.asarray(mean + std * variation * (special.gammaincinv(shape, chances) - shape))

    def above(self, levels: Floats) -> Floats:
        """The expected requirement above `levels` [product, level], as [product, level, period]."""
        excess = self.mean[:, None] - levels[:, :, None]
        shape, scale = (
            np.broadcast_to(each[:, None], excess.shape)
            for each in (self.variation**-2, self.std * self.variation)
        )
        expected = excess.clip(min=0)
        # Far from the mean that is exact.
        near = (excess < shape * scale) & (-excess < scale * (5 * np.sqrt(shape) + 15))
        shape, scale, excess = shape[near], scale[near], excess[near]
        x = shape - excess / scale
        density = np.exp(special.xlogy(shape, x) - x - special.gammaln(shape))
        expected[near] = excess * special.gammaincc(shape, x) + scale * density
        return np.asarray(expected)
