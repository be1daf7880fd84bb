"""The ranges that define a family, as a file gives them and as the drawing kernels read them."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BeforeValidator, model_validator

from flexenv.problem.instance import MAX_LEAD_TIME
from flexenv.support.schema import Record

MAX_FAMILY_PRODUCTS = 500
MAX_PERIODS = 10_000


def _number(value: object) -> float:
    """NaN for what is no number, which then fails every comparison."""
    with suppress(TypeError, ValueError, OverflowError):
        return float(value)  # type: ignore[arg-type]
    return math.nan


def _pair(least: float, most: float, whole: bool = False) -> BeforeValidator:
    def check(value: Any) -> tuple[float, float]:
        ends = list(value) if isinstance(value, list | tuple | np.ndarray) else [value, value]
        numbers = [math.nan if isinstance(end, bool) else _number(end) for end in ends]
        if len(numbers) != 2 or not all(least <= end <= most and not (whole and end % 1) for end in numbers):
            kind = "whole number" if whole else "number"
            raise ValueError(f"give [low, high] or one {kind}, from {least:g} to {most:g}, not {value!r:.60}")
        low, high = numbers
        if low > high:
            raise ValueError(f"give the lower end first, as in [{high:g}, {low:g}]")
        return low, high

    return BeforeValidator(check)


def _share(value: object) -> float:
    if not 0 <= (share := _number(value)) <= 1:
        raise ValueError(f"give one share from 0 (never) to 1 (always), not {value!r:.60}")
    return share


def _count(least: int, most: int) -> Callable[[object], int]:
    def check(value: object) -> int:
        if isinstance(value, bool) or not least <= (count := _number(value)) <= most or count % 1:
            raise ValueError(f"give one whole number from {least} to {most:,}, not {value!r:.60}")
        return int(count)

    return check


Pair = tuple[float, float]
Share = Annotated[float, BeforeValidator(_share)]
Size = Annotated[Pair, _pair(1e-3, 1e6)]
Factor = Annotated[Pair, _pair(1, 100)]
Periods = Annotated[Pair, _pair(1, 1000)]


class Ranges(Record):
    """What both kinds of family say about the plant and the size of its demand (docs/suites.md)."""

    products: Annotated[Pair, _pair(1, MAX_FAMILY_PRODUCTS, whole=True)]
    diversity: Annotated[Pair, _pair(0, 1)]
    load: Annotated[Pair, _pair(0.01, 0.995)]
    holding_cost: Size
    backorder_ratio: Annotated[Pair, _pair(0.01, 1e4)]

    whole_units: Share
    whole_demand: Annotated[Pair, _pair(0.02, 100)]
    bulk_demand: Size
    poisson: Share
    variability: Annotated[Pair, _pair(0.03, 4)]
    correlated: Share
    correlation: Annotated[Pair, _pair(-1, 1)]

    setups: Share
    setup_costs: Share
    setup_cycle: Annotated[Pair, _pair(0.1, 100)]
    setup_times: Share
    setup_rotation: Annotated[Pair, _pair(0.01, 100)]
    carryover: Share

    lead_times: Share
    longest_lead_time: Annotated[Pair, _pair(1, MAX_LEAD_TIME, whole=True)]

    lost_sales: Share
    all_lost: Share
    lost_sale_ratio: Annotated[Pair, _pair(0.01, 1e4)]
    overloaded: Share
    overload: Annotated[Pair, _pair(0.01, 5)]

    unequal_use: Share
    capacity_use: Annotated[Pair, _pair(0.01, 100)]

    batches: Share
    batch_cover: Annotated[Pair, _pair(0.01, 100)]

    shifts: Share


class PlantRanges(Ranges):
    """Adds the chains of states that a known law may follow."""

    seasons: Share
    regimes: Share
    swing: Factor
    regime_length: Annotated[Pair, _pair(1.1, 1000)]
    breakdowns: Share
    uptime: Periods
    repair_time: Periods

    @model_validator(mode="after")
    def _check_alternatives(self) -> Self:
        for first, second in (("seasons", "regimes"), ("shifts", "breakdowns")):
            one, other = getattr(self, first), getattr(self, second)
            if one + other > 1 + 1e-9:
                raise ValueError(
                    f"{first} and {second}: no plant has both, but their shares {one:g} and {other:g} add up "
                    "to more than 1; lower one of them"
                )
        return self


class DriftRanges(Ranges):
    """Adds the ways in which a hidden level moves."""

    periods: Annotated[int, BeforeValidator(_count(12, MAX_PERIODS))]
    horizon: Annotated[int, BeforeValidator(_count(1, 365))]
    shutdowns: Share
    shutdown_length: Periods
    patterns: Share
    pattern_swing: Factor
    waves: Share
    wave_swing: Factor
    wave_length: Annotated[Pair, _pair(2, 10_000)]
    wander: Annotated[Pair, _pair(1e-6, 0.3)]
    trends: Share
    trend: Annotated[Pair, _pair(1e-6, 0.05)]
    level_shifts: Share
    level_shift: Annotated[Pair, _pair(1, 5)]
    surges: Share
    surge: Factor
    surge_length: Periods
    promotions: Share
    promotion: Factor
    announced: Share
    intermittent: Share
    selling_share: Annotated[Pair, _pair(0.01, 1)]
    confidence: Annotated[Pair, _pair(0.1, 10)]

    @model_validator(mode="after")
    def _check_horizon(self) -> Self:
        if self.lead_times and self.horizon <= self.longest_lead_time[1]:
            raise ValueError(
                f"horizon: {self.horizon} periods do not reach past a lead time of "
                f"{self.longest_lead_time[1]:g}; raise it, or lower longest_lead_time"
            )
        return self


# One layout for both kinds, so that the kernel that draws a plant is compiled once.
_FIELDS = PlantRanges.model_fields | DriftRanges.model_fields
_LAYOUT = [(name, float, (2,) if field.annotation == Pair else ()) for name, field in _FIELDS.items()]  # type: ignore[comparison-overlap]


def as_record(ranges: Ranges) -> NDArray[Any]:
    """An array of one record with the same field names. The other kind's shares are 0."""
    record = np.zeros(1, np.dtype((np.record, _LAYOUT)))
    for name, value in ranges:
        record[name] = value
    return record
