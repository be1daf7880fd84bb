"""The `flexcap` command: one file a subcommand. Each may use any folder, and imports it only when run."""

import atexit
import gc
import io
import sys
from collections.abc import Sequence
from importlib import import_module
from typing import Annotated

import typer

import flexenv
from flexenv.support.errors import ConvergenceError, InputError
from flexenv.support.text import printable

COMMANDS = (
    "train",
    "compare",
    "instances",
    "solve",
    "reproduce",
    "plot_map",
    "plot_load",
    "leaderboard",
    "report",
    "fit",
    "plan",
    "backtest",
)


def _show_version(asked: bool) -> None:
    if asked:
        print(flexenv.__version__)
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version.")
    ] = False,
) -> None:
    """An inventory benchmark: products that share one capacity, scored against the optimum."""


def main(arguments: Sequence[str] | None = None) -> None:
    # numba leaves many objects, and looking through them for garbage takes a tenth of a short command.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)
    # Files are UTF-8 in any locale, and a terminal's narrow encoding must not lose a finished table.
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace", encoding=None if sys.stdout.isatty() else "utf-8")
    app = typer.Typer(
        add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None
    )
    app.callback()(_root)
    for name in COMMANDS:
        app.command(name.replace("_", "-"))(getattr(import_module(f"flexenv.cli.{name}"), name))
    try:
        app(arguments, prog_name="flexcap")
    except (InputError, ConvergenceError, OSError) as error:
        print("error:", "\n".join(map(printable, str(error).split("\n"))), file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
