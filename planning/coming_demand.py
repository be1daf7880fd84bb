"""The demand that a plan expects: ours from the history, the planner's own, or each in part."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from flexenv.demand.forecast_errors import quantiles
from flexenv.demand.forecasting.forecaster import Forecaster
from flexenv.demand.forecasting.timeline import Timeline
from flexenv.demand.outlook import Outlook
from flexenv.planning.cautions import forecast_cautions
from flexenv.planning.files.forecasts import ERROR
from flexenv.planning.files.product_values import ProductValues, by_product, check_complete
from flexenv.planning.files.reading import History, label
from flexenv.planning.files.words import some
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import InputError

RANGE = 0.8  # the chance that demand falls inside a range


def error_shares(given: ProductValues, names: tuple[str, ...], warnings: list[str]) -> Floats:
    shares = by_product(given, names, ERROR, warnings)
    check_complete(shares, names, ERROR, "give one number, or one for each product", warnings)
    if shares.min() < 0 or shares.max() > 3:
        raise InputError("forecast-error: give a share of the forecast from 0 to 3, such as 0.2 for 20%")
    return shares


@dataclass(frozen=True)
class ComingDemand:
    """Two outlooks of one mean, each with errors. Neither limits the capacity."""

    outlook: Outlook  # with errors until the longest lead time has passed
    ranged: Outlook  # with errors for as many of the periods shown as the history allows

    @classmethod
    def normal(cls, mean: Floats, shares: Floats, reach: int) -> "ComingDemand":
        outlook = Outlook(mean, shares * mean, np.full(len(mean), np.inf)).with_errors(reach)
        return cls(outlook, outlook)

    @classmethod
    def after(
        cls,
        history: History,
        timeline: Timeline,
        numbers: Ints,
        given: Floats | None,
        reach: int,
        shown: int,
        warnings: list[str],
    ) -> "ComingDemand":
        """Our forecast for the periods with these `numbers`, but where one is `given`."""
        ranged = max(min(shown, len(history) // 3), 1)
        forecaster = Forecaster(
            history.demand, history.calendar.number(history.starts), timeline, max(reach, ranged)
        )
        outlook, wider = (
            forecaster.outlook(int(numbers[0]), len(numbers), each, given).with_errors(each)
            for each in (reach, ranged)
        )
        warnings += forecast_cautions(history)
        if (
            stopped := np.flatnonzero(forecaster.silence.is_telling & ~outlook.mean[:shown].any(axis=0))
        ).size:
            last = -1 - forecaster.silence.periods.astype(int)
            ends = some((f"{history.products[n]} ({label(history, last[n])})" for n in stopped), 4)
            warnings.append(
                f"Last sold long ago: {ends}. No demand is expected, so nothing but a backlog is made; if "
                "sales will resume, give them with --forecast."
            )
        return cls(outlook, wider)

    def ranges(self, use: Floats, count: int) -> Floats:
        """[low or high, period, product], with the capacity that all demand takes as one more product."""
        chances = np.tile([[(1 - RANGE) / 2], [(1 + RANGE) / 2]], len(use) + 1)
        mean, scale, errors, ranges = self.ranged.mean, self.ranged.scale, self.ranged.errors.samples, []
        for period in range(count):
            demand = mean[period] + scale[period] * errors[:, min(period, errors.shape[1] - 1)]
            ranges.append(quantiles(np.column_stack([demand, demand.clip(min=0) @ use]), chances))
        return np.stack(ranges, axis=1).clip(min=0)

    def stockout_chances(self, on_hand: Floats, arrivals: Floats, lead_times: Ints) -> Floats:
        """Of a shortage in any period up to the lead time, given `arrivals` [period, product] until then."""
        paths = self.outlook.paths()
        periods = np.arange(paths.shape[1])
        lacking = np.cumsum(paths - arrivals[periods], axis=1) - on_hand
        worst = np.where(periods[:, None] <= lead_times, lacking, -np.inf).max(axis=1)
        chances = special.ndtr(np.linspace(-3.3, 3.3, 133))
        levels = quantiles(worst, np.tile(chances[:, None], len(on_hand)))  # few samples lean on the normal
        return np.asarray(1 - np.array([0, *chances[:-1], 1])[(levels <= 1e-4).sum(axis=0)])
