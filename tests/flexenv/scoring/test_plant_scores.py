import re

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

from flexenv import InputError, as_predictor, evaluate

LEVELS = np.arange(2000)


def newsvendor_cost(level, mean, shortage=9):
    left = np.subtract.outer(level, LEVELS)
    return np.maximum(left, -shortage * left) @ stats.poisson.pmf(LEVELS, mean)


def reorder(low, high):
    return lambda inventory: np.where(inventory <= low, high - inventory, 0)


def reorder_cost(low, high, mean, setup_cost):
    """By renewal: a cycle's cost over its length."""
    chance, visits = stats.poisson.pmf(LEVELS, mean), np.zeros(high - low)
    for sold in range(high - low):
        visits[sold] = ((sold == 0) + visits[:sold] @ chance[sold:0:-1]) / (1 - chance[0])
    return (setup_cost + visits @ newsvendor_cost(high - np.arange(high - low), mean)) / visits.sum()


def coverage(policy, instance, truth, seeds=40):
    scores = [evaluate(policy, instance, seed=seed, periods=1) for seed in range(seeds)]
    return np.mean([abs(score.cost - truth) <= score.half_width for score in scores])


def test_a_lead_time_with_ample_capacity_costs_what_the_newsvendor_formula_says(plant):
    instance = plant(99, dict(demand=4, lead_time=3), dict(demand=2, lead_time=1))
    score = evaluate(lambda inventory, pipeline: [21, 6] - inventory - pipeline.sum(axis=2), instance)
    truth = newsvendor_cost(21, 16) + newsvendor_cost(6, 4)
    assert score.cost == pytest.approx(truth, abs=2 * score.half_width)
    assert score.half_width < 0.003 * truth


def test_the_published_reorder_policy(plant):
    assert reorder_cost(6, 40, 10, 64) == pytest.approx(35.022, abs=5e-4)
    score = evaluate(reorder(6, 40), plant(200, dict(demand=10, setup_cost=64)))
    assert score.cost == pytest.approx(35.022, abs=2 * score.half_width)
    assert score.setup_cost + score.holding_cost + score.backorder_cost == pytest.approx(score.cost)


def test_intervals_cover_with_a_long_order_cycle(plant):
    instance = plant(999, dict(demand=20, setup_cost=4000))
    assert coverage(reorder(-20, 380), instance, reorder_cost(-20, 380, 20, 4000)) >= 0.85


def test_intervals_cover_with_lost_sales_above_full_load(plant):
    moves = np.zeros((13, 13))
    for stock, demand in np.ndindex(13, 60):
        moves[stock, max(min(stock + 4, 12) - demand, 0)] += stats.poisson.pmf(demand, 4.4)
    truth = np.linalg.matrix_power(moves, 999)[0] @ newsvendor_cost(
        np.minimum(np.arange(13) + 4, 12), 4.4, 20
    )
    instance = plant(4, dict(demand=4.4, lost_sale_cost=20))
    assert coverage(lambda inventory: np.clip(12 - inventory, 0, 4), instance, truth) >= 0.85


def test_a_long_cycle_that_the_instance_does_not_suggest_is_not_unstable(make):
    score = evaluate(lambda x: np.where(x < 1, 400, 0.0), make(500, (1, 9, 1)), periods=200_000)
    assert score.cost == pytest.approx(199.5, abs=2 * score.half_width)
    assert score.half_width < 2


def test_constant_demand_never_mixes_and_is_scored_all_the_same(plant):
    instance = plant(99, dict(demand={"distribution": "gamma", "mean": 1, "std": 0}, setup_cost=700))
    score = evaluate(reorder(0, 37), instance, periods=1)
    assert score.cost == pytest.approx(700 / 37 + 18, abs=2 * score.half_width + 1e-9)


@pytest.mark.parametrize(
    ("made", "evidence"), [(2, "backlog of B grew .* 1 a period"), (5, "stock of B .* 2 a period")]
)
def test_unstable_names_the_product_and_its_pace(made, evidence, plant):
    instance = plant(40, dict(name="A", demand=2), dict(name="B", demand=3, lead_time=1))
    score = evaluate(
        lambda x: np.column_stack([5 - x[:, 0], np.full(len(x), made)]).clip(0, 20), instance, periods=1
    )
    assert not score.stable
    assert re.search(evidence, score.instability)


@pytest.mark.parametrize("seed", [1, 4, 7])
def test_scores_agree_with_the_envs_realized_and_expected_costs(seed, random_plant):
    instance = random_plant(seed)
    use, time = np.array([[p.capacity_use, p.setup_time] for p in instance.products]).T
    targets = 6 * instance.mean_demand

    def policy(inventory, demand_state, pipeline, setup):
        wanted = targets - inventory - pipeline.sum(axis=2)
        chosen = np.eye(3)[(wanted / targets).argmax(axis=1)]
        room = instance.capacities[demand_state, None] - time * (np.arange(3) != setup[:, None])
        return np.floor(chosen * np.minimum(wanted, room / use).clip(min=0))

    score, predictor = evaluate(policy, instance, periods=200_000), as_predictor(policy, instance)
    for mode in ("realized", "expected"):
        envs = gym.make_vec("FlexCap-v0", 200, instance=instance, reward_mode=mode)
        observations, costs = envs.reset(seed=0)[0], []
        for _ in range(450):
            observations, rewards, *_ = envs.step(predictor.predict(observations)[0])
            costs.append(-rewards)
        means = np.mean(costs[150:], axis=0)
        assert score.cost == pytest.approx(means.mean(), abs=4 * means.std() / 200**0.5 + score.half_width)


def test_set_up_times_count_against_the_capacity(plant):
    instance = plant([10, 6], dict(demand=2, setup_time=2, capacity_use=1.5))
    with pytest.raises(InputError, match=r"totalling 6.5 with capacity_use and setup_time; .* 6 in state 1"):
        evaluate(lambda inventory: np.full(inventory.shape, 3), instance)
