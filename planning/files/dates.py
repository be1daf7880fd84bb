"""Dates as people write them. One order of day and month holds for a whole column, or reading stops."""

import re
from collections.abc import Callable, Sequence
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import pandas as pd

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


class Times(NamedTuple):
    """When each row happened: in days since 1970, or else in the file's own numbers for its periods."""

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


def _machine_days(texts: Sequence[str]) -> Times | None:
    """Spreadsheet serial numbers and Unix times, whose ranges overlap no other spelling."""
    if not all(re.fullmatch(r"(\d{5}|\d{9,10}|\d{12,13})([.,]\d+)?", text) for text in texts):
        return None
    numbers = np.array([float(text.replace(",", ".")) for text in texts])
    for low, high, per_day, origin, spelling in (
        (2e4, 8e4, 1, -25569, "spreadsheet serial numbers"),
        (3e8, 4e9, 86400, 0, "Unix times, in UTC"),
        (3e11, 4e12, 86400_000, 0, "Unix times, in UTC"),
    ):
        if low <= numbers.min() and numbers.max() < high:
            return Times((numbers // per_day).astype(np.int64) + origin, True, spelling)
    return None


def _calendar_days(texts: Sequence[str], order: str | None, where: Callable[[int], str]) -> Times:
    fields = [_fields(text) for text in texts]
    shapes = {each.shape for each in fields}
    weekly = len({each.numbers[1] for each in fields if each.shape == "Yn" and each.numbers[1] > 12}) > 1
    orders = [order] if order else ["dmy", "mdy", "ymd"] if shapes & set(_OPEN_SHAPES) else ["ymd"]
    tried = {each: [_day(field, each, weekly) for field in fields] for each in orders}
    readings = {each: np.array(days, np.int64) for each, days in tried.items() if None not in days}
    if not readings:
        closest = min(tried, key=lambda each: tried[each].count(None))
        bad = tried[closest].index(None)
        how = f" in the order {closest}" if fields[bad].shape in _OPEN_SHAPES else ""
        fix = "give a --date-order that suits all rows, or " if how and order else ""
        raise InputError(f"{where(bad)} is not a date{how}; {fix}write it like 2024-01-31")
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
            raise InputError(
                f"{where(at)} may be {show_day(days[at])} or {show_day(other_days[at])}, and no row settles "
                f"it; give --date-order {chosen} or --date-order {other}"
            )
    if "Mn" in shapes and len(days) > 1 and np.median(np.abs(np.diff(days))) > 100:
        raise InputError(f"{where(0)} has no year; write dates like 2024-01-31")
    year_first_days = [each.numbers[2] for each in fields if each.shape == "Ynn"]
    if shapes & {"nnY", "nnn"} and len(year_first_days) > 3 and max(year_first_days) <= 12:
        raise InputError(
            f"{where([each.shape for each in fields].index('Ynn'))} is spelled unlike the later days of each "
            "month, as when a spreadsheet has swapped day and month; export the dates again"
        )
    return Times(days, True, f"in the order {chosen}" if shapes & set(_OPEN_SHAPES) else "")


def read_times(texts: Sequence[str], order: str | None, where: Callable[[int], str]) -> Times:
    """`where` names the cell of a text, for messages. A date counts as written, whatever its time zone."""
    if machine := _machine_days(texts):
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


def show_day(day: int) -> str:
    return (EPOCH + timedelta(int(day))).isoformat()


def typed_day(field: str, text: object) -> int:
    try:
        return (date.fromisoformat(str(text).strip()[:10]) - EPOCH).days
    except ValueError:
        raise InputError(f"{field}: give a date like 2024-01-31, not {text!r:.40}") from None
