"""Numbers as people write them. One decimal mark holds for a whole file, and is never a coin toss."""

import re
import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from flexenv.errors import InputError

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


_CONVENTIONS = {"point": _convention(".", ","), "comma": _convention(",", ".")}


class Numeral(NamedTuple):
    digits: str
    exponent: str
    negative: bool
    unit: str

    @property
    def is_money_or_share(self) -> bool:
        return self.unit in (*"$€£¥₹%", "eur", "usd", "gbp", "chf")

    def suits(self, decimal: str) -> bool:
        return self.digits.isdecimal() or bool(_CONVENTIONS[decimal].fullmatch(self.digits))

    def value(self, decimal: str) -> float:
        digits = self.digits
        if not digits.isdecimal():
            digits = re.sub("[,' ]" if decimal == "point" else "[.' ]", "", digits).replace(",", ".")
        return float(digits + self.exponent) * (-1 if self.negative else 1)


def is_mark(text: str) -> bool:
    """Whether a cell is empty, or says that it has no value."""
    return text.lower().translate(_SIGNS).strip("-") in _MARKS or bool(
        re.fullmatch(r"#[A-Z/0]+[!?]|#N/?[AV]", text)
    )


def numeral(text: str) -> Numeral | None:
    if text.isdecimal():
        return Numeral(text, "", False, "")
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_SIGNS)
    if not (match := _NUMERAL.fullmatch(text)):
        return None
    signs = re.sub(r"[^-+()]", "", match["before"]) + match["after"]
    unit = (match["unit"] or match["before"].strip("-+( ")).lower().rstrip(".")
    found = Numeral(match["digits"], match["exponent"] or "", signs in ("-", "()"), unit)
    is_sound = signs in ("", "+", "-", "()") and unit not in _MULTIPLES
    return found if is_sound and (found.suits("point") or found.suits("comma")) else None


def decimal_mark(numerals: Iterable[Numeral], separator: str, fix: str) -> str:
    """The mark that suits every number. 1,234 and 1.234 suit both, and need other evidence."""
    only: dict[str, str] = {}
    doubtful, largest_plain = "", -1.0
    for each in numerals:
        if each.digits.isdecimal():
            largest_plain = max(largest_plain, float(each.digits))
        elif len(marks := [mark for mark in _CONVENTIONS if each.suits(mark)]) == 1:
            only.setdefault(marks[0], each.digits)
        elif each.value("point") != each.value("comma"):
            doubtful = each.digits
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
