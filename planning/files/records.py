"""From a table in any layout to one list of (time, product, quantity)."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from flexenv.planning.files import derived, layouts
from flexenv.planning.files.columns import Column, read_numbers
from flexenv.planning.files.dates import YEARLESS, Times, bad_dates, read_times, through_the_years
from flexenv.planning.files.kinds import check_one_kind
from flexenv.planning.files.layouts import Layout
from flexenv.planning.files.options import Options
from flexenv.planning.files.rows import choose_rows, total_among
from flexenv.planning.files.sheets import Sheet
from flexenv.planning.files.timing import find_times
from flexenv.planning.files.words import (
    QUANTITY,
    TOTALS,
    counted,
    find,
    fold,
    product_key,
    quote,
    some,
    words_of,
)
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import InputError

MAX_VALUES = 25_000_000  # periods x products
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

    def only(self, kept: list[int], reasons: dict[int, str]) -> "Records":
        """With the products at the places `kept`. The account names those that have a reason."""
        layout, places = self.layout, np.full(len(self.names) + 1, -1)
        places[kept] = np.arange(len(kept))
        left_out = {self.names[place]: reason for place, reason in reasons.items()}
        if layout.name == "wide":
            quantities = [layout.quantities[place] for place in kept]
            layout = replace(layout, quantities=quantities, left_out=layout.left_out | left_out)
        else:
            layout = replace(layout, products_left_out=layout.products_left_out | left_out)
        names = [self.names[place] for place in kept]
        return replace(self, products=places[self.products], names=names, layout=layout)


def _product_codes(sheet: Sheet, product: Column) -> tuple[Ints, list[str]]:
    """In the file's order. Spellings of one product take the name of the commonest."""
    spellings: dict[str, Counter[str]] = {}
    for text, uses in zip(product.texts, np.bincount(product.codes), strict=True):
        spellings.setdefault(product_key(text), Counter())[text] = uses
    if nameless := spellings.pop("", None):
        cell = product.cell(list(product.texts).index(""))
        if nameless.total() > 0.2 * len(product.codes):
            raise InputError(f"{cell} is empty, like many others; give every row its product")
        sheet.warnings.append(f"Left out {counted(nameless.total(), 'row')} without a product, from {cell}.")
    names = [max(sorted(uses), key=uses.__getitem__) for uses in spellings.values()]
    if merged := [" = ".join(uses) for uses in spellings.values() if len(uses) > 1]:
        sheet.warnings.append(f"Took these spellings as one product: {some(merged, 3)}.")
    places = {product_key(name): place for place, name in enumerate(names)}
    return np.array([places.get(product_key(text), -1) for text in product.texts])[product.codes], names


def _warn(sheet: Sheet, records: Records, options: Options) -> None:
    layout, names = records.layout, records.names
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
            sheet.warnings.append(
                f"Summed over the {len(column.texts):,} values of {column.name!r}; "
                f"--where {quote(f'{column.name}={column.texts[0]}')} would keep one."
            )
        if (
            total := total_among(column, records.times.values, records.products, records.quantities)
        ) is not None:
            alone, others = (quote(f"{column.name}{sign}{column.texts[total]}") for sign in ("=", "!="))
            sheet.warnings.append(
                f"{column.cell(total)} looks like the total of the other rows, and is added to them; keep it "
                f"alone with --where {alone}, or the others with --where {others}."
            )
        if undone := next(filter(_UNDONE.fullmatch, column.texts), None):
            sheet.warnings.append(
                f"Rows whose {column.name!r} is {undone!r} count as sales; if they are not, give "
                f"--where {quote(f'{column.name}!={undone}')}."
            )


def _readable(columns: list[Column], sheet: Sheet, decimal: str) -> dict[str, Floats]:
    found = {}
    for column in columns[: derived.MAX_MULTIPLIED]:
        with suppress(InputError):  # they are left out, so their faults do not matter
            found[column.name] = np.nan_to_num(read_numbers([column], sheet.separator, decimal)[0][:, 0])
    return found


def _derived(sheet: Sheet, records: Records, only_sums: bool) -> list[derived.Finding]:
    layout, names, values = records.layout, records.names, np.nan_to_num(records.quantities)
    # An empty cell would hide a relation, unless empty is how the table writes zero.
    whole = ~np.isnan(records.quantities).any(axis=int(layout.name != "across"))
    whole |= whole.mean() < 0.7 or layout.name == "long"
    if layout.name == "wide" and not only_sums:
        times = records.times._replace(values=records.times.values[:, 0])
        unused = [c for c in sheet.columns if c.kind == "number" and c.name in layout.left_out]
        others = _readable(unused, sheet, records.decimal)
        parts = [name for name in others if layout.left_out[name] == "excluded"]  # a total holds these too
        found = derived.derived_columns(
            np.column_stack([values, *(others[name] for name in parts)])[whole],
            [*names, *parts],
            np.column_stack([values[:, :0], *others.values()])[whole],
            list(derived.calendar_columns(values, names, times)),
        )
        found = [finding for finding in found if finding.place < len(names)]
        if len(found) == len(names):
            return []
        kept = sorted(set(range(len(names))) - {finding.place for finding in found})
        sheet.warnings += derived.likely_revenue(values[:, kept], [names[place] for place in kept])
        return found
    rows, times_seen = pd.factorize(records.times.values.ravel(), sort=True)
    if layout.name == "sales" or len(times_seen) * len(names) > MAX_VALUES:
        return []
    cells = rows.reshape(records.times.values.shape) * len(names) + records.products
    named = np.broadcast_to(records.products >= 0, cells.shape)
    sums = np.bincount(cells[named], values[named], len(times_seen) * len(names)).astype(float)
    table = np.delete(sums.reshape(-1, len(names)), rows[~whole], axis=0)
    if only_sums:
        return derived.derived_columns(table, names, None)
    return derived.derived_columns(
        table, names, table[:, :0], list(derived.calendar_columns(table, names, None))
    )


def _chosen(sheet: Sheet, records: Records, options: Options, is_forecast: bool) -> Records:
    """Without what is no product or is not wanted."""
    names, layout = records.names, records.layout.name
    only_sums = layout == "long" or is_forecast  # forecasts are often made in proportion to each other
    found = [] if options.products or len(names) < 2 else _derived(sheet, records, only_sums)
    for place, _, reason in found:
        sheet.warnings.append(f"Left out {names[place]!r}: {names[place]} {reason}; --products keeps it.")
    reasons = {finding.place: finding.kind for finding in found}
    places = list(range(len(names)))
    if layout != "wide":
        reasons |= {find("exclude", name, names, "product"): "excluded" for name in options.exclude}
        if layout != "across":  # by name, with numbers by size, so that the order of the rows does not matter
            keys = [re.sub(r"\d+", lambda digits: digits[0].zfill(20), fold(name)) for name in names]
            places.sort(key=lambda place: (keys[place], names[place]))
        places = [find("products", name, names, "product") for name in options.products] or places
    if not (kept := [place for place in dict.fromkeys(places) if place not in reasons]):
        raise InputError("exclude: no product is left; exclude fewer")
    if layout == "across" and not options.products:
        check_one_kind([names[place] for place in kept], {})
    return records.only(kept, reasons)


def _across(sheet: Sheet, periods: list[Column], options: Options) -> Records:
    layout = layouts.across_layout(sheet, periods, options)
    if options.bad_dates == "skip":
        bad = bad_dates([column.name for column in periods], options.date_order)[0]
        if skipped := [column.name for column, is_bad in zip(periods, bad, strict=True) if is_bad]:
            layout.left_out |= dict.fromkeys(skipped, "a bad date")
            layout.quantities = periods = [column for column in periods if column.name not in skipped]
            sheet.warnings.append(f"Left out columns with a bad date: {some(skipped, 100)}.")
    headings = [column.name for column in periods]
    times = read_times(
        headings,
        options.date_order,
        lambda place: f"the heading {headings[place]!r}",
        periods[0].counts_from_1904,
    )
    if times.spelling == YEARLESS:
        times = through_the_years(times.values)[0]
    elif not times.dated:  # labels such as months may start again
        times = Times(np.arange(len(periods)), False)
    values, decimal = read_numbers(periods, sheet.separator, options.decimal)
    assert layout.product is not None
    products, names = _product_codes(sheet, layout.product)
    times = times._replace(values=times.values[None])
    return Records(times, products[:, None], values, names, layout, "the headings", decimal)


def _down(sheet: Sheet, options: Options) -> Records:
    date, times = find_times(sheet, options)
    product = layouts.find_product(sheet, date, times, options)
    if date and times and not times.dated and times.spelling != YEARLESS and options.date_column is None:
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
        products, names = _product_codes(sheet, product)
        products = products[:, None]
    else:
        names = [column.name for column in layout.quantities] or ["sales"]
        products = np.arange(len(names))[None]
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


def read_records(sheet: Sheet, options: Options, is_forecast: bool) -> Records:
    if not options.dates and layouts.period_columns(sheet, options):
        headings = [column.name for column in layouts.period_columns(sheet, options)]
        choose_rows(sheet, options)
        records = _across(sheet, [c for c in sheet.columns if c.name in headings], options)
    else:
        records = _down(sheet, options)
    records = _chosen(sheet, records, options, is_forecast)
    _warn(sheet, records, options)
    return records
