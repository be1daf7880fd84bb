"""Exponential smoothing of a level, a trend and a season, as Kalman filters with fixed noise ratios.

The gains then depend on the calendar alone, so all products share them and a period costs a few matrix
products. A filter without drift is the plain regression on all of the past. Each runs on demand, where
the parts add, and on its logarithm, where they multiply.
"""

from itertools import product

import numpy as np

from flexenv.demand.forecasting.timeline import Cycle
from flexenv.support.compiled import Floats, Ints

LEVEL_WEIGHTS = (0.0, 0.03, 0.1, 0.25, 0.5, 0.85)  # what each comes to in simple smoothing
TREND_DRIFTS = (None, 0.002)  # as a share of the level's
SEASON_DRIFTS = (0.0, 0.02, 0.12)  # a cycle, as a share of the variance of the forecast's error
DAMPING = 0.97  # of the trend, for each period ahead
OUTLIER = 2.5  # mean absolute errors; the logarithmic filters learn no more from a larger error
SEASON_PRIOR = 4.0  # the season's variance before any is seen, as a multiple of the error's
_LEVEL, _TREND = 0, 1


class Filters:
    """All those of one seasonal pattern; the first has no drift.

    States are [demand or logarithm, filter, component, product].
    """

    def __init__(self, cycles: tuple[Cycle, ...], offset: Floats) -> None:
        """`offset` [product] is added to demand before the logarithm."""
        self.cycles, self._offset = cycles, offset
        priors, drifts = [], []
        for weight, trend, season in product(LEVEL_WEIGHTS, TREND_DRIFTS, SEASON_DRIFTS if cycles else [0.0]):
            error = 1 / (1 - weight)  # its variance, where the noise has 1
            level = weight**2 * error
            prior, drift = [1e4, 0.0 if trend is None else 0.05 * error], [level, level * (trend or 0)]
            for cycle in cycles:
                shares = np.tile(
                    np.arange(1.0, cycle.harmonics + 1) ** (-1 if cycle.length > 12 else -0.5), 2
                )
                shares /= shares.sum() / 2
                prior += list(SEASON_PRIOR * error * shares)
                drift += list(season * error * shares / cycle.length)
            priors.append(np.diag(prior))
            drifts.append(np.diag(drift))
        self._covariance, self._drift = np.array(priors), np.array(drifts)
        self._states = np.zeros((2, *self._drift.shape[:2], len(offset)))
        self._size, self._bias = np.zeros((2, len(priors), len(offset)))
        self._seen, self._settling = 0, max([2, *(min(cycle.length, 12) for cycle in cycles)])

    def __len__(self) -> int:
        return len(self._drift)

    def _design(self, numbers: Ints) -> Floats:
        trend = np.cumsum(DAMPING ** np.arange(len(numbers))) - 1
        return np.column_stack([np.ones(len(numbers)), trend, *(c.waves(numbers) for c in self.cycles)])

    def _as_demand(self, plain: Floats, logarithm: Floats) -> Floats:
        return np.stack([plain, np.exp(np.minimum(logarithm, 40)) - self._offset]).clip(min=0)

    def forecast(self, numbers: Ints, weights: Floats) -> Floats:
        """[period, product], for the filters' `weights` [demand or logarithm, filter, product]."""
        totals = weights.sum(axis=1, keepdims=True)
        shares = weights / np.maximum(totals, 1e-300)
        plain, logarithm = self._design(numbers) @ np.einsum("skn,skcn->scn", shares, self._states)
        bias = (shares[1] * np.log1p(self._bias)).sum(axis=0)
        return np.asarray((totals * self._as_demand(plain, logarithm + bias)).sum(axis=0))

    def update(self, number: int, demand: Floats) -> Floats:
        """Learn a period's demand, and return what each filter had forecast for it."""
        design = self._design(np.array([number]))[0]
        observed = np.stack([demand, np.log(demand + self._offset)])[:, None]
        if not self._seen:
            self._states[:, :, _LEVEL] = observed
        fitted = design @ self._states
        forecasts = self._as_demand(fitted[0], fitted[1] + np.log1p(self._bias))
        errors = observed - fitted
        self._seen += 1
        if self._seen > self._settling + 1:
            # The mean of a logarithm understates the mean (Duan's smearing).
            self._bias += (np.expm1(errors[1].clip(max=1.5)) - self._bias) * max(1 / (self._seen + 5), 0.01)
        self._size += (np.abs(errors[1]) - self._size) * max(1 / self._seen, 0.1)
        if self._seen > 2 * self._settling:
            errors[1] = errors[1].clip(-OUTLIER * self._size, OUTLIER * self._size)

        spread = self._covariance @ design
        gains = spread / (spread @ design + 1)[:, None]
        self._states += gains[:, :, None] * errors[:, :, None]
        self._states[:, :, _LEVEL] += self._states[:, :, _TREND]
        self._covariance -= gains[:, :, None] * spread[:, None]
        self._covariance[:, _LEVEL] += self._covariance[:, _TREND]
        self._covariance[:, :, _LEVEL] += self._covariance[:, :, _TREND]
        self._covariance += self._drift
        return forecasts
