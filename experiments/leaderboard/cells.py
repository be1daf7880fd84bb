"""A cell is one policy fitted and scored on one instance. It holds all that a worker needs."""

import pickle
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from functools import cached_property, partial
from importlib import import_module
from typing import Any, Literal

from pydantic import Field

from flexenv import baselines
from flexenv.baselines.exact.cache import read_optimum, shipped_optimum
from flexenv.baselines.exact.table_policy import TablePolicy
from flexenv.experiments import shipped_cells
from flexenv.experiments.comparison import PLANT_PARTS, cost_parts
from flexenv.experiments.entrants import failure_of, fallback_note, policy_for
from flexenv.experiments.leaderboard.digests import digest, forecasts_digest, source_digest, versions
from flexenv.experiments.leaderboard.records import FORMAT_VERSION, Kind, Run, Status, Stored
from flexenv.experiments.pairing import optimal_samples
from flexenv.experiments.references import (
    References,
    bounds_of,
    forecast_score,
    quick_optimum,
    seconds_to_solve,
)
from flexenv.experiments.suites import short_run
from flexenv.problem.instance import Instance
from flexenv.problem.model import model_of
from flexenv.problem.replay import Replay
from flexenv.scoring.evaluation import evaluate
from flexenv.scoring.policy import PolicyLike
from flexenv.scoring.user_code import MAX_MESSAGE, policy_warnings


class Outcome(Stored):
    format_version: Literal[1] = 1
    run: Run
    references: References = Field(default_factory=References)
    stamp: str = ""  # of the run that scored a user's code


@dataclass(frozen=True)
class Cell:
    instance: Instance | Replay
    kind: Kind | Literal["bound"]
    source: str
    name: str = ""  # of the entrant, where it is a user's code
    digest: str = ""
    seed: int = 0  # of fitting or training
    scoring_seed: int = 0
    periods: int | None = None
    steps: int | None = None
    takes_seed: bool = False
    payload: bytes = field(default=b"", repr=False)  # pickled by this run, never read from a file
    refusal: str = ""
    borrowed: bool = False  # a saved agent that was trained on another instance
    trained_seconds: float | None = None  # of a saved agent
    assumed: Instance | None = None

    @property
    def seen(self) -> Instance | Replay:
        """What the entrant is built for."""
        return self.assumed or self.instance

    @property
    def run_size(self) -> tuple[int | None, int | None]:
        """The chains and the periods to score, or None for the evaluator's own."""
        chains, periods = short_run(self.instance) or (None, None)
        return chains, self.periods or periods

    @property
    def shipped_name(self) -> str | None:
        """Its name among the shipped cells, if it is of a kind and settings that may be shipped."""
        is_default = (self.scoring_seed, self.periods, self.assumed, self.refusal) == (0, None, None, "")
        if not is_default or self.kind in ("code", "trained"):
            return None
        return shipped_cells.REFERENCES if self.kind == "bound" else self.source

    def shipped(self) -> Outcome | None:
        record = self.shipped_name and shipped_cells.records(self.instance).get(self.shipped_name)
        return Outcome.model_validate(record) if record and record["run"]["digest"] == self.digest else None

    def _identity(self, problem: Instance | Replay | None) -> object:
        if isinstance(problem, Replay):
            return problem.name, problem.fingerprint, forecasts_digest(problem)
        # A user's code and a saved agent may depend on the instance's names as well as on its numbers.
        return problem and (problem.to_dict() if self.payload else problem.fingerprint)

    @cached_property
    def key(self) -> str:
        problem = self._identity(self.instance), self._identity(self.assumed)
        settings = (
            self.seed,
            self.scoring_seed,
            self.run_size,
            self.steps,
            self.refusal,
            self.trained_seconds,
        )
        entrant = self.name if self.kind == "code" else self.digest
        return digest(
            FORMAT_VERSION, problem, self.kind, self.source, entrant, settings, self.code, versions()
        )

    @property
    def code(self) -> str:
        learns = self.kind in ("saved", "trained", "code")
        return source_digest("flexenv", "flexenv.baselines", *(["flexenv.agents"] if learns else []))

    def outcome(self, status: Status, message: str = "", **figures: Any) -> Outcome:
        fields: dict[str, Any] = {
            "source": self.source,
            "seed": self.seed,
            "digest": self.digest,
            "borrowed": self.borrowed,
        }
        return Outcome(run=Run(**fields, status=status, message=message[:MAX_MESSAGE], **figures))


def _fit(cell: Cell) -> tuple[PolicyLike, float | None]:
    """Return the policy, and the seconds it took if that is known."""
    make: Callable[[Any], PolicyLike]
    if cell.kind == "saved" and cell.payload:
        return pickle.loads(cell.payload), cell.trained_seconds
    if cell.kind == "saved":
        from flexenv.agents import load_agent

        make = partial(load_agent, cell.source)
    elif cell.kind == "code":
        make = partial(policy_for, pickle.loads(cell.payload), seed=cell.seed, is_assumed=bool(cell.assumed))
    elif cell.kind == "trained":
        from flexenv.agents import train

        trainer: Callable[..., PolicyLike] = train
        make = partial(trainer, algo=cell.source, steps=cell.steps, seed=cell.seed)
    elif (
        cell.source == "optimal"
        and isinstance(cell.seen, Instance)
        and read_optimum(model_of(cell.seen), None)
    ):
        return baselines.optimal(cell.seen), None
    else:
        make = partial(baselines.fit_policy, cell.source, seed=cell.seed)
    model_of.cache_clear()  # fits are memoised by model, and a fit must not be timed on another's work
    start = time.perf_counter()
    return make(cell.seen), round(time.perf_counter() - start, 3)


def _references(cell: Cell) -> References:
    problem, (chains, periods) = cell.instance, cell.run_size
    if isinstance(problem, Replay):
        return References.of(*bounds_of(problem), forecast=forecast_score(problem))
    # A slow optimum that is only in the cache would make one user's table differ from another's.
    if not (optimum := shipped_optimum(model_of(problem)) or quick_optimum(problem)):
        return References.of(*bounds_of(problem), seconds_to_solve=seconds_to_solve(problem))
    samples = optimal_samples(problem, cell.scoring_seed, periods, chains)
    if samples is None and quick_optimum(problem):
        samples = optimal_samples(problem, cell.scoring_seed, periods, chains)
    return References.of(*bounds_of(problem), optimum, optimal_samples=samples)


def _measure(cell: Cell) -> Outcome:
    if cell.refusal:
        return cell.outcome("unavailable", cell.refusal)
    if cell.kind == "bound":
        return Outcome(run=cell.outcome("missing").run, references=_references(cell))  # it has no policy
    (policy, seconds), (chains, periods) = _fit(cell), cell.run_size
    score = evaluate(
        policy, cell.instance, seed=cell.scoring_seed, periods=periods, chains=chains, assumed=cell.assumed
    )
    figures: dict[str, Any] = {"seconds": seconds, "fallback": fallback_note(policy)[:MAX_MESSAGE]}
    if not score.stable:
        return cell.outcome(
            "unstable", score.instability, periods=score.periods, warm_up=score.warm_up, **figures
        )
    parts = {part: getattr(score, part) for part in cost_parts(cell.instance)}
    run = cell.outcome("ok", **asdict(score) | dict.fromkeys(PLANT_PARTS) | parts | figures).run  # type: ignore[arg-type]
    if cell.kind == "baseline" and isinstance(policy, TablePolicy) and not cell.assumed:
        return Outcome(run=run, references=References.of(optimum=policy.optimum, optimal_samples=run.samples))
    return Outcome(run=run)


def run_cell(cell: Cell) -> Outcome:
    """Whatever the entrant does wrong becomes the cell's status."""
    if cell.kind == "code" and b"torch" in cell.payload:  # it may be imported too late to be seeded
        with suppress(ImportError):
            import_module("torch")
    try:
        with policy_warnings() as doubts:
            outcome = _measure(cell)
    except (Exception, SystemExit) as error:
        return cell.outcome(*failure_of(error, is_baseline=cell.kind in ("baseline", "bound")))
    if doubts and outcome.run.status == "ok":
        outcome = outcome.model_copy(
            update={"run": outcome.run.model_copy(update={"message": ". ".join(doubts)})}
        )
    return outcome
