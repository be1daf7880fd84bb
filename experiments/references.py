"""What gaps are measured from, and the check that costs, bounds and the optimum agree.

On an instance gaps are to the optimum where it is known, and else to the best bound. On a replay they are to
the rule `forecast`, and the bound is perfect foresight.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field

from flexenv import baselines
from flexenv.baselines import Bound, Optimum
from flexenv.baselines.bounds.foresight import perfect_foresight
from flexenv.baselines.exact.optimum import expected_seconds
from flexenv.baselines.policies.outlook.forecast import forecast
from flexenv.experiments.pairing import LEAST_REFERENCE, Samples, paired_gap
from flexenv.problem.instance import Instance
from flexenv.problem.model import model_of
from flexenv.problem.replay import Replay
from flexenv.scoring.evaluation import evaluate
from flexenv.scoring.score import Estimate, Score
from flexenv.support.errors import ConvergenceError, InputError
from flexenv.support.schema import Number

Cost = Annotated[Number, Field(ge=-1e100, le=1e100)]

QUICK_SECONDS = 10  # an optimum that should take less is solved unasked
HALF_WIDTHS = 3  # by which a score may fall below a bound: about six standard errors
ROUNDING = 1e-4  # of a bound
SOLVER_SLACK = 5e-3  # of the optimum, whose error is an estimate and no proof


def gap(cost: float, reference: float | None) -> float | None:
    """cost / reference - 1, or None where that means nothing."""
    return cost / reference - 1 if reference and reference > LEAST_REFERENCE and math.isfinite(cost) else None


class References(BaseModel):
    """As results files hold them. Each is None where it is unknown."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    lower_bound: Cost | None = None
    lower_bound_error: Cost | None = None
    best_bound: Cost | None = None
    best_bound_error: Cost | None = None
    optimum: Cost | None = None
    optimum_error: Cost | None = None
    optimal_samples: tuple[Cost, ...] | None = None  # on the same demand, for pairing
    seconds_to_solve: Cost | None = None  # a guess, where the optimum is unknown but within reach
    best_known: Cost | None = None  # the lowest cost of any policy, here or shipped
    forecast_cost: Cost | None = None  # on a replay
    forecast_samples: tuple[Cost, ...] | None = None

    @classmethod
    def of(
        cls,
        lower_bound: Bound | None = None,
        best_bound: Bound | None = None,
        optimum: Optimum | None = None,
        forecast: Score | None = None,
        **others: Any,
    ) -> Self:
        for name, known in (("lower_bound", lower_bound), ("best_bound", best_bound), ("optimum", optimum)):
            others |= {name: known.cost, f"{name}_error": known.error} if known else {}
        others |= {"forecast_cost": forecast.cost, "forecast_samples": forecast.samples} if forecast else {}
        return cls(**others)

    @property
    def kind(self) -> Literal["forecast", "optimum", "bound"]:
        """What gaps are measured from."""
        if self.forecast_cost is not None:
            return "forecast"
        return "bound" if self.optimum is None else "optimum"

    @property
    def bound(self) -> float | None:
        return self.lower_bound if self.best_bound is None else self.best_bound

    @property
    def nearest(self) -> float | None:
        return {"forecast": self.forecast_cost, "optimum": self.optimum, "bound": self.bound}[self.kind]

    @property
    def reference(self) -> float | None:
        """The cost that gaps are measured from; a cost of zero gives none."""
        return cost if (cost := self.nearest) and cost > LEAST_REFERENCE else None

    @property
    def reference_samples(self) -> Samples | None:
        return self.forecast_samples or self.optimal_samples

    @property
    def second_reference(self) -> float | None:
        """Perfect foresight on a replay, and else the optimum or the best known cost."""
        return {"forecast": self.bound, "optimum": self.optimum, "bound": self.best_known}[self.kind]

    @property
    def solver_error(self) -> float:
        """As a share of the optimum."""
        return (self.optimum_error or 0) / self.reference if self.kind == "optimum" and self.reference else 0

    def gap_of(self, cost: float, half_width: float, samples: Sequence[float]) -> Estimate | None:
        """Paired with the reference's policy where that is possible. The interval adds the solver's error."""
        if self.reference is None or (distance := gap(cost, self.reference)) is None:
            return None
        found = paired_gap(samples, self.reference_samples, self.reference)
        mean, noise = found or (distance, half_width / self.reference)
        return Estimate(mean, noise + self.solver_error)

    def _bounds(self) -> list[tuple[str, float, float]]:
        """Each one's name, its cost, and how far it may be too high."""
        bounds = ((self.best_bound, self.best_bound_error), (self.lower_bound, self.lower_bound_error))
        return [("the lower bound", cost, (error or 0) + ROUNDING * cost) for cost, error in bounds if cost]

    def check(self, name: str) -> None:
        """Refuse an optimum below a bound."""
        for _, bound, slack in self._bounds():
            if self.optimum is not None and self.optimum + (self.optimum_error or 0) < bound - slack:
                raise ConvergenceError(
                    f"{name}: the optimum {self.optimum:.6g} is below the lower bound {bound:.6g}, so one of "
                    "them is wrong; `flexcap solve --again` computes both anew. If they still disagree, "
                    "please report it with the instance"
                )

    def contradiction(self, cost: float, half_width: float) -> str:
        """Why a policy cannot have this cost, or nothing."""
        floors = self._bounds()
        if self.optimum:
            floors.append(
                ("the optimum", self.optimum, (self.optimum_error or 0) + SOLVER_SLACK * self.optimum)
            )
        for name, floor, slack in floors:
            if floor > LEAST_REFERENCE and cost + HALF_WIDTHS * half_width < floor - slack:
                return (
                    f"its cost {cost:.6g} ± {half_width:.2g} is below {name} {floor:.6g}, so one of them is "
                    "wrong. A short run may miss rare shortages: score more --periods, and if that changes "
                    "nothing, please report it with the instance"
                )
        return ""


def _if_it_applies(bound: Callable[[Any], Bound], problem: Instance | Replay) -> Bound | None:
    try:
        return bound(problem)
    except (InputError, ConvergenceError):
        return None


def bounds_of(problem: Instance | Replay) -> tuple[Bound | None, Bound | None]:
    """`lower_bound` and `best_bound`. A bound that cannot be had must not cost the scores."""
    if isinstance(problem, Replay):
        foresight = _if_it_applies(lambda replay: Bound(perfect_foresight(replay).cost, 0.0, ()), problem)
        return foresight, foresight
    lower = _if_it_applies(baselines.lower_bound, problem)
    return lower, _if_it_applies(baselines.best_bound, problem) or lower


def forecast_score(replay: Replay) -> Score:
    return evaluate(forecast(replay), replay)


def is_quick_to_solve(instance: Instance) -> bool:
    seconds = expected_seconds(model_of(instance))
    return seconds is not None and seconds < QUICK_SECONDS


def quick_optimum(instance: Instance) -> Optimum | None:
    """Solve the instance, or read the cached solution, if solving should take only seconds."""
    with suppress(InputError, ConvergenceError):
        if is_quick_to_solve(instance):
            return baselines.optimal(instance).optimum
    return None


def seconds_to_solve(instance: Instance) -> float | None:
    """For an optimum that is within reach, but was too slow to try unasked."""
    return None if is_quick_to_solve(instance) else expected_seconds(model_of(instance))


def rough_time(seconds: float) -> str:
    return "under a minute" if seconds < 45 else "minutes" if seconds < 2400 else "an hour or more"
