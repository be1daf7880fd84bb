import json

import numpy as np
import pytest

from flexenv import Instance, instance_names, load_instance
from flexenv.baselines import best_bound, known_optimum, lower_bound, optimal
from flexenv.baselines.bounds import best, own_program, priced, stored
from flexenv.baselines.bounds.grouped import grouped_bound
from flexenv.baselines.bounds.resources import Consumption
from flexenv.baselines.bounds.steady_orders import SteadyOrders
from flexenv.baselines.exact import checks
from flexenv.plant.quantities import capacity_used
from flexenv.plant.transition import advance
from flexenv.problem.model import model_of


@pytest.fixture(autouse=True)
def short_checks(monkeypatch):
    """Most of a small solve is the simulation that checks it."""
    monkeypatch.setattr(checks, "AGREEMENT", 0.02)


def small_plant(seed):
    """Two products. The seed's bits choose the kind, and its stream the numbers."""
    rng = np.random.default_rng(seed)
    setups, carried, states, whole = (seed & bit for bit in (1, 2, 4, 8))

    def demand(mean):
        if whole:
            return {"distribution": "poisson", "mean": mean}
        return {"distribution": "gamma", "mean": mean, "std": 0.6 * mean}

    products = [
        {
            "holding_cost": rng.uniform(0.5, 2),
            "lost_sale_cost" if rng.random() < 0.5 else "backorder_cost": rng.uniform(6, 20),
            "lead_time": int(rng.integers(2 if n == 0 and (whole or not setups) else 1)),
            "capacity_use": rng.choice([1, 1.3]),
            "setup_cost": setups * rng.uniform(0, 12),
            "setup_time": setups * rng.uniform(0, 1),
            "demand": [demand(rng.uniform(0.7, 1.5)) for _ in range(2 if states else 1)],
        }
        for n in range(2)
    ]
    return Instance(
        capacity=[6, 2] if states else 4,
        products=products,
        whole_units=bool(whole),
        setup_carryover=bool(carried and setups),
        transitions=[[0.7, 0.3], [0.5, 0.5]] if states and seed % 3 else None,
        correlation=0.5 if whole and carried and not setups else None,
    )


@pytest.mark.parametrize("seed", [1, 3, 4, *range(8, 16)])
def test_the_bound_is_below_the_optimum_of_small_plants_and_near_it(seed):
    instance = small_plant(seed)
    found, bound = optimal(instance).optimum, best_bound(instance)
    assert 0.75 * found.cost < bound.cost <= found.cost + found.error
    assert lower_bound(instance).cost <= bound.cost


@pytest.mark.parametrize("use", [1, 1.3])
def test_pooled_work_sees_the_queue_that_prices_miss(plant, use):
    second = {"demand": 2.6 / use, "backorder_cost": 5, "capacity_use": use}
    instance = plant([9, 3], {"demand": 3, "lead_time": 1}, second)
    optimum = optimal(instance).optimum.cost
    assert lower_bound(instance).cost < 0.8 * optimum < best_bound(instance).cost < optimum


@pytest.mark.parametrize("transitions", [None, [[0.6, 0.4], [0.3, 0.7]]], ids=["season", "regimes"])
@pytest.mark.parametrize("means", [(1, 1), (0.3, 2)], ids=["steady", "changing"])
def test_a_shortened_lead_time_still_bounds(plant, monkeypatch, transitions, means):
    demand = [{"distribution": "poisson", "mean": mean} for mean in means]
    first = {"demand": demand, "lead_time": 2, "lost_sale_cost": 12}
    instance = plant([4, 1], first, {"demand": 1, "lost_sale_cost": 8}, transitions=transitions)
    full = lower_bound(instance).cost
    monkeypatch.setattr(own_program, "_cells", lambda lead, *_: 1e9 * (lead > 1))
    monkeypatch.setattr(priced, "market_of", priced.Market)
    short = priced.priced_bound.__wrapped__(model_of(instance)).cost
    assert 0.6 * full < short < full <= optimal(instance).optimum.cost


@pytest.mark.parametrize(("lead_time", "lost", "optimum"), [(1, 39, 7.84), (4, 4, 4.73), (10, 9, 7.65)])
def test_steady_orders_bound_zipkins_costs(plant, lead_time, lost, optimum):
    model = model_of(plant(100, {"demand": 5, "lead_time": lead_time, "lost_sale_cost": lost}))
    assert 0.85 * optimum < SteadyOrders(model, 0).solve(np.zeros((1, 1))).gain < optimum


def test_no_feasible_plan_uses_more_than_there_is(plant):
    fields = [{"setup_time": 1.5}, {"setup_cost": 1, "capacity_use": 2}, {"capacity_use": 0.5}]
    model = model_of(plant(12, *({"demand": 1, **each} for each in fields), setup_carryover=True))
    before, *made = np.indices((3, 13, 7, 25)).reshape(4, -1)
    stock, plans = np.vstack([np.zeros((3, len(before))), before]), np.array(made, float)
    fits = capacity_used(model.plant, plans.T, stock) <= 12
    advance(model.plant, stock, plans, np.zeros_like(plans), np.empty_like(stock))
    used = fixed = 0
    for n in range(3):
        own = Consumption(model, n, np.arange(25.0), 0)
        choice = 0, (before == n) * 1, (stock[3] == n) * 1, made[n]
        used, fixed = used + own.uses[:, *choice], fixed + own.fixed[choice]
    assert used[:, fits].max(axis=1) == pytest.approx(1)
    assert (used[-1] == 1).all()
    assert np.isfinite(fixed[fits]).all()


@pytest.mark.parametrize(
    ("products", "demand", "capacity", "least", "achieved"),
    [(5, range(3, 6), 22, 32.5, 33.22), (10, range(9), 44, 35.2, 36.54), (20, range(9), 88, 36.92, 37.71)],
)
def test_lot_sizing_is_bounded_closely(plant, products, demand, capacity, least, achieved):
    product = {"demand": {"distribution": "empirical", "values": list(demand)}, "setup_cost": 200}
    instance = plant(capacity, *[product] * products, setup_carryover=True)
    assert least < lower_bound(instance).cost / products < achieved


@pytest.mark.parametrize("seed", [1, 2])
def test_groups_lie_between_the_papers_bound_and_the_optimum(make, seed):
    rng = np.random.default_rng(seed)
    means = rng.dirichlet([3, 3, 3]) * 3.5
    instance = make(4, *zip(rng.uniform(0.4, 2, 3), [20, 9, 2], means, strict=True), whole_units=True)
    paper, found = lower_bound(instance).cost, optimal(instance).optimum
    assert paper + 0.4 * (found.cost - paper) < best_bound(instance).cost < found.cost + found.error


def test_groups_raise_the_bound_of_ten_products():
    assert 755 < grouped_bound(model_of(load_instance("core/n10-v1")), tight=False).cost < 776


def test_a_tight_bound_is_cached_and_a_damaged_file_is_passed_over(plant, monkeypatch, tmp_path):
    monkeypatch.setenv("FLEXCAP_CACHE_DIR", str(tmp_path))
    instance = plant(
        9, {"demand": {"distribution": "exponential", "mean": 2}, "setup_cost": 9}, whole_units=False
    )
    quick, tight = best_bound(instance), best_bound(instance, tight=True)
    assert quick.cost < tight.cost
    with monkeypatch.context() as patch:
        patch.setattr(best, "computed_bound", None)
        assert best_bound(instance.replace(name="renamed")) == tight
    [file] = tmp_path.rglob("*.json")
    file.write_text(json.dumps({"cost": "high"}))
    assert best_bound(instance) == quick


def test_the_core_suite_is_shipped_and_the_bound_closes_most_of_the_distance(monkeypatch, tmp_path):
    monkeypatch.setenv("FLEXCAP_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(best, "computed_bound", None)
    closed = []
    for name in instance_names("core"):
        paper, bound, found = lower_bound(name).cost, best_bound(name).cost, known_optimum(name)
        assert paper <= bound
        assert (found is None) == (load_instance(name).num_products > 3)
        closed += [(bound - paper) / (found.cost - paper)] if found else []
    assert max(closed) <= 1
    assert np.mean(closed) > 0.7


@pytest.mark.parametrize("suite", ["literature", "frontier"])
def test_the_plants_of_our_suites_are_shipped(suite):
    for name in instance_names(suite):
        entry = stored.all_shipped().get(load_instance(name).fingerprint)
        assert entry, f"run: flexcap solve {name} --ship"
        found = entry["optimum"] or {"cost": np.inf, "error": 0}
        assert 0 < entry["bound"]["cost"] <= found["cost"] + found["error"]
