import numpy as np
import pytest
from scipy import stats

from flexenv import UnsupportedError, baselines, evaluate, load_instance
from flexenv.baselines.policies.plants import rule
from flexenv.baselines.policies.plants.ambs import AmbsPolicy
from flexenv.baselines.policies.plants.rule_table import EVERYTHING, textbook_rule
from flexenv.plant.feasibility import check_plans
from flexenv.problem.literature import published_costs
from flexenv.problem.model import model_of


@pytest.mark.parametrize(
    ("name", "policy", "published"),
    [
        ("lost-poisson-p4-l10", "base_stock", "base_stock"),
        ("lost-poisson-p4-l10", "capped_base_stock", "capped_base_stock"),
        ("setup-m10", "s_s", "optimum"),
        ("setup-m64", "s_s", "optimum"),
        ("lots-n5-d35-c30", "ambs", "ambs"),
    ],
)
def test_baselines_cost_what_was_published(name, policy, published):
    instance = load_instance(f"literature/{name}")
    cost = evaluate(baselines.fit_policy(policy, instance), instance, periods=300_000).cost
    assert cost / instance.num_products == pytest.approx(published_costs(instance.name)[published], rel=0.01)


def test_the_published_reorder_levels_are_found():
    policy = baselines.s_s("literature/setup-m10")
    [level] = policy.base_stocks
    assert level == pytest.approx(40, abs=1)  # its neighbours cost under 0.01% more
    assert [policy([stock])[0] for stock in (-3, 6, 7)] == [level + 3, level - 6, 0]


def test_tuned_beats_the_other_rules_and_nears_the_published_optimum():
    name = "literature/lost-poisson-p4-l10"
    assert baselines.default_names(name)[:2] == ("base_stock", "capped_base_stock")
    assert evaluate(baselines.tuned(name), name).cost < 1.005 * published_costs(name)["best_known"]


@pytest.mark.parametrize("seed", range(16))
def test_any_parameters_and_controls_give_feasible_plans(seed, random_plant):
    model, random = model_of(random_plant(seed, 5)), np.random.default_rng(seed)
    stock = model.initial[:, None].repeat(400, axis=1)
    stock[:5] = model.units(random.normal(0, 60, (5, 400)) * 10.0 ** random.choice([0, 0, 0, 10], 400))
    stock[:5][model.loses_sales] = stock[:5][model.loses_sales].clip(min=0)
    states = random.integers(model.states, size=400)
    table = textbook_rule(model, EVERYTHING, late=seed % 3 == 0)
    table *= random.lognormal(0, 0.5, table.shape)
    controls = random.normal(0, 3, (rule.CONTROLS, 5, 400)).astype(np.float32)
    for plans in (
        rule.RulePolicy("", model, table).plans(stock, states, controls),
        AmbsPolicy(model, 5.0, 1.2, 2).plans(stock, states),
    ):
        assert plans.any()
        assert check_plans(plans.T, model.plant, stock, states).tolist() == plans.T.tolist()


@pytest.mark.parametrize("seed", [4, 7])
def test_a_rule_scores_the_same_compiled_and_as_a_function(seed, random_plant):
    instance = random_plant(seed)
    policy = rule.RulePolicy("", model_of(instance), textbook_rule(model_of(instance), EVERYTHING))
    plain = evaluate(lambda stock, state, **rest: policy(stock, state, **rest), instance, periods=1)
    assert evaluate(policy, instance, periods=1).cost == pytest.approx(plain.cost, rel=1e-9)


def test_the_papers_policies_act_on_inventory_position(plant):
    instance = plant(99, dict(demand=4, lead_time=3), dict(demand=2, lead_time=1))
    policy = baselines.symmetric(instance)
    assert policy.base_stocks.tolist() == stats.poisson.ppf(0.9, [16, 4]).tolist()
    assert policy([5, 0], pipeline=[[1, 2, 3], [4, 0, 0]]).tolist() == [10, 3]


@pytest.mark.parametrize("name", ["symmetric", "search", "da", "af"])
def test_the_papers_policies_refuse_set_ups(name):
    with pytest.raises(UnsupportedError, match="setup_cost"):
        baselines.fit_policy(name, "literature/setup-m10")
