"""What theory offers: the paper's policies, a tuned one, the lower bound and the optimum."""

from collections.abc import Callable

from flexenv.baselines.allocation import BaseStockPolicy
from flexenv.baselines.balancing import da, priority, search, symmetric, weighted_balancing
from flexenv.baselines.bound import Bound, af, lower_bound
from flexenv.baselines.optimum import known_optimum, optimal
from flexenv.baselines.table_policy import Optimum, TablePolicy
from flexenv.baselines.tuning import tuned
from flexenv.catalogue import DEFAULT_INSTANCE, InstanceLike
from flexenv.errors import check_choice

__all__ = [
    "NAMES",
    "BaseStockPolicy",
    "Bound",
    "Optimum",
    "af",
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
