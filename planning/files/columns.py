"""A column of a user's table. Each distinct text is kept once, so a million rows are quick to convert."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from flexenv.planning.files.dates import Times, looks_like_date, read_times
from flexenv.planning.files.grids import Texts
from flexenv.planning.files.numerals import Numeral, decimal_mark, is_mark, numeral
from flexenv.planning.files.words import fold, role_of
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import InputError

Mask = NDArray[np.bool_]

LARGEST = 1e12
_SAMPLE = 200


def clean(text: str) -> str:
    if not text.isascii():
        text = re.sub("[\ufeff\u200b\u200e\u200f]", "", unicodedata.normalize("NFC", text))
    text = " ".join(text.split())
    return text[2:-1] if text[:2] == '="' and text[-1] == '"' else text  # how exports keep leading zeros


@lru_cache(maxsize=2**16)
def kind_of(text: str) -> str:
    """blank, number, date or text."""
    if is_mark(text):
        return "blank"
    number = numeral(text)
    if number and not number.unit:
        return "number"
    if looks_like_date(text):
        return "date"
    return (
        "number" if number and (" " in text or number.is_money_or_share or len(number.unit) > 1) else "text"
    )


def usual_kind(texts: Iterable[str]) -> str:
    counts = Counter(map(kind_of, texts))
    return max(("blank", "number", "date", "text"), key=lambda kind: 0 if kind == "blank" else counts[kind])


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    rows: Ints  # as a spreadsheet numbers them
    codes: Ints  # each row's place in `texts`
    texts: Texts
    counts_from_1904: bool = False  # as the workbook does, where days are serial numbers

    @classmethod
    def of(cls, name: str, rows: Ints, cells: Texts, missing: Sequence[str] = ()) -> Self:
        raw_codes, raw = pd.factorize(cells)
        texts = list(map(clean, raw))
        if marks := set(map(fold, missing)):
            texts = ["n/a" if fold(text) in marks else text for text in texts]
        codes, distinct = pd.factorize(np.array(texts, object))
        return cls(name, rows, codes[raw_codes], np.asarray(distinct))

    def take(self, keep: Mask) -> Self:
        codes, used = pd.factorize(self.codes[keep])
        return replace(self, rows=self.rows[keep], codes=codes, texts=self.texts[used])

    def filled_down(self) -> Self:
        """Each empty cell takes the text above it."""
        stated = np.where(self.where(bool), np.arange(len(self.codes)), 0)
        return replace(self, codes=self.codes[np.maximum.accumulate(stated)]).take(self.rows > -1)

    def respelled(self, spell: Callable[[str], str]) -> Self:
        return replace(self, texts=np.array(list(map(spell, self.texts)), object))

    def where(self, test: Callable[[str], object], among: Mask | None = None) -> Mask:
        """The rows whose text passes. Only those `among` are tested."""
        used = np.arange(len(self.texts)) if among is None else np.unique(self.codes[among])
        passes = np.zeros(len(self.texts), bool)
        passes[used] = [bool(test(text)) for text in self.texts[used]]
        return passes[self.codes] if among is None else passes[self.codes] & among

    def times(self, order: str | None) -> Times:
        """Each row's date or period. `order` is that of day, month and year, if the user gave it."""
        times = read_times(list(self.texts), order, self.cell, self.counts_from_1904)
        return times._replace(values=times.values[self.codes])

    def cell(self, code: int) -> str:
        """Where a text first stands, for messages."""
        row = self.rows[(self.codes == code).argmax()]
        return f"row {row:,}, column {self.name!r}: {self.texts[code]!r:.60}"

    @cached_property
    def sample(self) -> list[str]:
        """Cells with a value, from all over the column."""
        marks = [code for code, text in enumerate(self.texts[:_SAMPLE]) if is_mark(text)]
        filled = self.codes[~np.isin(self.codes, marks)]
        return list(self.texts[filled[:: 1 + len(filled) // _SAMPLE]])

    @cached_property
    def kind(self) -> str:
        return usual_kind(self.sample)

    @cached_property
    def role(self) -> str | None:
        if self.kind == "number" and all((n := numeral(t)) and n.is_money_or_share for t in self.sample[:9]):
            return "money"
        return role_of(self.name)


def _numerals(column: Column, fix: str) -> list[Numeral | None]:
    found = [numeral(text) for text in column.texts]
    units = Counter(
        each.unit for each in found if each and (each.point or each.comma) and not each.is_money_or_share
    )
    unit = max(units, key=units.__getitem__, default="").removesuffix("s")
    for code, each in enumerate(found):
        if each is None and not is_mark(column.texts[code]):
            raise InputError(f"{column.cell(code)} is not a number; correct it{fix}")
        if each and each.unit == "%":
            raise InputError(f"{column.cell(code)} is a percentage; give an amount")
        is_measured = each and (each.point or each.comma) and not each.is_money_or_share
        if each and is_measured and each.unit.removesuffix("s") != unit:
            raise InputError(f"{column.cell(code)} has another unit than the rest of its column; convert it")
    return found


def read_numbers(
    columns: Sequence[Column], separator: str, decimal: str | None = None, *, has_flags: bool = True
) -> tuple[Floats, str]:
    """Values [row, column], with NaN in empty and marked cells, and the decimal mark."""
    found = [
        _numerals(column, ", or name it with --missing if it means no value" * has_flags)
        for column in columns
    ]
    fix = (
        "give --decimal point or --decimal comma"
        if has_flags
        else "write 1234, or 1.2340 with a fourth decimal"
    )
    mark = decimal or decimal_mark((each for column in found for each in column if each), separator, fix)
    values = []
    for column, numerals in zip(columns, found, strict=True):
        read = [getattr(each, mark) if each else np.nan for each in numerals]
        if None in read:
            cell = column.cell(read.index(None))
            raise InputError(f"{cell} is no number with a decimal {mark}; change --decimal")
        distinct = np.array(read)
        if (too_large := np.abs(distinct) > LARGEST).any():
            raise InputError(f"{column.cell(int(too_large.argmax()))} is over {LARGEST:g}; use larger units")
        values.append(distinct[column.codes])
    return np.column_stack(values), mark
