"""Which column is what. A guess is made only where one reading is plausible; else a flag is asked for."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from flexenv.planning.files import words
from flexenv.planning.files.columns import Column, kind_of
from flexenv.planning.files.dates import NotADateError, Times, may_lack_year, period_number
from flexenv.planning.files.kinds import check_one_kind
from flexenv.planning.files.numerals import is_mark
from flexenv.planning.files.options import Options
from flexenv.planning.files.sheets import Sheet
from flexenv.planning.files.words import fold, is_only, some, words_of
from flexenv.support.compiled import Ints
from flexenv.support.errors import InputError

_REASONS = {"calendar": "calendar", "money": "money or a share", "total": "total"}


@dataclass
class Layout:
    name: str
    product: Column | None
    quantities: list[Column]
    left_out: dict[str, str] = field(default_factory=dict)  # the reason, by heading
    products_left_out: dict[str, str] = field(default_factory=dict)  # likewise, where products are rows


def _names(columns: Sequence[Column]) -> str:
    return some(repr(column.name) for column in columns)


def _pairs(first: Ints, second: Ints) -> int:
    return len(pd.unique(first * (second.max() + 1) + second))


def _joined_date(columns: Sequence[Column]) -> Column | None:
    """One column of dates from a year with a month and perhaps a day, or with a week or a quarter."""
    year, month, day, week, quarter = (
        next((column for column in columns if is_only(column.name, part) and column.kind != "blank"), None)
        for part in (words.YEAR, words.MONTH, words.DAY, words.WEEK, frozenset({"quarter", "qtr"}))
    )
    if day and not all(0 < (period_number(text) or 0) < 32 for text in day.sample):
        day = None
    if week and month and len(week.texts) < 7:  # weeks of the month
        week = None
    for parts, pattern in (
        ((year, month, day), "{}-{}-{}"),
        ((year, week), "{}-W{}"),
        ((year, month), "{}-{}-1"),
        ((year, quarter), "{}-Q{}"),
    ):
        if len(known := [part for part in parts if part]) == len(parts):
            numbers = [
                np.array([period_number(t) or t for t in part.texts], object)[part.codes] for part in known
            ]
            cells = np.frompyfunc(pattern.format, len(known), 1)(*numbers)
            return Column.of(" + ".join(part.name for part in known), known[0].rows, cells)
    return None


def _with_year(date: Column, columns: Sequence[Column]) -> Column:
    """Days such as 1-Mar take their year from a column of years, if there is one."""
    year = next((c for c in columns if is_only(c.name, words.YEAR) and c.kind == "number"), None)
    if year is None or any(len(re.findall(r"\d+|[^\W\d]+", text)) != 2 for text in date.sample):
        return date
    if not all(re.search(r"(?<!\d)\d\d?(?!\d)", t) and not re.search(r"\d{4}", t) for t in date.sample):
        return date
    if len(date.texts) <= 12 * len(year.texts) and all(text[0].isalpha() for text in date.sample):
        return date  # months, such as Mar-24
    cells = date.texts[date.codes] + " " + year.texts[year.codes]
    return Column.of(f"{date.name} + {year.name}", date.rows, cells)


def _is_sale_date(column: Column) -> bool:
    """Of a shop's dates, demand arose when the order was placed."""
    return is_only(column.name, words.DATE) or bool(words_of(column.name) & {"order", "created", "purchase"})


def _has_packed_dates(column: Column) -> bool:
    """Dates without separators look like numbers, so all but 20240131 need a heading that says so."""
    is_named = words_of(column.name) & (words.DATE - {"data"}) or column.role == "calendar"
    pattern = r"\d{5,14}([.,]\d+)?" if is_named else r"(19|20)\d\d(0\d|1[012])[0-3]\d"
    return all(re.fullmatch(pattern, text) for text in column.sample)


def find_dates(sheet: Sheet, options: Options) -> Column | None:
    """The column of dates, or failing that of numbered periods."""
    if options.date_column is not None:
        return sheet.column("date-column", options.date_column)
    others = (options.product_column, options.quantity_column, *options.exclude, *options.products)
    taken = {fold(name) for name in others if name}
    columns = [c for c in sheet.columns if fold(c.name) not in taken and c.role != "product" and c.sample]
    named = [column for column in columns if is_only(column.name, words.DATE)]
    dated = (
        [column for column in columns if column.kind == "date"]
        or list(filter(_has_packed_dates, columns))
        or [
            column
            for column in columns
            if is_only(column.name, words.DATE | words.DAY) and all(map(may_lack_year, column.sample))
        ]
    )
    if len(dated) > 1:
        for preferred in (
            [column for column in dated if column in named],
            list(filter(_is_sale_date, dated)),
        ):
            if len(preferred) == 1:
                return preferred[0]
        try:
            readings = [column.times(options.date_order).values for column in dated]
        except NotADateError:
            readings = []
        if not readings or any((days != readings[0]).any() for days in readings):
            raise InputError(f"the columns {_names(dated)} all hold dates; choose one with --date-column")
    if found := (_with_year(dated[0], columns) if dated else _joined_date(columns)):
        return found
    if named := [column for column in named if column.kind == "text" or fold(column.name) != "data"]:
        return named[0]
    counters = [
        column
        for column in columns
        if (is_only(column.name, words.PERIOD) or (column.kind == "text" and column.role is None))
        and all(
            period_number(text) is not None and (column.role or text[0] not in "pP") for text in column.sample
        )
    ]
    return max(counters, key=lambda column: len(column.texts), default=None)


def _keys(columns: Sequence[Column]) -> list[Column]:
    """Columns of text that could name products."""
    return [
        column
        for column in columns
        if column.kind == "text"
        and (column.role in (None, "product", "group"))
        and len(column.texts) > 1
        and column.where(is_mark).mean() < 0.5
        and not all(
            words_of(text) <= words.WEEKDAYS or re.match(r"\d\d?:\d\d", text) for text in column.sample
        )
    ]


def _find_product(columns: Sequence[Column], guess: bool) -> Column | None:
    """Without a heading that says so, a column is taken only if `guess` allows it."""
    found = [column for column in columns if column.role == "product" and column.kind != "blank"]
    if not found and guess:
        keys = _keys(columns)
        named = [key for key in keys if words_of(key.name) & words.PRODUCT]
        found = [key for key in named if key.role is None] or named or keys
    if len(found) > 1:
        found = [column for column in found if column.where(bool).mean() > 0.95] or found
        first = found[0]
        if any(not _pairs(first.codes, c.codes) == len(first.texts) == len(c.texts) for c in found):
            raise InputError(f"any of {_names(found)} may name the products; choose with --product-column")
    # Of a code and a name for the same things, the name reads better.
    return max(
        found, key=lambda c: (c.kind == "text", not words_of(c.name) & {"id", "sku", "code"}), default=None
    )


def _find_quantity(columns: Sequence[Column], product: Column, times: Times) -> Column | None:
    """None if each row is one sale."""
    free = [c for c in columns if c.role != "money" and not words_of(c.name) & words.NOT_SOLD]
    named = [c for c in free if words_of(c.name) & words.QUANTITY and c.role != "record"]
    named = [c for c in named if c.kind == "number"] or [c for c in named if c.role == "quantity"]
    if len(named) == 1:
        return named[0]
    numbers = [column for column in free if column.kind == "number"]
    found = (
        named
        or [column for column in numbers if column.role == "quantity"]
        or [column for column in numbers if column.role in (None, "total")]
    )
    repeats = _pairs(times.values, product.codes) < 0.95 * len(product.codes)
    if len(found) == 1:
        sample = found[0].sample
        is_whole = all(re.fullmatch(r"-?\d+([.,]0+)?", text) for text in sample)
        is_price = len(found[0].texts) > 1 and _pairs(product.codes, found[0].codes) == len(product.texts)
        is_serial = is_whole and len(set(sample)) > 9 and sample == sorted(sample, key=lambda t: (len(t), t))
        if not repeats or (is_whole and not is_price and not is_serial):
            return found[0]
    if found:
        raise InputError(
            f"{_names(found)} may or may not hold the quantity sold; name the column that does with "
            "--quantity-column, or give --layout sales if each row is one sale, or wide if they are products"
        )
    if columns and not repeats:
        raise InputError(
            f"none of {_names(columns)} looks like a quantity; name it with --quantity-column, or give "
            "--layout sales if each row is one sale"
        )
    return None


def _reason(column: Column) -> str:
    if column.kind != "number":
        return {"blank": "empty", "date": "dates", "text": "text"}[column.kind]
    return _REASONS.get(column.role or "", "not a quantity")


def period_columns(sheet: Sheet, options: Options) -> list[Column]:
    """The columns whose headings are periods, if the table has a row for each product."""
    if options.layout not in (None, "across") or options.quantity_column or options.date_column:
        return []
    found = [column for column in sheet.columns if kind_of(column.name) == "date"]
    has_dates = any(column.kind == "date" for column in sheet.columns)
    if not found and (options.layout or not has_dates):
        found = [column for column in sheet.columns if period_number(column.name) is not None]
        labels = [column for column in sheet.columns if column not in found]
        is_named = any(column.role == "product" or column in _keys([column]) for column in labels)
        if not options.layout and (not is_named or any(column.role == "calendar" for column in labels)):
            return []
    if options.layout and not found:
        raise InputError("layout: across needs dates or numbered periods as headings; choose another")
    return found if options.layout or len(found) >= max(3, len(sheet.columns) / 3) else []


def across_layout(sheet: Sheet, periods: list[Column], options: Options) -> Layout:
    others = [column for column in sheet.columns if column not in periods]
    if options.product_column is not None:
        product = sheet.column("product-column", options.product_column)
    elif not (found := _find_product(others, guess=True) or (others[0] if len(others) == 1 else None)):
        raise InputError("the headings are periods, but no column names the products; give --product-column")
    else:
        product = found
    return Layout("across", product, periods, {c.name: _reason(c) for c in others if c is not product})


def _wide_layout(sheet: Sheet, columns: list[Column], times: Times | None, options: Options) -> Layout:
    if chosen := [options.quantity_column] if options.quantity_column else options.products:
        names, excluded = [column.name for column in columns], set(map(fold, options.exclude))
        if not (chosen := [name for name in chosen if fold(name) not in excluded]):
            raise InputError("exclude: no product is left; exclude fewer")
        products = [columns[words.find("products", name, names, "column")] for name in chosen]
        return Layout(
            "wide",
            None,
            list(dict.fromkeys(products)),
            {c.name: "not chosen" for c in columns if c not in products},
        )
    products = [c for c in columns if c.kind == "number" and c.role in (None, "quantity", "product")]
    products = products or [c for c in columns if c.kind == "number" and c.role == "total"][:1]
    left_out = {column.name: _reason(column) for column in columns if column not in products}
    if not products:
        raise InputError(
            f"no column looks like demand (left out: {some(f'{n!r} ({why})' for n, why in left_out.items())}"
            "); name the columns with --products, or with --product-column and --quantity-column"
            if left_out
            else "there are only dates; give --layout sales if each row is one sale of one product"
        )
    check_one_kind(
        [c.name for c in products],
        {c.name: _reason(c) for c in columns if c.kind == "number" and c not in products},
    )
    for column in columns:
        if column.kind == "text" and column.role is None and "number" in map(kind_of, column.sample):
            sheet.warnings.append(
                f"Left out {column.name!r}, which has more text than numbers; see --missing."
            )
    if numbers := [c.name for c in columns if c.kind == "number" and c.name in left_out]:
        listed = ", ".join(f"{name[:60]!r} ({left_out[name]})" for name in numbers)
        sheet.warnings.append(f"Left out by their headings: {listed}; --products keeps those named.")
    if empty := [name for name, why in left_out.items() if why == "empty"]:
        sheet.warnings.append(f"Left out columns without any value: {some(empty)}.")
    if options.layout is None:
        keys = [k for k in _keys(columns) if len(k.texts) < len(k.codes) or len(k.codes) <= len(products)]
        is_named = any(column.role in ("quantity", "product") for column in products)
        repeats = times is not None and len(pd.unique(times.values)) < 0.9 * len(times.values)
        by_place = any(column.role == "place" for column in columns) and not is_named
        if repeats and not by_place:
            doubt = "many rows share a date"
        elif is_named and len(products) > 1:
            doubt = f"{_names([c for c in products if c.role])} is no product's name"
        elif keys and (times is None or len(products) == 1):
            doubt = f"{_names(keys)} may name products"
        else:
            return Layout("wide", None, products, left_out)
        raise InputError(
            f"the layout is unclear, as {doubt}; name the columns with --date-column, --product-column and "
            f"--quantity-column, or the products' columns with --products, or give --layout wide if the "
            f"products are {_names(products)}"
        )
    if len(products) > 1 and (unlike := [column for column in products if column.role]):
        sheet.warnings.append(f"Took {_names(unlike)} for a product; if it is none, give --exclude.")
    return Layout("wide", None, products, left_out)


def find_product(sheet: Sheet, date: Column | None, times: Times | None, options: Options) -> Column | None:
    """None if the products are the columns."""
    if options.product_column is not None:
        return sheet.column("product-column", options.product_column)
    if options.layout == "wide":
        return None
    taken = set(map(fold, [options.quantity_column or "", *options.products]))
    columns = [c for c in sheet.columns if c is not date and fold(c.name) not in taken]
    repeats = times is not None and len(pd.unique(times.values)) < 0.9 * len(times.values)
    return _find_product(columns, guess=repeats or options.layout is not None)


def find_layout(
    sheet: Sheet, date: Column | None, times: Times | None, product: Column | None, options: Options
) -> Layout:
    parts = date.name.split(" + ") if date else []
    excluded = {fold(name) for name in options.exclude}
    columns = [c for c in sheet.columns if c is not date and c is not product and c.name not in parts]
    if product is None and options.layout not in ("long", "sales"):
        layout = _wide_layout(sheet, [c for c in columns if fold(c.name) not in excluded], times, options)
        for name in options.exclude:
            layout.left_out[sheet.column("exclude", name).name] = "excluded"
        return layout
    if times is None:
        raise InputError(
            "rows of products need dates, and no column holds any; name one with --date-column, or a file "
            "of them with --dates"
        )
    if options.layout == "sales":
        quantity = None
    elif product is None:
        raise InputError("no column looks like the products' names; name it with --product-column")
    elif options.quantity_column is not None:
        quantity = sheet.column("quantity-column", options.quantity_column)
    elif (quantity := _find_quantity(columns, product, times)) is None and options.layout == "long":
        raise InputError("no column looks like a quantity; name it with --quantity-column")
    if product is date or (quantity and quantity in (product, date)):
        raise InputError("one column is named for two purposes; give each flag a column of its own")
    left_out = {column.name: _reason(column) for column in columns if column is not quantity}
    return Layout("long" if quantity else "sales", product, [quantity] if quantity else [], left_out)
