"""Scores that come with the package, at the default seed and length, so that users score only their own.

shipped/<suite>/<entrant>.json holds a leaderboard's cells by the instance's name, with its fingerprint.
`benchmarks/ship_cells.py` writes them.
"""

import json
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from flexenv.experiments.suites import suite_of
from flexenv.problem.catalogue import load_problem
from flexenv.problem.instance import Instance
from flexenv.problem.replay import Replay
from flexenv.support.files import check_format_version, read_mapping, write_atomic

FORMAT_VERSION = 1
FOLDER = Path(__file__).with_name("shipped")
REFERENCES = "references"  # in an entrant's place
Record = dict[str, Any]


def _read(path: Path) -> dict[str, Record]:
    fields = read_mapping(path)
    check_format_version(path, fields["format_version"], FORMAT_VERSION)
    return dict(fields["cells"])


@cache
def _suites(folder: Path) -> dict[str, list[Path]]:
    return {suite.name: sorted(suite.glob("*.json")) for suite in folder.glob("*")}


@cache
def _entrants(folder: Path, suite: str) -> dict[str, dict[str, Record]]:
    return {path.stem: _read(path) for path in _suites(folder).get(suite, ())}


def _has_own_forecasts(replay: Replay) -> bool:
    """Its fingerprint leaves them out."""
    named = load_problem(replay.name)
    assert isinstance(named, Replay)
    ours, theirs = named.forecasts, replay.forecasts
    return ours is theirs or (np.array_equal(ours.mean, theirs.mean) and np.array_equal(ours.std, theirs.std))


def records(problem: Instance | Replay) -> dict[str, Record]:
    """What is shipped for this very problem, by entrant."""
    found = {
        entrant: record
        for entrant, cells in _entrants(FOLDER, suite_of(problem.name)).items()
        if (record := cells.get(problem.name)) and record["fingerprint"] == problem.fingerprint
    }
    return {} if found and isinstance(problem, Replay) and not _has_own_forecasts(problem) else found


def lowest_cost(problem: Instance | Replay) -> float | None:
    """Of any shipped entrant."""
    costs = (record["run"].get("cost") for record in records(problem).values())
    return min((cost for cost in costs if cost is not None), default=None)


def store(problem: Instance | Replay, entrant: str, record: Record) -> None:
    """Replace one record in the package."""
    path = FOLDER / suite_of(problem.name) / f"{entrant}.json"
    cells = _read(path) if path.exists() else {}
    cells[problem.name] = {"fingerprint": problem.fingerprint, **record}
    lines = ",\n".join(f'"{name}":{json.dumps(cells[name], separators=(",", ":"))}' for name in sorted(cells))
    write_atomic(path, f'{{"format_version":{FORMAT_VERSION},"cells":{{\n{lines}\n}}}}\n', overwrite=True)
    _suites.cache_clear()
    _entrants.cache_clear()
