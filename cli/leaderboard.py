"""`flexcap leaderboard`."""

import re
from pathlib import Path
from typing import Annotated

import typer

from flexenv.cli.options import Assumed, Format, Periods, Policies, Seed, split_list
from flexenv.cli.report import Replace, TableName, check_output, show

SUITE_HELP = "unseen, drift, real, frontier or another suite; a pattern of names; or a folder of instances."
AGENT_HELP = (
    "A saved run's folder, a shipped agent's name, or module:name; NAME= before it sets the name. "
    "May be repeated; sources with one name are runs of one entrant."
)
LONGEST_FOLDER = 80


def leaderboard(
    suite: Annotated[str, typer.Argument(help=SUITE_HELP)],
    out: Annotated[
        Path | None,
        typer.Option(help="The folder for results, tables and figures. Default: runs/leaderboard-SUITE."),
    ] = None,
    policies: Policies = None,
    agent: Annotated[list[str] | None, typer.Option(help=AGENT_HELP)] = None,
    train: Annotated[str, typer.Option(help="Comma-separated algorithms to train on each instance.")] = "",
    seeds: Annotated[int, typer.Option(help="Training runs for each algorithm and instance.")] = 1,
    steps: Annotated[int | None, typer.Option(help="Steps of training. Default: the algorithm's.")] = None,
    seed: Seed = 0,
    periods: Periods = None,
    workers: Annotated[int | None, typer.Option(help="Local processes, of one thread each.")] = None,
    scheduler: Annotated[str | None, typer.Option(help="A Dask scheduler, as tcp://HOST:PORT.")] = None,
    table: TableName = "summary",
    format: Format = "table",
    overwrite: Replace = False,
    reuse: Annotated[
        bool, typer.Option("--reuse", help="Keep the stored scores of your own code, whatever has changed.")
    ] = False,
    assumed: Assumed = None,
    again: Annotated[
        bool, typer.Option("--again", help="Compute the scores that come with the package.")
    ] = False,
) -> None:
    """Score many policies on many instances, and write tables and figures. Run it again to resume."""
    check_output(table, format)
    from flexenv.experiments.leaderboard import run_leaderboard

    out = out or Path("runs", "-".join(["leaderboard", *re.findall(r"\w+", suite)])[:LONGEST_FOLDER])
    board = run_leaderboard(
        suite,
        None if policies is None else split_list(policies.lower()),
        agent or (),
        train=split_list(train.lower()),
        seeds=seeds,
        steps=steps,
        seed=seed,
        periods=periods,
        workers=workers,
        scheduler=scheduler,
        out=out,
        overwrite=overwrite,
        reuse=reuse,
        assumed=assumed,
        again=again,
    )
    show(board, table, format, out)
