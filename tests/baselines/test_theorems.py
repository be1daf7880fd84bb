"""The paper's lemmas and theorems. Its limits are tested as trends over a few points."""

from itertools import pairwise, product

import gymnasium as gym
import numpy as np
import pytest
from scipy import optimize, stats

from flexenv import as_predictor, evaluate, load_instance
from flexenv.baselines import (
    af,
    da,
    fit_policy,
    lower_bound,
    optimal,
    priority,
    search,
    symmetric,
    weighted_balancing,
)

EXPONENTIAL = {"distribution": "exponential", "mean": 1}


def shortfall_paths(policy, instance, envs=1, periods=400):
    """Shortfalls after production and demand, [period, env, product], from a start at the base-stocks."""
    vector = gym.make_vec("FlexCap-v0", envs, instance=instance, action_mode="quantity")
    observations, _ = vector.reset(seed=0, options={"inventory": policy.base_stocks})
    predictor, infos = as_predictor(policy, instance, action_mode="quantity"), []
    for _ in range(periods):
        observations, *_, info = vector.step(predictor.predict(observations)[0])
        infos.append(info)
    demand, inventory = (np.array([info[key] for info in infos]) for key in ("demand", "inventory"))
    return policy.base_stocks - inventory - demand, demand


@pytest.mark.parametrize("fit", [symmetric, priority, da, af])
def test_lemma_1_the_total_shortfall_is_a_queue_whatever_the_policy(fit):
    shortfalls, demand = shortfall_paths(fit("printed/t9r7"), "printed/t9r7")
    queue = [0.0]
    for total in demand[:-1, 0].sum(axis=1):
        queue.append(max(queue[-1] + total - 48, 0))
    assert max(queue) > 48
    assert shortfalls[:, 0].sum(axis=1).tolist() == queue


def test_lemma_3_base_stocks_are_newsvendor_levels_of_shortfall_plus_demand():
    instance = load_instance().replace(capacity=47)
    policy = weighted_balancing(instance, [1, 2, 5])
    shortfalls, demand = shortfall_paths(policy, instance, envs=1000, periods=600)
    covered = ((shortfalls + demand)[150:] <= policy.base_stocks).mean(axis=(0, 1))
    holding, backorder = instance.holding_costs, instance.backorder_costs
    assert covered == pytest.approx(backorder / (holding + backorder), abs=0.005)


def test_lemma_3_moving_any_base_stock_costs_more():
    policy = weighted_balancing("stated/t9r7", [1, 2, 5])
    fitted = evaluate(lambda stock: policy(stock), periods=100_000)
    for shift in [*np.eye(3), *-np.eye(3)]:
        moved = evaluate(lambda stock, shift=shift: policy(stock - shift), periods=100_000).difference(fitted)
        assert moved.mean > moved.half_width


def test_theorem_4_symmetric_demand_gives_symmetric_shortfalls(make):
    instance = make(10, (1, 2, 3), (2, 9, 3), (3, 30, 3), whole_units=True)
    shortfalls, _ = shortfall_paths(symmetric(instance), instance, envs=20_000, periods=30)
    counts = [np.bincount(np.minimum(column, 4).astype(int)) for column in shortfalls[-1].T]
    assert stats.chi2_contingency(counts).pvalue > 0.01


@pytest.mark.parametrize("correlation", [None, -0.5])
def test_theorem_5_symmetric_is_optimal_for_symmetric_products(make, correlation):
    instance = make(9, *[(1, 9, 4)] * 2, whole_units=True, correlation=correlation)
    policy = symmetric(instance)
    # In whole units the best total may be odd, and equal base-stocks then miss it by one.
    assert evaluate(policy, instance).cost == pytest.approx(optimal(instance).optimum.cost, rel=0.01)
    continuous = make(2.4, *[(1, 9, EXPONENTIAL)] * 2, correlation=correlation)
    score, optimum = evaluate(symmetric(continuous), continuous), optimal(continuous, step=0.1).optimum
    assert score.cost == pytest.approx(optimum.cost, abs=2 * score.half_width + optimum.error)


def test_lemma_6_steep_weights_approach_priority():
    shortfalls = np.random.default_rng(0).uniform(0, 50, (500, 3))
    strict = priority(order=(1, 2, 0))
    wanted = strict(strict.base_stocks - shortfalls)
    distances = []
    for m in (1, 10, 1e2, 1e4):
        policy = weighted_balancing("stated/t9r7", [m * m, 1, m])
        distances.append(np.abs(policy(policy.base_stocks - shortfalls) - wanted).max())
    assert all(later < earlier / 3 for earlier, later in pairwise(distances))
    assert distances[-1] < 0.01


def two_products(make, first, second, capacity=2.5):
    return make(capacity, (1, first, EXPONENTIAL), (1, second, EXPONENTIAL))


def test_lemma_7_brackets_the_optimum_between_symmetric_systems(make):
    lowest, mixed, average = (two_products(make, *costs) for costs in ((2, 2), (2, 20), (11, 11)))
    chain = [
        optimal(lowest, step=0.125).optimum.cost,
        optimal(mixed, step=0.125).optimum.cost,
        evaluate(symmetric(mixed), mixed).cost,
        optimal(average, step=0.125).optimum.cost,
    ]
    assert all(1.005 * low < high for low, high in pairwise(chain))


def test_theorem_8_symmetric_nears_the_optimum_as_backorders_grow_dear(make):
    ratios = []
    for beta in (1, 5, 25):
        instance = two_products(make, beta, 10 * beta)
        ratios.append(
            evaluate(symmetric(instance), instance).cost / optimal(instance, step=0.125).optimum.cost
        )
    assert ratios[0] > ratios[1] > ratios[2] > 1


def test_theorem_10_priority_stays_within_a_constant_of_the_optimum_in_heavy_traffic(make):
    optima, excesses = [], []
    for load in (0.85, 0.92, 0.96):
        instance = make(6, (2, 12, 3 * load), (1, 4, 3 * load), whole_units=True)
        optima.append(optimal(instance).optimum.cost)
        excesses.append(evaluate(priority(instance, order=(0, 1)), instance).cost - optima[-1])
    assert optima[-1] > 2 * optima[0]
    assert 0 < min(excesses) < max(excesses) < 0.1 * optima[0]
    assert excesses[-1] / optima[-1] < excesses[0] / optima[0]


@pytest.mark.parametrize("seed", range(4))
def test_lemma_11_no_policy_beats_the_bound(make, seed):
    draws = np.random.default_rng(seed).uniform([0.5, 2, 1], [2, 20, 4], (3, 3)).round(1).tolist()
    instance = make(round(1.15 * sum(row[2] for row in draws)) + 1, *draws, whole_units=True)
    for name in ("priority", "da", "af"):
        score = evaluate(fit_policy(name, instance), instance, periods=200_000)
        assert score.cost > lower_bound(instance).cost - 2 * score.half_width


def test_lemma_11_by_enumeration(make):
    instance = make(6, (1, 9, 2), (0.5, 3, 3), whole_units=True)
    demand, levels, queue = np.arange(40), np.arange(-150, 60), np.zeros(120)
    costs = [
        np.maximum(h * (levels[:, None] - demand), b * (demand - levels[:, None]))
        @ stats.poisson.pmf(demand, mean)
        for h, b, mean in ((1, 9, 2), (0.5, 3, 3))
    ]
    cheapest = {}
    for (first, one), (second, other) in product(*(zip(levels, cost, strict=True) for cost in costs)):
        cheapest[first + second] = min(cheapest.get(first + second, np.inf), one + other)
    queue[0] = 1
    for _ in range(2000):
        moved = np.convolve(queue, stats.poisson.pmf(demand, 5))
        queue = np.append(moved[:7].sum(), moved[7:126])
    bounds = {total: sum(p * cheapest[total - v] for v, p in enumerate(queue)) for total in range(25)}
    bound = lower_bound(instance)
    assert bound.cost == pytest.approx(min(bounds.values()), rel=1e-6)
    assert bound.total_base_stocks == (min(bounds, key=bounds.get),)


@pytest.mark.parametrize("capacity", [1.1, 1.5, 50])
def test_one_product_with_exponential_demand_has_a_closed_form(make, capacity):
    """Shortfall plus demand is the time in a D/M/1 queue, which is exponential; and then cost = h S."""
    rate = 1 - optimize.brentq(lambda root: root - np.exp(-capacity * (1 - root)), 0, 1 - 1e-9)
    level = np.log((2 + 18) / 2) / rate
    instance = make(capacity, (2, 18, EXPONENTIAL))
    assert lower_bound(instance).cost == pytest.approx(2 * level, rel=2e-4)
    assert optimal(instance).optimum.cost == pytest.approx(2 * level, rel=5e-4)
    for fit in (search, da, af):
        assert fit(instance).base_stocks[0] == pytest.approx(level, rel=0.02)
