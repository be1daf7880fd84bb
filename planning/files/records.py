"""From a table in any layout to one list of (time, product, quantity)."""

import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from flexenv.planning.files import layouts
from flexenv.planning.files.columns import Column, kind_of, read_numbers
from flexenv.planning.files.dates import Times, read_times
from flexenv.planning.files.layouts import Layout
from flexenv.planning.files.numerals import is_mark
from flexenv.planning.files.options import Options
from flexenv.planning.files.sheets import Sheet, find_table, naming
from flexenv.planning.files.sources import read_grid
from flexenv.planning.files.words import QUANTITY, TOTALS, counted, find, fold, some, words_of
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import InputError

_UNDONE = re.compile(r"(?i)return(ed)?|refund(ed)?|cancell?ed|void(ed)?|storno|retoure")


@dataclass(frozen=True)
class Records:
    """`times.values`, `products` and `quantities` broadcast to one shape, with an entry for each cell."""

    times: Times
    products: Ints  # places in `names`, or -1 for a product that was not chosen
    quantities: Floats  # NaN where the cell is empty or marked
    names: list[str]
    layout: Layout
    date_column: str | None
    decimal: str


def _is_sum(total: Floats, parts: Floats) -> bool:
    """Whether `total` [case] is the sum of `parts` [case, part], by more than chance."""
    telling = (np.count_nonzero(parts, axis=1) > 1).sum()
    return bool(
        np.allclose(total, parts.sum(axis=1), rtol=1e-4, atol=0.011) and telling >= min(len(total), 8)
    )


def _drop_unlabelled_total(sheet: Sheet, date: Column | None, options: Options) -> None:
    """A last row without a date whose numbers are the sums of those above."""
    if len(sheet.rows) < 5 or (date and kind_of(date.texts[date.codes[-1]]) != "blank"):
        return
    numbers = [
        column
        for column in sheet.columns
        if column.kind == "number" and kind_of(column.texts[column.codes[-1]]) == "number"
    ]
    sums = []
    for column in numbers:
        try:
            values = np.nan_to_num(read_numbers([column], ",", options.decimal)[0].T)
        except InputError:
            continue  # reported later, if the column is used
        if values.any() and (column.role is None or date):
            sums.append(_is_sum(values[:, -1], values[:, :-1]) and int(np.count_nonzero(values)) > 4)
    if sums and (any(sums) if date else sum(sums) > len(sums) / 2):
        sheet.drop(sheet.rows == sheet.rows[-1], "of totals")


def _separate_dates(sheet: Sheet, options: Options) -> tuple[Column, Times]:
    path = Path(str(options.dates)).expanduser()
    with naming(f"dates: {path}"):
        own = Options(
            date_column=options.date_column, date_order=options.date_order, encoding=options.encoding
        )
        dates = find_table(read_grid(path, own), own)
        if (date := layouts.find_dates(dates, own)) is None:
            raise InputError("no column holds dates; name it with --date-column")
        if len(dates.rows) != len(sheet.rows):
            raise InputError(
                f"it has {counted(len(dates.rows), 'row')} of data and the history has {len(sheet.rows):,}; "
                "give one date for each row"
            )
        return replace(date, name=f"{date.name} in {path.name}"), layouts.column_times(date, own)


def _dates(sheet: Sheet, options: Options) -> tuple[Column | None, Times | None]:
    date = None if options.dates else layouts.find_dates(sheet, options)
    rows = len(sheet.rows)
    _drop_unlabelled_total(sheet, date, options)
    if options.dates:
        return _separate_dates(sheet, options)
    if date is None:
        return None, None
    date = date.take(np.arange(rows) < len(sheet.rows))
    if (undated := date.where(is_mark)).any():
        # A log can spare a few rows. In a short table each is a period, or takes the date above it.
        if undated.sum() > 0.02 * rows or rows < 1000:
            raise InputError(f"{date.cell(date.codes[undated][0])} is no date; give every row its date")
        sheet.drop(undated, "without a date")
        date = date.take(~undated)
    date = next((column for column in sheet.columns if column.name == date.name), date)
    return date, layouts.column_times(date, options)


def _calendar_columns(values: Floats, is_first: bool, times: Times | None) -> list[int]:
    """Those that repeat a part of the date, and a first column that counts the rows."""
    found = [0] if is_first and not 1 < values[0, 0] < 1900 and (np.diff(values[:, 0]) == 1).all() else []
    if times and times.dated:
        days = pd.DatetimeIndex(times.values.astype("datetime64[D]"))
        monday, sunday = days.day_of_week.to_numpy(), (days.day_of_week.to_numpy() + 1) % 7
        week = days.isocalendar().week.to_numpy(int)
        for part in (days.year, days.month, days.day, week, monday, monday + 1, sunday, sunday + 1):
            if np.ptp(column := np.asarray(part)) or column[0] > 1900:
                found += np.flatnonzero((values == column[:, None]).all(axis=0)).tolist()
    return found if len(values) >= 14 else []


def _other_than_demand(sheet: Sheet, layout: Layout, values: Floats, times: Times | None) -> dict[int, str]:
    """Columns of a wide table that their numbers give away, whatever their headings say."""
    columns = layout.quantities
    found = dict.fromkeys(_calendar_columns(values, columns[0] is sheet.columns[0], times), "calendar")
    sums = values.sum(axis=0)
    for place in np.argsort(sums, kind="stable").tolist():
        is_labelled = bool(words_of(columns[place].name) & TOTALS)
        if place in found or not (is_labelled or sums[place] == np.delete(sums, list(found)).max()):
            continue
        rest = [other for other in range(len(columns)) if other != place and other not in found]
        # A subtotal stands next to its parts.
        sides = [[p for p in rest if p < place][::-1], [p for p in rest if p > place]] * is_labelled
        runs = [side[:length] for side in sides for length in range(2, min(len(side), 50) + 1)]
        if any(_is_sum(values[:, place], values[:, run]) for run in [rest, *runs]):
            found[place] = "total"
    return found if len(found) < len(columns) else {}


def _same(name: str) -> str:
    """Letter case and a final full stop make no new product."""
    return fold(name).rstrip(".") or name


def _product_codes(sheet: Sheet, product: Column, options: Options, in_order: bool) -> tuple[Ints, list[str]]:
    """Spellings of one product take the name of the commonest."""
    spellings: dict[str, Counter[str]] = {}
    for text, uses in zip(product.texts, np.bincount(product.codes), strict=True):
        spellings.setdefault(_same(text), Counter())[text] = uses
    if nameless := spellings.pop("", None):
        cell = product.cell(list(product.texts).index(""))
        if nameless.total() > 0.2 * len(product.codes):
            raise InputError(f"{cell} is empty, like many others; give every row its product")
        sheet.warnings.append(f"Left out {counted(nameless.total(), 'row')} without a product, from {cell}.")
    names = [max(sorted(uses), key=uses.__getitem__) for uses in spellings.values()]
    if merged := [" = ".join(uses) for uses in spellings.values() if len(uses) > 1]:
        sheet.warnings.append(f"Took these spellings as one product: {some(merged, 3)}.")
    if not in_order:  # by name, with numbers by size, so that the order of the rows does not matter
        names.sort(key=lambda name: (re.sub(r"\d+", lambda digits: digits[0].zfill(20), fold(name)), name))
    excluded = {names[find("exclude", name, names, "product")] for name in options.exclude}
    chosen = [names[find("products", name, names, "product")] for name in options.products] or names
    names = [name for name in dict.fromkeys(chosen) if name not in excluded]
    if not names:
        raise InputError("exclude: no product is left; exclude fewer")
    places = {_same(name): place for place, name in enumerate(names)}
    return np.array([places.get(_same(text), -1) for text in product.texts])[product.codes], names


def _warn(sheet: Sheet, layout: Layout, names: list[str], options: Options) -> None:
    if doubtful := [name for name in names if words_of(name) & TOTALS and not options.products]:
        sheet.warnings.append(f"Kept as products: {some(doubtful)}. If they are totals, give --exclude.")
    numbers = [c.name for c in sheet.columns if c.kind == "number" and c.name in layout.left_out]
    if layout.name == "sales" and numbers and options.layout is None:
        sheet.warnings.append(f"Counted rows, as none of {some(numbers)} seems to be a --quantity-column.")
    if layout.name == "long" and options.quantity_column is None:
        quantity = layout.quantities[0]
        if not words_of(quantity.name) & QUANTITY and (numbers or quantity.role is None):
            sheet.warnings.append(
                f"Took {quantity.name!r} for the units sold; if not, give --quantity-column."
            )
    for column in sheet.columns:
        if column.name not in layout.left_out or len(column.texts) > 1000:
            continue
        if column.role == "place" and len(column.texts) > 1:
            sheet.warnings.append(f"Summed over the {len(column.texts):,} values of {column.name!r}.")
        if undone := next(filter(_UNDONE.fullmatch, column.texts), None):
            sheet.warnings.append(
                f"Rows whose {column.name!r} is {undone!r} count as sales; delete them if they are not."
            )


def _across(sheet: Sheet, periods: list[Column], options: Options) -> Records:
    layout = layouts.across_layout(sheet, periods, options)
    headings = [column.name for column in periods]
    times = read_times(headings, options.date_order, lambda place: f"the heading {headings[place]!r}")
    if not times.dated:  # labels such as months may start again
        times = Times(np.arange(len(periods)), False)
    values, decimal = read_numbers(periods, sheet.separator, options.decimal)
    assert layout.product is not None
    products, names = _product_codes(sheet, layout.product, options, in_order=True)
    _warn(sheet, layout, names, options)
    return Records(
        times._replace(values=times.values[None]),
        products[:, None],
        values,
        names,
        layout,
        "the headings",
        decimal,
    )


def read_records(sheet: Sheet, options: Options) -> Records:
    if not options.dates and (periods := layouts.period_columns(sheet, options)):
        return _across(sheet, periods, options)
    date, times = _dates(sheet, options)
    product = layouts.find_product(sheet, date, times, options)
    if date and times and not times.dated and options.date_column is None:
        steps = np.diff(times.values)
        has_keys = any(
            1 < len(column.texts) < len(column.codes)
            and (column.role in ("place", "group") or words_of(column.name) & {"id", "code", "nr"})
            for column in sheet.columns
        )
        if product is not None or has_keys:
            sheet.warnings.append(f"{date.name!r} has no year: all rows with one number are one period.")
        elif not ((steps > 0).all() or (steps < 0).all()):
            sheet.warnings.append(
                f"{date.name!r} repeats or is out of order, so each row is taken as one period."
            )
            sheet.columns.remove(date)
            date = times = None
    layout = layouts.find_layout(sheet, date, times, product, options)
    values, decimal = np.ones((len(sheet.rows), 1)), "point"
    if layout.quantities:
        values, decimal = read_numbers(layout.quantities, sheet.separator, options.decimal)
    if product is not None:
        products, names = _product_codes(sheet, product, options, in_order=False)
        products = products[:, None]
    else:
        if layout.name == "wide" and not options.products:
            found = _other_than_demand(sheet, layout, np.nan_to_num(values), times)
            for place, why in found.items():
                layout.left_out[name := layout.quantities[place].name] = why
                sheet.warnings.append(
                    f"Left out {name!r}, by its numbers a {why} column; --products keeps it."
                )
            layout.quantities = [c for place, c in enumerate(layout.quantities) if place not in found]
            values = np.delete(values, list(found), axis=1)
        names = [column.name for column in layout.quantities] or ["sales"]
        products = np.arange(len(names))[None]
    _warn(sheet, layout, names, options)
    times = times or Times(np.arange(len(sheet.rows)) + 1, False)
    return Records(
        times._replace(values=times.values[:, None]),
        products,
        values,
        names,
        layout,
        date.name if date else None,
        decimal,
    )
