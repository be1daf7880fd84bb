"""Arguments and output that several commands share."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from flexenv.support.text import printable

DEFAULT_INSTANCE = "stated/t9r7"
INSTANCE_HELP = "A catalogue name (see `flexcap instances`), or a TOML or JSON file."

InstanceArgument = Annotated[str, typer.Argument(help=INSTANCE_HELP)]
Seed = Annotated[int, typer.Option(min=0, max=2**32 - 1, help="One seed gives one result.")]
Format = Annotated[str, typer.Option(help="table, json, csv, markdown or latex.")]
Policies = Annotated[
    str | None, typer.Option(help="Comma-separated, as in af,tuned,optimal. Default: those that suit.")
]
Agents = Annotated[
    list[str] | None,
    typer.Option(
        "--agent", help="A saved run's folder, a shipped agent's name, or module:name. May be repeated."
    ),
]
Periods = Annotated[
    int | None, typer.Option(min=1, help="Periods to score, in all. Default: sized from the load.")
]
Assumed = Annotated[
    str | None,
    typer.Option(help="An instance that policies are fitted to and see, while demand and costs stay true."),
]
Picture = Annotated[Path, typer.Option(help="The picture to write: a .png, .pdf or .svg file.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace existing output.")]

FORMATS = ("table", "json", "csv", "markdown", "latex")


def split_list(text: str) -> list[str]:
    return [part.strip() for part in text.split(",") if part.strip()]


def say(message: object) -> None:
    """Remarks go to stderr, so that stdout holds data alone."""
    print(printable(str(message)), file=sys.stderr)


def print_json(data: Any) -> None:
    print(json.dumps(data, indent=2, allow_nan=False))
