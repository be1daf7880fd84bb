"""How large a forecast's error will be, judged from recent errors."""

import numpy as np
from scipy import special

from flexenv.support.compiled import Floats

RATES = 1 / np.array([12.0, 40.0, 400.0])[:, None, None]  # at which the size of errors is relearned
POWERS = np.array([0.0, 0.5, 1.0])[:, None]  # of the forecast, with which errors grow
MEMORY = 100  # periods over which each pair of a rate and a power is judged
SHARPNESS = 0.25
_PRIOR = -0.75 * np.log(RATES)


class ErrorScale:
    """The mean absolute error: a mean over rates and powers, weighted by Laplace's likelihood."""

    def __init__(self, tiny: Floats) -> None:
        self._tiny, self._seen = tiny, 0
        self._sizes, self._losses = np.zeros((2, len(RATES), len(POWERS), len(tiny)))
        self._level, self._zero_share, self._size, self._power = np.zeros((4, len(tiny)))

    def _base(self, mean: Floats) -> Floats:
        return mean + 0.1 * self._level + self._tiny

    @property
    def intermittent(self) -> Floats:
        """From 0 for a product that sells in most periods to 1 for one that does not."""
        return ((self._zero_share - 0.3) / 0.3).clip(0, 1)

    def of(self, mean: Floats) -> Floats:
        base = self._base(mean)
        # Intermittent demand errs by the size of an order, about which a run of zeros says little.
        intermittent, steady = self.intermittent, np.minimum(self._sizes[-1, 0], 4 * base)
        scale = (1 - intermittent) * self._size * base**self._power + intermittent * steady
        return np.asarray(scale + self._tiny)

    def update(self, mean: Floats, demand: Floats) -> None:
        self._seen += 1
        rate = max(1 / self._seen, 0.02)
        self._level += rate * (np.maximum(mean, demand) - self._level)
        self._zero_share += rate * ((demand == 0) - self._zero_share)
        shapes, error = self._base(mean) ** POWERS, np.abs(demand - mean)
        if self._seen > 4:
            expected = self._sizes * shapes + self._tiny
            losses = np.log(expected) + error / expected
            self._losses += np.minimum(losses - losses.min(axis=(0, 1)), 20) - self._losses / MEMORY
        self._sizes += (error / shapes - self._sizes) * np.maximum(2 / (self._seen + 1), RATES)
        weights = special.softmax(_PRIOR - SHARPNESS * self._losses, axis=(0, 1))
        self._size = np.exp((weights * np.log(self._sizes + 1e-18)).sum(axis=(0, 1)))
        self._power = (weights * POWERS).sum(axis=(0, 1))
