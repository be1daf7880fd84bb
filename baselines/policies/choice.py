"""Which baselines suit an instance, and `tuned`, the best of them."""

from collections.abc import Callable, Container
from contextlib import suppress

import numpy as np

from flexenv.baselines.policies.fitting.store import Fit, stored_fit
from flexenv.baselines.policies.fitting.trials import race
from flexenv.baselines.policies.outlook.forecast import forecast
from flexenv.baselines.policies.outlook.milp import milp
from flexenv.baselines.policies.outlook.smoothing import smoothing
from flexenv.baselines.policies.outlook.zero_action import zero_action
from flexenv.baselines.policies.paper.af import af
from flexenv.baselines.policies.paper.balancing import da, priority, search, symmetric
from flexenv.baselines.policies.paper.tuning import tuned_path
from flexenv.baselines.policies.plants.ambs import ambs, rough_ambs
from flexenv.baselines.policies.plants.lookahead import lookahead
from flexenv.baselines.policies.plants.plant_rules import (
    base_stock,
    capped_base_stock,
    full_rule,
    full_search,
    s_s,
)
from flexenv.baselines.policies.plants.rule import RulePolicy
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike, load_instance
from flexenv.problem.model import Model, model_of
from flexenv.scoring.plant_policy import PlantPolicy
from flexenv.support.compiled import Floats
from flexenv.support.errors import TooLargeError, UnsupportedError

Rule = PlantPolicy
PAPERS = "symmetric", "priority", "search", "da"
# How far a baseline may trail after a part of its fit, and still be fitted to the end.
RULE_MARGIN, AMBS_MARGIN = 0.02, 0.03


def default_names(instance: InstanceLike = DEFAULT_INSTANCE) -> tuple[str, ...]:
    """The baselines that are meant for this kind of instance, `optimal` aside.

    Args:
        instance: A name, a file or an `Instance`.

    Returns:
        Names for `fit_policy`.
    """
    model = model_of(load_instance(instance))
    if not model.features:
        return (*PAPERS, "af", "tuned")
    has_setups = bool(model.setup_cost.any() or model.setup_time.any())
    if model.plant.has_batches:
        return (*("base_stock",) * (not has_setups), "s_s", "tuned")
    if has_setups:
        return ("s_s", "ambs", "lookahead", "tuned")
    papers = PAPERS * (set(model.features) <= {"lead_time", "capacity"})
    capped = ("capped_base_stock",) * bool((model.loses_sales * model.lead_time).any())
    return (*papers, "base_stock", *capped, "lookahead", "tuned")


def _race_on_plant(model: Model, seed: int) -> Fit:
    """The table of the rule for plants, and under its name each contender's place, from 0."""
    names, begun = default_names(model.instance), full_search(model, seed)
    contenders: dict[str, PlantPolicy] = {"rule": begun.so_far}
    for name in names:
        with suppress(TooLargeError, UnsupportedError):
            if name == "ambs":
                contenders[name] = rough_ambs(model, seed)
            elif name in ("search", "da", "lookahead"):  # the others are cases of these or of the rule
                contenders[name] = FITTERS[name](model.instance, seed=seed)

    def excesses(effort: float) -> dict[str, float]:
        costs = race(model, [each.roll for each in contenders.values()], seed, effort)
        return dict(zip(contenders, costs.tolist(), strict=True))

    early, table = excesses(0.1), begun.so_far.table
    contenders = {name: each for name, each in contenders.items() if early[name] <= AMBS_MARGIN}
    if early["rule"] <= RULE_MARGIN:
        contenders["rule"] = RulePolicy("", model, table := full_rule(model, seed, begun))
    if "ambs" in contenders:
        contenders["ambs"] = ambs(model.instance, seed=seed)
    late = excesses(1.0)
    ranking = [
        *sorted(late, key=late.__getitem__),
        *sorted(early.keys() - late.keys(), key=early.__getitem__),
    ]
    return {"table": table, **{name: np.array([float(place)]) for place, name in enumerate(ranking)}}


def tuned_on_plant(
    model: Model, seed: int, among: Container[str] | None = None
) -> tuple[PlantPolicy, Floats]:
    """The winner, and the table of the rule for plants, whose fit is cut short if it trails by far."""
    RulePolicy.check("tuned", model)
    places = dict(stored_fit(model, "tuned", seed, lambda: _race_on_plant(model, seed)))
    table = places.pop("table")
    winner = min((place.item(), name) for name, place in places.items() if among is None or name in among)[1]
    if winner != "rule":
        return FITTERS[winner](model.instance, seed=seed), table
    policy = RulePolicy("", model, full_rule(model, seed))
    return policy, policy.table


def tuned(instance: InstanceLike = DEFAULT_INSTANCE, *, seed: int = 0) -> Rule:
    """The strongest policy here that neither learns nor enumerates states: the one for agents to beat.

    Args:
        instance: A name, a file or an `Instance`.
        seed: Of the demand that it is fitted and selected on.

    Returns:
        The policy. It is fitted once for an instance and a seed, and then read from the cache.
    """
    model = model_of(load_instance(instance))
    if not model.features:
        return tuned_path(model, seed)
    policy = tuned_on_plant(model, seed)[0]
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
# These read an outlook and fit nothing, so they play replays as well as instances.
OUTLOOK_RULES: dict[str, Callable[..., Rule]] = {
    rule.__name__: rule for rule in (forecast, smoothing, milp, zero_action)
}
