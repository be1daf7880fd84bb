import gymnasium as gym
import numpy as np
import pytest
from scipy import optimize

from flexenv import InputError, TooLargeError, as_predictor, baselines, evaluate, load_instance

EXPONENTIAL = {"distribution": "exponential", "mean": 1}


def up_to(level, capacity):
    return lambda inventory: np.clip(level - inventory, 0, capacity)


def exact_parts(level, capacity, holding, backorder):
    """With exponential demand, shortfall plus demand is the time in a D/M/1 queue: exponential again."""
    rate = 1 - optimize.brentq(lambda root: root - np.exp(-capacity * (1 - root)), 0, 1 - 1e-9)
    backlog = np.exp(-rate * level) / rate
    return holding * (level - 1 / rate + backlog), backorder * backlog, 1 - np.exp(-rate * level)


def test_cost_parts_and_fill_rate_match_the_closed_form(make):
    score = evaluate(up_to(5, 1.25), make(1.25, (1, 9, EXPONENTIAL)), periods=2_000_000)
    holding, backorder, fill_rate = exact_parts(5, 1.25, 1, 9)
    assert score.cost == pytest.approx(holding + backorder, abs=2 * score.half_width)
    assert (score.holding_cost, score.backorder_cost) == pytest.approx((holding, backorder), rel=0.005)
    assert score.fill_rates[0] == pytest.approx(fill_rate, abs=0.004)


@pytest.mark.parametrize("capacity", [1.15, 1.5])
def test_intervals_cover_the_truth_at_their_nominal_rate(capacity, make):
    instance = make(capacity, (1, 9, EXPONENTIAL))
    policy = baselines.af(instance)
    truth = sum(exact_parts(policy.base_stocks[0], capacity, 1, 9)[:2])
    scores = [evaluate(policy, instance, seed=seed, periods=100_000) for seed in range(120)]
    assert 0.90 <= np.mean([abs(score.cost - truth) <= score.half_width for score in scores]) <= 0.99


def test_the_default_interval_is_narrow():
    score = evaluate(baselines.search())
    assert 0 < score.half_width < 0.003 * score.cost


@pytest.mark.parametrize("name", ["core/regimes-v1", "core/seasonal-v1", "core/positive-v1"])
def test_it_agrees_with_a_plain_average_of_the_envs_costs(name):
    policy, envs = baselines.af(name), gym.make_vec("FlexCap-v0", 400, instance=name, max_episode_steps=None)
    predictor, observations, costs = as_predictor(policy, name), envs.reset(seed=0)[0], []
    for _ in range(280 + 700):
        observations, rewards, *_ = envs.step(predictor.predict(observations)[0])
        costs.append(-rewards)
    means = np.mean(costs[280:], axis=0)
    assert evaluate(policy, name).cost == pytest.approx(means.mean(), abs=3.5 * means.std() / 20)


def test_a_policy_scores_the_same_compiled_as_a_function_and_through_predict():
    policy = baselines.af()
    forms = (policy, lambda inventory: policy(inventory), as_predictor(policy))
    compiled, plain, played = (evaluate(form, periods=50_000).cost for form in forms)
    assert (plain, played) == (pytest.approx(compiled, rel=1e-9), pytest.approx(compiled, rel=1e-5))


def test_pairing_cancels_noise_and_needs_common_demand(make):
    instance = make(1.25, (1, 9, EXPONENTIAL))
    low, high = (evaluate(up_to(level, 1.25), instance, periods=100_000) for level in (6, 6.2))
    truth = sum(exact_parts(6, 1.25, 1, 9)[:2]) - sum(exact_parts(6.2, 1.25, 1, 9)[:2])
    difference = low.difference(high)
    assert abs(difference.mean - truth) < 2 * difference.half_width < low.half_width / 2
    with pytest.raises(InputError, match="same instance, seed and periods"):
        low.difference(evaluate(up_to(6, 1.25), instance, periods=100_000, seed=1))


def test_threads_change_nothing(monkeypatch):
    def run(threads):
        monkeypatch.setenv("FLEXCAP_THREADS", threads)
        return evaluate(baselines.da("printed/t9r7"), "printed/t9r7", periods=50_000)

    assert run("1") == run("3")


@pytest.mark.parametrize(
    "policy",
    [
        np.zeros_like,
        lambda stock: np.broadcast_to([25.0, 13, 9], stock.shape),
        lambda stock: np.clip([40, 20, 12] - stock, 0, [26, 13.5, 7.9]),  # C falls behind by 1% of its demand
        lambda stock: np.broadcast_to([24.0, 12, 8], stock.shape),  # no drift, and no steady state either
    ],
)
def test_drift_is_reported_as_unstable(policy):
    score = evaluate(policy, periods=100_000)
    assert (score.stable, score.cost, str(score)) == (False, np.inf, "unstable")


def test_a_slow_but_stable_policy_gets_a_number():
    assert evaluate(lambda stock: np.clip([90, 50, 30] - stock, 0, [26, 13, 9]), periods=100_000).stable


@pytest.mark.parametrize(
    ("value", "message"), [(17, "capacity is 48"), (-1, "below 0"), (np.nan, "NaN"), (0.5, "whole units")]
)
def test_an_infeasible_plan_is_an_error(value, message):
    with pytest.raises(InputError, match=message):
        evaluate(lambda stock: np.full(stock.shape, value), "printed/t9r7")


def test_a_plan_of_the_wrong_shape_is_explained():
    with pytest.raises(InputError, match="one plan a row"):
        evaluate(lambda stock: [1, 2, 3])


def test_extreme_load_is_refused_with_the_reason():
    with pytest.raises(TooLargeError, match=r"99\.90% load.*raise the capacity"):
        evaluate(np.zeros_like, load_instance().replace(capacity=44 / 0.999))
