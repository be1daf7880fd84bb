"""The lower bounds that users ask for: the paper's, and the best that we have."""

import json
from dataclasses import asdict
from functools import lru_cache
from pathlib import Path

from pydantic import TypeAdapter

from flexenv.baselines.bounds.grouped import grouped_bound
from flexenv.baselines.bounds.pooled import Bound, bound_of
from flexenv.baselines.bounds.priced import priced_bound
from flexenv.baselines.bounds.stored import cache_folder, shipped, write_cache
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike, load_instance
from flexenv.problem.model import Model, model_of

FORMAT_VERSION = 1


def lower_bound(instance: InstanceLike = DEFAULT_INSTANCE) -> Bound:
    """No policy has a lower long-run average cost than this bound's `cost`.

    It is the paper's bound on the paper's model, and the priced bound on a plant.
    """
    model = model_of(load_instance(instance))
    return priced_bound(model) if model.features else bound_of(model)


@lru_cache(maxsize=8)
def _computed(model: Model, *, tight: bool) -> Bound:
    bounds = [_computed(model, tight=False) if tight else lower_bound(model.instance)]
    if not model.features:
        bounds.append(grouped_bound(model, tight=tight))
    elif tight:
        bounds.append(priced_bound(model, tight=True))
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
    bound = _computed(model, tight=True)
    write_cache(_path(model), json.dumps({"format_version": FORMAT_VERSION, **asdict(bound)}), "bound")
    return bound


def best_bound(instance: InstanceLike = DEFAULT_INSTANCE, *, tight: bool = False) -> Bound:
    """The highest lower bound that we have. It takes seconds, or up to minutes if `tight`.

    A tight bound is cached on disk, or shipped for our suites, and is then returned either way.
    """
    model = model_of(load_instance(instance))
    return _stored(model) or (tighten(model) if tight else _computed(model, tight=False))
