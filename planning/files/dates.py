"""Dates as people write them. One order of day and month holds for a whole column, or reading stops."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from flexenv.planning.files.words import MONTHS, PERIOD, WEEK, WEEKDAYS, plain
from flexenv.support.compiled import Ints
from flexenv.support.errors import InputError

EPOCH = date(1970, 1, 1)
YEARS = range(1800, 2200)
_CLOCK = re.compile(
    r"(?i)[t ]?(?<!\d)\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]\.?m\.?)? ?(?:z|utc|[a-z]{2,3}t\b)? ?"
    r"(?:[+-]\d\d:?(?:\d\d)?)?|(?<=\d{8})t?\d{6}z?$"
)
_ASIDES = WEEKDAYS | {"st", "nd", "rd", "th", "er", "of", "de", "年", "月", "日", "\u0433"}
# In a shape, Y is a year, n a number of one or two digits, M a month's name, W "week" and Q "quarter".
_FIXED_SHAPES = {
    "Ynn": "ymd",
    "YMn": "ymd",
    "nMY": "dmy",
    "MnY": "mdy",
    "Mnn": "mdy",
    "YM": "ym",
    "MY": "my",
    "Yn": "ym",
    "nY": "my",
    "Mn": "my",
    "Y": "y",
    "YWn": "y-w",
    "WnY": "-wy",
    "YQn": "y-q",
    "QnY": "-qy",
}
_OPEN_SHAPES = {"nnY": ("dmy", "mdy"), "nnn": ("dmy", "mdy", "ymd"), "nMn": ("dmy", "ymd")}
YEARLESS = "without a year"
_LEAP_YEAR = 2000
_LONG_WEEKEND = 5  # days from one row to the next
_LEAP_DAY = 59  # days since 1 January


class NotADateError(InputError):
    """`bad_dates` tells which texts are at fault."""


class Times(NamedTuple):
    """When each row happened: in days since 1970, or else in the file's own numbers for its periods.

    Dates without a year are days of the year, until `through_the_years` numbers them.
    """

    values: Ints
    dated: bool
    spelling: str = ""


class Fields(NamedTuple):
    shape: str
    numbers: tuple[int, ...]


def _fields(text: str) -> Fields:
    text = plain(text)
    if packed := re.fullmatch(r"(\d{4})(\d\d)(\d\d)?(?:\.0+)?|(\d{4})m(\d\d?)", text):
        text = " ".join(filter(None, packed.groups()))
    shape, numbers = "", []
    for token in re.findall(r"\d+|[^\W\d_]+", text):
        if token.isdecimal() and len(token) <= 4:
            shape += "n" if len(token) <= 2 else "Y" if int(token) in YEARS else "?"
            numbers.append(int(token))
        elif token not in _ASIDES:
            is_week = token == "w" or token in WEEK
            shape += "M" if token in MONTHS else "W" if is_week else "Q" if token == "q" else "?"
            numbers.append(MONTHS.get(token, 0))
    return Fields(shape, tuple(numbers))


def _without_clock(text: str) -> str:
    is_iso = text[13:14] == ":" and text[4] == text[7] == "-"  # the usual form, far quicker to cut
    return text[:10] if is_iso else _CLOCK.sub(" ", text).strip()


def looks_like_date(text: str) -> bool:
    shape = _fields(_without_clock(text)).shape if len(text) < 60 else ""
    return shape in _OPEN_SHAPES or (shape in _FIXED_SHAPES and shape != "Y") or shape == "nM"


def may_lack_year(text: str) -> bool:
    """Such as 24/12, which only a heading can tell from a size or a score."""
    return _fields(text).shape == "nn"


def period_number(text: str) -> int | None:
    """The number in a label such as 12, W12, "Week 12", d_12 or December."""
    text = plain(text)
    match = re.fullmatch(r"([a-z]*)[ _.-]?(\d{1,7})(?:\.0+)?", text)
    if match and (match[1] in PERIOD or match[1] in ("", "w", "d", "m", "p", "q")):
        return int(match[2])
    return MONTHS.get(text.rstrip("."))


def _day(fields: Fields, order: str, weekly: bool) -> int | None:
    parts = _FIXED_SHAPES.get(fields.shape) or (order if order in _OPEN_SHAPES.get(fields.shape, ()) else "")
    if fields.shape == "nMn" and order == "mdy":
        parts = "dmy"
    if not parts:
        return None
    named = dict(zip("yw" if weekly and fields.shape == "Yn" else parts, fields.numbers, strict=True))
    year = named["y"] if named["y"] >= 100 else named["y"] + (2000 if named["y"] < 69 else 1900)
    try:
        if "w" in named:
            return (date.fromisocalendar(year, named["w"], 1) - EPOCH).days
        return (date(year, named.get("m", 3 * named.get("q", 1) - 2), named.get("d", 1)) - EPOCH).days
    except ValueError:
        return None


def _days_of_year(fields: Sequence[Fields], order: str) -> list[int | None]:
    """For dates without a year: the days since 1 January of a leap year."""
    first = (date(_LEAP_YEAR, 1, 1) - EPOCH).days
    days = [
        _day(Fields(shape + "Y", (*numbers, _LEAP_YEAR)), order, False)
        if shape in ("nM", "Mn", "nn")
        else None
        for shape, numbers in fields
    ]
    return [None if day is None else day - first for day in days]


def _lacks_years(texts: Sequence[str], fields: Sequence[Fields], order: str | None) -> bool:
    """Mar 24 may be a month or a day. Months follow each other, while days share their month."""
    usual = Counter(each.shape for each in fields).most_common(1)[0][0]
    if usual != "Mn":
        return usual in ("nM", "nn")
    months = [day for each in fields if (day := _day(each, "mdy", False)) is not None]
    if len(months) < 2 or np.median(np.abs(np.diff(months))) <= 100:
        return False
    days = [day for day in _days_of_year(fields, "mdy") if day is not None]
    are_consecutive = len(days) > 1 and (np.abs((np.diff(days) + 183) % 366 - 183) <= _LONG_WEEKEND).all()
    has_one_digit = any(not re.search(r"\d\d", text) for text in texts)  # no year is written so
    if np.median(np.diff(sorted(months))) < 32:
        return bool(order == "mdy" or are_consecutive or has_one_digit)
    is_one_month = len({each.numbers[:1] for each in fields}) == 1
    may_be_years = is_one_month and len(texts) < 8 and all(re.search(r"\d\d", text) for text in texts)
    return order == "mdy" or not may_be_years


def _readings(
    texts: Sequence[str], order: str | None
) -> tuple[dict[str, list[int | None]], list[Fields], bool]:
    """The days in each order that may apply, the texts' fields, and whether they lack years."""
    fields = [_fields(text) for text in texts]
    shapes = {each.shape for each in fields}
    if _lacks_years(texts, fields, order):
        orders = [order] if order else ["dmy", "mdy"] if "nn" in shapes else ["dmy"]
        return {each: _days_of_year(fields, each) for each in orders}, fields, True
    weekly = len({each.numbers[1] for each in fields if each.shape == "Yn" and each.numbers[1] > 12}) > 1
    orders = [order] if order else ["dmy", "mdy", "ymd"] if shapes & set(_OPEN_SHAPES) else ["ymd"]
    return {each: [_day(field, each, weekly) for field in fields] for each in orders}, fields, False


def bad_dates(texts: Sequence[str], order: str | None) -> tuple[NDArray[np.bool_], str]:
    """Which texts fail under the reading that suits most, and its order if that matters."""
    codes, distinct = pd.factorize(np.array(list(map(_without_clock, texts)), object))
    readings, fields, _ = _readings(list(distinct), order)
    is_open = any(each.shape in (*_OPEN_SHAPES, "nn") for each in fields)
    failures = [(np.array([day is None for day in days]), each * is_open) for each, days in readings.items()]
    for read in (period_number, lambda text: _machine_days([text])):
        failures.append((np.array([read(text) is None for text in distinct]), ""))
    bad, how = min(failures, key=lambda failure: failure[0].sum())
    return bad[codes], how


def through_the_years(days: Ints, in_blocks: bool = False) -> tuple[Times, int]:
    """Number days of the year from 1. Also return how many years they span, if they are in order."""
    steps = (np.diff(days) + 183) % 366 - 183
    in_order = (steps >= 0).all() or (steps <= 0).all()
    running = days[0] + np.append(0, np.cumsum(steps))
    years = int(np.ptp(running)) // 366 + 1 if in_order else 1
    if in_blocks or not in_order:  # one year, which starts after the longest gap, or else with the first row
        seen = np.unique(days)
        gaps = np.diff(seen, prepend=seen[-1] - 366)
        first = seen[gaps.argmax()] if gaps.max() > 2 * np.median(gaps) or not in_order else days[0]
        running = first + (days - first) % 366
    seen = np.unique(running)
    leap_days = np.arange(seen[0] // 366, seen[-1] // 366 + 1) * 366 + _LEAP_DAY
    running = running - np.searchsorted(np.setdiff1d(leap_days, seen), running)
    usual = np.median(np.diff(seen)) if len(seen) > 1 else 1
    length = 7 if usual == 7 else 30.44 if 28 <= usual <= 32 else 1
    return Times(np.rint((running - running.min()) / length).astype(np.int64) + 1, False, YEARLESS), years


def _machine_days(texts: Sequence[str], counts_from_1904: bool = False) -> Times | None:
    """Spreadsheet serial numbers and Unix times, whose ranges overlap no other spelling."""
    if not all(re.fullmatch(r"(\d{5}|\d{9,10}|\d{12,13})([.,]\d+)?", text) for text in texts):
        return None
    numbers = np.array([float(text.replace(",", ".")) for text in texts])
    day_zero = date(1904, 1, 1) if counts_from_1904 else date(1899, 12, 30)
    for low, high, per_day, origin, spelling in (
        (
            2e4,
            8e4,
            1,
            (day_zero - EPOCH).days,
            "spreadsheet serial numbers" + " from 1904" * counts_from_1904,
        ),
        (3e8, 4e9, 86400, 0, "Unix times, in UTC"),
        (3e11, 4e12, 86400_000, 0, "Unix times, in UTC"),
    ):
        if low <= numbers.min() and numbers.max() < high:
            return Times((numbers // per_day).astype(np.int64) + origin, True, spelling)
    return None


def _calendar_days(texts: Sequence[str], order: str | None, where: Callable[[int], str]) -> Times:
    tried, fields, lacks_years = _readings(texts, order)
    shapes = {each.shape for each in fields}
    readings = {each: np.array(days, np.int64) for each, days in tried.items() if None not in days}
    if not readings:
        bad, how = bad_dates(texts, order)
        how = f" in the order {how}" * bool(how)
        fix = "give a --date-order that suits all, or " if how and order else ""
        places = "; ".join(dict.fromkeys(map(where, np.flatnonzero(bad)[:100].tolist())))
        raise NotADateError(f"{places}: not a date{how}; {fix}write dates like 2024-01-31")
    # With years of two digits, the wrong end for the year scatters the dates over decades.
    if "ymd" in readings and len(readings) > 1:
        year_first = np.ptp(readings["ymd"])
        year_last = min(np.ptp(days) for each, days in readings.items() if each != "ymd")
        if year_first > 3 * year_last:
            del readings["ymd"]
        elif year_last > 3 * year_first:
            readings = {"ymd": readings["ymd"]}
    (chosen, days), *others = readings.items()
    for other, other_days in others:
        if (differs := days != other_days).any():
            at = int(differs.argmax())
            either = f"{show_day(days[at])} or {show_day(other_days[at])}"
            raise InputError(
                f"{where(at)} may be {'day or month first' if lacks_years else either}, and no row settles "
                f"it; give --date-order {chosen} or --date-order {other}"
            )
    if lacks_years:
        return Times(days, False, YEARLESS)
    if "Mn" in shapes and len(days) > 1 and np.median(np.abs(np.diff(days))) > 100:
        raise InputError(
            f"{where(0)} has no year, or no day; give --date-order mdy if it is a day, or write "
            "months like 2024-01"
        )
    year_first_days = [each.numbers[2] for each in fields if each.shape == "Ynn"]
    if shapes & {"nnY", "nnn"} and len(year_first_days) > 3 and max(year_first_days) <= 12:
        raise InputError(
            f"{where([each.shape for each in fields].index('Ynn'))} is spelled unlike the later days of each "
            "month, as when a spreadsheet has swapped day and month; export the dates again"
        )
    return Times(days, True, f"in the order {chosen}" if shapes & set(_OPEN_SHAPES) else "")


def read_times(
    texts: Sequence[str], order: str | None, where: Callable[[int], str], counts_from_1904: bool = False
) -> Times:
    """`where` names the cell of a text, for messages. A date counts as written, whatever its time zone."""
    if machine := _machine_days(texts, counts_from_1904):
        return machine
    codes, distinct = pd.factorize(np.array(list(map(_without_clock, texts)), object))
    numbers = [period_number(text) for text in distinct]
    if None not in numbers:
        values = np.array(numbers, np.int64)
        are_years = values.min() >= 1900 and values.max() < 2100 and len(values) < 150
        if not are_years and not all(_fields(text).shape == "Yn" for text in distinct):
            return Times(values[codes], False)
    times = _calendar_days(list(distinct), order, lambda index: where(int((codes == index).argmax())))
    return times._replace(values=times.values[codes])


def read_spans(
    texts: Sequence[str], where: Callable[[int], str], counts_from_1904: bool
) -> tuple[Ints, Ints]:
    """The first and the last day of each text, which names a day, a week, a month, a quarter or a year.

    These are few and far between, so that nothing but a text itself tells its year.
    """
    fields = [_fields(_without_clock(text)) for text in texts]
    for place, (text, (shape, _)) in enumerate(zip(texts, fields, strict=True)):
        if shape in ("Mn", "nM", "nn", "n", "M", "Wn", "") and not _machine_days([text]):
            raise InputError(f"{where(place)} is no date with a year; write dates like 2024-01-31")
    first = (
        _machine_days(texts, counts_from_1904)
        or _calendar_days(list(map(_without_clock, texts)), None, where)
    ).values
    are_weeks = any(shape == "Yn" and numbers[1] > 12 for shape, numbers in fields)
    last = first.copy()
    for place, (shape, _) in enumerate(fields):
        if "W" in shape or (shape == "Yn" and are_weeks):
            last[place] += 6
        elif months := 3 if "Q" in shape else {"Y": 12, "YM": 1, "MY": 1, "Yn": 1, "nY": 1}.get(shape):
            following = np.datetime64(show_day(first[place]), "M") + months
            last[place] = following.astype("datetime64[D]").astype(np.int64) - 1
    return first, last


def show_day(day: int) -> str:
    return (EPOCH + timedelta(int(day))).isoformat()


def typed_day(field: str, text: object) -> int:
    try:
        return (date.fromisoformat(str(text).strip()[:10]) - EPOCH).days
    except ValueError:
        raise InputError(f"{field}: give a date like 2024-01-31, not {text!r:.40}") from None
