"""How to read a table, for what the file itself leaves open. docs/history-files.md explains each option."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from flexenv.problem.instance import MAX_PRODUCTS
from flexenv.support.errors import InputError, check_choice, check_count

PathLike = str | os.PathLike[str]

CHOICES = {
    "layout": ("wide", "long", "sales", "across"),
    "date_order": ("dmy", "mdy", "ymd"),
    "decimal": ("point", "comma"),
    "period": ("day", "week", "month"),
    "gaps": ("zero", "skip"),
    "bad_dates": ("stop", "skip"),
}


class Condition(NamedTuple):
    """Rows whose `column` holds `value` are wanted, or else unwanted."""

    column: str
    value: str
    is_wanted: bool = True

    @classmethod
    def parse(cls, text: object) -> "Condition":
        if not (parts := re.fullmatch(r"(.+?)(!=|==?)(.*)", str(text), re.DOTALL)):
            raise InputError(f"where: give column=value or column!=value, not {text!r:.60}")
        return cls(parts[1].strip(), parts[3].strip(), parts[2] != "!=")


@dataclass(frozen=True, kw_only=True)
class Options:
    """None means: work it out from the file, and stop if that is unsafe."""

    dates: PathLike | None = None
    layout: str | None = None
    date_column: str | None = None
    product_column: str | None = None
    quantity_column: str | None = None
    products: Sequence[str] = ()
    exclude: Sequence[str] = ()
    where: Sequence[str] | Mapping[str, object] = ()
    top: int | None = None
    period: str | None = None
    start: str | None = None
    end: str | None = None
    gaps: str | None = None
    bad_dates: str | None = None
    missing: Sequence[str] = ()
    date_order: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    separator: str | None = None
    sheet: str | None = None
    header_row: int | None = None

    @property
    def conditions(self) -> list[Condition]:
        """`where` is texts like `region=North`, or a dict from each column to its value or values."""
        if not isinstance(self.where, Mapping):
            is_many = isinstance(self.where, list | tuple)
            return list(map(Condition.parse, self.where if is_many else [self.where]))
        return [
            Condition(str(column), str(value))
            for column, values in self.where.items()
            for value in (values if isinstance(values, list | tuple | set) else [values])
        ]

    def __post_init__(self) -> None:
        _ = self.conditions  # refuses a malformed one before the file is read
        if self.decimal in (".", ","):
            object.__setattr__(self, "decimal", "point" if self.decimal == "." else "comma")
        for field, known in CHOICES.items():
            if (value := getattr(self, field)) is not None:
                check_choice(field.replace("_", "-"), value, known)
        for field in ("products", "exclude", "missing"):
            if isinstance(names := getattr(self, field), str):
                object.__setattr__(self, field, (names,))
        if self.top is not None:
            check_count("top", self.top, 1, MAX_PRODUCTS)
        if self.header_row is not None:
            check_count("header-row", self.header_row, 0, 10**6)
        if self.layout in ("wide", "across") and self.quantity_column:
            raise InputError(f"quantity-column: the {self.layout} layout has none; use --products")
        if self.layout == "sales" and self.quantity_column:
            raise InputError("quantity-column: the sales layout counts rows; use --layout long")
        if self.layout == "wide" and self.product_column:
            raise InputError("product-column: the wide layout has none; use --products")
