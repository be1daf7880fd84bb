"""Which rules suit an instance, and `tuned`, the best of them."""

from collections.abc import Callable
from contextlib import suppress
from copy import copy
from functools import lru_cache

from flexenv.baselines.policies.compiled_policy import PlantPolicy
from flexenv.baselines.policies.paper.af import af
from flexenv.baselines.policies.paper.allocation import BaseStockPolicy
from flexenv.baselines.policies.paper.balancing import da, priority, search, symmetric
from flexenv.baselines.policies.paper.tuning import tuned_path
from flexenv.baselines.policies.plants.ambs import ambs
from flexenv.baselines.policies.plants.lookahead import lookahead
from flexenv.baselines.policies.plants.plant_rules import (
    base_stock,
    capped_base_stock,
    cheapest,
    full_rule,
    s_s,
)
from flexenv.baselines.policies.plants.rule import RulePolicy
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike, load_instance
from flexenv.problem.model import Model, model_of
from flexenv.support.errors import TooLargeError, UnsupportedError

Rule = BaseStockPolicy | PlantPolicy


def default_names(instance: InstanceLike = DEFAULT_INSTANCE) -> tuple[str, ...]:
    """The baselines that are meant for this kind of instance, `optimal` aside."""
    model = model_of(load_instance(instance))
    if not model.features:
        return ("symmetric", "priority", "search", "da", "af", "tuned")
    if model.setup_cost.any() or model.setup_time.any():
        return ("s_s", "ambs", "lookahead", "tuned")
    papers = ("symmetric", "priority", "search", "da") * (set(model.features) <= {"lead_time", "capacity"})
    capped = ("capped_base_stock",) * bool((model.loses_sales * model.lead_time).any())
    return (*papers, "base_stock", *capped, "lookahead", "tuned")


@lru_cache(maxsize=2)
def _best_on_plant(model: Model, seed: int) -> Rule:
    candidates: list[Rule] = [RulePolicy("", model, full_rule(model, seed))]
    for name in default_names(model.instance)[:-1]:
        with suppress(TooLargeError, UnsupportedError):
            candidates.append(FITTERS[name](model.instance, seed=seed))
    return cheapest(model, candidates, seed)


def tuned(instance: InstanceLike = DEFAULT_INSTANCE, *, seed: int = 0) -> Rule:
    """The strongest policy here that neither learns nor enumerates states: the one for agents to beat."""
    model = model_of(load_instance(instance))
    if not model.features:
        return tuned_path(model, seed)
    policy = copy(_best_on_plant(model, seed))
    policy.name = "tuned"
    return policy


FITTERS: dict[str, Callable[..., Rule]] = {
    fitter.__name__: fitter
    for fitter in (
        symmetric,
        priority,
        search,
        da,
        af,
        base_stock,
        capped_base_stock,
        s_s,
        ambs,
        lookahead,
        tuned,
    )
}
