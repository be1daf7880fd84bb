"""The paper's stationary policies: weighted balancing (symmetric, priority, search) and DA."""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import permutations
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flexenv.baselines.bounds.myopic import FAR
from flexenv.baselines.policies.paper.allocation import BaseStockPolicy
from flexenv.baselines.policies.paper.shortfalls import Shortfalls
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike, load_instance
from flexenv.problem.model import Model, model_of
from flexenv.scoring.evaluation import default_periods
from flexenv.support.compiled import Floats, thread_map
from flexenv.support.errors import InputError
from flexenv.support.progress import progress

Order = tuple[int, ...]

TRIAL, FINAL = 0.25, 2.0  # lengths of a fitting run, in scoring runs
EXHAUSTIVE_PRODUCTS = 4
SPREADS = (0.125, 0.25, 0.5, 1.0, 2.0, 4.0)  # log m for three products; see `_geometric_weights`


class Fit(NamedTuple):
    cost: float
    base_stocks: Floats


def _balancing_path(weights: Floats) -> Floats:
    return np.array([np.zeros(len(weights)), -weights / weights.min()])


def _priority_path(order: Order) -> Floats:
    """Give up the last product altogether, then the one before it, and so on."""
    places_from_last = np.argsort(order[::-1])
    return np.where(places_from_last < np.arange(len(order) + 1)[:, None], -FAR, 0.0)


def _fit(model: Model, path: Floats, seed: int, length: float) -> Fit:
    shortfalls = Shortfalls.simulate(model, path, seed, length * default_periods(model))
    base_stocks = shortfalls.best_base_stocks()
    return Fit(float(shortfalls.costs(base_stocks).sum()), base_stocks)


def _trial_costs(model: Model, paths: Iterable[Floats], seed: int) -> list[float]:
    return thread_map(lambda path: _fit(model, path, seed, TRIAL).cost, paths)


def _orders(model: Model) -> list[Order]:
    """Every order of a few products; for more, orders by measures of how dear a shortfall is."""
    if model.products <= EXHAUSTIVE_PRODUCTS:
        return list(permutations(range(model.products)))
    unlimited = Shortfalls.none(model)
    per_deviation = unlimited.costs(unlimited.best_base_stocks()) / model.scale
    measures = [model.holding, model.backorder, per_deviation, per_deviation / model.scale]
    return list(
        dict.fromkeys(tuple(np.lexsort((-model.backorder, -measure)).tolist()) for measure in measures)
    )


@lru_cache(maxsize=16)
def _priority_fit(model: Model, order: Order, seed: int) -> Fit:
    return _fit(model, _priority_path(order), seed, FINAL)


@lru_cache(maxsize=8)
def _best_priority(model: Model, seed: int) -> tuple[Order, Fit]:
    orders = _orders(model)
    order = orders[np.argmin(_trial_costs(model, map(_priority_path, orders), seed))]
    return order, _priority_fit(model, order, seed)


@lru_cache(maxsize=8)
def _best_symmetric(model: Model, seed: int) -> Fit:
    return _fit(model, _balancing_path(np.ones(model.products)), seed, FINAL)


def _geometric_weights(order: Order, spread: float) -> Floats:
    """Lemma 6's weights 1, m, m**2, ... along the order. With more products, a spread means a smaller m."""
    log_m = spread * math.sqrt(2 / max(len(order) - 1, 1))
    return np.asarray(np.exp(log_m * np.argsort(order)))


@lru_cache(maxsize=8)
def _best_geometric(model: Model, seed: int) -> tuple[Floats, Fit]:
    orders = _orders(model)
    costs: dict[tuple[Order, float], float] = {}
    with progress("search", unit="weightings") as bar:

        def best_with(*candidates: tuple[Order, float]) -> tuple[Order, float]:
            new = [candidate for candidate in candidates if candidate not in costs]
            paths = (_balancing_path(_geometric_weights(*candidate)) for candidate in new)
            costs.update(zip(new, _trial_costs(model, paths, seed), strict=True))
            bar.update(len(new))
            return min(costs, key=costs.__getitem__)

        order, _ = best_with(*((order, spread) for order in orders for spread in (0.25, 1.0)))
        order, spread = best_with(*((order, spread) for spread in SPREADS))
        for factor in (2**0.5, 2**0.25):
            order, spread = best_with((order, spread / factor), (order, spread * factor))
    weights = _geometric_weights(order, spread)
    return weights, _fit(model, _balancing_path(weights), seed, FINAL)


def _balancing_policy(
    name: str, model: Model, weights: Floats, base_stocks: Floats, seed: int
) -> BaseStockPolicy:
    # The second knot lies far off, so that adding the base-stocks does not round the direction.
    path = base_stocks + _balancing_path(weights) * model.capacity
    return BaseStockPolicy(name, model, path, seed, {"weights": weights.tolist()})


def _priority_policy(
    name: str, model: Model, order: Order, base_stocks: Floats, seed: int
) -> BaseStockPolicy:
    return BaseStockPolicy(name, model, base_stocks + _priority_path(order), seed, {"order": list(order)})


def weighted_balancing(instance: InstanceLike, weights: ArrayLike, *, seed: int = 0) -> BaseStockPolicy:
    """Equalise shortfall / weight, so a product with a small weight is served first.

    Args:
        instance: A name, a file or an `Instance`.
        weights: A positive number for each product.
        seed: Of the demand that it is fitted on.
    """
    model = model_of(load_instance(instance))
    try:
        alphas = np.array(weights, dtype=float)
    except (TypeError, ValueError):
        alphas = np.empty(0)
    if alphas.shape != (model.products,) or not ((alphas > 1e-100) & (alphas < 1e100)).all():
        raise InputError(f"weights: give {model.products} positive, finite numbers, one a product")
    base_stocks = _fit(model, _balancing_path(alphas), seed, FINAL).base_stocks
    return _balancing_policy("weighted_balancing", model, alphas, base_stocks, seed)


def symmetric(instance: InstanceLike = DEFAULT_INSTANCE, *, seed: int = 0) -> BaseStockPolicy:
    """Equalise the shortfalls.

    Args:
        instance: A name, a file or an `Instance`.
        seed: Of the demand that it is fitted on.
    """
    model = model_of(load_instance(instance))
    return _balancing_policy(
        "symmetric", model, np.ones(model.products), _best_symmetric(model, seed).base_stocks, seed
    )


def priority(
    instance: InstanceLike = DEFAULT_INSTANCE, *, order: Sequence[int] | None = None, seed: int = 0
) -> BaseStockPolicy:
    """Fill the products' shortfalls in a fixed order.

    Args:
        instance: A name, a file or an `Instance`.
        order: The products' positions, from 0. By default, the best order found.
        seed: Of the demand that it is fitted on.
    """
    model = model_of(load_instance(instance))
    if order is None:
        order, fit = _best_priority(model, seed)
    elif len(order) != model.products or set(order) != set(range(model.products)):
        raise InputError(f"order: give each of the positions 0 to {model.products - 1} once")
    else:
        fit = _priority_fit(model, tuple(order), seed)
    return _priority_policy("priority", model, tuple(map(int, order)), fit.base_stocks, seed)


def search(instance: InstanceLike = DEFAULT_INSTANCE, *, seed: int = 0) -> BaseStockPolicy:
    """The best weights 1, m, m**2, ... over the orders tried, from m = 1 (symmetric) up to priority.

    Args:
        instance: A name, a file or an `Instance`.
        seed: Of the demand that it is fitted on.
    """
    model = model_of(load_instance(instance))
    even = np.ones(model.products), _best_symmetric(model, seed)
    weights, fit = min(even, _best_geometric(model, seed), key=lambda candidate: candidate[1].cost)
    order, strict = _best_priority(model, seed)
    if strict.cost < fit.cost:
        return _priority_policy("search", model, order, strict.base_stocks, seed)
    return _balancing_policy("search", model, weights, fit.base_stocks, seed)


def da(instance: InstanceLike = DEFAULT_INSTANCE, *, seed: int = 0) -> BaseStockPolicy:
    """DeCroix and Arreola-Risa: equalise stock / base-stock, at the best multiple of newsvendor levels.

    Args:
        instance: A name, a file or an `Instance`.
        seed: Of the demand that it is fitted on.
    """
    model = model_of(load_instance(instance))
    newsvendor = Shortfalls.none(model).best_base_stocks()
    newsvendor = np.where(model.lead_time, model.state_law @ model.levels.base, newsvendor)
    # In the limit of a zero level, a product holds no stock and its backlog is served first.
    weights = np.maximum(newsvendor, 1e-9 * (newsvendor.max() or 1.0))
    shortfalls = Shortfalls.simulate(model, _balancing_path(weights), seed, FINAL * default_periods(model))
    stocked = newsvendor > 0
    wished = shortfalls.best_base_stocks()[stocked] / newsvendor[stocked]
    best, reach = (wished.mean(), np.ptp(wished)) if stocked.any() else (1.0, 0.0)
    for _ in range(6):  # grids, because rounding makes the cost a staircase in the multiple
        multiples = np.maximum(best + np.linspace(-reach, reach, 17), 0)
        best = min(multiples, key=lambda multiple: shortfalls.costs(model.units(multiple * newsvendor)).sum())
        reach /= 6
    return _balancing_policy("da", model, weights, model.units(best * newsvendor), seed)
