"""`flexcap report`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from flexenv.cli.options import FORMATS, Format, print_json
from flexenv.support.errors import check_choice
from flexenv.support.text import printable

if TYPE_CHECKING:
    from flexenv.experiments.leaderboard import Leaderboard

TableName = Annotated[str, typer.Option(help="The table to print: summary, gaps, costs or details.")]
Replace = Annotated[
    bool, typer.Option("--overwrite", help="Replace earlier output, and keep no copy in previous/.")
]


def check_output(table: str, format: str) -> None:
    from flexenv.experiments.leaderboard.tables import TABLES

    check_choice("table", table, TABLES)
    check_choice("format", format, FORMATS)


def show(board: "Leaderboard", table: str, format: str, out: Path | None) -> None:
    if format == "json":
        print_json(board.to_dict())
    else:
        print(board.table(table, format), end="")
    if out:
        print(f"results.json, tables and figures are in {printable(str(out))}", file=sys.stderr)


def report(
    results: Annotated[list[Path], typer.Argument(help="Leaderboards' folders or results.json files.")],
    out: Annotated[
        Path | None, typer.Option(help="Write results, tables and figures to this folder.")
    ] = None,
    table: TableName = "summary",
    format: Format = "table",
    overwrite: Replace = False,
) -> None:
    """Redraw a leaderboard, or merge several, without simulating again."""
    from flexenv.experiments.leaderboard import load_leaderboard

    check_output(table, format)
    board = load_leaderboard(*results)
    if out:
        board.save(out, overwrite=overwrite)
    show(board, table, format, out)
