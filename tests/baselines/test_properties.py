"""What must hold on any plant, tried on seeded ones that mix all the fields."""

from functools import cache

import numpy as np
import pytest

from flexenv import Instance, evaluate
from flexenv.baselines import best_bound, lower_bound, optimal
from flexenv.baselines.exact import checks
from flexenv.plant.quantities import most_of
from flexenv.problem.model import model_of

MONEY = "holding_cost", "backorder_cost", "lost_sale_cost", "setup_cost"
WHOLE, CONTINUOUS = range(8), (8,)  # seeds


@pytest.fixture(autouse=True)
def short_checks(monkeypatch):
    monkeypatch.setattr(checks, "MAX_RUN", 5 * 10**5)


def drawn(seed):
    """Two products, as the fields of a file. Each optional field is in use about half of the time."""
    rng, whole = np.random.default_rng([22, seed]), seed in WHOLE

    def maybe(value, otherwise=0):
        return value if rng.random() < 0.5 else otherwise

    def product():
        mean = rng.uniform(0.5, 1.2)
        law = {"distribution": "poisson"} if whole else {"distribution": "gamma", "std": 0.7 * mean}
        return {
            "holding_cost": rng.uniform(0.5, 2),
            maybe("lost_sale_cost", "backorder_cost"): rng.uniform(5, 15),
            "lead_time": maybe(1) * whole,
            "setup_cost": maybe(rng.uniform(1, 8)) * whole,
            "setup_time": maybe(rng.uniform(0.2, 1.5)),
            "capacity_use": maybe(rng.uniform(0.7, 1.3), 1),
            maybe("min_batch", "batch_multiple"): maybe(2) * whole,
            "demand": {**law, "mean": mean},
        }

    shifts = maybe({"capacity": [7, 7, 0]}, {"capacity": [6, 3], "transitions": [[0.8, 0.2], [0.5, 0.5]]})
    fields = maybe(shifts if whole else {"capacity": 4}, {"capacity": 5}) | {
        "whole_units": whole,
        "setup_carryover": maybe(whole, False),
    }
    return fields | {"products": [product(), product()]}


def scaled(fields, **factors):
    products = [
        {key: factors[key] * v if key in factors else v for key, v in p.items()} for p in fields["products"]
    ]
    return fields | {"products": products}


def results(fields):
    return _results(Instance(**fields))


@cache
def _results(instance):
    return np.array([lower_bound(instance).cost, best_bound(instance).cost, optimal(instance).optimum.cost])


@pytest.mark.parametrize("seed", [*WHOLE, *CONTINUOUS])
def test_bounds_are_below_the_optimum_and_scores_above_it(seed):
    instance = Instance(**drawn(seed))
    model, found = model_of(instance), optimal(instance).optimum
    plant = model.plant
    lots = np.array(
        [[most_of(plant, n, room - plant.setup_time[n]) for n in (0, 1)] for room in plant.capacity]
    )

    def emptier_first(inventory, demand_state, pipeline):
        short = model.levels.base[demand_state] - inventory - pipeline.sum(axis=2)
        return np.eye(2)[short.argmax(axis=1)] * (short > 0) * lots[demand_state]

    basic, best, _ = results(drawn(seed))
    assert 0.5 * found.cost < basic <= best <= found.cost + found.error + 1e-9
    assert best > (0.999 if seed in WHOLE else 0.95) * found.cost  # a pair is the whole plant
    assert found.simulated_cost > found.cost - found.error - 2 * found.simulated_half_width
    assert evaluate(emptier_first, instance, periods=30_000).cost > found.cost


@pytest.mark.parametrize("seed", [*WHOLE[:4], CONTINUOUS[0]])
def test_the_order_of_the_products_changes_nothing(seed):
    fields = drawn(seed)
    assert results(fields | {"products": fields["products"][::-1]}) == pytest.approx(
        results(fields), rel=5e-4
    )


@pytest.mark.parametrize(("seed", "rate"), [(4, 1e-12), (5, 1e-12), (6, 1e9), (7, 7.3), (8, 1e-12)])
def test_another_currency_only_scales_the_costs(seed, rate):
    fields = drawn(seed)
    assert results(scaled(fields, **dict.fromkeys(MONEY, rate))) / rate == pytest.approx(
        results(fields), rel=5e-4
    )


@pytest.mark.parametrize(("seed", "unit"), [(0, 1e-6), (1, 3600), (2, 1e6), (8, 60)])
def test_another_unit_of_capacity_changes_nothing(seed, unit):
    fields = drawn(seed)
    other = scaled(fields, capacity_use=unit, setup_time=unit)
    other["capacity"] = np.multiply(unit, fields["capacity"]).tolist()
    assert results(other) == pytest.approx(results(fields), rel=5e-4 if seed in WHOLE else 3e-3)


@pytest.mark.parametrize(("seed", "unit"), [(8, 1e-4), (8, 1e6)])
def test_another_unit_of_quantity_changes_nothing(seed, unit):
    fields = drawn(seed)
    other = scaled(fields, **dict.fromkeys(("capacity_use", *MONEY[:3]), 1 / unit))
    for product in other["products"]:
        product["demand"] = product["demand"] | {
            key: unit * product["demand"][key] for key in ("mean", "std")
        }
    assert results(other) == pytest.approx(results(fields), rel=5e-4)


@pytest.mark.parametrize("seed", WHOLE[2:6])
def test_a_capacity_that_never_binds_may_be_raised_to_its_limit(seed):
    ample, largest = (
        results(drawn(seed) | {"capacity": [c, c, 0], "transitions": None}) for c in (200, 1e12)
    )
    assert largest[2] == pytest.approx(ample[2], rel=3e-4)
    assert largest[:2] == pytest.approx(ample[:2], rel=5e-3)
