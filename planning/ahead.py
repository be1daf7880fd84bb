"""`plan_ahead`: a schedule for the coming periods, from a history or a planner's forecast.

A schedule is a replay of the future: a policy plays the coming periods as if demand met the forecast.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from flexenv.demand.forecasting.timeline import Timeline
from flexenv.demand.outlook import Outlook
from flexenv.demand.streams import check_seed
from flexenv.planning import service
from flexenv.planning.assumptions import (
    CalendarLike,
    Capacity,
    capacities_in,
    check_capacity_choice,
    check_room,
    plant_of,
    timeline_of,
    usual_capacity,
)
from flexenv.planning.coming_demand import ComingDemand, error_shares
from flexenv.planning.files.costs import read_costs
from flexenv.planning.files.forecasts import ForecastLike, following, read_forecast
from flexenv.planning.files.options import Options, PathLike
from flexenv.planning.files.periods import weekdays
from flexenv.planning.files.product_values import ProductValues
from flexenv.planning.files.reading import History, read_history
from flexenv.planning.files.stock import Now, read_inventory
from flexenv.planning.files.words import counted
from flexenv.planning.open_orders import due_in_time, net_outlook, with_orders
from flexenv.planning.planners import (
    FORECAST,
    check_planner,
    default_planner,
    notes_of,
    planner_on,
    policy_name,
)
from flexenv.planning.plans import packed_stock
from flexenv.planning.schedule import Schedule
from flexenv.plant.plant import Plant
from flexenv.plant.setups import next_setup
from flexenv.plant.stock import Stock
from flexenv.problem.replay import Replay
from flexenv.scoring.player import playing
from flexenv.scoring.policy import Policy, ask
from flexenv.scoring.replays import Trajectory, follow
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import ConvergenceError, InputError, TooLargeError, UnsupportedError, check_count
from flexenv.support.progress import progress

FEWEST_PERIODS = 4
MOST_SHOWN = 100
SERVICE_PERIODS = 28  # over which a service level is to hold, however many are shown
_SHOWN = {"day": 14, "week": 13, "quarter": 8, "year": 5}  # else 12


def _source(history: History | PathLike | None, forecast: ForecastLike | None, has_error: bool) -> History:
    """The history, or else the forecast, which then names the products and the periods."""
    if history is not None:
        source = history if isinstance(history, History) else read_history(history)
        if len(source) < FEWEST_PERIODS:
            raise InputError(
                f"history: a forecast needs at least {FEWEST_PERIODS} periods, not {len(source)}"
            )
    elif forecast is not None and has_error:
        source = read_forecast(forecast, Options())
    else:
        raise InputError(
            "forecast: give a history, or your own --forecast with its --forecast-error, such as 0.2 if it "
            "is typically 20% off"
        )
    if not source.demand.any():
        raise InputError("history: nothing is sold in it, so there is nothing to plan; check the columns")
    return source


def _own_mean(forecast: History, numbers: Ints, reach: int) -> Floats:
    """A forecast without a history goes on at its mean."""
    if len(forecast) < reach:
        raise InputError(f"forecast: give {counted(reach, forecast.period)}, to cover the longest lead time")
    mean = np.tile(forecast.demand.mean(axis=0), (len(numbers), 1))
    own = forecast.calendar.number(forecast.starts)
    mean[np.isin(numbers, own)] = forecast.demand[np.isin(own, numbers)]
    return mean


def _replay(
    name: str, plant: Plant, outlook: Outlook, orders: Floats, initial: Floats, shown: int, timeline: Timeline
) -> Replay:
    """Each period's outlook is a window on the one forecast, less the open orders."""
    windows = [slice(period, period + timeline.horizon + plant.depth + 1) for period in range(shown)]
    outlooks = [
        net_outlook(
            plant, Outlook(outlook.mean[w], outlook.std[w], outlook.capacity[w], outlook.errors), orders[w]
        )
        for w in windows
    ]
    plant = plant.replace(capacity=outlook.capacity[:shown])
    return Replay(name, plant, outlook.mean[:shown], Outlook.stack(outlooks), initial, season=timeline.week)


def _play(policy: Policy, replay: Replay, orders: Floats, seed: int) -> tuple[Trajectory, Ints]:
    """What is expected to happen; and the product that is set up before each period, and after the last."""
    plant, periods = replay.plant, np.arange(replay.states)
    setups = [int(Stock.of(plant, replay.initial[:, None]).setup[0]) if plant.carryover else -1]
    with playing(policy, seed, replay.demand, periods), progress("planning", len(periods), "periods") as bar:

        def decide(period: int, rows: Floats) -> Floats:
            seen = with_orders(plant, rows, due_in_time(plant, orders[period:]))
            # Mean demand leaves fractions of a unit, which a policy for whole units never meets.
            plan = ask(policy, replay, np.rint(seen) if plant.whole_units else seen, periods[[period]])[0]
            kept = (
                next_setup(plant, Stock.of(plant, rows), plan[:, None].copy(), 0) if plant.carryover else -1
            )
            setups.append(kept)
            bar.update()
            return np.asarray(plan)

        # An order arrives before its period's demand, so to the transition it is that much less demand.
        run = follow(decide, plant, replay.demand - orders[periods], replay.initial)
    return replace(run, demand=replay.demand), np.array(setups)


def _trial(plant: Plant, outlook: Outlook, orders: Floats, initial: Floats, timeline: Timeline) -> Trajectory:
    replay = _replay(
        "trial", plant, outlook, orders, initial, min(SERVICE_PERIODS, timeline.horizon), timeline
    )
    return _play(planner_on(FORECAST, replay), replay, orders, 0)[0]


def _planned(
    policy: Any, replay: Replay, orders: Floats, seed: int, warnings: list[str]
) -> tuple[str, Trajectory, Ints]:
    """Who planned, and what `_play` returns. A default that cannot plan this plant gives way to the rule."""
    chosen = default_planner(replay.plant) if policy is None else policy
    try:
        planner = planner_on(chosen, replay, seed)
        played = _play(planner, replay, orders, seed)
    except (TooLargeError, UnsupportedError, ConvergenceError) as error:
        if policy is not None:
            raise
        warnings.append(f"Planned by {FORECAST}, as the default could not be used ({error}).")
        return _planned(FORECAST, replay, orders, seed, warnings)
    warnings += notes_of(policy_name(chosen), planner)
    return policy_name(chosen), *played


def _arrivals(plant: Plant, stock: Stock, orders: Floats, production: Floats) -> Floats:
    """[period, product]: the pipeline, the later orders and the schedule's own production."""
    arrivals = orders.copy()
    arrivals[: plant.depth] += stock.pipeline.T
    arrivals[np.arange(len(production))[:, None] + plant.lead_time, np.arange(plant.products)] += production
    return arrivals


def plan_ahead(
    history: History | PathLike | None,
    inventory: ProductValues,
    *,
    capacity: Capacity | None = None,
    utilization: float | None = None,
    calendar: CalendarLike | None = None,
    holding_cost: ProductValues | None = None,
    backorder_cost: ProductValues | None = None,
    service_level: ProductValues | None = None,
    costs: PathLike | None = None,
    setup_carryover: bool = False,
    setup: str | None = None,
    season: str | int = "auto",
    forecast: ForecastLike | None = None,
    forecast_error: ProductValues | None = None,
    ahead: int | None = None,
    policy: Any = None,
    seed: int = 0,
) -> Schedule:
    """Schedule the periods after a history.

    Args:
        history: Past demand, or its path. It may be None if `forecast` and `forecast_error` are given.
        inventory: Net stock, negative for backlog: a number, a list, a dict by name, or the path of a table,
            which may hold open orders too.
        capacity: For a period, over all products; or for days, seven numbers from Monday.
        utilization: Instead of `capacity`, the history's mean demand as a share of it.
        calendar: A table of dates or ranges whose capacity differs, or its path.
        holding_cost: Of a unit for a period: a number, one for each product, or a dict by name.
        backorder_cost: Likewise, of a unit short.
        service_level: Instead of a shortage cost, the share of demand to meet from stock.
        costs: The path of a table of those three, and of lead times, set-ups, batches and use of capacity.
        setup_carryover: Whether the product made last stays set up.
        setup: The product that is set up now.
        season: "auto", "none", or the length of a cycle.
        forecast: Your own, laid out like a history. It replaces ours where it has a value.
        forecast_error: The forecast's standard deviation as a share of it. By default it errs as ours does.
        ahead: The periods to schedule, up to 100. By default two weeks of days, or about a year of months.
        policy: "forecast", "smoothing", "milp", "generalist", or anything that `as_policy` takes. By
            default, the one that costs least on validation replays.
        seed: For a policy that draws random numbers.

    Returns:
        What to make now and later, with the stock and the load to expect.
    """
    check_capacity_choice(capacity, utilization)
    check_planner(policy)
    seed, source = check_seed(seed), _source(history, forecast, forecast_error is not None)
    names, warnings = source.products, list(source.warnings)
    fields = read_costs(names, source.period, costs, holding_cost, backorder_cost, warnings, service_level)
    plant, timeline = plant_of(fields, source, setup_carryover), timeline_of(source, season)
    reach = plant.depth + 1
    shown = _SHOWN.get(source.period, 12) if ahead is None else check_count("ahead", ahead, 1, MOST_SHOWN)
    shown = min(shown, len(source)) if history is None else shown
    first, last = source.calendar.number(source.starts[[0, -1]]).tolist()
    now = first if history is None else int(timeline.starting(last, 2)[1])
    numbers = timeline.starting(now, timeline.horizon + reach + max(shown, SERVICE_PERIODS))
    starts = source.calendar.start(numbers)

    open_days = np.unique(weekdays(starts)).tolist() if timeline.skipped else range(7)
    given = read_inventory(
        inventory, names, plant.lead_time, Now(source.calendar, now, tuple(open_days)), warnings
    )
    amounts = (source.demand, *given, plant.min_batch, plant.batch_multiple)
    plant = plant.replace(whole_units=not any((each % 1).any() for each in amounts))
    initial = packed_stock(plant, names, given, setup, warnings)
    orders = np.zeros((max(len(numbers), len(given.later)), len(names)))
    orders[: len(given.later)] = given.later
    weekly = usual_capacity(source, plant.use, capacity, utilization)
    capacities = capacities_in(weekly, source, numbers, calendar, warnings)
    check_room(plant, names, max(capacities.max(), weekly.max()))

    shares = None if forecast_error is None else error_shares(forecast_error, names, warnings)
    if history is None:
        mean = _own_mean(source, numbers, reach)
    else:
        own = None if forecast is None else following(forecast, source, numbers, warnings)
        demand = ComingDemand.after(source, timeline, numbers, own, reach, shown, warnings)
        mean = demand.outlook.mean
    if shares is not None:
        demand = ComingDemand.normal(mean, shares, reach)
    rate = mean[: timeline.horizon].mean(axis=0)
    plant = plant.replace(rate=np.where(rate > 0, rate, plant.rate))
    outlook = replace(demand.outlook, capacity=capacities)
    if (targets := fields.get(service.SERVICE_LEVEL)) is not None:
        usual = replace(outlook, capacity=capacities_in(weekly, source, numbers)).over(timeline.horizon)
        plant = plant.replace(shortage=service.implied_costs(plant, targets, usual, timeline.week))
        trial = partial(_trial, outlook=outlook, orders=orders, initial=initial, timeline=timeline)
        plant = plant.replace(shortage=service.raised_costs(plant, targets, trial))
        soon = slice(timeline.horizon)
        warnings += service.capacity_warning(
            plant, targets, names, mean[soon], capacities[soon], source.period
        )

    replay = _replay(source.name, plant, outlook, orders, initial, shown, timeline)
    name, expected, setups = _planned(policy, replay, orders, seed, warnings)
    stock = Stock(given.on_hand, given.pipeline, setups[0])
    arrivals = _arrivals(plant, stock, orders, expected.production)
    schedule = Schedule(
        source,
        history is not None,
        "the history" if forecast is None else "your forecast",
        replay.plant,
        stock,
        starts[:shown],
        capacities[:shown],
        expected,
        demand.ranges(plant.use, shown),
        demand.stockout_chances(given.on_hand, arrivals, plant.lead_time),
        tuple(warnings),
        name,
        policy is None and name == default_planner(plant),
        given.later,
        arrivals[:shown],
        setups,
        targets,
    )
    return replace(schedule, warnings=(*schedule.warnings, *schedule.service_warnings()))
