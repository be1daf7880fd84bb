"""Loading a suite, and what its kind means for a leaderboard: its groups, its runs and its intervals."""

import os
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from flexenv.problem.catalogue import (
    REAL_KINDS,
    REPLAY_SUITES,
    UNSEEN_COUNTS,
    InstanceLike,
    instance_names,
    load_instance,
    load_problem,
    suites,
)
from flexenv.problem.instance import Instance
from flexenv.problem.replay import Replay
from flexenv.support.errors import InputError

Suite = InstanceLike | Replay | Iterable[InstanceLike | Replay]

GROUPS = {"unseen": tuple(UNSEEN_COUNTS), "real": tuple(REAL_KINDS)}
SHORT_RUN_WORK = 6000  # periods x products in a chain
SHORT_RUN_HORIZONS = 250, 2000
MANY_PRODUCTS = 12


def _problems_in(source: InstanceLike | Replay) -> list[Instance | Replay]:
    if not isinstance(source, str | os.PathLike):
        return [load_problem(source)]
    text, path = os.fspath(source), Path(source).expanduser()
    if source not in suites() and text and path.is_dir():
        files = sorted(file for file in path.glob("[!.]*") if file.suffix.lower() in (".toml", ".json"))
        if not files:
            raise InputError(f"suite: the folder {path} has no .toml or .json files")
        # Instances that were saved without a name are all called "custom".
        named = [(file.stem, load_instance(file)) for file in files]
        return [each.replace(name=stem) if each.name == "custom" else each for stem, each in named]
    if "," in text and not path.exists():
        return [each for part in text.split(",") for each in _problems_in(part.strip())]
    if path.suffix.lower() in (".toml", ".json"):
        return [load_instance(path)]
    return [load_problem(name) for name in instance_names(text)]


def problems_of(suite: Suite) -> list[Instance | Replay]:
    """In the order given, with any repeats."""
    single = isinstance(suite, str | os.PathLike | Mapping | Instance) or not isinstance(suite, Iterable)
    sources: Any = [suite] if single else suite
    return [each for source in sources for each in _problems_in(source)]


def load_suite(suite: Suite) -> list[Instance | Replay]:
    """Take suites' names, patterns, files, folders, instances or replays."""
    problems = list(dict.fromkeys(problems_of(suite)))
    if not problems:
        raise InputError("suite: give at least one instance")
    [(name, uses)] = Counter(each.name for each in problems).most_common(1)
    if uses > 1:
        raise InputError(f"suite: {uses} different instances are named {name!r}; give each its own name")
    return problems


def suite_of(name: str) -> str:
    return name.rpartition("/")[0].partition("/")[0]


def is_sampled(name: str) -> bool:
    """Whether it stands for a whole family: it is from a held-out suite, or was drawn from a family."""
    return suite_of(name) in ("unseen", *REPLAY_SUITES) or bool(
        re.search(r"/(train|validation|test)-\d+$", name)
    )


def group_of(name: str) -> str | None:
    """The size of a plant in `unseen`, or its kind in `real`."""
    words = name.partition("/")[2].split("-")
    return next((group for group in GROUPS.get(suite_of(name), ()) if group in words), None)


def sampling_unit(name: str) -> tuple[str, str]:
    """The stratum that a bootstrap draws from, and what it draws. Plants with one history go together."""
    if suite_of(name) == "real":
        return "real", name.partition("-")[0]
    return group_of(name) or "", name


def short_run(problem: Instance | Replay) -> tuple[int, int] | None:
    """The chains and the periods in all, where many plants make a long run on each a waste."""
    if isinstance(problem, Replay) or not is_sampled(problem.name):
        return None
    chains = 32 if problem.num_products > MANY_PRODUCTS else 64
    shortest, longest = SHORT_RUN_HORIZONS
    return chains, chains * min(max(SHORT_RUN_WORK // problem.num_products, shortest), longest)
