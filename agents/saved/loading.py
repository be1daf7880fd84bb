"""Finding a saved agent: in a run's folder, or among those shipped in the package."""

import os
from pathlib import Path

from flexenv.agents import CHOICES
from flexenv.agents.defaults import strongest_algorithm
from flexenv.agents.saved.agent import WEIGHTS_FILE, Agent
from flexenv.agents.saved.description import DESCRIPTION_FILE, Description
from flexenv.agents.saved.tensor_files import read_tensors
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike, load_instance
from flexenv.problem.instance import Instance
from flexenv.problem.model import model_of
from flexenv.support.errors import InputError

SHIPPED = Path(__file__).parents[1] / "shipped"  # holds <algorithm>/<instance name>/


def _shipped_folder(algo: str, instance: Instance) -> Path:
    folders = [path.parent for path in sorted((SHIPPED / algo).rglob(DESCRIPTION_FILE))]
    names = [folder.relative_to(SHIPPED / algo).as_posix() for folder in folders]
    for folder, name in zip(folders, names, strict=True):
        if load_instance(name).fingerprint == instance.fingerprint:
            return folder
    borrow = (
        f", or borrow one with {algo}@NAME, where NAME is one of {', '.join(names)}"
        if names and algo != "pi"
        else ""
    )
    raise InputError(
        f"agent: no {algo} agent is shipped for {instance.name}; train one with "
        f"`flexcap train --algo {algo}` and give its folder{borrow}"
    )


def load_agent(source: str | os.PathLike[str], instance: InstanceLike | None = None) -> Agent:
    """Load a run's folder, or a shipped agent, to act on `instance`.

    An algorithm's name gives the agent shipped for `instance`, and `"pathwise@core/n10-v1"` the one shipped
    for the instance after the @. Write `"./ppo"` for a folder that has an algorithm's name.
    """
    problem = None if instance is None else load_instance(instance)
    algo, _, home = str(source).partition("@")
    if isinstance(source, str) and algo in CHOICES:
        trained_on = load_instance(home or problem or DEFAULT_INSTANCE)
        folder = _shipped_folder(
            strongest_algorithm(model_of(trained_on)) if algo == "auto" else algo, trained_on
        )
    elif not os.path.isdir(folder := Path(source)):
        raise InputError(
            f"agent: {str(source)!r} is not a folder; give a training run's folder, or one of "
            f"{', '.join(CHOICES)} for a shipped agent"
        )
    description = Description.read(folder)
    return Agent(description, read_tensors(folder / WEIGHTS_FILE, description)[0], problem)
