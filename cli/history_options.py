"""The flags that `fit`, `plan` and `backtest` share: how to read a history, and what to assume."""

import csv
import inspect
from collections.abc import Callable, Collection, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from flexenv.cli.options import print_json, say
from flexenv.support.errors import InputError

if TYPE_CHECKING:
    from flexenv.planning import History

HistoryArgument = Annotated[Path, typer.Argument(help="A CSV, TSV or xlsx file of past demand.")]

_COST = "one number, or name=value pairs."
_ASSUMPTIONS: dict[str, tuple[Any, str]] = {
    "capacity": (
        str,
        "Units that can be made in a period, over all products; or seven, from Monday.",
    ),
    "utilization": (float, "Instead of --capacity: mean demand as a share of it, such as 0.85."),
    "calendar": (
        Path,
        "A table of days with another capacity, such as a shutdown: the columns date and capacity, or from, "
        "to and capacity.",
    ),
    "holding_cost": (str, f"Of a unit in stock for a period: {_COST}"),
    "backorder_cost": (str, f"Of a unit short for a period: {_COST}"),
    "service_level": (
        str,
        f"Instead of shortage costs: the share of demand to meet from stock, such as 0.98: {_COST}",
    ),
    "costs": (
        Path,
        "A table with the columns product, holding_cost and one of backorder_cost, lost_sale_cost and "
        "service_level; and if need be lead_time, setup_cost, setup_time, capacity_use, min_batch and "
        "batch_multiple.",
    ),
    "setup_carryover": (bool, "The product made last stays set up."),
    "season": (str, "auto (default), none, weekday, month, or the length of a cycle."),
    "distribution": (
        str,
        "empirical (default: resample whole periods), gamma, lognormal, normal, negative_binomial, poisson "
        "or exponential.",
    ),
}
_READING: dict[str, tuple[Any, str]] = {
    "products": (str, "Comma-separated: use only these."),
    "exclude": (str, "Comma-separated: leave these products out."),
    "where": (list[str], "Use only some rows, as in region=North or status!=cancelled. May be repeated."),
    "top": (int, "Keep only this many of the best sellers."),
    "period": (str, "week or month: sum days to these."),
    "start": (str, "The first date to use, like 2024-01-31."),
    "end": (str, "The last date to use."),
    "gaps": (str, "Missing periods and empty cells: zero (default) or skip."),
    "bad_dates": (str, "Rows whose date is missing or impossible: stop (default) or skip."),
    "dates": (Path, "Another file that holds the dates, row for row."),
    "layout": (str, "wide, long, sales (one row a sale) or across (periods as columns)."),
    "date_column": (str, "The heading of the dates."),
    "product_column": (str, "The heading of the products' names."),
    "quantity_column": (str, "The heading of the units sold."),
    "date_order": (str, "dmy, mdy or ymd."),
    "decimal": (str, "The decimal mark: point or comma."),
    "missing": (str, "Comma-separated: more texts that mean an empty cell."),
    "encoding": (str, "Such as cp1251 or shift_jis."),
    "separator": (str, "One character, tab or space."),
    "sheet": (str, "The name of a workbook's sheet."),
    "header_row": (int, "The row of the column names, from 1; 0 if there is none."),
}


def with_history_options(command: Callable[..., None], without: Collection[str] = ()) -> Callable[..., None]:
    """Show typer the shared flags, all but those `without`, in place of the command's `**options`."""
    history, *own, _ = inspect.signature(command).parameters.values()

    def flags(table: dict[str, tuple[Any, str]]) -> list[inspect.Parameter]:
        return [
            history.replace(
                name=name,
                default=None,
                annotation=Annotated[kind | None, typer.Option(f"--{name.replace('_', '-')}", help=text)],
            )
            for name, (kind, text) in table.items()
            if name not in without
        ]

    signature = inspect.Signature([history, *flags(_ASSUMPTIONS), *own, *flags(_READING)])
    command.__signature__ = signature  # type: ignore[attr-defined]
    return command


def _capacity(text: str) -> float | list[float]:
    try:
        numbers = [float(part) for part in text.split(",")]
    except ValueError:
        numbers = []
    if len(numbers) not in (1, 7):
        raise InputError(
            f"capacity: give a number like 1200, or seven from Monday like 9,9,9,9,9,4,0, not {text!r:.60}"
        )
    return numbers if len(numbers) > 1 else numbers[0]


def parse(options: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The options for `read_history`, and those for `fit`."""
    from flexenv.planning.assumptions import check_capacity_choice

    given = {name: value for name, value in options.items() if value is not None}
    if "capacity" in given:
        given["capacity"] = _capacity(given["capacity"])
    check_capacity_choice(given.get("capacity"), given.get("utilization"))
    if "costs" not in given and not (
        "holding_cost" in given and {"backorder_cost", "service_level"} & set(given)
    ):
        raise InputError(
            "costs: give --holding-cost and --backorder-cost or --service-level, or a table of them with "
            "--costs"
        )
    for name in {"holding_cost", "backorder_cost", "service_level"} & set(given):
        if "," in given[name] and "=" not in given[name]:  # 1,5 might be one cost or two
            one, pairs = (
                ("0.98", "bread=0.98,cake=0.9") if name == "service_level" else ("1.5", "bread=1,cake=5")
            )
            raise InputError(f"{name.replace('_', '-')}: give one number like {one}, or pairs like {pairs}")
    for name in {"products", "exclude", "missing"} & set(given):
        parts = next(csv.reader([given[name].replace("\n", ",")], skipinitialspace=True))
        given[name] = [part.strip() for part in parts if part.strip()]
    reading, assumed = (
        {name: given[name] for name in table if name in given} for table in (_READING, _ASSUMPTIONS)
    )
    return reading, assumed


def read(path: Path, options: dict[str, Any]) -> tuple["History", dict[str, Any]]:
    """The history, and the options for `fit`."""
    from flexenv.planning import read_history

    reading, assumed = parse(options)
    return read_history(path, **reading), assumed


def show(results: list[Any], format: str, warnings: Iterable[str], more: Iterable[Any] = ()) -> None:
    """`more` are further tables, for the formats that can hold several."""
    for warning in warnings:
        say(f"warning: {warning}")
    if format == "json":
        print_json({key: value for result in results for key, value in result.to_dict().items()})
    else:
        tables = [result.table() for result in results] + list(more) * (format != "csv")
        print("\n".join(table.render(format) for table in tables), end="")
        for note in tables[0].notes if format == "csv" else ():  # CSV has no place for them
            say(note)
