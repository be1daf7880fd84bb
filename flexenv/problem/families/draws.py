"""Many drawn plants as padded arrays, and any one of them as the fields of an instance."""

from typing import Any, NamedTuple

import numpy as np

from flexenv.support.compiled import Floats, Ints


class PlantDraws(NamedTuple):
    """Entries past a case's own products and states are 0.

    Demand in whole units is Poisson where `variability` is 0, and otherwise negative binomial with the
    variance mean + (variability x mean)^2. Bulk demand is gamma, and `variability` is its std / mean.
    """

    products: Ints  # [case]
    states: Ints
    whole_units: Floats
    carryover: Floats
    correlation: Floats  # of all pairs, in a Gaussian copula

    holding: Floats  # [case, product]
    shortage: Floats
    loses_sales: Floats
    lead_time: Floats
    setup_cost: Floats
    setup_time: Floats
    use: Floats
    min_batch: Floats
    batch_multiple: Floats
    rate: Floats  # long-run mean demand
    variability: Floats

    mean: Floats  # [case, state, product]
    std: Floats
    capacity: Floats  # [case, state]
    state_law: Floats
    transitions: Floats  # [case, state, state]

    @classmethod
    def blank(cls, cases: int, states: int, products: int) -> "PlantDraws":
        return cls(  # type: ignore[call-arg]
            *np.zeros((2, cases), np.int64),
            *np.zeros((3, cases)),
            *np.zeros((11, cases, products)),
            *np.zeros((2, cases, states, products)),
            *np.zeros((2, cases, states)),
            np.zeros((cases, states, states)),
        )


def _distribution(draws: PlantDraws, case: int, state: int, n: int) -> dict[str, Any]:
    mean, std = float(draws.mean[case, state, n]), float(draws.std[case, state, n])
    if not draws.whole_units[case]:
        return {"distribution": "gamma", "mean": mean, "std": std}
    if std**2 <= mean * (1 + 1e-6):
        return {"distribution": "poisson", "mean": mean}
    return {"distribution": "negative_binomial", "mean": mean, "std": std}


def _product_fields(draws: PlantDraws, case: int, n: int) -> dict[str, Any]:
    demands = [_distribution(draws, case, state, n) for state in range(draws.states[case])]
    numbers = {
        "holding_cost": draws.holding,
        "lost_sale_cost" if draws.loses_sales[case, n] else "backorder_cost": draws.shortage,
        "lead_time": draws.lead_time,
        "setup_cost": draws.setup_cost,
        "setup_time": draws.setup_time,
        "capacity_use": draws.use,
        "min_batch": draws.min_batch,
        "batch_multiple": draws.batch_multiple,
    }
    return {field: float(values[case, n]) for field, values in numbers.items() if values[case, n]} | {
        "demand": demands[0] if demands.count(demands[0]) == len(demands) else demands
    }


def instance_fields(draws: PlantDraws, case: int) -> dict[str, Any]:
    states = draws.states[case]
    capacities, transitions = draws.capacity[case, :states], draws.transitions[case, :states, :states]
    products = [_product_fields(draws, case, n) for n in range(draws.products[case])]
    if is_even := not np.ptp(capacities):
        # An instance counts its states by its lists, so one of them must be written out.
        first = products[0]["demand"]
        if states > 1 and not any(isinstance(product["demand"], list) for product in products):
            products[0]["demand"] = [first] * states
    return {
        "capacity": float(capacities[0]) if is_even else capacities.tolist(),
        "whole_units": bool(draws.whole_units[case]),
        "setup_carryover": bool(draws.carryover[case]),
        "correlation": float(draws.correlation[case]) or None,
        "transitions": None if np.isin(transitions, (0, 1)).all() else transitions.round(12).tolist(),
        "products": products,
    }
