"""Seeded instances of any size, load and variability."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from flexenv.demand.marginal import Floats
from flexenv.problem.instance import MAX_LEAD_TIME, MAX_PRODUCTS, Instance
from flexenv.support.errors import InputError, check_count


def _check_range(field: str, value: object, low: float, high: float, meaning: str) -> None:
    if not isinstance(value, Real) or not low <= float(value) <= high:
        raise InputError(f"{field}: give {meaning} from {low:g} to {high:g}, not {value!r}")


def _log_uniform(draws: Floats, low: list[float], high: list[float]) -> Floats:
    return np.asarray(np.round(low * np.divide(high, low) ** draws, 2))


def generate_instance(
    products: int,
    *,
    load: float = 0.95,
    variability: float = 0.7,
    seed: int = 0,
    whole_units: bool = False,
    lead_time: int = 0,
    lost_sales: float = 0.0,
    setup_cost: float = 0.0,
    setup_time: float = 0.0,
    setup_carryover: bool = False,
    capacity_use: float = 1.0,
    shifts: Sequence[float] | None = None,
) -> Instance:
    """Make an instance of unlike products with independent gamma demand.

    Each product draws, log-uniformly, a mean demand from 4 to 40, a holding cost from 0.5 to 2, and a
    shortage cost from 4 to 25 times that. The same arguments always give the same instance.

    Args:
        products: How many there are.
        load: The share of the mean capacity that demand takes. It may exceed 1 with `lost_sales`.
        variability: A typical std / mean of demand. Each product has from 2/3 to 3/2 of it.
        seed: Chooses the products.
        whole_units: Whether demand and production are whole numbers.
        lead_time: The longest lead time. Each product's is uniform from 0 up to it.
        lost_sales: The share of the products whose unmet demand is lost.
        setup_cost: A typical set-up cost. Each product has from half to twice it.
        setup_time: A typical set-up time, likewise.
        setup_carryover: Whether the product made last stays set up.
        capacity_use: The most capacity that a unit takes. Each product's is from 1 up to it.
        shifts: The relative capacities of a cycle of states, such as [1, 1, 1, 1, 1, 0, 0].

    Returns:
        The instance, named after the arguments that differ from their defaults.
    """
    given = dict(locals())
    products = check_count("products", products, 1, MAX_PRODUCTS)
    seed = check_count("seed", seed, 0, 2**32 - 1)
    lead_time = check_count("lead_time", lead_time, 0, MAX_LEAD_TIME)
    _check_range("lost_sales", lost_sales, 0, 1, "a share of the products")
    if not 0 < load < (10 if lost_sales else 1):
        raise InputError(
            f"load: give a share of capacity above 0 and below 1 (with lost_sales, below 10), not {load!r}"
        )
    _check_range("variability", variability, 0, 5, "a typical std / mean")
    _check_range("setup_cost", setup_cost, 0, 1e9, "a typical cost")
    _check_range("setup_time", setup_time, 0, 1e9, "a typical amount of capacity")
    _check_range("capacity_use", capacity_use, 1, 1e3, "the largest use of capacity")
    for shift in () if shifts is None else shifts:
        _check_range("shifts", shift, 0, 1e9, "relative capacities")
    if shifts is not None and not any(shifts):
        raise InputError("shifts: give some state a capacity above 0, as in [1, 1, 1, 1, 1, 0, 0]")
    # RandomState's stream is frozen across numpy releases; Generator's is not.
    random = np.random.RandomState(seed)
    draws = _log_uniform(random.random_sample((products, 4)), [4, 2 / 3, 0.5, 4], [40, 3 / 2, 2, 25])
    plant = _log_uniform(random.random_sample((products, 3)), [0.5, 0.5, 1], [2, 2, capacity_use])
    lead_times = (random.random_sample(products) * (lead_time + 1)).astype(int).tolist()
    loses = random.random_sample(products).argsort() < math.ceil(lost_sales * products)
    rows = [
        {
            "holding_cost": holding,
            "lost_sale_cost" if loses[n] else "backorder_cost": round(holding * ratio, 4),
            "lead_time": lead_times[n],
            "setup_cost": round(setup_cost * cost, 4),
            "setup_time": round(setup_time * time, 4),
            "capacity_use": use,
            "demand": {"distribution": "gamma", "mean": mean, "std": round(mean * spread * variability, 6)},
        }
        for n, (mean, spread, holding, ratio, cost, time, use) in enumerate(
            np.hstack([draws, plant]).tolist()
        )
    ]
    mean_capacity = float((draws[:, 0] * plant[:, 2]).sum()) / load
    shares = np.ones(1) if shifts is None else np.divide(shifts, np.mean(shifts))
    capacities = [
        math.ceil(each) if whole_units else round(each, 6) for each in (mean_capacity * shares).tolist()
    ]
    instance = Instance(
        description=f"{products:,} unlike products at {load * 100:g}% load",
        capacity=capacities[0] if shifts is None else capacities,
        whole_units=whole_units,
        setup_carryover=setup_carryover,
        products=rows,
    )
    return instance.model_copy(update={"name": _name(given, instance.fingerprint)})


def _name(given: dict[str, Any], fingerprint: str) -> str:
    """Such as generated/n3-s0-load0.8. Settings that are too long to read give way to the fingerprint."""
    settings = "".join(
        f"-{key}" if given[key] is True else f"-{key}{given[key]}"
        for key, default in (generate_instance.__kwdefaults__ or {}).items()
        if key != "seed" and not np.array_equal(given[key], default)
    )
    is_readable = len(settings) <= 32 and given["shifts"] is None
    return (
        f"generated/n{given['products']}-s{given['seed']}{settings if is_readable else '-' + fingerprint[:6]}"
    )
