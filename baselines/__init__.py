"""What theory offers: the paper's policies, rules for plants, lower bounds and the optimum.

Uses the rooms of `flexenv`, and never torch.
"""

from flexenv.baselines.bounds.best import best_bound, lower_bound
from flexenv.baselines.bounds.pooled import Bound
from flexenv.baselines.exact.optimum import known_optimum, optimal
from flexenv.baselines.exact.table_policy import Optimum, TablePolicy
from flexenv.baselines.policies.choice import FITTERS, Rule, default_names, tuned
from flexenv.baselines.policies.paper.af import af
from flexenv.baselines.policies.paper.allocation import BaseStockPolicy
from flexenv.baselines.policies.paper.balancing import da, priority, search, symmetric, weighted_balancing
from flexenv.baselines.policies.plants.ambs import ambs
from flexenv.baselines.policies.plants.lookahead import lookahead
from flexenv.baselines.policies.plants.plant_rules import base_stock, capped_base_stock, s_s
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike
from flexenv.support.errors import check_choice

__all__ = [
    "ALL_NAMES",
    "NAMES",
    "BaseStockPolicy",
    "Bound",
    "Optimum",
    "af",
    "ambs",
    "base_stock",
    "best_bound",
    "capped_base_stock",
    "da",
    "default_names",
    "fit_policy",
    "known_optimum",
    "lookahead",
    "lower_bound",
    "optimal",
    "priority",
    "s_s",
    "search",
    "symmetric",
    "tuned",
    "weighted_balancing",
]

NAMES = ("symmetric", "priority", "search", "da", "af", "tuned", "optimal")  # for the paper's model
ALL_NAMES = (*FITTERS, "optimal")


def fit_policy(name: str, instance: InstanceLike = DEFAULT_INSTANCE, *, seed: int = 0) -> Rule | TablePolicy:
    """Any of `ALL_NAMES`, with its default settings."""
    check_choice("policy", name, ALL_NAMES)
    return optimal(instance) if name == "optimal" else FITTERS[name](instance, seed=seed)
