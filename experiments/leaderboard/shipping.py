"""Computing the cells that come with the package."""

import sys
from collections.abc import Iterable
from contextlib import closing
from typing import Any

from flexenv.experiments import shipped_cells
from flexenv.experiments.leaderboard.backends import run_locally
from flexenv.experiments.leaderboard.cells import Cell, Outcome
from flexenv.experiments.leaderboard.lineup import Lineup
from flexenv.experiments.suites import Suite
from flexenv.support.progress import progress

DIGITS = 7  # of a chain's cost


def _rounded(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _rounded(part) for key, part in value.items()}
    return [float(f"{each:.{DIGITS}g}") for each in value] if isinstance(value, list) else value


def _store(cell: Cell, outcome: Outcome) -> None:
    run, references = outcome.run, outcome.references
    references.check(cell.instance.name)
    if run.status == "error" or (cell.kind == "bound" and run.status != "missing"):
        print(f"not shipped: {cell.source} on {cell.instance.name}: {run.message}", file=sys.stderr)
        return
    if references.optimum and not references.optimal_samples:
        print(f"warning: no optimal policy is cached for {cell.instance.name}, to pair with", file=sys.stderr)
    assert cell.shipped_name
    record = _rounded(outcome.model_dump(mode="json", exclude_defaults=True))
    shipped_cells.store(cell.instance, cell.shipped_name, record)


def ship(
    suite: Suite,
    policies: Iterable[str] = (),
    agents: Iterable[str] = (),
    *,
    references: bool = True,
    again: bool = False,
    workers: int | None = None,
) -> None:
    """Score what is not shipped yet, and write each cell into the package as it ends.

    Args:
        suite: Names from the catalogue.
        policies: Names of baselines.
        agents: Names of shipped agents. One whose weights have changed is scored again.
        references: Also the bounds, the optimum and its chains, or on replays the cost of `forecast`.
        again: Score even what is shipped.
        workers: Local processes.
    """
    lineup = Lineup.of(suite, 0, 1, None, None)
    contenders = [*map(lineup.baseline, policies), *(lineup.agent(name, [name]) for name in agents)]
    cells = lineup.references() * references
    cells += [cell for each in contenders for runs in each.cells for cell in runs if cell.shipped_name]
    missing = [cell for cell in cells if again or not cell.shipped()]
    with (
        closing(run_locally(missing, workers)) as finished,
        progress("shipping", len(missing), "cells") as bar,
    ):
        for position, outcome in finished:
            _store(missing[position], outcome)
            bar.update()
