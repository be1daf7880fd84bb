"""From the user's arguments to instances, entrants and their cells."""

import csv
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from flexenv import baselines
from flexenv.experiments import shipped_cells
from flexenv.experiments.comparison import assumed_instance
from flexenv.experiments.entrants import default_baselines, import_object, is_import
from flexenv.experiments.leaderboard.cells import Cell
from flexenv.experiments.leaderboard.digests import digest, folder_digest
from flexenv.experiments.leaderboard.packing import TEXT_MARK, acting_part, pack, text_digest
from flexenv.experiments.leaderboard.records import MIXED, Entrant, Kind
from flexenv.experiments.suites import Suite, is_sampled, load_suite, problems_of
from flexenv.problem.instance import Instance
from flexenv.problem.replay import Replay
from flexenv.scoring.adapters import takes_seed
from flexenv.scoring.user_code import package_folder
from flexenv.support.errors import InputError, check_choice

Agents = Mapping[str, Any] | Iterable[str]
MAX_NAME = 200
GENERALISTS = ("generalist", "generalist-ppo")  # each has one set of weights for every plant


def group_agents(agents: Agents) -> dict[str, list[Any]]:
    """Texts are SOURCE or NAME=SOURCE. Sources that share a name are runs of one entrant."""
    grouped: dict[str, list[Any]] = {}
    if isinstance(agents, Mapping):
        grouped = {
            name: list(runs) if isinstance(runs, list | tuple) else [runs] for name, runs in agents.items()
        }
    else:
        texts: Any = [agents] if isinstance(agents, str) or not isinstance(agents, Iterable) else agents
        for text in texts:
            if not isinstance(text, str | os.PathLike):
                raise InputError('agents: give names with the policies, as in {"mine": policy}')
            text = os.fspath(text)
            # Both names and folders may hold "=", as sweeps' folders often do.
            splits = [(text[:at], text[at + 1 :]) for at, sign in enumerate(text) if sign == "="]
            folders = [split for split in [("", text), *splits] if os.path.isdir(split[1])]
            name, source = (folders or splits[-1:] or [("", text)])[0]
            if source not in grouped.setdefault(name or source, []):
                grouped[name or source].append(source)
    for name, runs in grouped.items():
        if not isinstance(name, str) or not 0 < len(name.strip()) <= MAX_NAME or not runs:
            raise InputError(f"agents: {name!r:.60} needs a name of 1 to {MAX_NAME} characters and a policy")
    return {
        name: [os.fspath(r) if isinstance(r, os.PathLike) else r for r in runs]
        for name, runs in grouped.items()
    }


def _trained_seconds(source: str, home: Instance) -> float | None:
    """From the run's log, if that lies beside the agent."""
    from flexenv.agents import CHOICES
    from flexenv.agents.saved import loading, run_folder

    algo = source.partition("@")[0]
    folder = loading.SHIPPED / algo / home.name if algo in CHOICES else Path(source)
    try:
        with (folder / run_folder.LOG_FILE).open(encoding="utf-8") as log:
            seconds = float(list(csv.DictReader(log))[-1]["seconds"])
    except (OSError, LookupError, TypeError, ValueError, csv.Error):
        return None
    return seconds if 0 <= seconds < 1e12 else None


@dataclass(frozen=True)
class Contender:
    entrant: Entrant
    cells: Sequence[Sequence[Cell]]  # by instance, then run


@dataclass(frozen=True)
class Lineup:
    instances: Sequence[Instance | Replay]
    seed: int
    seeds: int
    periods: int | None
    assumed: Mapping[str, Instance] = field(default_factory=dict)  # by the true instance's name

    @classmethod
    def of(cls, suite: Suite, seed: int, seeds: int, periods: int | None, assumed: Suite | None) -> "Lineup":
        problems = load_suite(suite)
        if len(kinds := {isinstance(each, Replay) for each in problems}) > 1:
            raise InputError(f"suite: {MIXED}")
        if periods and kinds == {True}:
            raise InputError("periods: each replay has its own length; leave it out")
        if assumed is None:
            return cls(problems, seed, seeds, periods)
        believed = problems_of(assumed)
        if len(believed) not in (1, len(problems)):
            raise InputError(
                f"assumed: give one instance, or {len(problems)} as the suite has, not {len(believed)}"
            )
        pairs = zip(problems, believed * (len(problems) // len(believed)), strict=True)
        return cls(
            problems, seed, seeds, periods, {true.name: assumed_instance(each, true) for true, each in pairs}
        )

    def _seen(self, instance: Instance | Replay) -> Instance | Replay:
        return self.assumed.get(instance.name, instance)

    def _cell(self, instance: Instance | Replay, kind: Kind, source: str, **fields: Any) -> Cell:
        fields |= {"periods": self.periods, "assumed": self.assumed.get(instance.name)}
        return Cell(instance, kind, source, seed=self.seed, scoring_seed=self.seed, **fields)

    def references(self) -> list[Cell]:
        return [
            Cell(each, "bound", "the lower bound", scoring_seed=self.seed, periods=self.periods)
            for each in self.instances
        ]

    def _repeated(self, cell: Cell) -> list[Cell]:
        return [replace(cell, seed=self.seed + run) for run in range(self.seeds)]

    def default_policies(self) -> list[str]:
        """Those that suit any instance; but on a held-out suite, those that are shipped for all of it."""
        names = [name for name in baselines.CHOICES if name != "optimal"]
        if all(is_sampled(each.name) for each in self.instances):
            shipped = [shipped_cells.records(each) for each in self.instances]
            scored = [{name for name in each if "cost" in each[name]["run"]} for each in shipped]
            if everywhere := [name for name in names if all(name in each for each in scored)]:
                return everywhere
            if isinstance(self.instances[0], Instance):
                return ["tuned"]
        suited = {name for each in self.instances for name in default_baselines(self._seen(each))}
        return [name for name in names if name in suited]

    def baseline(self, name: str) -> Contender:
        check_choice("policies", name, baselines.CHOICES)
        cells = [[self._cell(instance, "baseline", name)] for instance in self.instances]
        return Contender(Entrant(name=name, kind="baseline", digest=digest(name)), cells)

    def trained(self, algo: str, steps: int | None) -> Contender:
        from flexenv.agents import CHOICES

        check_choice("train", algo, CHOICES)
        if isinstance(self.instances[0], Replay):
            raise InputError("train: a replay has no law of demand to train on; give a trained --agent")
        cells = [self._repeated(self._cell(each, "trained", algo, steps=steps)) for each in self.instances]
        return Contender(Entrant(name=f"{algo} (trained)", kind="trained", digest=digest(algo, steps)), cells)

    def _saved(self, source: str) -> list[list[Cell]]:
        if (
            source in GENERALISTS
            and (folder := package_folder("flexenv.agents") / "shipped" / source).is_dir()
        ):
            weights = folder_digest(folder)  # it checks itself on each plant, so the workers load it
            return [[self._cell(each, "saved", source, digest=weights)] for each in self.instances]
        from flexenv.agents import load_agent

        cells = []
        for instance in self.instances:
            try:
                agent = load_agent(source, seen := self._seen(instance))
                fields: dict[str, Any] = {"digest": agent.digest, "payload": pack(source, agent)}
                if home := getattr(getattr(agent, "description", None), "instance", None):
                    fields["borrowed"] = home.fingerprint != seen.fingerprint
                    fields["trained_seconds"] = _trained_seconds(source, home)
            except InputError as error:
                fields = {"refusal": str(error)}
            cells.append(self._cell(instance, "saved", source, **fields))
        if all(cell.refusal for cell in cells):
            raise InputError(cells[0].refusal)
        return [[cell] for cell in cells]

    def _code(self, name: str, position: int, candidate: Any) -> list[list[Cell]]:
        spec = candidate if isinstance(candidate, str) else None
        candidate = acting_part(import_object(spec) if spec else candidate)
        if not callable(candidate) and not hasattr(candidate, "predict"):
            raise InputError(f"agent: {name} must be a function or have predict(), not {candidate!r:.60}")
        source, seeded = spec or f"<object {position}>", takes_seed(candidate)
        fields = {
            "name": name,
            "digest": text_digest(candidate, source),
            "payload": pack(name, candidate, spec),
        }
        cells = [self._cell(each, "code", source, takes_seed=seeded, **fields) for each in self.instances]
        return [self._repeated(cell) if seeded else [cell] for cell in cells]

    def agent(self, name: str, sources: Sequence[Any]) -> Contender:
        parts = [
            self._saved(source)
            if isinstance(source, str) and not is_import(source)
            else self._code(name, n, source)
            for n, source in enumerate({id(source): source for source in sources}.values(), 1)
        ]
        cells = []
        for runs in zip(*parts, strict=True):
            # Runs saved for other instances stand in only where none was saved for this one.
            offered = list({(cell.digest, cell.seed): cell for run in runs for cell in run}.values())
            able = [cell for cell in offered if not cell.refusal]
            cells.append([cell for cell in able if not cell.borrowed] or able or offered[:1])
        code = sorted({cell.digest for cell in cells[0] if cell.kind == "code"})
        mark = TEXT_MARK if code else ""
        return Contender(
            Entrant(name=name, kind="code" if code else "saved", digest=mark + digest(code)), cells
        )
