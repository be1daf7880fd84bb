"""`flexcap reproduce`."""

import re
from typing import Annotated

import typer

from flexenv.cli.options import FORMATS, Format, Periods, Seed, print_json, split_list
from flexenv.support.errors import InputError, check_choice


def _parse_tables(text: str) -> list[int]:
    tables: list[int] = []
    for part in split_list(text):
        if not (found := re.fullmatch(r"([1-9]|10)(?: *- *([1-9]|10))?", part)):
            raise InputError(f"tables: give numbers from 1 to 10, as in 2,8-10, not {part!r:.60}")
        first, last = sorted(map(int, found.groups(found[1])))
        tables += range(first, last + 1)
    return tables


def reproduce(
    tables: Annotated[str, typer.Option("--tables", "--table", help="As in 9, or 2,8-10.")] = "1-10",
    reading: Annotated[
        str,
        typer.Option(help="printed: the parameters that give the printed costs; stated: the paper's own."),
    ] = "printed",
    seed: Seed = 0,
    periods: Periods = None,
    format: Format = "table",
    suite: Annotated[
        str | None, typer.Argument(help="literature, or a pattern within it. Default: the paper.")
    ] = None,
) -> None:
    """Recompute the paper's tables, or the literature's costs, and show the printed values beside ours."""
    check_choice("format", format, FORMATS)
    chosen = _parse_tables(tables)
    from flexenv.experiments import literature, reproduction

    result: literature.Literature | reproduction.Reproduction
    if suite is None:
        result = reproduction.reproduce(chosen, reading.lower().rstrip("/"), seed=seed, periods=periods)
    elif (tables, reading) != ("1-10", "printed"):
        raise InputError("suite: --tables and --reading belong to the paper; leave them or the suite out")
    else:
        result = literature.reproduce_literature(suite, seed=seed, periods=periods)
    if format == "json":
        print_json(result.to_dict())
    else:
        print(result.render(format), end="")
