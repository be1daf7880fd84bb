"""Summing records into periods of equal standing: gaps, empty cells, returns and part weeks."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from flexenv.planning.files.columns import Mask
from flexenv.planning.files.dates import show_day, typed_day
from flexenv.planning.files.options import Options
from flexenv.planning.files.records import MAX_VALUES, Records
from flexenv.planning.files.words import counted, some
from flexenv.problem.instance import MAX_PRODUCTS
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import InputError, TooLargeError

WEEKDAY_NAMES = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
_MONDAY = 4  # 5 January 1970


def weekdays(days: Ints) -> Ints:
    return (days - _MONDAY) % 7


def months(days: Ints) -> Ints:
    return days.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)


class Calendar(NamedTuple):
    """Periods of `length` units, of which number 0 starts at `origin`."""

    unit: str  # day, month, or period where there are no dates
    length: int = 1
    origin: int = 0
    slack: int = 0  # a weekly figure may be dated this many days early

    @property
    def name(self) -> str:
        known = {("day", 7): "week", ("month", 3): "quarter", ("month", 12): "year"}
        plain = self.length == 1 or self.unit == "period"
        return self.unit if plain else known.get(self[:2], f"{self.length}-{self.unit} period")

    def number(self, times: Ints) -> Ints:
        return ((months(times) if self.unit == "month" else times) - self.origin + self.slack) // self.length

    def start(self, numbers: Ints) -> Ints:
        units = numbers * self.length + self.origin
        return (
            units.astype("datetime64[M]").astype("datetime64[D]").astype(np.int64)
            if self.unit == "month"
            else units
        )

    def show(self, time: int) -> str:
        return f"period {time}" if self.unit == "period" else show_day(time)


class Periods(NamedTuple):
    demand: Floats
    starts: Ints
    calendar: Calendar
    gaps: str


def _own_calendar(times: Ints, dated: bool) -> Calendar:
    """The spacing of the file's distinct, sorted times."""
    steps = np.diff(times)
    step, usual = int(np.gcd.reduce(steps)), float(np.median(steps))
    if not dated:
        return Calendar("period", step, int(times[0]))
    month_steps = np.diff(months(times))
    if usual >= 28 and month_steps.min() > 0 and not (step == usual and step % 7 == 0 and len(steps) > 2):
        return Calendar("month", int(np.gcd.reduce(month_steps)), int(months(times)[0]))
    if step == 1 and usual == 7 and steps.min() >= 4:  # weekly, with some dates moved by holidays
        return Calendar("day", 7, _MONDAY + int(np.bincount(weekdays(times)).argmax()), 3)
    return Calendar("day", step, int(times[0]))


def _window(times: Ints, dated: bool, options: Options) -> Mask:
    inside = np.ones(times.shape, bool)
    for field, text, sign in (("start", options.start, 1), ("end", options.end, -1)):
        if text is not None:
            if not dated and not str(text).isdecimal():
                raise InputError(f"{field}: this history has no dates, so give the number of a period")
            inside &= sign * times >= sign * (typed_day(field, text) if dated else int(text))
    return inside


def _describe_gaps(starts: Ints, recorded: Mask, calendar: Calendar, options: Options) -> str:
    if recorded.all():
        return "none"
    present = np.flatnonzero(recorded)
    steps = np.diff(present)
    before, after = (calendar.show(starts[present[steps.argmax() + side]]) for side in (0, 1))
    missing = f"{(~recorded).sum():,} of {counted(len(starts), calendar.name)} without a row"
    if options.gaps is None and (recorded.mean() < 0.5 or steps.max() > max(31, len(starts) / 4)):
        raise InputError(
            f"there are {missing}, the longest gap between {before} and {after}; correct a mistyped date, "
            "or give --gaps zero (nothing was sold), --gaps skip (not recorded), --start or --end"
        )
    where = some(map(calendar.show, starts[~recorded]), 3)
    if calendar.name == "day" and len(starts) >= 14:
        closed = [WEEKDAY_NAMES[day] for day in np.setdiff1d(range(7), weekdays(starts[recorded]))]
        where = f"among them every {', '.join(closed)}" if closed else where
    if options.gaps == "skip":
        return f"{missing} ({where}), left out"
    return f"{missing} ({where}), taken as zero demand with production running; --gaps skip leaves them out"


def _describe_cells(
    records: Records, cells: Ints, empty: Mask, starts: Ints, calendar: Calendar, options: Options
) -> Iterator[str]:
    """Each record's cell is period * products + product."""
    names, layout, period = records.names, records.layout.name, calendar.name
    if empty.any():
        at, product = divmod(cells[empty][0], len(names))
        count, first = counted(int(empty.sum()), "empty or marked cell"), calendar.show(starts[at])
        treatment = "taken as zero; --gaps skip leaves their periods out"
        treatment = "their periods are left out" if options.gaps == "skip" else treatment
        yield f"{count} (first: {names[product]} at {first}): {treatment}."
    filled = pd.unique(cells)
    if layout != "sales" and (repeats := len(cells) - len(filled)):
        count = counted(repeats // len(names) if layout == "wide" else repeats, "repeat")
        yield f"Summed {count} of a {period} and product."
    if layout == "long" and (absent := len(pd.unique(filled // len(names))) * len(names) - len(filled)):
        yield f"In {counted(absent, 'case')} a product has no row in a {period} on file: taken as zero."


def _sum_up(
    periods: Periods, usable: Mask, recorded: Mask, wanted: str, warnings: list[str]
) -> tuple[Periods, Mask]:
    """Sum days to weeks from Monday, or to months. One that lacks a day of business is left out."""
    demand, starts, own, gaps = periods
    if own.unit == "period":
        raise InputError(f"period: there are no dates to sum to a {wanted}; give --dates or --date-column")
    if own.name != "day":
        raise InputError(f"period: the file has a row every {own.name}, and only days can be summed; omit it")
    calendar = Calendar("day", 7, _MONDAY) if wanted == "week" else Calendar("month")
    numbers = calendar.number(starts)
    edges = calendar.start(np.arange(numbers[0], numbers[-1] + 2))
    days = np.arange(edges[0], edges[-1])
    lacking = np.isin(weekdays(days), weekdays(starts[recorded])) & ~np.isin(days, starts[usable])
    whole = ~np.logical_or.reduceat(lacking, edges[:-1] - edges[0])
    if not whole.all():
        which = some(map(show_day, edges[:-1][~whole]), 3)
        warnings.append(f"Left out {counted(int((~whole).sum()), 'incomplete ' + wanted)}, starting {which}.")
    sums = np.add.reduceat(demand, np.searchsorted(starts, edges[:-1]), axis=0)
    return Periods(sums, edges[:-1], calendar, gaps), whole


def best_sellers(records: Records, options: Options, warnings: list[str]) -> Records:
    """The `top` products by units sold between `start` and `end`, in their order."""
    if options.top is None or options.top >= len(records.names):
        return records
    counts = _window(records.times.values, records.times.dated, options) & (records.products >= 0)
    products = np.broadcast_to(records.products, counts.shape)[counts]
    sold = np.bincount(products, np.nan_to_num(records.quantities[counts]), len(records.names)).clip(min=0)
    ranked = np.argsort(-sold, kind="stable").tolist()
    kept, others = sorted(ranked[: options.top]), ranked[options.top :]
    share = sold[kept].sum() / (sold.sum() or 1)
    warnings.append(
        f"Kept {counted(options.top, 'best seller')}, with {share:.1%} of the units; give their share of "
        f"the capacity. Left out: {some(records.names[n] for n in others)}."
    )
    return records.only(kept, dict.fromkeys(others, "not a best seller"))


def to_periods(records: Records, options: Options, warnings: list[str]) -> Periods:
    names, dated = records.names, records.times.dated
    if len(names) > MAX_PRODUCTS:
        raise TooLargeError(
            f"there are {len(names):,} products and the limit is {MAX_PRODUCTS:,}; keep the best sellers "
            "with --top 100, choose some with --products, or a column of product groups with --product-column"
        )
    inside = _window(records.times.values, dated, options)
    distinct = np.sort(pd.unique(records.times.values[inside]))
    if len(distinct) < 2:
        hint = "widen --start and --end" if options.start or options.end else "give at least two"
        raise InputError(f"the history has {counted(len(distinct), 'period')}; {hint}")
    calendar = _own_calendar(distinct, dated)
    first, last = calendar.number(distinct[[0, -1]])
    count = int(last - first) + 1
    if count * len(names) > MAX_VALUES:
        raise TooLargeError(
            f"{count:,} periods from {calendar.show(distinct[0])} of {len(names):,} products are over the "
            f"limit of {MAX_VALUES:,} values; give --start, --top or --products"
        )
    starts = calendar.start(np.arange(first, last + 1))
    recorded = np.isin(np.arange(first, last + 1), calendar.number(distinct))
    gaps = _describe_gaps(starts, recorded, calendar, options)

    cells = (calendar.number(records.times.values) - first) * len(names) + records.products
    chosen = inside & (records.products >= 0)
    cells, quantities = cells[chosen], records.quantities[chosen]
    empty, usable = np.isnan(quantities), recorded | (options.gaps != "skip")
    warnings += _describe_cells(records, cells, empty, starts, calendar, options)
    usable[cells[empty] // len(names)] = options.gaps != "skip"
    sums = np.bincount(cells, np.nan_to_num(quantities), count * len(names))
    periods = Periods(sums.astype(float).reshape(count, -1), starts, calendar, gaps)
    if options.period not in (None, calendar.name):
        periods, usable = _sum_up(periods, usable, recorded, str(options.period), warnings)
    if usable.sum() < 2:
        raise InputError(
            f"only {counted(int(usable.sum()), 'complete ' + periods.calendar.name)} would be left; give a "
            "longer history, a shorter --period or --gaps zero"
        )
    demand = periods.demand[usable].round(9)  # 1949.000000000004 is a whole number
    if returns := int((quantities < 0).sum()):
        warnings.append(
            f"Took {counted(returns, 'negative number')} as returns, netted within the period; "
            f"{counted(int((demand < 0).sum()), 'total')} below zero became zero."
        )
    return periods._replace(demand=demand.clip(min=0) + 0.0, starts=periods.starts[usable])
