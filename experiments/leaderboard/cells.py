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
from flexenv.experiments.comparison import PLANT_PARTS, cost_parts
from flexenv.experiments.entrants import failure_of, policy_for
from flexenv.experiments.leaderboard.digests import digest, source_digest, versions
from flexenv.experiments.leaderboard.records import FORMAT_VERSION, Kind, Run, Status, Stored
from flexenv.experiments.references import References, bounds_of
from flexenv.problem.instance import Instance
from flexenv.problem.model import model_of
from flexenv.scoring.evaluation import evaluate
from flexenv.scoring.policy import PolicyLike
from flexenv.scoring.user_code import MAX_MESSAGE, policy_warnings


class Outcome(Stored):
    format_version: Literal[1] = 1
    run: Run
    references: dict[str, float] = Field(default_factory=dict)  # the bound or the optimum, with its error
    demand_id: str = ""
    stamp: str = ""  # of the run that scored a user's code


@dataclass(frozen=True)
class Cell:
    instance: Instance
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

    @cached_property
    def key(self) -> str:
        # A user's code and a saved agent may depend on the instance's names as well as on its numbers.
        problem = self.instance.to_dict() if self.payload else self.instance.fingerprint
        settings = (
            self.seed,
            self.scoring_seed,
            self.periods,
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
    candidate: Any = pickle.loads(cell.payload) if cell.payload else None
    make: Callable[[Instance], PolicyLike]
    if cell.kind == "saved":
        return policy_for(candidate, cell.instance), cell.trained_seconds
    if cell.kind == "code":
        make = partial(policy_for, candidate, seed=cell.seed)
    elif cell.kind == "trained":
        from flexenv.agents import train

        make = partial(train, algo=cell.source, steps=cell.steps, seed=cell.seed)
    elif cell.source == "optimal" and read_optimum(model_of(cell.instance), None):
        return baselines.optimal(cell.instance), None
    else:
        make = partial(baselines.fit_policy, cell.source, seed=cell.seed)
    model_of.cache_clear()  # fits are memoised by model, and a fit must not be timed on another's work
    start = time.perf_counter()
    return make(cell.instance), round(time.perf_counter() - start, 3)


def _measure(cell: Cell) -> Outcome:
    if cell.refusal:
        return cell.outcome("unavailable", cell.refusal)
    if cell.kind == "bound":
        # An optimum that is only in the cache would make one user's table differ from another's.
        optimum = shipped_optimum(model_of(cell.instance))
        references = References.of(*bounds_of(cell.instance), optimum).model_dump(exclude_none=True)
        return Outcome(run=cell.outcome("missing").run, references=references)  # a bound has no policy
    policy, seconds = _fit(cell)
    score = evaluate(policy, cell.instance, seed=cell.scoring_seed, periods=cell.periods)
    if not score.stable:
        figures: dict[str, Any] = {"seconds": seconds, "periods": score.periods, "warm_up": score.warm_up}
        return cell.outcome("unstable", score.instability, **figures)
    references = {}
    if cell.kind == "baseline" and isinstance(policy, TablePolicy):
        references = {"optimum": policy.optimum.cost, "optimum_error": policy.optimum.error}
    parts = {part: getattr(score, part) for part in cost_parts(cell.instance)}
    figures = asdict(score) | dict.fromkeys(PLANT_PARTS) | parts
    run = cell.outcome("ok", seconds=seconds, **figures).run
    return Outcome(run=run, references=references, demand_id=score.demand_id)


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
