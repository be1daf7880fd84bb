"""Running the cells that are not stored yet, and gathering all into a leaderboard."""

import os
import shlex
import sys
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

from flexenv.demand.streams import check_seed
from flexenv.experiments.leaderboard.backends import run_locally, run_on_cluster
from flexenv.experiments.leaderboard.board import Leaderboard
from flexenv.experiments.leaderboard.cells import Cell, Outcome
from flexenv.experiments.leaderboard.digests import versions
from flexenv.experiments.leaderboard.folder import CELLS, check_folder
from flexenv.experiments.leaderboard.lineup import Agents, Contender, Lineup, Suite, group_agents, load_suite
from flexenv.experiments.leaderboard.records import MAX_CELLS, MAX_ENTRANTS, Entry, InstanceResult, Results
from flexenv.experiments.leaderboard.store import Store
from flexenv.experiments.pairing import optimal_samples
from flexenv.scoring.evaluation import MAX_PERIODS
from flexenv.support.errors import InputError, TooLargeError, check_count
from flexenv.support.progress import progress
from flexenv.support.text import printable

MAX_WORKERS = 256
MAX_SEEDS = 100
NAMED_INSTANCES = 4


def _effort(cell: Cell) -> tuple[int, int]:
    """A guess. The long cells start first, so that no worker is left alone with one at the end."""
    slow = cell.kind == "trained" or cell.takes_seed or cell.source == "optimal"
    return 2 * slow + (cell.source == "tuned"), cell.instance.num_products * cell.instance.num_states


def _name_reused(cells: Iterable[Cell]) -> None:
    reused: dict[str, dict[str, None]] = {}
    for cell in cells:
        if cell.kind != "bound":
            reused.setdefault(cell.name or cell.source, {})[cell.instance.name] = None
    for name, instances in reused.items():
        shown = ", ".join(list(instances)[:NAMED_INSTANCES])
        more = f" and {extra} more" if (extra := len(instances) - NAMED_INSTANCES) > 0 else ""
        print(printable(f"reused: {name} on {shown}{more}"), file=sys.stderr)


def _finish(
    cells: Sequence[Cell], store: Store | None, workers: int | None, scheduler: str | None
) -> dict[str, Outcome]:
    by_key = {cell.key: cell for cell in cells}
    outcomes = {key: found for key, cell in by_key.items() if store and (found := store.read(cell))}
    missing = sorted((cell for key, cell in by_key.items() if key not in outcomes), key=_effort, reverse=True)
    print(f"{len(by_key)} cells: {len(outcomes)} stored, {len(missing)} to run", file=sys.stderr)
    _name_reused(by_key[key] for key in outcomes)
    if not missing:
        return outcomes
    finished = run_on_cluster(missing, scheduler) if scheduler else run_locally(missing, workers)
    said = set()
    with closing(finished), progress("leaderboard", len(missing), "cells") as bar:
        for position, outcome in finished:
            cell = missing[position]
            outcomes[cell.key] = outcome
            if store:
                store.write(cell, outcome)
            if outcome.run.status == "error":
                warning = f"warning: {cell.source} on {cell.instance.name}: {outcome.run.message}"
                bar.write(printable(warning), file=sys.stderr)
            elif (
                outcome.run.status == "ok"
                and (doubt := outcome.run.message)
                and (cell.name, doubt) not in said
            ):
                said.add((cell.name, doubt))
                bar.write(printable(f"warning: {cell.name}: {doubt}"), file=sys.stderr)
            bar.update()
    return outcomes


def _gather(
    bounds: Sequence[Cell], contenders: Sequence[Contender], outcomes: Mapping[str, Outcome]
) -> Iterable[InstanceResult]:
    for position, bound in enumerate(bounds):
        references: dict[str, Any] = dict(outcomes[bound.key].references)
        entries, scored = [], []
        for contender in contenders:
            cells = contender.cells[position]
            runs = [outcomes[cell.key] for cell in cells]
            entries.append(Entry(name=contender.entrant.name, runs=tuple(each.run for each in runs)))
            scored += [
                (cell, each.demand_id) for cell, each in zip(cells, runs, strict=True) if each.demand_id
            ]
            if "optimum" in runs[0].references:
                references |= {**runs[0].references, "optimal_samples": runs[0].run.samples}
        if scored and "optimum" in references and "optimal_samples" not in references:
            cell, demand_id = scored[0]
            references["optimal_samples"] = optimal_samples(
                cell.instance, demand_id, cell.scoring_seed, cell.periods
            )
        name, fingerprint = bound.instance.name, bound.instance.fingerprint
        yield InstanceResult(instance=name, fingerprint=fingerprint, policies=tuple(entries), **references)


def _command(suite: str, agents: Mapping[str, Sequence[Any]], **options: object) -> str:
    words = ["flexcap", "leaderboard", suite]
    for name, sources in agents.items():
        for source in sources:
            text = source if isinstance(source, str) else "<Python object>"
            words += ["--agent", text if text == name else f"{name}={text}"]
    for option, value in options.items():
        words += [] if value is None else [f"--{option}", str(value)]
    return shlex.join(words)


def _listed(names: Iterable[str]) -> list[str]:
    return list(dict.fromkeys([names] if isinstance(names, str) else names))


def _check_size(contenders: Sequence[Contender]) -> None:
    if not contenders:
        raise InputError("policies: name at least one policy, agent or algorithm")
    [(name, uses)] = Counter(each.entrant.name for each in contenders).most_common(1)
    if uses > 1:
        raise InputError(f"agent: the name {name!r} is taken; choose another, as in NAME=SOURCE")
    count = sum(len(runs) for each in contenders for runs in each.cells)
    if count > MAX_CELLS or len(contenders) > MAX_ENTRANTS:
        raise TooLargeError(
            f"suite: {len(contenders)} entrants make {count:,} runs, and the limits are {MAX_ENTRANTS} and "
            f"{MAX_CELLS:,}; use fewer instances, entrants or seeds"
        )


def run_leaderboard(
    suite: Suite = "core",
    policies: Iterable[str] | None = None,
    agents: Agents = (),
    *,
    train: Iterable[str] = (),
    seeds: int = 1,
    steps: int | None = None,
    seed: int = 0,
    periods: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    reuse: bool = False,
) -> Leaderboard:
    """Score every entrant on every instance of `suite`, as `flexcap leaderboard` does.

    `agents` maps names to what `compare` takes, to texts that `--agent` takes, or to lists of such runs.
    With `out`, each cell is stored there as it ends, and the same call resumes. Your own code runs afresh
    once a run has finished, unless `reuse` asks for its stored scores.
    """
    seed, seeds = check_seed(seed), check_count("seeds", seeds, 1, MAX_SEEDS)
    check_seed(seed + seeds - 1)
    periods = None if periods is None else check_count("periods", periods, 1, MAX_PERIODS)
    steps = None if steps is None else check_count("steps", steps, 1, 10**12)
    workers = None if workers is None else check_count("workers", workers, 1, MAX_WORKERS)
    if scheduler is not None and (workers or not scheduler or not isinstance(scheduler, str)):
        raise InputError("scheduler: give an address such as tcp://HOST:8786, and then leave out workers")
    train, grouped = _listed(train), group_agents(agents or ())
    if steps and not train:
        raise InputError("steps: this is the length of training; name an algorithm with --train")
    folder = None if out is None else check_folder(out, overwrite=overwrite)
    if (
        folder
        and isinstance(suite, str | os.PathLike)
        and Path(suite).is_dir()
        and Path(suite).resolve() == folder.resolve()
    ):
        raise InputError("out: this is the suite's own folder; choose another")
    lineup = Lineup(load_suite(suite), seed, seeds, periods)
    policies = _listed(lineup.default_policies() if policies is None else policies)
    contenders = [
        *map(lineup.baseline, policies),
        *(lineup.agent(name, sources) for name, sources in grouped.items()),
        *(lineup.trained(algo, steps) for algo in train),
    ]
    _check_size(contenders)
    cells = [cell for each in contenders for runs in each.cells for cell in runs]
    if seeds > 1 and all(cell.seed == seed for cell in cells):
        raise InputError(
            "seeds: nothing here is trained; add --train ALGO, or a function of (instance, seed)"
        )

    bounds = [Cell(instance, "bound", "the lower bound") for instance in lineup.instances]
    store = Store(folder / CELLS, reuse=reuse) if folder else None
    outcomes = _finish([*bounds, *cells], store, workers, scheduler)
    if store:
        store.finish()
    command = _command(
        os.fspath(suite)
        if isinstance(suite, str | os.PathLike)
        else ",".join(i.name for i in lineup.instances),
        grouped,
        policies=",".join(policies),
        train=",".join(train) or None,
        seeds=seeds if seeds > 1 else None,
        steps=steps,
        seed=seed,
        periods=periods,
        out=folder.name if folder and folder.name else "leaderboard",
    )
    results = Results(
        command=command,
        versions=versions(),
        seed=seed,
        periods=periods,
        entrants=tuple(each.entrant for each in contenders),
        results=tuple(_gather(bounds, contenders, outcomes)),
    )
    board = Leaderboard(results)
    if folder:
        board.save(folder, overwrite=overwrite)
    return board
