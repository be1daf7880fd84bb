"""What a history does not tell: the capacity, and each product's costs and making."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from flexenv.demand.forecasting.timeline import PERIODS_A_YEAR, YEAR, Timeline
from flexenv.planning.files.capacity_calendar import read_calendar
from flexenv.planning.files.columns import LARGEST
from flexenv.planning.files.options import PathLike
from flexenv.planning.files.periods import WEEKDAY_NAMES, weekdays
from flexenv.planning.files.reading import History
from flexenv.planning.seasons import find_season
from flexenv.plant.plant import OPTIONAL_FIELDS, Plant
from flexenv.plant.quantities import smallest_batch
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import InputError

Capacity = float | Sequence[float]  # one for all periods, or seven from Monday
CalendarLike = PathLike | pd.DataFrame


def check_capacity_choice(capacity: object, utilization: object) -> None:
    if (capacity is None) == (utilization is None):
        raise InputError(
            "capacity: give either --capacity, in units a period, or --utilization, such as 0.85"
        )
    if utilization is not None and not (isinstance(utilization, Real) and 0.001 <= float(utilization) < 1):
        raise InputError(
            f"utilization: give a share from 0.001 to below 1, such as 0.85, not {utilization!r}"
        )
    each = (
        list(capacity)
        if isinstance(capacity, list | tuple | np.ndarray) and len(capacity) == 7
        else [capacity]
    )
    are_sound = all(isinstance(one, Real) and 0 <= float(one) <= LARGEST for one in each)
    if capacity is not None and not (are_sound and any(each)):
        raise InputError(
            f"capacity: give a number above 0 and up to {LARGEST:g}, or seven for Monday to Sunday, not "
            f"{capacity!r:.60}"
        )


def by_weekday(capacity: Capacity, history: History) -> Floats:
    if np.ndim(capacity) and history.period != "day":
        raise InputError(f"capacity: one for each weekday needs dated days, not {history.period}s; give one")
    return np.full(7, capacity, dtype=float)


def usual_capacity(
    history: History, use: Floats, capacity: Capacity | None, utilization: float | None
) -> Floats:
    """For each weekday from Monday, from whichever of the two is given."""
    if capacity is None:
        capacity = float(history.demand.mean(axis=0) @ use) / float(utilization or 1)
        is_whole = capacity > 20 and not (history.demand % 1).any()
        capacity = round(capacity) if is_whole else float(f"{capacity:.6g}")
    return by_weekday(capacity, history)


def describe_capacity(capacities: Floats, days: Sequence[int]) -> str:
    """One number, or those of these weekdays from Monday."""
    if not np.ptp(capacities):
        return f"{capacities[0]:,.10g}"
    return ", ".join(
        f"{WEEKDAY_NAMES[day]} {each:,.10g}" for day, each in sorted(zip(days, capacities, strict=True))
    )


def capacities_in(
    weekly: Floats,
    history: History,
    numbers: Ints,
    calendar: CalendarLike | None = None,
    warnings: list[str] | None = None,
) -> Floats:
    """Of the periods with these rising numbers in the history's calendar."""
    usual, warnings = weekly[weekdays(history.calendar.start(numbers))], [] if warnings is None else warnings
    if calendar is None:
        return usual
    return read_calendar(calendar, history.calendar, warnings).over(usual, numbers, warnings)


def timeline_of(history: History, season: str | int = "auto") -> Timeline:
    """What the forecaster is told of a history's calendar."""
    calendar, choice = history.calendar, str(season).strip().lower()
    cycle = 1
    if choice != "auto" or history.dates is None:  # this also refuses a season that does not suit
        cycle = len(find_season(history, choice)[0].phases)
    skipped: list[int] = []
    if history.period == "day" and np.ptp(history.starts) >= 13:
        skipped = np.setdiff1d(range(7), calendar.number(history.starts) % 7).tolist()
    units = None if history.period in PERIODS_A_YEAR else {"day": YEAR, "month": 12}.get(calendar.unit)
    return Timeline(history.period, choice, tuple(skipped), units / calendar.length if units else None, cycle)


def plant_of(fields: Mapping[str, Floats], history: History, carryover: bool = False) -> Plant:
    """From what `read_costs` gives, with no limit on capacity. A service level leaves its cost NaN."""
    loses_sales = ~np.isnan(fields["lost_sale_cost"])
    rows = {row: fields[name] for name, (row, _) in OPTIONAL_FIELDS.items() if name in fields}
    return Plant.of(
        holding=fields["holding_cost"],
        shortage=np.where(loses_sales, fields["lost_sale_cost"], fields["backorder_cost"]),
        rate=history.demand.mean(axis=0),
        capacity=LARGEST,
        **rows | {"loses_sales": loses_sales, "carryover": np.array(carryover)},  # type: ignore[arg-type]
    )


def check_room(plant: Plant, names: Sequence[str], capacity: float) -> None:
    """Refuse a product that cannot be made in a period with this, the largest, capacity."""
    for n, name in enumerate(names):
        least = smallest_batch(plant, n)
        needed = least * plant.use[n] + plant.setup_time[n]
        if needed > capacity * (1 + 1e-9) and plant.min_batch[n] + plant.batch_multiple[n]:
            field = "min_batch" if plant.min_batch[n] > plant.batch_multiple[n] else "batch_multiple"
            raise InputError(
                f"costs: {field}: the smallest batch of {name!r}, {least:,.10g} units, takes {needed:,.10g} "
                f"of capacity with its set-up, and no period has more than {capacity:,.10g}; lower it, or "
                "plan longer periods with --period"
            )
        if needed > capacity * (1 + 1e-9) or plant.setup_time[n] >= capacity:
            raise InputError(f"capacity: it leaves no room to set up and make {name!r}; raise it")


def product_records(names: Sequence[str], fields: Mapping[str, Floats], demands: Sequence[Any]) -> list[Any]:
    """The `products` of an instance."""
    return [
        {"name": name, "demand": demand}
        | {key: float(values[n]) for key, values in fields.items() if not np.isnan(values[n])}
        for n, (name, demand) in enumerate(zip(names, demands, strict=True))
    ]
