"""The forecasts that would have been made before each period of a history."""

from dataclasses import dataclass

import numpy as np

from flexenv.demand.forecasting.forecaster import Forecaster
from flexenv.demand.forecasting.smoother import Smoother
from flexenv.demand.forecasting.timeline import Timeline
from flexenv.demand.outlook import Outlook
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import check_count
from flexenv.support.progress import progress


@dataclass(frozen=True, eq=False)
class RollingForecasts:
    """The leading axis of each runs over the periods that were forecast.

    Attributes:
        demand: What was then sold, [period, product].
        numbers: The numbers of the periods that each outlook covers, [period, ahead].
        outlooks: The forecaster's. Their capacity is unlimited.
        smoothed: Those of simple exponential smoothing.
        season: The periods in a week for days, and else 1.
    """

    demand: Floats
    numbers: Ints
    outlooks: Outlook
    smoothed: Outlook
    season: int


def forecast_history(
    demand: Floats, known: int, timeline: Timeline, *, depth: int = 0, numbers: Ints | None = None
) -> RollingForecasts:
    """Forecast before each period of a history, from the periods before it alone.

    Args:
        demand: The whole history, [period, product].
        known: The first periods, which are only learned from.
        timeline: The kind of period, and the season.
        depth: The longest lead time that the forecasts are to serve.
        numbers: The periods' numbers in the calendar, if there are gaps.

    Returns:
        The outlook before each later period.
    """
    check_count("known", known, 2, len(demand) - 1)
    demand, reach = np.asarray(demand, dtype=float), depth + 1
    numbers = np.arange(len(demand)) if numbers is None else numbers
    forecaster = Forecaster(demand[:known], numbers[:known], timeline, reach)
    smoother = Smoother(demand[:known], numbers[:known], timeline)
    horizon, covered, outlooks, smoothed = timeline.horizon + reach, [], [], []
    with progress("forecasting", len(demand) - known, "periods") as bar:
        for number, sold in zip(numbers[known:].tolist(), demand[known:], strict=True):
            covered.append(timeline.starting(number, horizon))
            outlooks.append(forecaster.outlook(number, horizon, reach))
            smoothed.append(smoother.outlook(number, reach))
            forecaster.update(number, sold)
            smoother.update(number, sold)
            bar.update()
    return RollingForecasts(
        demand[known:], np.array(covered), Outlook.stack(outlooks), Outlook.stack(smoothed), timeline.week
    )
