"""What theory offers: the paper's policies, rules for plants, lower bounds and the optimum.

Uses the rooms of `flexenv`, and never torch.
"""

from flexenv.baselines.bounds.best import best_bound, lower_bound
from flexenv.baselines.bounds.pooled import Bound
from flexenv.baselines.exact.optimum import known_optimum, optimal
from flexenv.baselines.exact.table_policy import Optimum, TablePolicy
from flexenv.baselines.policies.choice import FITTERS, OUTLOOK_RULES, Rule, default_names, tuned
from flexenv.baselines.policies.outlook.forecast import forecast
from flexenv.baselines.policies.outlook.milp import milp
from flexenv.baselines.policies.outlook.smoothing import smoothing
from flexenv.baselines.policies.outlook.zero_action import zero_action
from flexenv.baselines.policies.paper.af import af
from flexenv.baselines.policies.paper.allocation import BaseStockPolicy
from flexenv.baselines.policies.paper.balancing import da, priority, search, symmetric, weighted_balancing
from flexenv.baselines.policies.plants.ambs import ambs
from flexenv.baselines.policies.plants.lookahead import lookahead
from flexenv.baselines.policies.plants.plant_rules import base_stock, capped_base_stock, s_s
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike, load_problem
from flexenv.problem.replay import Replay
from flexenv.support.errors import UnsupportedError, check_choice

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
    "forecast",
    "known_optimum",
    "lookahead",
    "lower_bound",
    "milp",
    "optimal",
    "priority",
    "s_s",
    "search",
    "smoothing",
    "symmetric",
    "tuned",
    "weighted_balancing",
    "zero_action",
]

NAMES = ("symmetric", "priority", "search", "da", "af", "tuned", "optimal")  # for the paper's model
ALL_NAMES = (*FITTERS, "optimal")  # all that are fitted to a law of demand
CHOICES = (*ALL_NAMES, *OUTLOOK_RULES)


def fit_policy(
    name: str, instance: InstanceLike | Replay = DEFAULT_INSTANCE, *, seed: int = 0
) -> Rule | TablePolicy:
    """A baseline by its name, with its default settings.

    Args:
        name: One of `ALL_NAMES`, or "forecast", "smoothing", "milp" or "zero_action".
        instance: A name, a file or an `Instance`. The rules that read an outlook take a replay too.
        seed: Of the demand that it is fitted on.

    Returns:
        The policy.
    """
    check_choice("policy", name, CHOICES)
    problem = load_problem(instance)
    if name in OUTLOOK_RULES:
        return OUTLOOK_RULES[name](problem, seed=seed)
    if isinstance(problem, Replay):
        raise UnsupportedError(
            f"{name}: is fitted to a law of demand, which the replay {problem.name} lacks; use forecast"
        )
    return optimal(problem) if name == "optimal" else FITTERS[name](problem, seed=seed)
