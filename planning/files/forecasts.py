"""A planner's own forecast: a table laid out like a history, whose periods are still to come."""

import numpy as np
import pandas as pd

from flexenv.planning.files.options import Options, PathLike
from flexenv.planning.files.product_values import Field, by_product, is_path, without_flags
from flexenv.planning.files.reading import History, label, read_periods
from flexenv.planning.files.words import QUANTITY, counted, product_key, some
from flexenv.support.compiled import Floats
from flexenv.support.errors import InputError

ForecastLike = History | PathLike | pd.DataFrame
ERROR = Field("forecast-error", "forecast_error", frozenset({"error"}))
_ONE_PERIOD = Field("forecast", "forecast", frozenset({"forecast"}), QUANTITY)


def read_forecast(source: ForecastLike, options: Options) -> History:
    return source if isinstance(source, History) else read_periods(source, options, is_forecast=True)


def _from_now(forecast: History, history: History, numbers: np.typing.NDArray[np.int64]) -> Floats:
    """Its rows for the periods with these `numbers`, NaN where it has none. Without dates, it starts now."""
    rows = np.full((len(numbers), len(forecast.products)), np.nan)
    if forecast.dates is None or history.dates is None:
        rows[: len(forecast)] = forecast.demand[: len(rows)]
        return rows
    if forecast.period != history.period:
        raise InputError(
            f"forecast: it has {forecast.period}s and the history {history.period}s; give the same"
        )
    own = history.calendar.number(forecast.starts)
    if numbers[0] not in own:
        now = history.calendar.show(history.calendar.start(numbers[:1])[0])
        raise InputError(
            f"forecast: it runs from {label(forecast, 0)} to {label(forecast, -1)}, but the {history.period} "
            f"after the history is {now}; bring the one that is behind up to date"
        )
    rows[np.isin(numbers, own)] = forecast.demand[np.isin(own, numbers)]
    return rows


def following(
    source: ForecastLike,
    history: History,
    numbers: np.typing.NDArray[np.int64],
    warnings: list[str],
) -> Floats:
    """[period, product] for the history's products and the periods with these `numbers`, or NaN."""
    given = np.full((len(numbers), len(history.products)), np.nan)
    try:
        summed = history.period if history.period in ("week", "month") else None
        forecast = read_forecast(source, Options())
        if summed and forecast.period == "day" and not isinstance(source, History):
            forecast = read_forecast(source, Options(period=summed))
    except InputError as error:
        if not is_path(source) or not any(words in str(error) for words in ("has 1 period", "need dates")):
            raise without_flags(error, "a column of dates like 2024-01-31 and one for each product") from None
        given[0] = by_product(source, history.products, _ONE_PERIOD, warnings).clip(min=0)
    else:
        warnings += [f"{forecast.name}: {warning}" for warning in forecast.warnings]
        if forecast.dates is None and history.dates is not None:
            warnings.append(f"{forecast.name}: It has no dates, so it is taken to start after the history.")
        places = {product_key(name): place for place, name in enumerate(history.products)}
        is_alone = len(places) == len(forecast.products) == 1
        columns = np.array([places.get(product_key(name), is_alone - 1) for name in forecast.products])
        if (columns < 0).all():
            raise InputError(
                f"forecast: it has {some(forecast.products)}; name any of {some(history.products)}"
            )
        if (columns < 0).any():
            others = some(np.array(forecast.products)[columns < 0])
            warnings.append(f"{forecast.name}: Left out products that the history lacks: {others}.")
        given[:, columns[columns >= 0]] = _from_now(forecast, history, numbers)[:, columns >= 0]
    if (lacking := np.isnan(given).all(axis=0)).any():
        warnings.append(
            f"Forecast from the history, as yours lacks them: {some(np.array(history.products)[lacking])}."
        )
    if (count := int((~np.isnan(given)).any(axis=1).sum())) < len(numbers):
        warnings.append(
            f"Yours covers {counted(count, history.period)}; the rest are forecast from the history."
        )
    return given
