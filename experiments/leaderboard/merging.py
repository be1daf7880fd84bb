"""Reading results.json, and joining several without simulating again."""

import math
import os
import re
import shlex
from collections.abc import Sequence
from pathlib import Path

from pydantic import ValidationError

from flexenv.experiments.leaderboard.board import Leaderboard
from flexenv.experiments.leaderboard.digests import versions
from flexenv.experiments.leaderboard.folder import RESULTS
from flexenv.experiments.leaderboard.packing import TEXT_MARK
from flexenv.experiments.leaderboard.records import (
    FORMAT_VERSION,
    MAX_CELLS,
    Entrant,
    Entry,
    InstanceResult,
    Origin,
    Results,
    Run,
)
from flexenv.support.errors import InputError, TooLargeError
from flexenv.support.files import check_format_version, read_mapping
from flexenv.support.schema import explain


def _read(source: str | os.PathLike[str]) -> Results:
    path = Path(source).expanduser()
    path = path / RESULTS if path.is_dir() else path
    fields = read_mapping(path)
    if "format_version" in fields:
        check_format_version(path, fields["format_version"], FORMAT_VERSION)
    if not {"format_version", "entrants"} <= fields.keys():
        raise InputError(f"{path}: not a leaderboard; give a folder that `flexcap leaderboard` wrote")
    try:
        return Results.model_validate(fields)
    except ValidationError as error:
        raise InputError(f"{path}: {explain(error)}") from None


def _check_compatible(first: Results, second: Results) -> None:
    for setting in ("seed", "periods"):
        if (ours := getattr(first, setting)) != (theirs := getattr(second, setting)):
            raise InputError(
                f"{setting}: results with {ours} and {theirs} met different demand, and do not merge; "
                f"run both with the same --{setting}".replace("None", "the default")
            )
    known = {result.instance: result.fingerprint for result in first.results}
    assumed = {result.instance: result.assumed_fingerprint for result in first.results}
    families = {re.sub(r"-v\d+$", "", name): name for name in known}
    for result in second.results:
        if assumed.get(result.instance, result.assumed_fingerprint) != result.assumed_fingerprint:
            raise InputError(
                f"assumed: the entrants on {result.instance} were built for different instances, and their "
                "results do not merge; run both with the same --assumed"
            )
        name = (
            result.instance
            if result.instance in known
            else families.get(re.sub(r"-v\d+$", "", result.instance))
        )
        if name and known[name] != result.fingerprint:
            raise InputError(
                f"instance: {name} ({known[name]}) and {result.instance} ({result.fingerprint}) are "
                "different versions, and their results do not merge; run both on the same one"
            )


def _clash(name: str) -> InputError:
    return InputError(
        f"entrant: two different entrants are named {name!r}; rename one with --agent NAME=SOURCE"
    )


def _differ(first: str, second: str) -> bool:
    """Hashes of different kinds say nothing of each other; the costs are still compared."""
    return first != second and first.startswith(TEXT_MARK) == second.startswith(TEXT_MARK)


def _merge_entry(entrant: Entrant, parts: Sequence[InstanceResult]) -> Entry:
    offered = [run for part in parts for run in part.entry(entrant.name).runs]
    if entrant.kind == "saved":  # chosen as in one run of the command
        able = [run for run in offered if run.digest]
        offered = [run for run in able if not run.borrowed] or able or offered[:1]
    runs: dict[tuple[str, int], Run] = {}
    digests: dict[str, str] = {}
    for run in offered:
        if _differ(first := digests.setdefault(run.source, run.digest), run.digest):
            raise _clash(entrant.name)
        known = runs.setdefault((first, run.seed), run)
        if known.status == "error":  # as on resuming, an error gives way to a later result
            runs[first, run.seed] = run
        elif run.status != "error" and not math.isclose(known.cost or 0, run.cost or 0, rel_tol=1e-6):
            raise InputError(
                f"entrant: {entrant.name!r} has two costs on {parts[0].instance}, so it or flexcap changed "
                "between the runs; leave it out of one, or rename it with --agent NAME=SOURCE"
            )
    return Entry(name=entrant.name, runs=tuple(runs.values()))


def _merge(boards: Sequence[Results], command: str) -> Results:
    entrants: dict[str, Entrant] = {}
    instances: dict[str, list[InstanceResult]] = {}
    for position, board in enumerate(boards):
        for earlier in boards[:position]:
            _check_compatible(earlier, board)
        for entrant in board.entrants:
            known = entrants.setdefault(entrant.name, entrant)
            if known.kind != entrant.kind or _differ(known.digest, entrant.digest):
                raise _clash(entrant.name)
        for result in board.results:
            instances.setdefault(result.instance, []).append(result)
    results = []
    for parts in instances.values():
        fields = [part.model_dump(exclude={"policies"}, exclude_none=True) for part in reversed(parts)]
        references = {key: value for each in fields for key, value in each.items()}
        tightest = max(fields, key=lambda each: each.get("best_bound", -math.inf))
        references |= {key: value for key, value in tightest.items() if key.startswith("best_bound")}
        references["best_known"] = min(
            (each["best_known"] for each in fields if "best_known" in each), default=None
        )
        results.append(
            InstanceResult(
                **references, policies=tuple(_merge_entry(each, parts) for each in entrants.values())
            )
        )
    if sum(len(entry.runs) for result in results for entry in result.policies) > MAX_CELLS:
        raise TooLargeError(f"results: together they hold over {MAX_CELLS:,} runs; merge fewer")
    origins = [origin for board in boards for origin in board.merged_from or [board]]
    return Results(
        command=command,
        versions=versions(),
        merged_from=tuple(Origin(command=origin.command, versions=origin.versions) for origin in origins),
        seed=boards[0].seed,
        periods=boards[0].periods,
        entrants=tuple(entrants.values()),
        results=tuple(results),
    )


def load_leaderboard(source: str | os.PathLike[str], *others: str | os.PathLike[str]) -> Leaderboard:
    """Read a leaderboard, or merge several, without simulating again.

    Args:
        source: A leaderboard's folder, or its results.json.
        *others: More of them, with the same seed and periods.

    Returns:
        The results, with their tables.
    """
    if not others:
        return Leaderboard(_read(source))
    sources = [source, *others]
    try:
        command = shlex.join(["flexcap", "report", *(os.fspath(each) for each in sources)])
        return Leaderboard(_merge([_read(each) for each in sources], command))
    except ValidationError as error:
        raise explain(error) from None
