"""What gaps are measured from: the optimum where it is known, and else the best bound."""

from collections.abc import Callable
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field

from flexenv import baselines
from flexenv.baselines import Bound, Optimum
from flexenv.experiments.pairing import LEAST_REFERENCE, Samples
from flexenv.problem.instance import Instance
from flexenv.support.errors import ConvergenceError, InputError
from flexenv.support.schema import Number

Cost = Annotated[Number, Field(ge=-1e100, le=1e100)]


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

    @classmethod
    def of(
        cls,
        lower_bound: Bound | None = None,
        best_bound: Bound | None = None,
        optimum: Optimum | None = None,
        optimal_samples: Samples | None = None,
    ) -> Self:
        fields: dict[str, Any] = {"optimal_samples": optimal_samples}
        for name, known in (("lower_bound", lower_bound), ("best_bound", best_bound), ("optimum", optimum)):
            fields |= {name: known.cost, f"{name}_error": known.error} if known else {}
        return cls(**fields)

    @property
    def nearest(self) -> float | None:
        known = (self.optimum, self.best_bound, self.lower_bound)
        return next((cost for cost in known if cost is not None), None)

    @property
    def reference(self) -> float | None:
        """What gaps are measured from; a cost of zero gives none."""
        return cost if (cost := self.nearest) and cost > LEAST_REFERENCE else None


def _if_it_applies(bound: Callable[[Instance], Bound], instance: Instance) -> Bound | None:
    try:
        return bound(instance)
    except (InputError, ConvergenceError):
        return None


def bounds_of(instance: Instance) -> tuple[Bound | None, Bound | None]:
    """`lower_bound` and `best_bound`. A bound that cannot be had must not cost the scores."""
    lower = _if_it_applies(baselines.lower_bound, instance)
    return lower, _if_it_applies(baselines.best_bound, instance) or lower
