"""The outlook and the plant that a function names, and the instance that a policy assumes."""

import numpy as np
import pytest
from scipy import stats

from flexenv import InputError, as_policy, baselines, evaluate, row_by_row
from flexenv.demand.outlook import Outlook
from flexenv.plant.plant import Plant
from flexenv.problem.replay import Replay

UNITS = np.arange(200)


def newsvendor_cost(level, mean):
    return np.maximum(level - UNITS, 9 * (UNITS - level)) @ stats.poisson.pmf(UNITS, mean)


def poisson(*means):
    return [{"distribution": "poisson", "mean": mean} for mean in means]


def two_above_the_mean(inventory, outlook):
    return np.maximum(np.rint(outlook.mean[..., 0, :]) + 2 - inventory, 0)


def test_a_function_gets_the_outlook_and_the_plant_by_naming_them(plant):
    cycle = [[0, 1], [1, 0]]
    instance = plant([50, 40], dict(demand=poisson(3, 8), lead_time=2, setup_cost=7), transitions=cycle)

    def look(inventory, outlook, plant):
        seen.append((outlook, plant))
        return 0 * inventory

    seen, stock, pipeline = [], np.zeros((2, 1)), np.zeros((2, 1, 2))
    as_policy(look, instance)(stock, np.array([0, 1]), pipeline)
    outlook, given = seen.pop()
    assert outlook.mean.shape == outlook.std.shape == (2, 23, 1)
    assert outlook.mean[:, :3, 0] == pytest.approx(np.array([[3, 8, 3], [8, 3, 8]]))
    assert (outlook.capacity[1, :2].tolist(), given.setup_cost[0]) == ([40, 50], 7)
    for shared in (given.holding, outlook.mean):
        with pytest.raises(ValueError, match="read-only"):
            shared[0] = 0
    as_policy(row_by_row(look), instance)(stock, np.array([0, 1]), pipeline)
    assert seen[-1][0].mean[:2, 0] == pytest.approx([8, 3])


def test_demand_and_costs_are_true_and_all_that_the_policy_sees_is_assumed(make):
    true, assumed = make(99, (1, 9, 6), whole_units=True), make(99, (1, 2, 4), whole_units=True)

    def build(instance):
        assert instance == assumed
        return two_above_the_mean

    level = stats.poisson.ppf(2 / 3, 4)
    for policy, cost in (
        (build, newsvendor_cost(6, 6)),
        (lambda inventory, plant: (plant.shortage - inventory).clip(0), newsvendor_cost(2, 6)),
        (baselines.af(assumed), newsvendor_cost(level, 6)),
    ):
        assert evaluate(policy, true, assumed=assumed, periods=1).cost == pytest.approx(cost)


def test_one_assumed_state_hides_the_true_ones(make):
    true = make(99, (1, 9, [2, 6]), transitions=[[0, 1], [1, 0]], whole_units=True)
    assumed = make(99, (1, 9, 4), whole_units=True)
    for policy, level in (
        (lambda inventory, state: (6 + state[:, None] - inventory).clip(0), 6),
        (baselines.af, 7),
    ):
        score = evaluate(policy, true, assumed=assumed, periods=1)
        assert score.cost == pytest.approx((newsvendor_cost(level, 2) + newsvendor_cost(level, 6)) / 2)


def test_a_compiled_policy_pays_the_true_set_up_cost(plant):
    true, assumed = (plant(99, dict(demand=3, setup_cost=cost)) for cost in (40, 10))
    policy = baselines.s_s(assumed)
    believed, paid = (evaluate(policy, each, assumed=assumed, periods=1) for each in (assumed, true))
    assert paid.setup_cost == pytest.approx(4 * believed.setup_cost, rel=0.02)


@pytest.mark.parametrize(
    ("capacity", "products", "message"),
    [
        (8, [dict(demand=3)], "differ in capacity"),
        (9, [dict(demand=3, lead_time=1)], "differ in lead_time"),
        (9, [dict(demand=3)] * 2, "has 2 products"),
    ],
)
def test_an_assumed_instance_with_other_plans_is_refused(plant, capacity, products, message):
    with pytest.raises(InputError, match=message):
        evaluate(two_above_the_mean, plant(9, dict(demand=3)), assumed=plant(capacity, *products))


@pytest.mark.parametrize("currency", [1e-12, 1e9])
def test_instability_shows_in_any_currency(make, currency):
    instance = make(9, (currency, 9 * currency, 3), whole_units=True)
    assert not evaluate(lambda inventory: 0 * inventory + 2, instance, periods=1).stable


def test_production_on_a_closed_day_is_refused_however_large_the_other_days_are(plant):
    instance = plant([1e9, 0], dict(demand=poisson(3, 3)), transitions=[[0, 1], [1, 0]], whole_units=False)
    with pytest.raises(InputError, match="the capacity is 0 in state 1"):
        evaluate(lambda inventory: np.maximum(16.7 - inventory, 0), instance, periods=1)


def test_a_replay_is_scored_from_its_outlook_and_its_sales_are_hidden():
    sales = np.arange(20.0)[:, None]
    plant = Plant.of(holding=1, shortage=9, rate=[10], capacity=np.full(20, 99))
    known = Outlook(sales[:, None] + 1, np.ones((20, 1, 1)), np.full((20, 1), 99.0))
    replay = Replay("rising", plant, sales, known, np.zeros(1))

    def build(problem):
        assert np.isnan(problem.demand).all()
        return two_above_the_mean

    assert evaluate(build, replay).cost == 3
    with pytest.raises(InputError, match="assumed: a replay"):
        evaluate(build, replay, assumed=replay)
