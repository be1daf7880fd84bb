"""Finding a saved agent: in a run's folder, or among those shipped in the package."""

import os
from pathlib import Path
from typing import Any

from flexenv.agents import CHOICES, GENERALISTS
from flexenv.agents.saved.agent import Agent
from flexenv.agents.saved.description import DESCRIPTION_FILE, FamilyDescription, read_description
from flexenv.agents.saved.generalist import SHIPPED_GENERALIST, Generalist
from flexenv.agents.saved.generalist_ppo import is_generalist_ppo, load_generalist_ppo
from flexenv.agents.saved.tensor_files import WEIGHTS_FILE, read_tensors
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike, load_instance, load_problem
from flexenv.problem.instance import Instance
from flexenv.problem.replay import Replay
from flexenv.support.errors import InputError, UnsupportedError

SHIPPED = Path(__file__).parents[1] / "shipped"  # holds <algorithm>/<instance name>/
STRONGEST_FIRST = "pi", "pathwise"


def _shipped_folders(algo: str) -> dict[str, Path]:
    """By the instance's name."""
    folders = [path.parent for path in sorted((SHIPPED / algo).rglob(DESCRIPTION_FILE))]
    return {folder.relative_to(SHIPPED / algo).as_posix(): folder for folder in folders}


def _shipped_folder(algo: str, instance: Instance) -> Path:
    for each in STRONGEST_FIRST if algo == "auto" else [algo]:
        for name, folder in _shipped_folders(each).items():
            if load_instance(name).fingerprint == instance.fingerprint:
                return folder
    names = [] if algo in ("pi", "auto") else list(_shipped_folders(algo))
    borrow = f", or borrow one with {algo}@NAME, where NAME is one of {', '.join(names)}" if names else ""
    raise InputError(
        f"agent: no {algo} agent is shipped for {instance.name}; use generalist, which plans any plant, or "
        f"train one with `flexcap train --algo {algo}` and give its folder{borrow}"
    )


def _instance_of(source: object, problem: Instance | Replay) -> Instance:
    if isinstance(problem, Replay):
        raise UnsupportedError(
            f"agent: {source} needs a law of demand, and {problem.name} has only forecasts; use generalist"
        )
    return problem


def is_generalist(source: str) -> bool:
    """Whether this names an agent that plans any plant: a shipped one, or a run's folder."""
    if source in GENERALISTS or is_generalist_ppo(source):
        return True
    is_run = source not in CHOICES and os.path.isfile(Path(source, DESCRIPTION_FILE))
    return is_run and isinstance(read_description(Path(source)), FamilyDescription)


def load_agent(source: str | os.PathLike[str], instance: InstanceLike | Replay | None = None) -> Any:
    """Load a shipped agent, or a training run's.

    Args:
        source: "generalist" or "generalist-ppo", which plan any plant. An algorithm's name gives the agent
            that is shipped for `instance`, "auto" the strongest of those, and "pathwise@core/n10-v1" the one
            for the instance after the @. Anything else is a run's folder; write "./ppo" for one so named.
        instance: What the agent is to plan; by default what it was trained on. The generalists take a replay
            too.

    Returns:
        A policy. It is a `Generalist` if `pi` was trained on families, and an `Agent` if on one instance.
    """
    problem = None if instance is None else load_problem(instance)
    if is_generalist_ppo(source):
        return load_generalist_ppo(source, problem)
    algo, _, home = str(source).partition("@")
    if source == "generalist":
        folder = SHIPPED_GENERALIST
    elif isinstance(source, str) and algo in CHOICES:
        folder = _shipped_folder(
            algo, _instance_of(source, load_problem(home or problem or DEFAULT_INSTANCE))
        )
    elif not os.path.isdir(folder := Path(source)):
        raise InputError(
            f"agent: {str(source)!r} is not a folder; give a training run's folder, or one of "
            f"{', '.join((*GENERALISTS, *CHOICES))} for a shipped agent"
        )
    description = read_description(folder)
    weights = read_tensors(folder / WEIGHTS_FILE, description)[0]
    if isinstance(description, FamilyDescription):
        return Generalist(description, weights, problem or DEFAULT_INSTANCE)
    return Agent(description, weights, None if problem is None else _instance_of(source, problem))
