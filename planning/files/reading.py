"""`read_history`: a sales file as demand by period and product, with an account of how it was read."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from flexenv.planning.files.options import Options, PathLike
from flexenv.planning.files.periods import Calendar, best_sellers, to_periods
from flexenv.planning.files.records import Records, read_records
from flexenv.planning.files.sheets import Sheet, find_table, naming
from flexenv.planning.files.sources import read_source
from flexenv.planning.files.words import counted, role_of, some
from flexenv.support.compiled import Floats, Ints
from flexenv.support.progress import progress

_LAYOUTS = {
    "wide": "a column for each product",
    "long": "a row for each date and product",
    "sales": "each row is one unit sold",
    "across": "a row for each product, a column for each period",
}
_USERS_REASONS = ("not chosen", "not a best seller")


@dataclass(frozen=True, eq=False)
class History:
    """`demand` is indexed [period, product]. `warnings` tells of everything that was changed or left out."""

    name: str
    products: tuple[str, ...]
    demand: Floats
    warnings: tuple[str, ...]
    starts: Ints
    calendar: Calendar
    account: Mapping[str, Any] = field(default_factory=dict)

    @property
    def period(self) -> str:
        """Such as day, week or month; just "period" where the file has no dates."""
        return self.calendar.name

    @property
    def dates(self) -> NDArray[np.datetime64] | None:
        return None if self.calendar.unit == "period" else self.starts.astype("datetime64[D]")

    def __len__(self) -> int:
        return len(self.demand)

    def __getitem__(self, periods: slice) -> "History":
        return replace(self, demand=self.demand[periods], starts=self.starts[periods])

    def __repr__(self) -> str:
        parts = counted(len(self.products), "product"), span(self), counted(len(self.warnings), "warning")
        return f"History({self.name!r}, {', '.join(parts)})"


def label(history: History, period: int) -> str:
    return history.calendar.show(history.starts[period])


def span(history: History) -> str:
    dates = f" from {label(history, 0)} to {label(history, -1)}" if len(history) else ""
    return counted(len(history), history.period) + dates * (history.dates is not None)


def account_record(history: History) -> dict[str, Any]:
    dated = history.dates is not None
    return {
        **history.account,
        "period": history.period,
        "periods": len(history),
        "first": label(history, 0) if dated else None,
        "last": label(history, -1) if dated else None,
    }


def _by_reason(left_out: Mapping[str, str]) -> str:
    """All that the reader chose to leave out are named, and the first few that the user did."""
    own = [f"{name:.30} ({why})" for name, why in left_out.items() if why not in _USERS_REASONS]
    asked = some((f"{name:.30} ({why})" for name, why in left_out.items() if why in _USERS_REASONS), 40)
    return ", ".join(filter(None, [*own, asked]))


def account_lines(history: History) -> list[str]:
    account = history.account
    used = [f"{purpose} = {some(names, 12)}" for purpose, names in account["columns"].items() if names]
    left_out = _by_reason(account["left_out"])
    undated = "; no dates, so taken in order" * (history.dates is None)
    return [
        f"File: {account['file']}",
        f"Layout: {account['layout']} ({_LAYOUTS[account['layout']]})",
        f"Columns used: {'; '.join(used)}",
        f"Columns left out: {left_out or 'none'}",
        *(f"Products left out: {_by_reason(rows)}" for rows in [account["products_left_out"]] if rows),
        *(f"Rows used: {rows}" for rows in [account.get("rows")] if rows),
        f"Periods: {span(history)}{undated}",
        f"Gaps: {account['gaps']}",
    ]


def _account(records: Records, description: str, gaps: str) -> dict[str, Any]:
    layout = records.layout
    spelling = f", dates {records.times.spelling}" * bool(records.times.spelling)
    return {
        "file": f"{description}, decimal {records.decimal}{spelling}",
        "layout": layout.name,
        "columns": {
            "date": [records.date_column] if records.date_column else [],
            "product": [layout.product.name] if layout.product else [],
            "quantity": [column.name for column in layout.quantities],
        },
        "left_out": layout.left_out,
        "products_left_out": layout.products_left_out,
        "gaps": gaps,
    }


def _as_forecast(sheet: Sheet, options: Options) -> Options:
    """In a history, a column that is called a forecast is left out. Here it is what is wanted."""
    for place, column in enumerate(sheet.columns):
        rest = re.sub(r"(?i)[\W_]*forecast(s|ed)?[\W_]*", " ", column.name).strip()
        if rest != column.name and column.kind == "number":
            if not rest or role_of(rest) == "quantity":
                options = replace(options, quantity_column=options.quantity_column or column.name)
            else:
                sheet.columns[place] = replace(column, name=rest)
    return options


def read_periods(source: PathLike | pd.DataFrame, chosen: Options, is_forecast: bool = False) -> History:
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
    else:
        path = Path("forecast" if is_forecast else "history")
        chosen = replace(chosen, header_row=1, decimal=chosen.decimal or "point")
    with naming(path):
        grid = read_source(source, chosen)
    with naming(path), progress("reading", 3, "steps") as bar:
        sheet = find_table(grid, chosen)
        chosen = _as_forecast(sheet, chosen) if is_forecast else chosen
        bar.update()
        records = best_sellers(read_records(sheet, chosen, is_forecast), chosen, sheet.warnings)
        bar.update()
        demand, starts, calendar, gaps = to_periods(records, chosen, sheet.warnings)
    if gaps != "none":
        sheet.warnings.append(f"{gaps}.")
    demand.setflags(write=False)
    account = _account(records, grid.description, gaps) | ({"rows": sheet.chosen} if sheet.chosen else {})
    return History(path.stem, tuple(records.names), demand, tuple(sheet.warnings), starts, calendar, account)


def read_history(source: PathLike | pd.DataFrame, **options: Any) -> History:
    """Read past sales as demand by period and product.

    Args:
        source: The path of a CSV, TSV or xlsx file, or a DataFrame.
        **options: The reading flags of `flexcap fit` with underscores, such as `date_order="dmy"` or
            `where={"region": "North"}`. docs/history-files.md explains each.

    Returns:
        The history, whose `warnings` tell of all that was changed or left out.

    Raises:
        InputError: The table has two plausible readings, or none. The message names the option to give.
    """
    return read_periods(source, Options(**options))
