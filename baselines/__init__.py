"""What theory offers: the paper's policies, a tuned one, the lower bound and the optimum."""

from collections.abc import Callable

from flexenv.baselines.bounds.best import best_bound, lower_bound
from flexenv.baselines.bounds.pooled import Bound
from flexenv.baselines.exact.optimum import known_optimum, optimal
from flexenv.baselines.exact.table_policy import Optimum, TablePolicy
from flexenv.baselines.policies.af import af
from flexenv.baselines.policies.allocation import BaseStockPolicy
from flexenv.baselines.policies.balancing import da, priority, search, symmetric, weighted_balancing
from flexenv.baselines.policies.tuning import tuned
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike
from flexenv.support.errors import check_choice

__all__ = [
    "NAMES",
    "BaseStockPolicy",
    "Bound",
    "Optimum",
    "af",
    "best_bound",
    "da",
    "fit_policy",
    "known_optimum",
    "lower_bound",
    "optimal",
    "priority",
    "search",
    "symmetric",
    "tuned",
    "weighted_balancing",
]

_FITTERS: dict[str, Callable[..., BaseStockPolicy]] = {
    fitter.__name__: fitter for fitter in (symmetric, priority, search, da, af, tuned)
}
NAMES = (*_FITTERS, "optimal")


def fit_policy(
    name: str, instance: InstanceLike = DEFAULT_INSTANCE, *, seed: int = 0
) -> BaseStockPolicy | TablePolicy:
    """Any of `NAMES`, with its default settings."""
    check_choice("policy", name, NAMES)
    return optimal(instance) if name == "optimal" else _FITTERS[name](instance, seed=seed)
