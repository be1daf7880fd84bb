"""What a history does not tell: the capacity, and each product's costs and making."""

from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from flexenv.planning.files.columns import LARGEST
from flexenv.planning.files.periods import weekdays
from flexenv.planning.files.reading import History
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import InputError

Capacity = float | Sequence[float]  # one for all periods, or seven from Monday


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


def capacities_in(weekly: Floats, history: History, numbers: Ints) -> Floats:
    """Of the periods with these numbers in the history's calendar."""
    return weekly[weekdays(history.calendar.start(numbers))]


def product_records(names: Sequence[str], fields: Mapping[str, Floats], demands: Sequence[Any]) -> list[Any]:
    """The `products` of an instance."""
    return [
        {"name": name, "demand": demand}
        | {key: float(values[n]) for key, values in fields.items() if not np.isnan(values[n])}
        for n, (name, demand) in enumerate(zip(names, demands, strict=True))
    ]
