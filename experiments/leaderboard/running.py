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
from flexenv.experiments import shipped_cells
from flexenv.experiments.leaderboard.backends import run_locally, run_on_cluster
from flexenv.experiments.leaderboard.board import Leaderboard
from flexenv.experiments.leaderboard.cells import Cell, Outcome
from flexenv.experiments.leaderboard.digests import versions
from flexenv.experiments.leaderboard.folder import CELLS, check_folder
from flexenv.experiments.leaderboard.lineup import Agents, Contender, Lineup, group_agents
from flexenv.experiments.leaderboard.records import (
    MAX_CELLS,
    MAX_ENTRANTS,
    Entry,
    InstanceResult,
    Results,
    Run,
)
from flexenv.experiments.leaderboard.store import Store
from flexenv.experiments.references import References
from flexenv.experiments.suites import Suite
from flexenv.problem.replay import Replay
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
    problem = cell.instance
    size = problem.demand.size if isinstance(problem, Replay) else problem.num_products * problem.num_states
    return 2 * slow + (cell.source == "tuned"), size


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
    cells: Sequence[Cell], store: Store | None, workers: int | None, scheduler: str | None, again: bool
) -> dict[str, Outcome]:
    by_key = {cell.key: cell for cell in cells}
    shipped = {key: found for key, cell in by_key.items() if not again and (found := cell.shipped())}
    others = {key: cell for key, cell in by_key.items() if key not in shipped}
    stored = {key: found for key, cell in others.items() if store and (found := store.read(cell))}
    outcomes = shipped | stored
    missing = sorted((cell for key, cell in by_key.items() if key not in outcomes), key=_effort, reverse=True)
    in_package = f"{len(shipped)} shipped, " if shipped else ""
    print(f"{len(by_key)} cells: {in_package}{len(stored)} stored, {len(missing)} to run", file=sys.stderr)
    _name_reused(by_key[key] for key in stored)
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
                bar.write(printable(f"warning: {cell.name or cell.source}: {doubt}"), file=sys.stderr)
            bar.update()
    return outcomes


def _checked(cell: Cell, run: Run, references: References) -> Run:
    """A cost that a bound or the optimum contradicts becomes an error."""
    noise = 0 if isinstance(cell.instance, Replay) else run.half_width or 0  # its bound is for that very path
    if run.cost is None or not (why := references.contradiction(run.cost, noise)):
        return run
    print(printable(f"warning: {cell.name or cell.source} on {cell.instance.name}: {why}"), file=sys.stderr)
    return cell.outcome("error", why).run


def _gather(
    bounds: Sequence[Cell], contenders: Sequence[Contender], outcomes: Mapping[str, Outcome]
) -> Iterable[InstanceResult]:
    for position, bound in enumerate(bounds):
        problem, cells = bound.instance, {each.entrant.name: each.cells[position] for each in contenders}
        known: dict[str, Any] = {"best_known": shipped_cells.lowest_cost(problem)}
        firsts = [runs[0] for runs in cells.values()]
        for cell in (bound, *firsts):
            known |= outcomes[cell.key].references.model_dump(exclude_none=True)
        if any(cell.kind == "baseline" and cell.source == "optimal" and not cell.assumed for cell in firsts):
            known.pop("seconds_to_solve", None)
        references = References(**known)
        references.check(problem.name)
        entries = tuple(
            Entry(name=name, runs=tuple(_checked(cell, outcomes[cell.key].run, references) for cell in runs))
            for name, runs in cells.items()
        )
        if assumed := firsts[0].assumed:
            known |= {"assumed": assumed.name, "assumed_fingerprint": assumed.fingerprint}
        yield InstanceResult(
            instance=problem.name, fingerprint=problem.fingerprint, policies=entries, **known
        )


def _command(suite: str, agents: Mapping[str, Sequence[Any]], **options: object) -> str:
    words = ["flexcap", "leaderboard", suite]
    for name, sources in agents.items():
        for source in sources:
            text = source if isinstance(source, str) else "<Python object>"
            words += ["--agent", text if text == name else f"{name}={text}"]
    for option, value in options.items():
        words += [] if value is None else [f"--{option}", str(value)]
    return shlex.join(words)


def _text_of(suite: Suite, problems: Iterable[Any]) -> str:
    is_text = isinstance(suite, str | os.PathLike)
    return str(suite) if is_text else ",".join(problem.name for problem in problems)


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
    assumed: Suite | None = None,
    again: bool = False,
) -> Leaderboard:
    """Score every entrant on every instance of `suite`, as `flexcap leaderboard` does.

    Args:
        suite: A suite's name, a pattern of names, a file or a folder; or a list of these, of instances or
            of replays.
        policies: Names of baselines. By default, those that suit the instances.
        agents: Names mapped to anything that `evaluate` takes, to a text that `--agent` takes, or to a list
            of these, which are runs of one entrant. Or just a list of such texts.
        train: Algorithms to train on each instance.
        seeds: Runs of each algorithm, and of each function of `(instance, seed)`.
        steps: Of training. By default, the algorithm's own.
        seed: Of the demand, of fitting, and of the first training run.
        periods: To score on each instance, over all chains.
        workers: Local processes, of one thread each.
        scheduler: A Dask scheduler's address, in place of `workers`.
        out: A folder for results, tables and figures. Each cell is stored there as it ends, so the same
            call resumes.
        overwrite: Replace earlier output, and keep no copy in previous/.
        reuse: Keep the stored scores of your own code, which otherwise runs afresh after a finished run.
        assumed: The instance that entrants are fitted to and see, or one for each of the suite's, in order.
            Demand and costs stay the suite's.
        again: Compute the scores that come with the package, in place of reading them.

    Returns:
        The results, with their tables.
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
    lineup = Lineup.of(suite, seed, seeds, periods, assumed)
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

    bounds = lineup.references()
    store = Store(folder / CELLS, reuse=reuse) if folder else None
    outcomes = _finish([*bounds, *cells], store, workers, scheduler, again)
    if store:
        store.finish()
    command = _command(
        _text_of(suite, lineup.instances),
        grouped,
        policies=",".join(policies),
        train=",".join(train) or None,
        seeds=seeds if seeds > 1 else None,
        steps=steps,
        seed=seed,
        periods=periods,
        assumed=None if assumed is None else _text_of(assumed, lineup.assumed.values()),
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
