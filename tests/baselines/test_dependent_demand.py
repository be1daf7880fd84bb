"""Correlation and demand states, against instances that must have the same answer."""

from itertools import pairwise

import pytest

from flexenv import evaluate, load_instance
from flexenv.baselines import af, fit_policy, lower_bound, optimal, search, tuned

GAMMA = {"distribution": "gamma", "mean": 4, "std": 2.5}
CHAINS = pytest.mark.parametrize("transitions", [None, [[0.9, 0.1], [0.4, 0.6]]], ids=["season", "regimes"])


@CHAINS
def test_identical_states_give_the_answers_without_states(make, transitions):
    plain = make(6, (1, 9, 2), (0.5, 3, 3), whole_units=True)
    doubled = make(6, (1, 9, [2, 2]), (0.5, 3, [3, 3]), whole_units=True, transitions=transitions)
    assert lower_bound(doubled).cost == pytest.approx(lower_bound(plain).cost, rel=1e-4)
    assert af(doubled).base_stocks.tolist() == [af(plain).base_stocks.tolist()] * 2
    assert optimal(doubled).optimum.cost == pytest.approx(optimal(plain).optimum.cost, rel=5e-4)
    for name in ("search", "da"):
        costs = [evaluate(fit_policy(name, each), each).cost for each in (plain, doubled)]
        assert costs[0] == pytest.approx(costs[1], rel=0.005)


@CHAINS
def test_with_one_product_the_bound_is_the_optimum_and_af_attains_it(make, transitions):
    instance = make(6, (1, 9, [2, 8]), whole_units=True, transitions=transitions)
    bound, score = lower_bound(instance), evaluate(af(instance), instance)
    assert optimal(instance).optimum.cost == pytest.approx(bound.cost, rel=3e-4)
    assert score.cost == pytest.approx(bound.cost, abs=2 * score.half_width)


def test_perfectly_correlated_triplets_cost_three_times_one_product(make):
    one, three = make(5, (1, 9, GAMMA)), make(15, *[(1, 9, GAMMA)] * 3, correlation=1)
    expected, bound = 3 * lower_bound(one).cost, lower_bound(three)
    assert 0 < bound.error < 0.005 * expected
    assert bound.cost == pytest.approx(expected, abs=2 * bound.error)
    for name in ("symmetric", "da", "af"):
        assert evaluate(fit_policy(name, three), three).cost == pytest.approx(expected, rel=0.004)


def test_the_optimum_uses_the_joint_law(make):
    one, two = (
        make(4, (1, 9, 3), whole_units=True),
        make(8, *[(1, 9, 3)] * 2, whole_units=True, correlation=1),
    )
    assert optimal(two).optimum.cost == pytest.approx(2 * lower_bound(one).cost, rel=0.002)


def test_the_bound_rises_with_the_correlation(make):
    instances = [make(9, *[(1, 9, GAMMA)] * 2, correlation=rho) for rho in (-1, -0.5, None, 0.5, 1)]
    assert all(low < high for low, high in pairwise(lower_bound(each).cost for each in instances))


@pytest.mark.parametrize("name", ["core/seasonal-v1", "core/regimes-v1"])
def test_targets_that_follow_the_state_beat_the_stationary_ones(name):
    stationary, myopic, best = (evaluate(fit(name), name, periods=300_000) for fit in (search, af, tuned))
    assert lower_bound(name).cost < best.cost < myopic.cost < stationary.cost / 1.05


def test_af_and_tuned_build_ahead_of_a_peak():
    instance = load_instance("core/seasonal-v1")
    for fit in (af, tuned):
        ahead = fit(instance).base_stocks - af(instance.replace(capacity=200)).base_stocks
        thursday, sunday = ahead[[3, 6]].sum(axis=1)
        assert thursday > sunday + 5
