"""The lower bounds that users ask for: the paper's, and the best that we have."""

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from functools import lru_cache
from pathlib import Path

from pydantic import TypeAdapter

from flexenv.baselines.bounds.grouped import grouped_bound
from flexenv.baselines.bounds.joint_priced import joint_bound
from flexenv.baselines.bounds.lattice import selling
from flexenv.baselines.bounds.pooled import Bound, bound_of
from flexenv.baselines.bounds.priced import market_of, own_costs, priced_bound
from flexenv.baselines.bounds.stored import cache_folder, shipped, write_cache
from flexenv.baselines.bounds.workload import workload_bound
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike, load_instance
from flexenv.problem.model import Model, model_of
from flexenv.support.errors import ConvergenceError

FORMAT_VERSION = 2  # version 1 may hold looser bounds, and too low a one for a long order cycle
# Beyond these, by default and if tight, only `lower_bound` is computed. The size is products times states.
MAX_RELAXATION, MAX_SIZE = (500, 5000), (300, 8000)


def lower_bound(instance: InstanceLike = DEFAULT_INSTANCE) -> Bound:
    """The basic lower bound: the paper's on the paper's model, and the priced bound on a plant.

    Args:
        instance: A catalogue name, a file, a dict or an `Instance`.

    Returns:
        The bound. No policy has a lower long-run average cost than its `cost`.
    """
    model = model_of(load_instance(instance))
    return priced_bound(model) if model.features else bound_of(model)


def _queue_bound(model: Model, *, tight: bool) -> Bound:
    """Backordered products share the whole capacity, and the others have it for nothing."""
    pooled, market = workload_bound(model), market_of(model)
    lost = own_costs(
        market, 0 * market.prices, [n for n in selling(model) if model.loses_sales[n]], tight=tight
    )
    return Bound(pooled.cost + lost.cost, pooled.error + lost.error, ())


def _further_bounds(model: Model) -> list[Callable[..., Bound]]:
    if not model.features:
        return [grouped_bound]
    if model.products == 1:
        return []
    return [joint_bound] if model.loses_sales.all() else [joint_bound, _queue_bound]


@lru_cache(maxsize=8)
def computed_bound(model: Model, *, tight: bool) -> Bound:
    """The best bound, whatever is stored."""
    bounds = [computed_bound(model, tight=False) if tight else lower_bound(model.instance)]
    if model.features and tight:
        bounds.append(priced_bound(model, tight=True))
    if model.relaxation <= MAX_RELAXATION[tight] and model.products * model.states <= MAX_SIZE[tight]:
        for further in _further_bounds(model):
            with suppress(ConvergenceError):  # the others stand
                bounds.append(further(model, tight=tight))
    return max(bounds, key=lambda bound: bound.cost)


def _path(model: Model) -> Path:
    return cache_folder() / "bounds" / f"{model.instance.fingerprint}-v{FORMAT_VERSION}.json"


def _stored(model: Model) -> Bound | None:
    try:
        fields = shipped(model, "bound") or json.loads(_path(model).read_bytes())
        return TypeAdapter(Bound).validate_python(fields)
    except (OSError, ValueError):
        return None


def tighten(model: Model) -> Bound:
    """Compute the tight bound, whatever is stored, and cache it."""
    bound = computed_bound(model, tight=True)
    write_cache(_path(model), json.dumps({"format_version": FORMAT_VERSION, **asdict(bound)}), "bound")
    return bound


def best_bound(instance: InstanceLike = DEFAULT_INSTANCE, *, tight: bool = False) -> Bound:
    """The highest lower bound that we have.

    Args:
        instance: A catalogue name, a file, a dict or an `Instance`.
        tight: Whether to spend up to minutes on it, in place of seconds. A tight bound is cached on disk, or
            shipped for our suites, and is then returned either way.

    Returns:
        The bound. No policy has a lower long-run average cost than its `cost`.
    """
    model = model_of(load_instance(instance))
    return _stored(model) or (tighten(model) if tight else computed_bound(model, tight=False))
