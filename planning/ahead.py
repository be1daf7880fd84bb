"""`plan_ahead`: what to make now, and the load to expect, from a history or a planner's forecast."""

from dataclasses import replace

import numpy as np
from scipy import special

from flexenv.planning.assumptions import (
    Capacity,
    by_weekday,
    capacities_in,
    check_capacity_choice,
    product_records,
)
from flexenv.planning.cautions import forecast_cautions
from flexenv.planning.files.columns import LARGEST
from flexenv.planning.files.costs import read_costs
from flexenv.planning.files.forecasts import ERROR, ForecastLike, following, read_forecast
from flexenv.planning.files.options import Options, PathLike
from flexenv.planning.files.product_values import ProductValues, by_product, check_complete
from flexenv.planning.files.reading import History, read_history
from flexenv.planning.files.words import counted
from flexenv.planning.forecasting.forecaster import Forecaster
from flexenv.planning.forecasting.outlook import Outlook, quantiles
from flexenv.planning.forecasting.timeline import Timeline
from flexenv.planning.plans import current_stock
from flexenv.planning.replay import replay
from flexenv.planning.rules.forecast import production
from flexenv.planning.rules.ladders import needs
from flexenv.planning.rules.plant import Plant, Stock
from flexenv.planning.schedule import RANGE, Schedule
from flexenv.problem.instance import Instance
from flexenv.problem.model import model_of
from flexenv.support.compiled import Floats
from flexenv.support.errors import InputError, check_count
from flexenv.support.progress import progress

FEWEST_PERIODS = 4
MOST_SHOWN = 100
_SHOWN = {"day": 14, "week": 13, "quarter": 8, "year": 5}  # else 12


def _error_shares(given: ProductValues, names: tuple[str, ...], warnings: list[str]) -> Floats:
    shares = by_product(given, names, ERROR, warnings)
    check_complete(shares, names, ERROR, "give one number, or one for each product", warnings)
    if shares.min() < 0 or shares.max() > 3:
        raise InputError("forecast-error: give a share of the forecast from 0 to 3, such as 0.2 for 20%")
    return shares


def _ranges(outlook: Outlook, use: Floats, count: int) -> Floats:
    """[low or high, period, product], with the total load as one more product."""
    chances = np.tile([[(1 - RANGE) / 2], [(1 + RANGE) / 2]], len(use) + 1)
    ranges = []
    for period in range(count):
        errors = outlook.errors[:, min(period, outlook.errors.shape[1] - 1)]
        demand = outlook.mean[period] + outlook.scale[period] * errors
        ranges.append(quantiles(np.column_stack([demand, demand.clip(min=0) @ use]), chances))
    return np.stack(ranges, axis=1).clip(min=0)


def _stockout_chances(needed: Floats, positions: Floats) -> Floats:
    """Few samples lean on the normal law, as their quantiles do."""
    chances = special.ndtr(np.linspace(-3.3, 3.3, 133))
    levels = quantiles(needed, np.tile(chances[:, None], len(positions)))
    return np.asarray(1 - np.array([0, *chances[:-1], 1])[(levels <= positions + 1e-6).sum(axis=0)])


def plan_ahead(
    history: History | PathLike | None,
    inventory: ProductValues,
    *,
    capacity: Capacity | None = None,
    utilization: float | None = None,
    holding_cost: ProductValues | None = None,
    backorder_cost: ProductValues | None = None,
    costs: PathLike | None = None,
    setup_carryover: bool = False,
    setup: str | None = None,
    season: str | int = "auto",
    forecast: ForecastLike | None = None,
    forecast_error: ProductValues | None = None,
    ahead: int | None = None,
) -> Schedule:
    """Plan the period after the history by the rule `forecast`, and show `ahead` periods.

    `inventory` and `setup` are as for `plan`, and the capacity and costs as for `fit`, but any load will do.
    Your own `forecast` is a table like a history. It errs as ours does on the history, unless
    `forecast_error` gives its standard deviation as a share of it; the history may then be None.
    """
    check_capacity_choice(capacity, utilization)
    if history is not None:
        source = history = history if isinstance(history, History) else read_history(history)
        if len(history) < FEWEST_PERIODS:
            raise InputError(
                f"history: a forecast needs at least {FEWEST_PERIODS} periods, not {len(history)}"
            )
    elif forecast is None or forecast_error is None:
        raise InputError(
            "forecast: give a history, or your own --forecast with its --forecast-error, such as 0.2 if it "
            "is typically 20% off"
        )
    else:
        source = read_forecast(forecast, Options())
    names, warnings = source.products, list(source.warnings)
    if not source.demand.any():
        raise InputError("history: nothing is sold in it, so there is nothing to plan; check the columns")
    fields = read_costs(names, source.period, costs, holding_cost, backorder_cost, warnings)
    # Only its transition is used, in which mean demand settles who keeps the set-up.
    means = [{"distribution": "empirical", "values": [mean]} for mean in source.demand.mean(axis=0).tolist()]
    model = model_of(
        Instance(
            capacity=LARGEST, setup_carryover=setup_carryover, products=product_records(names, fields, means)
        )
    )
    timeline, depth = Timeline.of(source, season), model.depth + 1
    shown = _SHOWN.get(source.period, 12) if ahead is None else check_count("ahead", ahead, 1, MOST_SHOWN)
    first, last = source.calendar.number(source.starts[[0, -1]]).tolist()
    now = first if history is None else int(timeline.starting(last, 2)[1])
    numbers = timeline.starting(now, (window := timeline.horizon + depth) + shown)
    stock = current_stock(model, inventory, setup, (source.calendar, now), warnings)
    whole_units = not (source.demand % 1).any() and not (stock % 1).any()
    plant = replace(Plant.of(model.instance), whole_units=whole_units)
    if capacity is None:
        capacity = float(source.demand.mean(axis=0) @ model.use) / float(utilization or 1)
        capacity = max(round(capacity), 1) if whole_units and capacity > 20 else float(f"{capacity:.6g}")
    capacities = capacities_in(by_weekday(capacity, source), source, numbers)
    if (idle := model.setup_time + model.use * whole_units >= capacities.max() * (1 + 1e-9)).any():
        raise InputError(f"capacity: it leaves no room to set up and make {names[idle.argmax()]!r}; raise it")
    shares = None if forecast_error is None else _error_shares(forecast_error, names, warnings)

    if history is None:
        if len(source) < depth:
            raise InputError(
                f"forecast: give {counted(depth, source.period)}, to cover the longest lead time"
            )
        mean = np.tile(source.demand.mean(axis=0), (len(numbers), 1))
        own = source.calendar.number(source.starts)
        mean[np.isin(numbers, own)], shown = source.demand[np.isin(own, numbers)], min(shown, len(source))
    else:
        given = None if forecast is None else following(forecast, history, numbers, warnings)
        warnings += forecast_cautions(history)
        reach = max(min(shown, len(history) // 3), 1)
        forecaster = Forecaster(history, timeline, max(depth, reach))
        outlook, ranged = (forecaster.outlook(now, len(numbers), each, given) for each in (depth, reach))
        mean = outlook.mean
    if shares is not None:
        outlook = ranged = Outlook.normal(mean, shares * mean, depth)

    with progress("planning", shown, "periods") as bar:

        def decide(period: int, rows: Floats) -> Floats:
            bar.update()
            coming = slice(period, period + window)
            later = Outlook(mean[coming], outlook.scale[coming], outlook.errors)
            return production(plant, later, Stock.of(model, rows), capacities[coming])

        expected = replay(decide, model, mean[:shown], stock)
    start = Stock.of(model, stock)
    chances = _stockout_chances(needs(plant, outlook, start), start.position + expected.production[0])
    origin = "the history" if forecast is None else "your forecast"
    return Schedule(
        source,
        history is not None,
        origin,
        plant,
        start,
        source.calendar.start(numbers[:shown]),
        capacities[:shown],
        expected,
        _ranges(ranged, model.use, shown),
        chances,
        tuple(warnings),
    )
