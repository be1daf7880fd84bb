"""The calendar: dates or ranges of dates whose capacity differs from the usual, such as a shutdown."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from flexenv.planning.files import words
from flexenv.planning.files.columns import Column, clean, kind_of, read_numbers
from flexenv.planning.files.dates import period_number, read_spans
from flexenv.planning.files.grids import Grid
from flexenv.planning.files.numerals import is_mark
from flexenv.planning.files.options import Options, PathLike
from flexenv.planning.files.periods import Calendar
from flexenv.planning.files.product_values import without_flags
from flexenv.planning.files.sheets import TOP_ROWS, Sheet, naming, plain_table
from flexenv.planning.files.sources import read_source
from flexenv.planning.files.words import plain, some, words_of
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import InputError, TooLargeError

MAX_ENTRIES = 10_000
_COLUMNS = "the columns date and capacity, or from, to and capacity"
_FIRST = frozenset({"from", "start", "starts", "begin", "first", "von", "ab", "beginn", "debut", "desde"})
_LAST = frozenset({"to", "end", "ends", "until", "till", "through", "last", "bis", "ende", "fin", "hasta"})
_WHEN = words.DATE | words.PERIOD | {"dates", "days", "range", "when"}
_CAPACITY = frozenset({"capacity", "kapazitat", "kapazitaet", "capacite", "capacidad", "capacita"})
_AMOUNT = words.QUANTITY | {"hours", "minutes", "available", "share", "percent", "pct"}
_CHANGE = frozenset({"extra", "additional", "added", "lost", "change", "reduction", "less", "overtime"})
_CLOSED = frozenset({"closed", "shut", "shutdown", "off", "holiday", "geschlossen", "ferme", "cerrado"})
_BETWEEN = re.compile(r"(?i)\s*(?:\.\.+|\u2026|\s(?:to|until|through|bis|[-\u2013\u2014])\s)\s*")
_BETWEEN_ISO = re.compile(r"(?<=\d{4}-\d\d-\d\d)\s*[-/:\u2013\u2014]\s*(?=\d{4}-)")
_UNLIKE = 20  # times the usual capacity, or that part of it: probably another unit


class Entry(NamedTuple):
    """One row. `first` and `last` are days since 1970 or, without dates, the history's own periods."""

    row: int
    first: int
    last: int
    value: float
    is_share: bool  # of the usual capacity


@dataclass(frozen=True)
class CapacityCalendar:
    """The rows of a calendar file. A row that lies inside a longer one comes after it, and so wins."""

    name: str
    periods: Calendar
    entries: tuple[Entry, ...]

    def over(self, usual: Floats, numbers: Ints, warnings: list[str]) -> Floats:
        """The capacity of some periods. One that a row covers in part gets the mean over its days.

        Args:
            usual: Each period's capacity without the calendar.
            numbers: The periods' numbers in the history's calendar, in rising order.
            warnings: Gains a line for each surprise, such as a range that opens a closed weekday.
        """
        starts, show = self.periods.start(numbers), self.periods.show
        lengths = self.periods.start(numbers + 1) - starts
        if self.periods.unit == "period":
            lengths = np.ones_like(starts)
        owners, offsets = np.repeat(np.arange(len(numbers)), lengths), np.cumsum(lengths) - lengths
        days = starts[owners] + np.arange(len(owners)) - offsets[owners]
        before = np.asarray(usual, float)[owners]
        after, setters = before.copy(), np.full(len(days), -1)
        unplanned = []
        for place, entry in enumerate(self.entries):
            covered = slice(*np.searchsorted(days, [entry.first, entry.last + 1]))
            after[covered], setters[covered] = entry.value * (before[covered] if entry.is_share else 1), place
            if covered.start == covered.stop and days[0] < entry.first < days[-1] and entry.value:
                unplanned.append(entry.row)
        used = [self.entries[place] for place in np.unique(setters[setters >= 0])]
        is_range = np.array([*(entry.last > entry.first for entry in self.entries), False])[setters]
        is_even = np.minimum.reduceat(after, offsets) == np.maximum.reduceat(after, offsets)
        amounts = [entry for entry in used if entry.value and not entry.is_share]
        for items, warning in (
            (
                [] if used or unplanned else [f"{show(days[0])} to {show(days[-1])}"],
                "No row falls in the periods from {}, so it changes nothing.",
            ),
            (
                list(map(show, days[is_range & (before == 0) & (after > 0)])),
                "A range opens days that are usually closed: {}. To keep them closed, give them rows of "
                "their own, or give the range as a share of the usual capacity, such as 50%.",
            ),
            (
                list(map(show, starts[~is_even])),
                f"A {self.periods.name} that is covered in part gets the mean over its days: {{}}.",
            ),
            (sorted(unplanned), "Row {} is left out, as the history has no such weekday to plan."),
            (
                sorted(e.row for e in amounts if not 1 / _UNLIKE < e.value / (before.max() or 1) < _UNLIKE),
                f"Row {{}} is far from the usual capacity of {before.max():,.6g}; give the same unit, or a "
                "share like 50%.",
            ),
        ):
            if items:
                warnings.append(f"{self.name}: {warning.format(some(items, 4))}")
        return np.asarray(np.where(is_even, after[offsets], np.add.reduceat(after, offsets) / lengths))


def _headed(sheet: Sheet, vocabulary: frozenset[str], taken: list[Column | None]) -> Column | None:
    found = [c for c in sheet.columns if c not in taken and words_of(c.name) & vocabulary and any(c.texts)]
    if len(found) > 1:  # such as a date beside its weekday, or a note
        found = [c for c in found if any(re.search(r"\d", text) for text in c.texts)] or found
        found = [c for c in found if c.kind == "date"] or found
    if len(found) > 1:
        raise InputError(f"it is unclear what to use of {some(repr(c.name) for c in found)}; give {_COLUMNS}")
    return found[0] if found else None


def _find_sheet(grid: Grid) -> Sheet:
    grid = grid._replace(cells=grid.cells.copy())
    if not clean(grid.cells[0, 0]) and len(grid.cells) > 1 and kind_of(clean(grid.cells[1, 0])) == "date":
        grid.cells[0, 0] = "date"  # as pandas writes an index without a name
    for number, cells in enumerate(grid.cells[:TOP_ROWS], 1):
        row = [words_of(text) for text in map(clean, cells) if text and not re.search(r"\d", text)]
        is_header = any(said & (_FIRST | _WHEN) for said in row) and not clean(cells[0]).startswith("#")
        if len(row) > 1 and is_header:
            return plain_table(grid, number)
    raise InputError(f"no row names the columns; give {_COLUMNS}")


def _find_columns(sheet: Sheet) -> tuple[Column, Column | None, Column]:
    """The first dates, the last dates if there are any, and the capacities."""
    capacity = _headed(sheet, _CAPACITY, []) or _headed(sheet, _AMOUNT, [])
    last = _headed(sheet, _LAST, [capacity])
    first = _headed(sheet, _FIRST, [capacity, last]) or _headed(sheet, _WHEN, [capacity, last])
    if first is None or capacity is None:
        lacking = "dates" if first is None else "capacities"
        raise InputError(f"no column holds the {lacking}; give {_COLUMNS}, with 0 for a closed day")
    if words_of(capacity.name) & _CHANGE:
        raise InputError(f"{capacity.name!r} seems to be a change; give the whole capacity, as 'capacity'")
    return first, last, capacity


def _read_capacities(column: Column, separator: str) -> tuple[Floats, np.typing.NDArray[np.bool_]]:
    """Each row's number, and whether that is a share of the usual capacity."""
    are_shares = "%" in column.name or bool(words_of(column.name) & {"percent", "pct"})
    is_share = column.where(lambda text: are_shares or text.endswith("%"))
    numbers = column.respelled(lambda text: "0" if plain(text) in _CLOSED else text.removesuffix("%").strip())
    for code, text in enumerate(numbers.texts):
        if is_mark(text) or text[0] in "+-\u2212(":
            raise InputError(
                f"{column.cell(code)} is no capacity; give a number, closed, or a share like 50%"
            )
    return read_numbers([numbers], separator, has_flags=False)[0][:, 0] / np.where(is_share, 100, 1), is_share


def _read_ranges(first: Column, last: Column | None, periods: Calendar) -> tuple[Ints, Ints]:
    """Each row's first and last day or, where the history has no dates, period."""
    ends: list[tuple[str, Column, int]] = []  # two for each row: its text, and where that stands
    for place, code in enumerate(first.codes.tolist()):
        parts = _BETWEEN.split(_BETWEEN_ISO.sub("..", first.texts[code]), maxsplit=1)
        ends.append((parts[0], first, code))
        if last is not None and not is_mark(last.texts[last.codes[place]]):
            ends.append((last.texts[last.codes[place]], last, last.codes[place]))
        else:
            ends.append((parts[-1], first, code))
    texts = [text for text, _, _ in ends]

    def cell(place: int) -> str:
        return ends[place][1].cell(ends[place][2])

    if periods.unit != "period":
        spans = read_spans(texts, cell, first.counts_from_1904)
        return spans[0][::2], spans[1][1::2]
    numbers = [period_number(text) for text in texts]
    if None in numbers:
        raise InputError(f"{cell(numbers.index(None))}: the history has no dates, so give a period's number")
    return np.array(numbers[::2], np.int64), np.array(numbers[1::2], np.int64)


def _whole_periods(column: Column, firsts: Ints, lasts: Ints, is_alone: Ints, periods: Calendar) -> Ints:
    """The last days, where a date alone stands for the week or month that it starts."""
    numbers = periods.number(firsts)
    if (inside := is_alone & (np.abs(firsts - periods.start(numbers)) > periods.slack)).any():
        place = int(inside.argmax())
        raise InputError(
            f"{column.cell(column.codes[place])} is inside the {periods.name} from "
            f"{periods.show(periods.start(numbers)[place])}; give that date for the whole {periods.name}, or "
            "the columns from and to for some of its days"
        )
    firsts[:] = np.where(is_alone, periods.start(numbers), firsts)
    return np.where(is_alone, periods.start(numbers + 1) - 1, lasts)


def _in_order(entries: list[Entry], periods: Calendar) -> tuple[Entry, ...]:
    """Longer rows first. Rows that disagree may overlap only if one lies inside the other."""
    _, firsts, lasts, values, are_shares = map(np.array, zip(*entries, strict=True))
    for entry in entries:
        if entry.last < entry.first:
            raise InputError(f"row {entry.row:,} ends before it starts; correct it")
        crosses = (entry.first < firsts) & (firsts <= entry.last) & (entry.last < lasts)
        is_same = (firsts == entry.first) & (lasts == entry.last)
        differs = (values != entry.value) | ((are_shares != entry.is_share) & (values > 0))
        if (clashes := (crosses | is_same) & differs).any():
            other = entries[int(clashes.argmax())]
            raise InputError(
                f"rows {entry.row:,} and {other.row:,} give different capacities for "
                f"{periods.show(other.first)}; correct one"
            )
    return tuple(sorted(entries, key=lambda entry: entry.first - entry.last))


def read_calendar(
    source: PathLike | pd.DataFrame, periods: Calendar, warnings: list[str]
) -> CapacityCalendar:
    """Read a table of dates, or of ranges with both ends included, and their capacity.

    Args:
        source: A CSV, TSV or xlsx file, or a DataFrame. docs/history-files.md describes the columns.
        periods: The history's calendar, which says what a period is.
        warnings: Gains a line for all that was left out or assumed.
    """
    name = "calendar" if isinstance(source, pd.DataFrame) else Path(str(source)).name
    with naming("calendar" if isinstance(source, pd.DataFrame) else f"calendar: {source}"):
        try:
            sheet = _find_sheet(read_source(source, Options(), percentages=True))
            if len(sheet.rows) > MAX_ENTRIES:
                raise TooLargeError(f"it has over {MAX_ENTRIES:,} rows; give ranges, with from and to")
            first = _find_columns(sheet)[0]
            sheet.drop(first.where(lambda text: words.is_only(text, words.TOTALS)), "of totals")
            first, last, capacity = _find_columns(sheet)
            undated = ~first.where(re.compile(r"\d").search)
            sheet.drop(
                undated & ~capacity.where(lambda t: re.search(r"\d", t) or plain(t) in _CLOSED), "of notes"
            )
            first, last, capacity = _find_columns(sheet)
            firsts, lasts = _read_ranges(first, last, periods)
        except InputError as error:
            raise without_flags(error, f"{_COLUMNS}, and dates like 2024-01-31") from None
        is_alone = (firsts == lasts) & (True if last is None else last.where(is_mark))
        if periods.unit != "period" and periods.name != "day" and is_alone.any():
            lasts = _whole_periods(first, firsts, lasts, is_alone, periods)
            sheet.warnings.append(f"A date alone stands for its whole {periods.name}.")
        columns = (sheet.rows, firsts, lasts, *_read_capacities(capacity, sheet.separator))
        entries = _in_order(
            [Entry(*row) for row in zip(*(c.tolist() for c in columns), strict=True)], periods
        )
    if unused := [
        c.name for c in sheet.columns if c not in (first, last, capacity) and c.kind in ("number", "date")
    ]:
        sheet.warnings.append(f"Left out the columns {some(unused)}.")
    warnings += [f"{name}: {warning}" for warning in sheet.warnings]
    return CapacityCalendar(name, periods, entries)
