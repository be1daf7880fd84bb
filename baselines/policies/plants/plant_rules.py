"""Base-stock, capped base-stock and (s, S): each fits a part of the rule for plants."""

from flexenv.baselines.policies.fitting.store import stored_fit
from flexenv.baselines.policies.plants.rule import RulePolicy
from flexenv.baselines.policies.plants.rule_fitting import RuleSearch
from flexenv.baselines.policies.plants.rule_table import (
    BASE_STOCK,
    CAPPED,
    EVERYTHING,
    REORDERING,
    by_state,
)
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike, load_instance
from flexenv.problem.model import Model, model_of
from flexenv.support.compiled import Floats

FULL_EFFORT = 1.4


def _policy(name: str, instance: InstanceLike, seed: int, free: tuple[str, ...]) -> RulePolicy:
    model = model_of(load_instance(instance))
    RulePolicy.check(name, model)
    has_caps = bool((model.loses_sales * model.lead_time).any())
    fitted = "base_stock" if free == CAPPED and not has_caps else name  # the same fit then serves both
    table = stored_fit(model, fitted, seed, lambda: {"table": RuleSearch(model, free, seed).finish()})[
        "table"
    ]
    rows = {"cap": ("caps", by_state(table).cap), "reorder": ("reorder_points", by_state(table).reorder)}
    shown = dict(rows[row] for row in rows if row in free)
    parameters = {key: (values if model.states > 1 else values[0]).tolist() for key, values in shown.items()}
    return RulePolicy(name, model, table, parameters)


def full_search(model: Model, seed: int) -> RuleSearch:
    return RuleSearch(model, EVERYTHING, seed, FULL_EFFORT)


def full_rule(model: Model, seed: int, begun: RuleSearch | None = None) -> Floats:
    """The table with every row fitted. `begun` is the `full_search`, if the caller has it."""
    RulePolicy.check("the rule for plants", model)
    fit = stored_fit(model, "rule", seed, lambda: {"table": (begun or full_search(model, seed)).finish()})
    return fit["table"]


def base_stock(instance: InstanceLike = DEFAULT_INSTANCE, *, seed: int = 0) -> RulePolicy:
    """Bring each product's inventory position up to a level.

    Args:
        instance: A name, a file or an `Instance`.
        seed: Of the demand that it is fitted on.

    Returns:
        The policy. Its `base_stocks` are the levels.
    """
    return _policy("base_stock", instance, seed, BASE_STOCK)


def capped_base_stock(instance: InstanceLike = DEFAULT_INSTANCE, *, seed: int = 0) -> RulePolicy:
    """Base-stock, with a limit on each order of a product that has lost sales and a lead time.

    Args:
        instance: A name, a file or an `Instance`.
        seed: Of the demand that it is fitted on.

    Returns:
        The policy. Its `base_stocks` are the levels, and its `parameters` hold the `caps`.
    """
    return _policy("capped_base_stock", instance, seed, CAPPED)


def s_s(instance: InstanceLike = DEFAULT_INSTANCE, *, seed: int = 0) -> RulePolicy:
    """(s, S): set a product up when its inventory position is below s, and bring it up to S.

    Args:
        instance: A name, a file or an `Instance`.
        seed: Of the demand that it is fitted on.

    Returns:
        The policy. Its `base_stocks` are the S, and its `parameters` hold the `reorder_points`.
    """
    return _policy("s_s", instance, seed, REORDERING)
