"""From the user's arguments to instances, entrants and their cells."""

import csv
import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from flexenv import baselines
from flexenv.experiments.entrants import import_object, is_import
from flexenv.experiments.leaderboard.cells import Cell
from flexenv.experiments.leaderboard.digests import digest
from flexenv.experiments.leaderboard.packing import TEXT_MARK, acting_part, pack, text_digest
from flexenv.experiments.leaderboard.records import Entrant, Kind
from flexenv.problem.catalogue import InstanceLike, instance_names, load_instance, suites
from flexenv.problem.instance import Instance
from flexenv.scoring.adapters import takes_seed
from flexenv.support.errors import InputError, check_choice

Suite = InstanceLike | Iterable[InstanceLike]
Agents = Mapping[str, Any] | Iterable[str]
MAX_NAME = 200


def _instances_in(source: InstanceLike) -> list[Instance]:
    if not isinstance(source, str | os.PathLike):
        return [load_instance(source)]
    text, path = os.fspath(source), Path(source).expanduser()
    if source not in suites() and text and path.is_dir():
        files = sorted(file for file in path.glob("[!.]*") if file.suffix.lower() in (".toml", ".json"))
        if not files:
            raise InputError(f"suite: the folder {path} has no .toml or .json files")
        # Instances that were saved without a name are all called "custom".
        named = [(file.stem, load_instance(file)) for file in files]
        return [each.replace(name=stem) if each.name == "custom" else each for stem, each in named]
    if "," in text and not path.exists():
        return [each for part in text.split(",") for each in _instances_in(part.strip())]
    if path.suffix.lower() in (".toml", ".json"):
        return [load_instance(path)]
    return [load_instance(name) for name in instance_names(text)]


def load_suite(suite: Suite) -> list[Instance]:
    single = isinstance(suite, str | os.PathLike | Mapping | Instance) or not isinstance(suite, Iterable)
    sources: Any = [suite] if single else suite
    instances = list(dict.fromkeys(each for source in sources for each in _instances_in(source)))
    if not instances:
        raise InputError("suite: give at least one instance")
    [(name, uses)] = Counter(each.name for each in instances).most_common(1)
    if uses > 1:
        raise InputError(f"suite: {uses} different instances are named {name!r}; give each its own name")
    return instances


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
    instances: Sequence[Instance]
    seed: int
    seeds: int
    periods: int | None

    def _cell(self, instance: Instance, kind: Kind, source: str, **fields: Any) -> Cell:
        return Cell(
            instance, kind, source, seed=self.seed, scoring_seed=self.seed, periods=self.periods, **fields
        )

    def _repeated(self, cell: Cell) -> list[Cell]:
        return [replace(cell, seed=self.seed + run) for run in range(self.seeds)]

    def default_policies(self) -> list[str]:
        suited = {name for instance in self.instances for name in baselines.default_names(instance)}
        return [name for name in baselines.ALL_NAMES if name in suited]

    def baseline(self, name: str) -> Contender:
        check_choice("policies", name, baselines.ALL_NAMES)
        cells = [[self._cell(instance, "baseline", name)] for instance in self.instances]
        return Contender(Entrant(name=name, kind="baseline", digest=digest(name)), cells)

    def trained(self, algo: str, steps: int | None) -> Contender:
        from flexenv.agents import CHOICES

        check_choice("train", algo, CHOICES)
        cells = [self._repeated(self._cell(each, "trained", algo, steps=steps)) for each in self.instances]
        return Contender(Entrant(name=f"{algo} (trained)", kind="trained", digest=digest(algo, steps)), cells)

    def _saved(self, source: str) -> list[list[Cell]]:
        from flexenv.agents import load_agent

        cells = []
        for instance in self.instances:
            try:
                agent = load_agent(source, instance)
                home = agent.description.instance
                fields: dict[str, Any] = {
                    "digest": agent.digest,
                    "payload": pack(source, agent),
                    "borrowed": home.fingerprint != instance.fingerprint,
                    "trained_seconds": _trained_seconds(source, home),
                }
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
