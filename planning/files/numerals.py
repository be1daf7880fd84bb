"""Numbers as people write them. One decimal mark holds for a whole file, and is never a coin toss."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from flexenv.support.errors import InputError

_MARKS = frozenset(
    [
        "",
        ".",
        "..",
        "...",
        "?",
        "na",
        "n/a",
        "n.a.",
        "nan",
        "<na>",
        "null",
        "none",
        "nil",
        "missing",
        "closed",
    ]
)
_NUMERAL = re.compile(
    r"(?P<before>[-+($€£¥₹ ]*)(?P<digits>[.,]?\d(?:[\d.,' ]*\d)?\.?)(?P<exponent>[eE][-+]?\d{1,3})?"
    r"(?P<after>[-)]?) ?(?P<unit>[$€£¥₹%]|[^\W\d_]{1,12}\.?)?"
)
_SIGNS = str.maketrans("\u2212\u2013\u2014\u2019", "---'")
_MULTIPLES = ("k", "m", "mn", "mio", "bn", "tsd", "thousand", "million")


def _convention(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}([{thousands}' ])(?:\d{{2,3}}\1)*\d{{3}}"  # pairs too, as in India
    return re.compile(rf"(?:\d*|{grouped})(?:[{decimal}]\d*)?")


_CONVENTIONS = {".": _convention(".", ","), ",": _convention(",", ".")}


class Numeral(NamedTuple):
    """`point` and `comma` are the values with either decimal mark, or None where it does not suit."""

    text: str
    point: float | None
    comma: float | None
    unit: str = ""

    @property
    def is_money_or_share(self) -> bool:
        return self.unit in (*"$€£¥₹%", "eur", "usd", "gbp", "chf")


def is_mark(text: str) -> bool:
    """Whether a cell is empty, or says that it has no value."""
    return text.lower().translate(_SIGNS).strip("-") in _MARKS or bool(
        re.fullmatch(r"#[A-Z/0]+[!?]|#N/?[AV]", text)
    )


def numeral(text: str) -> Numeral | None:
    whole, mark, decimals = text.partition(".")
    if whole.isdecimal() and (not mark or (decimals.isdecimal() and len(decimals) != 3)):  # most, and quick
        return Numeral(text, value := float(text), None if mark else value)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_SIGNS)
    if not (match := _NUMERAL.fullmatch(text)):
        return None
    signs = re.sub(r"[^-+()]", "", match["before"]) + match["after"]
    unit = (match["unit"] or match["before"].strip("-+( ")).lower().rstrip(".")
    sign, digits, exponent = "-" * (signs in ("-", "()")), match["digits"], match["exponent"] or ""
    point, comma = (
        float(sign + re.sub(f"[^\\d{mark}]", "", digits).replace(",", ".") + exponent)
        if pattern.fullmatch(digits)
        else None
        for mark, pattern in _CONVENTIONS.items()
    )
    is_sound = signs in ("", "+", "-", "()") and unit not in _MULTIPLES and (point, comma) != (None, None)
    return Numeral(text, point, comma, unit) if is_sound else None


def decimal_mark(numerals: Iterable[Numeral], separator: str, fix: str) -> str:
    """The mark that suits every number. 1,234 and 1.234 suit both, and need other evidence."""
    only: dict[str, str] = {}
    doubtful, largest_plain = "", 0.0
    for text, point, comma, _ in numerals:
        if point is None or comma is None:
            only.setdefault("comma" if point is None else "point", text)
        elif point != comma:
            doubtful = text
        elif point > largest_plain:
            largest_plain = point
    if len(only) == 2:
        raise InputError(
            f"{only['point']!r} needs a decimal point and {only['comma']!r} a decimal comma; write all "
            "numbers in one way"
        )
    if only or not doubtful:
        return next(iter(only), "point")
    # Commas between cells speak for a decimal point, if the sizes of the other numbers agree.
    beside_hundreds = 100 <= largest_plain < 1000
    if separator == "," and (beside_hundreds if "," in doubtful else not beside_hundreds):
        return "point"
    raise InputError(f"the mark in {doubtful!r} may stand for decimals or for thousands; {fix}")
