"""The stock table: what is on hand, and the open orders that are still to arrive."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flexenv.planning.files.columns import Column, kind_of
from flexenv.planning.files.costs import check_counts_periods
from flexenv.planning.files.periods import Calendar
from flexenv.planning.files.product_values import (
    STOCK,
    ProductTable,
    ProductValues,
    by_product,
    check_complete,
    is_about_orders,
    is_path,
    value_column,
    without_flags,
)
from flexenv.planning.files.sheets import naming
from flexenv.planning.files.words import QUANTITY, some, words_of
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import InputError

MAX_DUE = 3700  # periods from now: ten years of days
_WHEN = frozenset({"due", "arrives", "arrival", "eta", "delivery"})
_NOT_SUPPLY = frozenset({"sales", "customer", "customers", "id", "no", "nr", "number"})


class Now(NamedTuple):
    """The period that is being planned, which turns due dates into periods from now."""

    calendar: Calendar
    number: int
    open_days: tuple[int, ...] = tuple(range(7))  # from Monday: the weekdays that count as periods

    def periods_until(self, days: Ints) -> Ints:
        """A day that is no period counts as the next one that is."""
        if len(self.open_days) == 7:
            return self.calendar.number(days) - self.number
        today = self.calendar.start(np.array([self.number]))
        weekmask = [day in self.open_days for day in range(7)]
        return np.busday_count(today.astype("datetime64[D]"), days.astype("datetime64[D]"), weekmask)


class Inventory(NamedTuple):
    """What a stock table says. An order that is due in a period arrives before that period's demand."""

    on_hand: Floats  # [product], negative for backlog
    pipeline: Floats  # [product, periods from now]: orders that arrive before what is made now
    later: Floats  # [periods from now, product]: all other orders, with rows up to the last of them


def _waits(table: ProductTable, due: Column, now: Now | None) -> Floats:
    """Each row's periods from now, or NaN."""
    if due.kind != "date" and not all(re.fullmatch(r"\d{5,}", text) for text in due.sample or [""]):
        check_counts_periods(due, now[0].name if now else "period")
        return table.numbers([due])[:, 0]
    if now is None or now[0].unit == "period":
        raise InputError(
            f"{due.name!r} holds dates, but this period has none; give periods from now, 0 for this"
        )
    stated = due.where(lambda text: kind_of(text) != "blank")
    dates, waits = due.take(stated), np.full(len(stated), np.nan)
    try:
        times = dates.times(None)
    except InputError as error:
        raise without_flags(error, "dates like 2024-01-31") from None
    if not times.dated:
        raise InputError(f"{dates.cell(0)} has no year; write dates like 2024-01-31")
    waits[stated] = Now(*now).periods_until(times.values)
    return waits


def _open_orders(table: ProductTable, columns: list[Column], now: Now | None) -> tuple[Floats, Floats]:
    """Quantities and their periods from now, both [row, order]. The wait is NaN where it is not stated."""
    numbered = {column: re.findall(r"\d+", column.name) for column in columns}
    if all(len(digits) == 1 for digits in numbered.values()):  # such as due_0, due_1
        for column in columns:
            check_counts_periods(column, now[0].name if now else "period")
        amounts = np.nan_to_num(table.numbers(columns))
        return amounts, np.broadcast_to([float(digits[0]) for digits in numbered.values()], amounts.shape)
    dues = [
        c
        for c in columns
        if c.kind == "date" or (words_of(c.name) & _WHEN and not words_of(c.name) & QUANTITY)
    ]
    if len(dues) > 1 or len(columns) - len(dues) != 1:
        raise InputError(
            f"it is unclear what is on order in {some(repr(column.name) for column in columns)}; give the "
            "columns on_order and due, with a row for each order"
        )
    amounts = table.numbers([column for column in columns if column not in dues])
    waits = _waits(table, dues[0], now)[:, None] if dues else np.full(amounts.shape, np.nan)
    if (lacking := (np.isnan(amounts) & ~np.isnan(waits))[:, 0]).any():
        table.warn(f"Row {some(dues[0].rows[lacking])} has a due date but no quantity, so nothing arrives.")
    return np.nan_to_num(amounts), waits


def _arrivals(
    table: ProductTable, names: Sequence[str], lead_times: Ints, amounts: Floats, waits: Floats
) -> Floats:
    """[periods from now, product], with rows up to the last order."""
    products = np.broadcast_to(table.products[:, None], amounts.shape)[amounts != 0]
    amounts, waits, leads = amounts[amounts != 0], waits[amounts != 0], lead_times[products]

    def named(orders: np.typing.NDArray[np.bool_]) -> str:
        return some(dict.fromkeys(names[product] for product in products[orders]))

    if (wrong := (amounts < 0) | (waits % 1 > 0)).any():
        raise InputError(
            f"an order of {named(wrong)} is below 0 or due in a fraction of a period; correct it"
        )
    if (far := waits > MAX_DUE).any():
        raise InputError(f"an order of {named(far)} is due in over {MAX_DUE:,} periods; correct it")
    for orders, treatment in (
        (np.isnan(waits) & (leads > 1), "without a due period are taken to be from the last period"),
        (np.isnan(waits) & (leads == 0), "count as stock, as there is no lead time"),
        (waits < 0, "are overdue, and taken to arrive in this period"),
    ):
        if orders.any():
            table.warn(f"Open orders of {named(orders)} {treatment}.")
    periods = np.where(np.isnan(waits), leads - 1, waits).clip(min=0).astype(int)
    arrivals = np.zeros((periods.max(initial=-1) + 1, len(names)))
    np.add.at(arrivals, (periods, products), amounts)
    return arrivals


def read_inventory(
    given: ProductValues, names: Sequence[str], lead_times: Ints, now: Now | None, warnings: list[str]
) -> Inventory:
    """Read the stock and the open orders, whenever they are due.

    Args:
        given: Net stock as numbers or `name=value` pairs, or the path of a table, which may hold orders.
        names: The products.
        lead_times: Each product's lead time, in periods.
        now: The period that is being planned, without which an order cannot be due on a date.
        warnings: Gains a line for all that was left out or assumed.
    """
    arrivals, orders = np.zeros((0, len(names))), []
    if not is_path(given):
        inventory = by_product(given, names, STOCK, warnings)
    else:
        with naming(path := Path(given).expanduser()):
            table = ProductTable(path, names, [STOCK.heading], warnings)
            orders = [c for c in table.columns if is_about_orders(c) and not words_of(c.name) & _NOT_SUPPLY]
            on_hand = value_column([column for column in table.columns if column not in orders], STOCK, True)
            assert on_hand is not None
            table.name_unused([on_hand, *orders])
            inventory = table.by_product(on_hand, table.numbers([on_hand])[:, 0], may_repeat=bool(orders))
            if any(column.kind != "blank" for column in orders):
                arrivals = _arrivals(table, names, lead_times, *_open_orders(table, orders, now))
    check_complete(inventory, names, STOCK, "give each product's stock, 0 if it has none", warnings)
    if lead_times.any() and not orders:
        warnings.append(
            "No open orders were given; if some are on their way, add on_order and due to the stock table."
        )
    depth = int(lead_times.max())
    arrivals = np.pad(arrivals, ((0, max(depth + 1 - len(arrivals), 0)), (0, 0)))
    waits = np.arange(len(arrivals))[:, None]
    later = arrivals * (waits >= np.maximum(lead_times, 1))
    return Inventory(
        inventory
        + arrivals[0] * (lead_times == 0),  # without a lead time, what is due now is as good as stock
        (arrivals * (waits < lead_times))[:depth].T.copy(),
        later[: np.flatnonzero(later.any(axis=1)).max(initial=-1) + 1],
    )


def read_stock(
    given: ProductValues, names: Sequence[str], lead_times: Ints, now: Now | None, warnings: list[str]
) -> tuple[Floats, Floats]:
    """Net inventory [product], and the pipeline [product, periods from now]."""
    on_hand, pipeline, later = read_inventory(given, names, lead_times, now, warnings)
    if later.any():
        warnings.append("Open orders that arrive after what is made now are left out.")
    return on_hand, pipeline
