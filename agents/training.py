"""The training loop: learn for an interval, score on the validation stream, keep the best, save."""

import os
import random
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch

from flexenv.agents.defaults import settings_for, strongest_algorithm
from flexenv.agents.learners.learner import Learner, under_prefix, with_prefix
from flexenv.agents.learners.pathwise import Pathwise
from flexenv.agents.learners.plant_pathwise import PlantPathwise
from flexenv.agents.learners.policy_iteration import PolicyIteration
from flexenv.agents.networks.outputs.choice import output_layer
from flexenv.agents.networks.outputs.layer import OutputLayer
from flexenv.agents.networks.outputs.plant_residual import PlantResidual
from flexenv.agents.networks.outputs.rationing import Rationing
from flexenv.agents.saved.agent import Agent, Row, one_thread
from flexenv.agents.saved.description import DESCRIPTION_FILE, Description
from flexenv.agents.saved.run_folder import RunFolder, check_free, run_files
from flexenv.agents.saved.tensor_files import Tensors, snapshot
from flexenv.agents.settings import (
    PathwiseSettings,
    PolicyIterationSettings,
    SB3Settings,
)
from flexenv.agents.validation import Validator
from flexenv.baselines import af, best_bound, known_optimum, lower_bound
from flexenv.demand.streams import Purpose, check_seed, stream_keys
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike, load_instance
from flexenv.problem.model import model_of
from flexenv.scoring.rollout import warm_up_periods
from flexenv.support.errors import ConvergenceError, InputError
from flexenv.support.progress import announce, progress

COST, HALF_WIDTH = "validation/cost", "validation/half_width"
GAPS = {"optimum": "validation/gap_to_optimum", "bound": "validation/gap"}
DIVERGED = 1.25  # a run that ends at this many times its best cost has gone wrong


class DivergenceWarning(UserWarning):
    """Training went wrong, and the agent returned is from before that."""


def check_device(name: str) -> torch.device:
    try:
        device = torch.device(("cuda" if torch.cuda.is_available() else "cpu") if name == "auto" else name)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError, TypeError):
        raise InputError(f"device: torch cannot use {name!r} here; give cpu, or auto") from None
    return device


def _new_learner(description: Description, device: torch.device, layer: OutputLayer) -> Learner:
    model, settings = model_of(description.instance), description.settings
    seed = int(stream_keys(description.seed, Purpose.TRAINING, 1)[0]) % 2**32  # all that SB3 takes
    if isinstance(settings, PathwiseSettings):
        if isinstance(layer, PlantResidual):
            return PlantPathwise(model, settings, seed, device, layer.rule)
        assert isinstance(layer, Rationing)
        return Pathwise(model, settings, seed, device, layer)
    if isinstance(settings, PolicyIterationSettings) and isinstance(layer, PlantResidual):
        return PolicyIteration(model, settings, seed, layer)
    from flexenv.agents.learners.sb3 import SB3Learner

    assert isinstance(settings, SB3Settings)
    return SB3Learner(description.algo, model, settings, seed, device, layer)


@contextmanager
def own_generators() -> Iterator[None]:
    """SB3 and torch draw from global generators, which are left as the caller had them."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng(devices=range(torch.cuda.device_count() * torch.cuda.is_initialized())):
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


class _Run:
    def __init__(
        self, description: Description, device: torch.device, tensors: Tensors, history: list[Row]
    ) -> None:
        self.description, self.history = description, history
        self._started = time.perf_counter() - (history[-1]["seconds"] if history else 0)
        self.best_weights = under_prefix("best", tensors)
        model, seed = model_of(description.instance), description.seed
        layer = output_layer(model, description.settings, seed, self.best_weights if history else None)
        self._fixed = dict(layer.tensors)
        self._validator = Validator(model, seed, layer.baseline or af(model.instance))
        self.learner = _new_learner(description, device, layer)
        self._least = {"bound": (best_bound if model.features else lower_bound)(model.instance).cost}
        if optimum := known_optimum(model.instance):
            self._least["optimum"] = optimum.cost
        if history:
            self.learner.restore(tensors, int(history[-1]["steps"]))

    @property
    def best(self) -> Agent:
        return Agent(self.description, self.best_weights, history=self.history)

    @property
    def best_row(self) -> Row:
        """The latest that ties with the lowest, and is no worse than the start.

        Within noise, more training is the better bet.
        """
        lowest = min(self.history, key=lambda row: row[COST])
        limit = min(lowest[COST] + lowest[HALF_WIDTH], self.history[0][COST])
        return next((row for row in reversed(self.history) if row[COST] <= limit), lowest)

    @property
    def status(self) -> str:
        row = self.history[-1]
        gaps = (f", {row[key]:.2%} over the {name}" for name, key in GAPS.items() if key in row)
        gap = next(gaps, "")
        return f"cost {row[COST]:.5g}{gap}"

    def validate(self) -> None:
        weights = snapshot(self.learner.network.state_dict() | self._fixed)
        cost, half_width = self._validator(Agent(self.description, weights))
        row = {"steps": self.learner.steps, "seconds": round(time.perf_counter() - self._started, 2)}
        row |= {COST: cost, HALF_WIDTH: half_width}
        row |= {GAPS[name]: cost / least - 1 for name, least in self._least.items() if least > 1e-9}
        self.history.append(row | self.learner.diagnostics)
        if self.best_row is self.history[-1]:
            self.best_weights = weights

    def save(self, folder: RunFolder) -> None:
        folder.write(self.learner.state() | with_prefix("best", self.best_weights), self.history, self.best)

    def check_outcome(self, stayed_finite: bool) -> None:
        best, last = self.best_row, self.history[-1]
        is_untrained, is_residual = best is self.history[0], self.description.settings.start != "scratch"
        if is_untrained and is_residual:
            announce(
                "No checkpoint beat the baseline that training started from, so the agent makes its plans."
            )
        if stayed_finite and last[COST] <= DIVERGED * best[COST] + 1e-9:
            return
        ending = f"ended at {self.status}" if stayed_finite else "reached numbers that are not finite"
        problem = f"training diverged: it {ending}; try a lower learning_rate or more steps"
        if is_untrained and not is_residual:
            raise ConvergenceError(f"{problem}. No checkpoint beat the untrained network")
        kept = f"Keeping the checkpoint at {best['steps']:,} steps, of cost {best[COST]:.5g}"
        warnings.warn(f"{problem}. {kept}", DivergenceWarning, stacklevel=4)


def _complete(run: _Run, folder: RunFolder | None) -> Agent:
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
    run.check_outcome(stayed_finite)
    return run.best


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
            a baseline's plans, as it must on a plant.
        device: One of torch's, or "auto".
        resume: Carry on the run in `out`, given the same arguments.
        overwrite: Replace the run in `out`.

    Returns:
        The checkpoint that did best on the validation stream.
    """
    if resume and (out is None or overwrite):
        raise InputError("resume: give the run's folder as out, and do not ask to overwrite it")
    changes = {**(settings or {}), **({} if steps is None else {"steps": steps})}
    if resume and out is not None and Path(out, DESCRIPTION_FILE).exists():
        changes = Description.read(Path(out)).settings_to_resume(algo) | changes
    description, chosen_device, folder = describe(instance, algo, seed, changes), check_device(device), None
    checkpoint: tuple[Tensors, list[Row]] = {}, []
    if out is not None:
        check_free(Path(out), may_exist=resume or overwrite)
        folder = RunFolder(Path(out), description)
        if resume and run_files(Path(out)):
            checkpoint = folder.read_checkpoint()
        else:
            folder.start()
    with one_thread(), own_generators():
        return _complete(_Run(description, chosen_device, *checkpoint), folder)
