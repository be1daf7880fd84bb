"""The forecast of a planner's spreadsheet: exponential smoothing of a level and of seasonal factors."""

import math
from collections import deque

import numpy as np

from flexenv.demand.forecast_errors import ForecastErrors
from flexenv.demand.forecasting.timeline import Timeline
from flexenv.demand.outlook import Outlook
from flexenv.support.compiled import Floats, Ints

LEVEL_WEIGHT = 0.3
SEASON_WEIGHT = 0.2
KEPT_ERRORS = 36
_CLOSED = 0.05  # a period with a smaller factor says nothing of the level


class Smoother:
    """It learns `past` [period, product] at once, then a period at a time. A season must be seen twice."""

    def __init__(self, past: Floats, numbers: Ints, timeline: Timeline) -> None:
        self._timeline = timeline
        length = timeline.main_cycle if np.ptp(numbers) + 1 >= 2 * timeline.main_cycle else 1
        first = numbers < numbers[0] + length
        self._level = past[first].mean(axis=0)
        self._factors = np.ones((length, len(self._level)))
        self._factors[numbers[first] % length] = self._ratio(past[first], 1.0)
        self._errors: deque[Floats] = deque(maxlen=KEPT_ERRORS)
        self.season = length - len(timeline.skipped) * (length == 7)  # in periods that are not skipped
        for number, demand in zip(numbers[~first].tolist(), past[~first], strict=True):
            self.update(number, demand)

    def _ratio(self, demand: Floats, otherwise: Floats | float) -> Floats:
        return np.where(self._level > 1e-9, demand / np.maximum(self._level, 1e-9), otherwise)

    def update(self, number: int, demand: Floats) -> None:
        factor = self._factors[number % len(self._factors)]
        self._errors.append(demand - self._level * factor)
        seen = np.where(factor > _CLOSED, demand / np.maximum(factor, _CLOSED), self._level)
        self._level += LEVEL_WEIGHT * (seen - self._level)
        if len(self._factors) > 1:
            factor += SEASON_WEIGHT * (self._ratio(demand, factor) - factor)

    def forecast(self, number: int, count: int) -> Floats:
        """[period, product], for `count` periods from this number."""
        return np.asarray(
            self._level * self._factors[self._timeline.starting(number, count) % len(self._factors)]
        )

    def outlook(self, number: int, count: int) -> Outlook:
        """For whole seasons, of at least `count` periods, with the errors of one period's forecasts."""
        mean = self.forecast(number, self.season * math.ceil(count / self.season))
        samples = np.array(self._errors)[:, None]
        spread = np.maximum(np.sqrt((samples[:, 0] ** 2).mean(axis=0)), 1e-100)
        std = np.tile(spread, (len(mean), 1))
        return Outlook(mean, std, np.full(len(mean), np.inf), ForecastErrors(samples, spread))
