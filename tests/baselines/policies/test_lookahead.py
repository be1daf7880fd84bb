from itertools import product

import numpy as np
import pytest

from flexenv import TooLargeError, evaluate, generate_instance
from flexenv.baselines import fit_policy, lookahead, lower_bound
from flexenv.baselines.policies.plants import lookahead as module
from flexenv.baselines.policies.plants.knapsack import Options, choose
from flexenv.plant.feasibility import check_plans
from flexenv.problem.model import model_of
from flexenv.problem.states import extras

WEIGHT, COST, MARKED = (part.index for part in (Options.weight, Options.cost, Options.marked))


@pytest.fixture(autouse=True)
def short_fits(monkeypatch, tmp_path):
    monkeypatch.setenv("FLEXCAP_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(module, "WORK", 0)


@pytest.mark.parametrize("marks", [0, 1])
def test_the_knapsack_equals_brute_force(marks):
    rng = np.random.default_rng(marks)
    for room in range(0, 40, 2):
        options = np.zeros((4, 4, 4))
        options[:, WEIGHT, 1:], options[:, COST, 1:] = rng.integers(0, 10, (4, 3)), -rng.random((4, 3))
        options[:, MARKED, 3] = marks
        sums = np.array([options[range(4), :, choice].sum(axis=0) for choice in product(range(4), repeat=4)])
        least = sums[(sums[:, WEIGHT] <= room) & (sums[:, MARKED] == marks), COST].min(initial=np.inf)
        chosen = np.zeros(4, np.int64)
        found = choose(options, np.full(4, 4), room, marks, np.full((5, 2, room + 2), -9.0), chosen)
        taken = options[range(4), :, chosen].sum(axis=0)
        assert found == pytest.approx(least)
        assert taken[WEIGHT] <= room
        assert np.isinf(least) or taken[COST] == pytest.approx(least)


@pytest.mark.parametrize("seed", range(8))
def test_plans_are_feasible_in_any_state_with_any_parameters(random_plant, seed):
    model, rng = model_of(random_plant(seed, products=4)), np.random.default_rng(seed)
    family = module.PricedPolicies(model)
    stock = model.units(rng.exponential(10, (len(model.initial), 400)) * rng.choice([0.1, 1, 30], 400))
    stock[:4] *= np.where(model.loses_sales[:, None], 1, rng.choice([-1, 1], (4, 400)))
    stock[4:][: model.in_transit.size] *= model.in_transit.reshape(-1, 1)
    if model.carryover:
        stock[-1] = rng.integers(-1, 4, 400)
    states = rng.integers(model.states, size=400)
    plans = family.policy(rng.normal(size=len(family.names)))(stock[:4].T, states, **extras(model, stock))
    assert check_plans(plans, model.plant, stock, states).any()


def test_it_is_close_to_optimal_for_one_product(plant):
    instance = plant(100, {"demand": 5, "lead_time": 2, "lost_sale_cost": 14, "setup_cost": 5})
    policy = fit_policy("lookahead", instance)
    compiled = evaluate(policy, instance, periods=50_000).cost
    assert compiled == pytest.approx(11.46, rel=0.015)
    called = evaluate(
        lambda inventory, pipeline: policy(inventory, pipeline=pipeline), instance, periods=50_000
    )
    assert called.cost == pytest.approx(compiled, rel=1e-9)


def test_it_is_near_the_bound_with_many_products(plant):
    each = {"demand": {"distribution": "empirical", "values": list(range(9))}, "setup_cost": 200}
    instance = plant(90, *[each] * 15, setup_carryover=True)
    assert (
        1 < evaluate(lookahead(instance), instance, periods=50_000).cost / lower_bound(instance).cost < 1.02
    )


def test_it_refuses_a_plant_that_is_too_large():
    with pytest.raises(TooLargeError, match=r"lookahead: .* 2,100 products times states"):
        lookahead(generate_instance(300, shifts=[1] * 6 + [0]))
