"""`flexcap fit`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from flexenv.cli.history_options import HistoryArgument, read, show, with_history_options
from flexenv.cli.options import FORMATS, Format, Overwrite, say
from flexenv.support.errors import InputError, check_choice
from flexenv.support.files import check_writable


@partial(with_history_options, without=["calendar"])  # an instance has no dates
def fit(
    history: HistoryArgument,
    out: Annotated[Path | None, typer.Option(help="The instance file to write: .toml or .json.")] = None,
    format: Format = "table",
    overwrite: Overwrite = False,
    **options: Any,
) -> None:
    """Make an instance from a sales history, and say what was read and assumed."""
    from flexenv.planning import fitting

    check_choice("format", format, FORMATS)
    if out is not None:
        if out.suffix.lower() not in (".toml", ".json"):
            raise InputError(f"{out}: end the file name with .toml or .json")
        check_writable(out, overwrite=overwrite)
    periods, assumptions = read(history, options)
    result = fitting.fit(periods, **assumptions)
    if out is not None:
        result.instance.save(out, overwrite=overwrite)
    show([result], format, result.warnings)
    say(f"Wrote {out}" if out else "No file was written: name one with --out, as in --out shop.toml")
