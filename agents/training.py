"""The training loop: learn for an interval, score on the validation stream, keep the best, save."""

import os
import random
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from pydantic import ValidationError

from flexenv.agents.defaults import settings_for, strongest_algorithm
from flexenv.agents.learners.learner import Learner
from flexenv.agents.modules import one_thread
from flexenv.agents.runs import COST, FamilyRun, InstanceRun, Run
from flexenv.agents.saved.agent import Agent
from flexenv.agents.saved.description import (
    DESCRIPTION_FILE,
    AnyDescription,
    Description,
    FamilyDescription,
    read_description,
)
from flexenv.agents.saved.generalist import Generalist
from flexenv.agents.saved.run_folder import RunFolder, check_free, run_files
from flexenv.agents.saved.tensor_files import Row, Tensors
from flexenv.agents.settings import FamilySettings
from flexenv.demand.streams import check_seed
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike, load_instance
from flexenv.problem.families.family import FamilyLike, load_family
from flexenv.problem.model import model_of
from flexenv.scoring.rollout import warm_up_periods
from flexenv.support.errors import ConvergenceError, InputError
from flexenv.support.progress import announce, progress
from flexenv.support.schema import explain

DIVERGED = 1.25  # a run that ends at this many times its best cost has gone wrong
GENERALIST_FAMILIES = "plants-v1", "drift-v1"


class DivergenceWarning(UserWarning):
    """Training went wrong, and the agent returned is from before that."""


def check_device(name: str) -> torch.device:
    try:
        device = torch.device(("cuda" if torch.cuda.is_available() else "cpu") if name == "auto" else name)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError, TypeError):
        raise InputError(f"device: torch cannot use {name!r} here; give cpu, or auto") from None
    return device


@contextmanager
def own_generators() -> Iterator[None]:
    """SB3 and torch draw from global generators, which are left as the caller had them."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    try:
        in_use = torch.cuda.is_initialized()  # type: ignore[no-untyped-call]
        with torch.random.fork_rng(devices=range(torch.cuda.device_count() * in_use)):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


def _learn(learner: Learner, until: int, report: Callable[[int], object]) -> bool:
    """Return whether the numbers stayed finite."""
    try:
        learner.learn(until, report)
    except ValueError as error:  # torch's distributions and the env refuse NaN, and the first a spread of 0
        if learner.is_finite() and not any(word in str(error).lower() for word in ("nan", "invalid values")):
            raise
        return False
    return learner.is_finite()


def _check_outcome(run: Run, stayed_finite: bool) -> None:
    best, last, start = run.best_row, run.history[-1], run.description.settings.start
    is_untrained = best is run.history[0]
    if is_untrained and start != "scratch":
        origin = "the generalist" if start == "generalist" else "the baseline"
        announce(f"No checkpoint beat {origin} that training started from, so the agent makes its plans.")
    if stayed_finite and last[COST] <= DIVERGED * best[COST] + 1e-9:
        return
    ending = f"ended at {run.status}" if stayed_finite else "reached numbers that are not finite"
    problem = f"training diverged: it {ending}; try a lower learning_rate or more steps"
    if is_untrained and start == "scratch":
        raise ConvergenceError(f"{problem}. No checkpoint beat the untrained network")
    kept = f"Keeping the checkpoint at {best['steps']:,} steps, of cost {best[COST]:.5g}"
    warnings.warn(f"{problem}. {kept}", DivergenceWarning, stacklevel=4)


def _complete(run: Run, folder: RunFolder | None) -> None:
    learner, settings = run.learner, run.description.settings
    interval, stayed_finite = -(-settings.steps // settings.checkpoints), True
    with progress(f"training {run.description.algo}", settings.steps, "steps", delay=0.5) as bar:
        if not run.history:
            run.validate()
        while stayed_finite:
            if folder:
                run.save(folder)
            bar.set_postfix_str(run.status, refresh=False)
            if learner.steps >= settings.steps:
                break
            until = min((learner.steps // interval + 1) * interval, settings.steps)
            stayed_finite = _learn(
                learner, until, lambda steps: bar.update(min(steps, settings.steps) - bar.n)
            )
            if stayed_finite:
                run.validate()
    _check_outcome(run, stayed_finite)


def _changes(
    settings: Mapping[str, Any] | None, steps: int | None, algo: str, resumed: str | os.PathLike[str] | None
) -> dict[str, Any]:
    changes = {**(settings or {}), **({} if steps is None else {"steps": steps})}
    if resumed is not None and Path(resumed, DESCRIPTION_FILE).exists():
        return read_description(Path(resumed)).settings_to_resume(algo) | changes
    return changes


def _open_folder(
    out: str | os.PathLike[str] | None, description: AnyDescription, *, resume: bool, overwrite: bool
) -> tuple[RunFolder | None, tuple[Tensors, list[Row]]]:
    """The run's folder, and the checkpoint to carry on from."""
    if resume and (out is None or overwrite):
        raise InputError("resume: give the run's folder as out, and do not ask to overwrite it")
    if out is None:
        return None, ({}, [])
    check_free(Path(out), may_exist=resume or overwrite)
    folder = RunFolder(Path(out), description)
    if resume and run_files(Path(out)):
        return folder, folder.read_checkpoint()
    folder.start()
    return folder, ({}, [])


def describe(instance: InstanceLike, algo: str, seed: int, settings: Mapping[str, Any]) -> Description:
    """Check what was asked for, and fill in the defaults."""
    problem = load_instance(instance)
    algo = strongest_algorithm(model_of(problem)) if algo == "auto" else algo
    warm_up_periods(model_of(problem))
    return Description(algo, check_seed(seed), settings_for(algo, model_of(problem), settings), problem)


def train(
    instance: InstanceLike = DEFAULT_INSTANCE,
    *,
    algo: str = "ppo",
    steps: int | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    settings: Mapping[str, Any] | None = None,
    device: str = "cpu",
    resume: bool = False,
    overwrite: bool = False,
) -> Agent:
    """Train an agent for one instance.

    Args:
        instance: A name, a file or an `Instance`.
        algo: "ppo", "a2c", "sac", "td3", "pathwise", "pi", or "auto" for the strongest on this instance.
        steps: Simulated periods, over all envs. By default they are sized from the instance.
        seed: Fixes the whole run. The caller's own random generators are left as they were.
        out: A folder for the agent, a checkpoint and logs, which are written after every interval.
        settings: Replace any defaults; docs/agents.md lists them. `start` says whether training begins from
            the generalist or from a baseline's plans, as it must on a plant.
        device: One of torch's, or "auto".
        resume: Carry on the run in `out`, given the same arguments.
        overwrite: Replace the run in `out`.

    Returns:
        The checkpoint that did best on the validation stream.
    """
    description = describe(instance, algo, seed, _changes(settings, steps, algo, out if resume else None))
    chosen_device = check_device(device)
    folder, checkpoint = _open_folder(out, description, resume=resume, overwrite=overwrite)
    with one_thread(), own_generators():
        _complete(run := InstanceRun(description, chosen_device, *checkpoint), folder)
        return Agent(description, run.best_weights, history=run.history)


def describe_families(
    family: FamilyLike | Sequence[FamilyLike], seed: int, settings: Mapping[str, Any]
) -> FamilyDescription:
    """Check what was asked for, and fill in the defaults."""
    sources = list(family) if isinstance(family, list | tuple) else [family]
    families = tuple(load_family(each) for each in sources)  # type: ignore[arg-type]
    if len({each.name for each in families}) < max(len(families), 1):
        raise InputError("family: give one family or more, each with a name of its own")
    try:
        return FamilyDescription("pi", check_seed(seed), FamilySettings.model_validate(settings), families)
    except ValidationError as error:
        raise explain(error) from None


def train_generalist(
    family: FamilyLike | Sequence[FamilyLike] = GENERALIST_FAMILIES,
    *,
    steps: int | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    settings: Mapping[str, Any] | None = None,
    resume: bool = False,
    overwrite: bool = False,
) -> Generalist:
    """Train one `pi` agent on whole families of plants. The defaults made the shipped generalist.

    Args:
        family: A family's name, file or dict of ranges, or a list of them. Their training splits are used.
        steps: Simulated periods, over all plants.
        seed: Fixes the whole run.
        out: A folder for the agent, a checkpoint and logs, which are written after every interval.
        settings: Replace any defaults; docs/generalist.md lists them.
        resume: Carry on the run in `out`, given the same arguments.
        overwrite: Replace the run in `out`.

    Returns:
        The checkpoint that did best on the validation splits. Its `on(instance)` plans any plant.
    """
    description = describe_families(family, seed, _changes(settings, steps, "pi", out if resume else None))
    folder, checkpoint = _open_folder(out, description, resume=resume, overwrite=overwrite)
    with one_thread(), own_generators():
        _complete(run := FamilyRun(description, *checkpoint), folder)
    return Generalist(description, run.best_weights, DEFAULT_INSTANCE, run.history)
