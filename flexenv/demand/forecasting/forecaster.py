"""Each product's forecast: a mean of many simple ones, weighted by how well each did for it lately."""

from collections import deque

import numpy as np
from scipy import special

from flexenv.demand.forecast_errors import ForecastErrors, without_outliers
from flexenv.demand.forecasting.error_scale import ErrorScale
from flexenv.demand.forecasting.filters import Filters
from flexenv.demand.forecasting.silence import Silence
from flexenv.demand.forecasting.timeline import Timeline
from flexenv.demand.outlook import Outlook
from flexenv.support.compiled import Floats, Ints

MEMORIES = np.array([10.0, 40.0, 400.0])[:, None, None, None]  # periods; the three verdicts are averaged
SHARPNESS = 0.5
STEADY_PRIOR = 3.0  # log odds for a filter without drift
FADING = 0.6  # of the short memories' say, for each period ahead
UNPROVEN = 6.0  # log odds against a season in the first half of its second cycle
TAIL = 4.0  # degrees of freedom of the loss, so that one odd period decides little
KEPT_ERRORS = 400
LARGEST_ERROR = 30.0  # in scales; a first sale is infinitely many
NORMAL_SPREAD = 1.25  # a normal law's standard deviation, in mean absolute errors
SPREAD_PRIOR = 10  # errors; with fewer, the spread is more the normal law's than their own


class Forecaster:
    """It learns `past` [period, product] at once, then a period at a time.

    `numbers` are those of the past periods. Errors are kept for forecasts of up to `reach` periods.
    """

    def __init__(self, past: Floats, numbers: Ints, timeline: Timeline, reach: int = 1) -> None:
        self._timeline, self._reach = timeline, reach
        typical = np.where(past.any(axis=0), past.mean(axis=0), 1.0)
        self._tiny = 1e-6 * typical
        self._banks = [Filters(cycles, 0.1 * typical) for cycles in timeline.patterns()]
        sizes = [len(bank) for bank in self._banks]
        self._cuts = np.cumsum(sizes)[:-1]
        self._prior = np.repeat(-np.log(sizes), sizes)[:, None]
        self._prior[[0, *self._cuts]] += STEADY_PRIOR
        self._longest = np.repeat([max([0, *(c.length for c in bank.cycles)]) for bank in self._banks], sizes)
        self._losses = np.zeros((len(MEMORIES), 2, sum(sizes), len(typical)))
        self._scale, self._squared_error = ErrorScale(self._tiny), np.zeros(len(typical))
        self._weights, self.silence = self._weigh(0), Silence(len(typical), timeline)
        self._pending: deque[tuple[Floats, Floats]] = deque(maxlen=reach)  # forecasts, and their scales
        self._errors, self._logged = np.zeros((2 * (KEPT_ERRORS + reach), reach, len(typical))), 0
        self._first, self._seen = int(numbers[0]), 0
        for number, demand in zip(numbers.tolist(), past, strict=True):
            self.update(number, demand)

    def _weigh(self, age: int) -> Floats:
        """A season has no say until it has been seen whole, and little until it has begun to repeat."""
        prior = np.where((self._longest <= age)[:, None], self._prior, -np.inf)
        prior -= UNPROVEN * (1.5 * self._longest > age)[:, None]
        # Where most periods are zero, a logarithm's filter would take every order for an outlier.
        prior = np.stack(np.broadcast_arrays(prior, prior + np.log(1 - self._scale.intermittent + 1e-300)))
        return np.asarray(special.softmax(prior - SHARPNESS * self._losses, axis=(1, 2)))

    def _combined(self, numbers: Ints, weights: Floats) -> Floats:
        mean = np.zeros((len(numbers), len(self._tiny)))
        for bank, own in zip(self._banks, np.split(weights, self._cuts, axis=1), strict=True):
            if own.max() > 1e-9:
                mean += bank.forecast(numbers, own)
        return mean

    def _forecast(self, number: int, count: int) -> tuple[Floats, Floats]:
        numbers = self._timeline.starting(number, count)
        mean = self._combined(numbers, self._weights.mean(axis=0))
        if count > 1:
            lately = FADING ** np.arange(count)[:, None]
            mean = lately * mean + (1 - lately) * self._combined(numbers, self._weights[-1])
        return mean, self._scale.of(mean)

    def _judge(self, forecasts: Floats, mean: Floats, demand: Floats, age: int) -> None:
        error = (demand - mean) ** 2
        self._squared_error += (error - self._squared_error) * max(1 / (self._seen - 1), 0.02)
        tail = TAIL + 100 * self._scale.intermittent
        unit = tail * self._squared_error + self._tiny**2
        losses = tail * np.log((unit + (forecasts - demand) ** 2) / (unit + error))
        losses[:, self._longest > age] = 0  # no better or worse than the rest
        self._losses += losses - self._losses / MEMORIES
        self._weights = self._weigh(age + 1)

    def update(self, number: int, demand: Floats) -> None:
        """`number` is the period's in the calendar."""
        mean, scale = self._forecast(number, self._reach)
        forecasts = np.concatenate([bank.update(number, demand) for bank in self._banks], axis=1)
        self.silence.update(demand)
        self._seen += 1
        if self._seen == 1:
            return
        self._judge(forecasts, mean[0], demand, number - self._first)
        self._scale.update(mean[0], demand)
        # A scale that this very error overturns would make it look larger than it was.
        self._pending.append((mean, np.maximum(scale, self._scale.of(mean) * (1 if self._seen < 8 else 0.5))))
        self._log_errors(demand)

    def _log_errors(self, demand: Floats) -> None:
        """Outlooks hold views of finished rows, so a full log is replaced and never overwritten."""
        if self._logged == len(self._errors):
            self._logged //= 2
            self._errors = np.concatenate([self._errors[self._logged :], 0 * self._errors[self._logged :]])
        self._logged += 1
        for step, (earlier, scale) in enumerate(reversed(self._pending)):
            error = (demand - earlier[step]) / scale[step]
            self._errors[self._logged - 1 - step, step] = error.clip(-LARGEST_ERROR, LARGEST_ERROR)

    def outlook(self, number: int, count: int, reach: int = 1, given: Floats | None = None) -> Outlook:
        """For `count` periods from this number, with errors for the first `reach`, and no limit on capacity.

        Forecasts that are `given` [period, product] replace its own, and are taken to err as much.
        """
        mean, scale = self._forecast(number, count)
        samples = self._errors[: max(self._logged - reach + 1, 0)][-KEPT_ERRORS:, :reach]
        stopped = self.silence.goes_on(mean)
        if given is not None:
            mean[: len(given)] = np.where(np.isnan(given), mean[: len(given)], given)
            stopped[: len(given)] &= np.isnan(given)
            scale = self._scale.of(mean)
            samples = samples - samples.sum(axis=0) / max(len(samples), 1) * ~np.isnan(given).all(axis=0)
        mean, scale = np.where(stopped, 0.0, mean), np.where(stopped, 0.0, scale)
        if len(samples) <= 2:
            return Outlook(mean, NORMAL_SPREAD * scale, np.full(count, np.inf))
        squares = (without_outliers(np.sort(samples[:, 0], axis=0)) ** 2).sum(axis=0)
        spread = np.sqrt((squares + SPREAD_PRIOR * NORMAL_SPREAD**2) / (len(samples) + SPREAD_PRIOR))
        return Outlook(mean, spread * scale, np.full(count, np.inf), ForecastErrors(samples, spread))
