"""Service levels: the shortage costs at which plans reach each product's fill rate.

A fill rate depends on lots, lead times, closed days and the other products, so no formula gives its cost. The
rule `forecast` plays a usual week over and over, on the forecast's own past errors in their order. Each
product's cost is then raised or lowered by how far it missed its target, for a few rounds.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from flexenv.baselines.policies.outlook.forecast import forecast
from flexenv.baselines.policies.outlook.lots import cycle_lengths
from flexenv.demand.forecasting.forecaster import Forecaster
from flexenv.demand.outlook import Outlook
from flexenv.experiments.tables import Figure, number
from flexenv.planning.assumptions import Capacity, capacities_in, plant_of, timeline_of, usual_capacity
from flexenv.planning.files.reading import History
from flexenv.planning.files.words import some
from flexenv.plant.plant import Plant
from flexenv.plant.stock import Stock, pack
from flexenv.plant.transition import advance
from flexenv.problem.problem import Problem
from flexenv.scoring.replays import Trajectory
from flexenv.support.compiled import Floats
from flexenv.support.progress import progress

SERVICE_LEVEL = "service_level"
STEPS = (1.0, 1.0, 0.7, 0.5, 0.35)  # powers of the ratio of missed to allowed demand, round by round
LARGEST_STEP = 4.0
RAISES, WORTH_RAISING = 2, 0.8  # a raise is kept if it cuts the shortfall to this share
CASES, WARM_UP, PERIODS = 48, 14, 42
HIGHEST_LOAD = 0.9  # beyond this, higher costs buy no service, and would only distort the plan


class _UsualWeek(Problem):
    """The mean of an outlook in each period of its season, repeated for ever."""

    def __init__(self, plant: Plant, outlook: Outlook, season: int) -> None:
        whole = outlook.over(outlook.horizon // season * season)
        mean, std, capacity = (
            part.reshape(-1, season, *part.shape[1:]).mean(axis=0)
            for part in (whole.mean, whole.std, whole.capacity)
        )
        rate = mean.mean(axis=0)
        capacity = capacity * max(rate @ plant.use / (HIGHEST_LOAD * capacity.mean()), 1)
        self.week = Outlook(mean, std, capacity, outlook.errors).with_errors(plant.depth + 1)
        self.name, self.plant = "a usual week", plant.replace(capacity=capacity, whole_units=False)
        self.features, self.products, self.states = self.plant.features, plant.products, season
        self.initial = pack(plant, rate, plant.in_transit * rate[:, None])

    def outlook(self, horizon: int) -> Outlook:
        week, periods = self.week, (np.arange(self.states)[:, None] + np.arange(horizon)) % self.states
        return Outlook(
            week.mean[periods], week.std[periods], week.capacity[periods], [week.errors] * self.states
        )

    def missed(self) -> Floats:
        """[product]: the share of demand that `forecast` does not meet from stock, or NaN without demand."""
        plant, week, rule = self.plant, self.week, forecast(self)
        errors, scale, rate = week.errors.samples[:, 0], week.scale, week.mean.mean(axis=0)
        rows, levels = np.tile(self.initial[:, None], CASES), np.empty((plant.level_rows, CASES))
        lots = rate * (cycle_lengths(plant, rate, float(week.capacity.mean())) - 1)
        Stock.of(plant, rows).inventory[:] += (lots * np.random.default_rng(0).random((CASES, len(lots)))).T
        firsts, (unmet, sold) = np.arange(CASES) * len(errors) // CASES, np.zeros((2, plant.products))
        for period in range(-WARM_UP - plant.depth, PERIODS):
            state = period % self.states
            demand = (week.mean[state] + scale[state] * errors[(firsts + period) % len(errors)]).clip(min=0).T
            advance(plant, rows, rule.plans(rows, np.full(CASES, state)).copy(), demand.copy(), levels)
            if period >= 0:
                unmet += (demand - levels[: plant.products].clip(min=0)).clip(min=0).sum(axis=1)
                sold += demand.sum(axis=1)
        return np.asarray(unmet / np.where(sold > 0, sold, np.nan))


def percentage(share: float) -> Figure:
    return number(share, ".2%" if 0.999 < share < 1 else ".1%")


def _two_digits(costs: Floats) -> Floats:
    return np.array([float(f"{cost:.2g}") for cost in costs])


def implied_costs(plant: Plant, targets: Floats, outlook: Outlook, season: int) -> Floats:
    """Each product's shortage cost, to two digits.

    Args:
        plant: A product without a target keeps its cost.
        targets: Fill rates, or NaN.
        outlook: From now on, with the usual capacity.
        season: The periods after which the capacity repeats.
    """
    has_target = ~np.isnan(targets)
    newsvendor = plant.holding * targets / (1 - targets)  # whose chance of no shortage is the target
    highest = 20 * newsvendor + plant.loses_sales * 20 * plant.setup_cost / np.maximum(plant.rate, 1e-12)
    costs = np.where(has_target, np.maximum(newsvendor / 2, plant.holding), plant.shortage)
    with progress("pricing the service level", len(STEPS), "rounds") as bar:
        for power in STEPS:
            missed = _UsualWeek(plant.replace(shortage=costs), outlook, season).missed()
            step = np.nan_to_num(missed / (1 - targets), nan=1).clip(1 / LARGEST_STEP, LARGEST_STEP) ** power
            costs = np.where(has_target, (costs * step).clip(plant.holding, highest), costs)
            bar.update()
    return np.where(has_target, _two_digits(costs), costs)


def raised_costs(plant: Plant, targets: Floats, play: Callable[[Plant], Trajectory]) -> Floats:
    """The shortage costs, raised where that helps through a shutdown or a peak, which a usual week lacks.

    `play` gives what happens in the coming periods if demand meets the forecast.
    """
    costs = best = plant.shortage
    least = np.inf
    for _ in range(RAISES + 1):
        run = play(plant.replace(shortage=costs))
        in_reach = np.arange(len(run.demand))[:, None] >= plant.lead_time
        missed = (run.unmet * in_reach).sum(axis=0) / np.maximum(run.demand.sum(axis=0), 1e-200)
        excess = np.nan_to_num(missed - (1 - targets)).clip(min=0)
        if excess.sum() < WORTH_RAISING * least:
            best, least = costs, excess.sum()
        if not excess.any():
            break
        costs = np.where(excess > 0, _two_digits(LARGEST_STEP * costs), costs)
    return best


def capacity_warning(
    plant: Plant, targets: Floats, names: Sequence[str], demand: Floats, capacity: Floats, period: str
) -> list[str]:
    """Whether the mean of `capacity` [period] is too little for the targets' share of `demand`."""
    sold = demand.mean(axis=0)
    # A backorder is made later all the same; a lost sale need not be.
    share = np.where(plant.loses_sales, np.nan_to_num(targets), 1.0)
    needed, usual = float((share * sold) @ plant.use), float(capacity.mean())
    setups = float((plant.setup_time * (sold > 0) / cycle_lengths(plant, sold, usual)).sum())
    if needed + setups <= 0.97 * usual:
        return []
    verdict = "cannot meet" if needed >= usual else "is unlikely to meet"
    return [
        f"The capacity {verdict} the service level of {some(np.array(names)[~np.isnan(targets)])}: demand "
        f"needs {needed:,.6g} of it a {period}{' before set-ups' * bool(setups)}, and there is {usual:,.6g} "
        "on average. Add capacity, or lower the level."
    ]


def priced_fields(
    fields: Mapping[str, Floats],
    history: History,
    capacity: Capacity | None,
    utilization: float | None,
    carryover: bool,
    season: str | int,
    warnings: list[str],
) -> dict[str, Floats]:
    """What `read_costs` gave, with service levels turned into costs for the periods after the history."""
    priced = dict(fields)
    if (targets := priced.pop(SERVICE_LEVEL, None)) is None:
        return priced
    plant, timeline = plant_of(fields, history, carryover), timeline_of(history, season)
    numbers, reach = history.calendar.number(history.starts), plant.depth + 1
    coming = timeline.starting(int(numbers[-1]), timeline.horizon + reach + 1)[1:]
    own = Forecaster(history.demand, numbers, timeline, reach).outlook(int(coming[0]), len(coming), reach)
    usual = capacities_in(usual_capacity(history, plant.use, capacity, utilization), history, coming)
    costs = implied_costs(plant, targets, Outlook(own.mean, own.std, usual, own.errors), timeline.week)
    warnings += capacity_warning(plant, targets, history.products, own.mean, usual, history.period)
    return priced | {
        "backorder_cost": np.where(plant.loses_sales, np.nan, costs),
        "lost_sale_cost": np.where(plant.loses_sales, costs, np.nan),
    }
