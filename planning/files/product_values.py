"""Numbers by product: from one number, a list, `name=value` pairs or a small table."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeGuard

import numpy as np
from numpy.typing import ArrayLike

from flexenv.planning.files.columns import LARGEST, Column, read_numbers
from flexenv.planning.files.options import Options, PathLike
from flexenv.planning.files.sheets import find_table, naming
from flexenv.planning.files.sources import read_source
from flexenv.planning.files.words import QUANTITY, find, product_key, some, words_of
from flexenv.support.compiled import Floats
from flexenv.support.errors import InputError

ProductValues = ArrayLike | Mapping[str, float] | PathLike


@dataclass(frozen=True)
class Field:
    flag: str
    heading: str  # the one that messages advise
    words: frozenset[str]  # any of these marks a heading
    weak_words: frozenset[str] = frozenset()
    with_words: frozenset[str] = frozenset()  # if any are given, the heading must have one of these too
    without_words: frozenset[str] = frozenset()  # and none of these

    def marks(self, heading: str) -> bool:
        words = words_of(re.sub(r"(?i)(set|change)[\W_](up|over)", r"\1\2", heading))
        is_qualified = not self.with_words or bool(words & self.with_words)
        return bool(words & self.words) and is_qualified and not words & self.without_words


HOLDING = Field(
    "holding-cost", "holding_cost", frozenset({"holding", "hold", "h", "carrying", "storage", "overage"})
)
BACKORDER = Field(
    "backorder-cost",
    "backorder_cost",
    frozenset(
        {"backorder", "backorders", "back", "b", "backlog", "shortage", "stockout", "penalty", "underage"}
    ),
)
STOCK = Field(
    "inventory", "inventory", frozenset({"inventory", "stock", "hand", "onhand", "bestand"}), QUANTITY
)
_OTHERS = "Left out rows for other products"
_ORDER_WORDS = frozenset(
    {"open", "onorder", "ordered", "pipeline", "transit", "incoming", "inbound", "wip"}
    | {"due", "arrives", "arrival", "arriving", "eta", "delivery"}
)
_NOT_STOCK = frozenset(
    {"safety", "min", "max", "minimum", "maximum", "target", "reorder", "value", "code", "id"}
)


def value_column(others: list[Column], field: Field, is_alone: bool) -> Column | None:
    """A field that `is_alone` in its table may have any heading."""
    usable = [
        c for c in others if field is not STOCK or not (words_of(c.name) & _NOT_STOCK or c.role == "money")
    ]
    rivals = (HOLDING.words | BACKORDER.words) - field.words
    found = (
        [column for column in usable if field.marks(column.name)]
        or [column for column in usable if words_of(column.name) & field.weak_words]
        or [c for c in usable if is_alone and c.kind == "number" and not words_of(c.name) & rivals]
    )
    if len(found) > 1 or (is_alone and not found):
        headings = some(repr(column.name) for column in found or others) or "no other column"
        raise InputError(f"it is unclear what to use of {headings}; name just one like {field.heading!r}")
    backlog = [
        c.name for c in others if field is STOCK and words_of(c.name) & {"backlog", "backorders", "backorder"}
    ]
    if backlog:
        raise InputError(f"subtract {backlog[0]!r} from the stock and delete it: backlog is negative stock")
    return found[0] if found else None


def without_flags(error: InputError, wanted: str) -> InputError:
    """The reading flags apply to the history alone, so another file's error must not advise them."""
    if "--" not in str(error):
        return error
    return InputError(f"{str(error).partition('; ')[0]}; give a UTF-8 CSV file with {wanted}")


class ProductTable:
    """A table with a row for each product, or with one row and a column for each. Use it inside `naming`."""

    def __init__(
        self, path: Path, names: Sequence[str], headings: Sequence[str], warnings: list[str]
    ) -> None:
        self._path, self._names, self._warnings = path, names, warnings
        places = {product_key(name): place for place, name in enumerate(names)}
        try:
            sheet = find_table(read_source(path, Options()), Options(), places)
        except InputError as error:
            raise without_flags(error, f"the columns product, {', '.join(headings)}") from None
        self._separator = sheet.separator
        for warning in sheet.warnings:
            self.warn(warning)
        matches = [column.where(lambda text: product_key(text) in places).sum() for column in sheet.columns]
        headed = [column for column in sheet.columns if product_key(column.name) in places]
        if len(headed) > max(matches) and len(headings) == 1:
            if len(sheet.rows) > 1:
                raise InputError(f"there are {len(sheet.rows):,} rows below the products' names; keep one")
            cells = np.array([column.texts[0] for column in headed], object)
            self.columns = [Column.of(headings[0], np.repeat(sheet.rows, len(headed)), cells)]
            self.products = np.array([places[product_key(column.name)] for column in headed])
            return
        if not max(matches):
            raise InputError(f"no column names the products; add one with a row for each of {some(names)}")
        product = max(sheet.columns, key=lambda c: (matches[sheet.columns.index(c)], c.role == "product"))
        others = [column for column in sheet.columns if column is not product]
        product = product.filled_down() if any(map(is_about_orders, others)) else product
        rows = np.array([places.get(product_key(text), -1) for text in product.texts])[product.codes]
        if unknown := list(product.take(rows < 0).texts):
            self.warn(f"{_OTHERS}: {some(unknown)}.")
        self.columns, self.products = [column.take(rows >= 0) for column in others], rows[rows >= 0]

    def warn(self, warning: str) -> None:
        self._warnings.append(f"{self._path.name}: {warning}")

    def name_unused(self, used: Collection[Column]) -> None:
        if unused := [
            column.name for column in self.columns if column not in used and column.kind != "blank"
        ]:
            self.warn(f"Left out the columns {some(unused, len(unused))}.")

    def numbers(self, columns: Sequence[Column]) -> Floats:
        """[row, column], with NaN in empty cells. The table's other numbers may tell its decimal mark."""
        for column in columns:
            if errors := [code for code, text in enumerate(column.texts) if text.startswith("#")]:
                self.warn(f"{column.cell(errors[0])} is a spreadsheet's error, and counts as empty.")
        try:
            return read_numbers(columns, self._separator, has_flags=False)[0]
        except InputError:
            others = [column for column in self.columns if column.kind == "number" and column not in columns]
            with suppress(InputError):
                return read_numbers([*columns, *others], self._separator)[0][:, : len(columns)]
            raise

    def by_product(self, column: Column, values: Floats, may_repeat: bool = False) -> Floats:
        """Each product's one value among the rows' `values`, NaN if it has none."""
        found = np.full(len(self._names), np.nan)
        stated = ~np.isnan(values)
        found[self.products[stated]] = values[stated]
        differs = stated & (found[self.products] != values)
        if (twice := differs if may_repeat else np.bincount(self.products)[self.products] > 1).any():
            rows = column.rows[self.products == (product := self.products[twice][0])]
            fix = f"give its {column.name!r} once" if may_repeat else "keep one"
            raise InputError(f"{self._names[product]!r} is in rows {some(rows)}; {fix}")
        return found


def is_about_orders(column: Column) -> bool:
    words = words_of(column.name)
    return bool(words & _ORDER_WORDS) or {"on", "order"} <= words or {"in", "production"} <= words


def is_path(given: object) -> TypeGuard[PathLike]:
    return isinstance(given, os.PathLike) or (
        isinstance(given, str) and os.path.exists(os.path.expanduser(given))
    )


def _typed(text: str, flag: str) -> list[float] | dict[str, float]:
    try:
        if "=" not in text:
            return [float(part) for part in re.split(r"\s*[,;]\s*|\s+", text.strip())]
        # Values hold no commas, so names may.
        pairs = re.findall(r"\s*([^=]+?)\s*=\s*([^,;]*)(?:[,;]|$)", text)
        if re.search(r"[,;][^=]*[^=\s][^=]*$", text.rpartition("=")[2]):
            raise ValueError
        by_name = {name: float(value) for name, value in pairs}
    except ValueError:
        raise InputError(
            f"{flag}: {text!r:.60} is no file, numbers like 12,3.5 or pairs like bread=12,cake=3.5"
        ) from None
    if len(by_name) < len(pairs):
        raise InputError(f"{flag}: a product is named twice; name each once")
    return by_name


def by_product(given: ProductValues, names: Sequence[str], field: Field, warnings: list[str]) -> Floats:
    """One number for each product, NaN where a table or a mapping gives none."""
    if is_path(given):
        with naming(path := Path(given).expanduser()):
            table = ProductTable(path, names, [field.heading], warnings)
            column = value_column(table.columns, field, is_alone=True)
            assert column is not None
            return table.by_product(column, table.numbers([column])[:, 0])
    typed = _typed(given, field.flag) if isinstance(given, str) else given
    places = None
    if hasattr(typed, "items"):  # a dict or a pandas Series
        by_name = dict(typed.items())
        places = [find(field.flag, name, list(names), "product") for name in by_name]
        if len(set(places)) < len(places):
            raise InputError(f"{field.flag}: a product is named twice; name each once")
        typed = list(by_name.values())
    try:
        numbers = np.array(typed, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        numbers = np.full(1, np.nan)
    if numbers.ndim > 1 or not (np.abs(numbers) <= LARGEST).all():
        raise InputError(f"{field.flag}: give finite numbers no larger than {LARGEST:g}, not {given!r:.60}")
    values = np.full(len(names), np.nan)
    # One stock for all products is more likely a slip than a fact, unless it is zero.
    suits_all = len(numbers) == 1 and (field is not STOCK or numbers[0] == 0)
    if places is None and len(numbers) != len(names) and not suits_all:
        raise InputError(
            f"{field.flag}: give {len(names)} numbers, not {len(numbers)}, for {some(names, 12)}"
        )
    values[slice(None) if places is None else places] = numbers
    return values


def check_complete(values: Floats, names: Sequence[str], field: Field, fix: str, warnings: list[str]) -> None:
    """A table's rows for other products are named too, as one of them may be a misspelling."""
    fix += "".join(f"\n{warning}" for warning in warnings if _OTHERS in warning)
    if lacking := [name for name, value in zip(names, values, strict=True) if np.isnan(value)]:
        raise InputError(f"{field.flag}: there is no value for {some(lacking)}; {fix}")
