"""A cell is one policy fitted and scored on one instance. It holds all that a worker needs."""

import pickle
import time
import traceback
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import asdict, dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Literal

from pydantic import Field, ValidationError

from flexenv import baselines
from flexenv.baselines.exact.table_policy import TablePolicy
from flexenv.experiments.entrants import policy_for
from flexenv.experiments.leaderboard.digests import (
    digest,
    file_digest,
    is_users_file,
    source_digest,
    versions,
)
from flexenv.experiments.leaderboard.records import FORMAT_VERSION, Kind, Run, Status, Stored
from flexenv.experiments.leaderboard.user_code import seed_globals
from flexenv.experiments.leaderboard.watching import Files, files_read
from flexenv.problem.instance import Instance
from flexenv.problem.model import model_of
from flexenv.scoring.evaluation import evaluate
from flexenv.scoring.policy import PolicyLike
from flexenv.support.errors import ConvergenceError, InputError, TooLargeError
from flexenv.support.files import read_mapping, write_atomic

MAX_MESSAGE = 400


class Outcome(Stored):
    format_version: Literal[1] = 1
    run: Run
    references: dict[str, float] = Field(default_factory=dict)  # the bound or the optimum, with its error
    files: Files = Field(default_factory=dict)


@dataclass(frozen=True)
class Cell:
    instance: Instance
    kind: Kind | Literal["bound"]
    source: str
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
        return digest(
            FORMAT_VERSION, problem, self.kind, self.source, self.digest, settings, self.code, versions()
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
        seed_globals(cell.seed, cell.payload)
        make = partial(policy_for, partial(candidate, seed=cell.seed) if cell.takes_seed else candidate)
    elif cell.kind == "trained":
        from flexenv.agents import train

        make = partial(train, algo=cell.source, steps=cell.steps, seed=cell.seed)
    elif cell.source == "optimal" and baselines.known_optimum(cell.instance):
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
        bound = baselines.lower_bound(cell.instance)
        references = {"lower_bound": bound.cost, "lower_bound_error": bound.error}
        return Outcome(run=cell.outcome("missing").run, references=references)  # a bound has no policy
    policy, seconds = _fit(cell)
    score = evaluate(policy, cell.instance, seed=cell.scoring_seed, periods=cell.periods)
    if not score.stable:
        message = "backlog or stock drifts away, so there is no long-run cost"
        return cell.outcome(
            "unstable", message, seconds=seconds, periods=score.periods, warm_up=score.warm_up
        )
    outcome = cell.outcome("ok", seconds=seconds, **asdict(score))
    if cell.kind == "baseline" and isinstance(policy, TablePolicy):
        references = {"optimum": policy.optimum.cost, "optimum_error": policy.optimum.error}
        return Outcome(run=outcome.run, references=references)
    return outcome


def _describe(error: BaseException) -> str:
    # Code that was sent by value has lost its file's name, but not its lines.
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if is_users_file(frame.filename)]
    place = f" (in {frames[-1].name[:60]}, line {frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}"[: MAX_MESSAGE - len(place)] + place


def run_cell(cell: Cell) -> Outcome:
    """Whatever the entrant does wrong becomes the cell's status."""
    watch = files_read(cell.digest) if cell.kind == "code" else nullcontext(Files())
    with watch as files:
        try:
            outcome = _measure(cell)
        except ConvergenceError as error:
            outcome = cell.outcome("unavailable" if cell.kind == "baseline" else "unstable", str(error))
        except (TooLargeError, NotImplementedError) as error:
            outcome = cell.outcome("unavailable", str(error))
        except (Exception, SystemExit) as error:
            outcome = cell.outcome("error", _describe(error))
    return outcome.model_copy(update={"files": dict(files)})


def read_outcome(folder: Path, cell: Cell) -> Outcome | None:
    """The stored outcome, unless it is damaged, was an error, or rests on a file that has changed."""
    try:
        outcome = Outcome.model_validate(read_mapping(folder / f"{cell.key}.json"))
    except (InputError, ValidationError):
        return None
    unchanged = all(file_digest(path) == known for path, known in outcome.files.items())
    return outcome if unchanged and outcome.run.status != "error" else None


def write_outcome(folder: Path, cell: Cell, outcome: Outcome) -> None:
    write_atomic(folder / f"{cell.key}.json", outcome.model_dump_json(), overwrite=True)
