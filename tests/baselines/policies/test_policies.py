import numpy as np
import pytest
from scipy import optimize, stats

from flexenv import InputError, evaluate, generate_instance, load_instance
from flexenv.baselines import (
    NAMES,
    af,
    da,
    fit_policy,
    lower_bound,
    priority,
    search,
    symmetric,
    tuned,
    weighted_balancing,
)

HEURISTICS = [name for name in NAMES if name != "optimal"]
STOCKS = np.random.default_rng(0).uniform(-60, 70, (300, 3))


@pytest.mark.parametrize(
    ("name", "bound", "costs"),
    [
        ("stated/t9r7", 34.86, (40.1, 36.7, 34.9, 35.6)),
        ("printed/t9r7", 130.22, (158.4, 161.2, 137.1, 140.0)),
    ],
)
def test_costs_match_an_independent_calculation(name, bound, costs):
    policies = priority(name, order=(0, 1, 2)), da(name), af(name), search(name)
    assert lower_bound(name).cost == pytest.approx(bound, abs=0.01)
    assert [evaluate(policy, name).cost for policy in policies] == pytest.approx(costs, rel=0.01)


def test_weighted_balancing_levels_the_weighted_shortfalls():
    weights = np.array([1, 2.5, 7])
    policy = weighted_balancing("stated/t9r7", weights)
    for stock, plan in zip(STOCKS, policy(STOCKS), strict=True):
        need = np.maximum(policy.base_stocks - stock, 0)

        def made(level, need=need):
            return np.maximum(need - level * weights, 0)

        level = optimize.brentq(lambda level: made(level).sum() - 48, 0, 200) if need.sum() > 48 else 0
        assert plan == pytest.approx(made(level), abs=1e-8)


def test_priority_fills_shortfalls_in_order():
    policy = priority(order=(2, 0, 1))
    needs = np.maximum(policy.base_stocks - STOCKS, 0)[:, [2, 0, 1]]
    filled = np.diff(np.minimum(needs.cumsum(axis=1), 48), prepend=0)
    assert policy(STOCKS)[:, [2, 0, 1]] == pytest.approx(filled, abs=1e-8)


def test_da_equalises_stock_over_base_stock():
    policy, stock = da(), np.array([-3.0, 2, -1])
    shares = (stock + policy(stock)) / policy.base_stocks
    newsvendor = stats.gamma.ppf([20 / 21.2, 10 / 11, 5 / 5.8], 12, scale=[2, 1, 2 / 3])
    assert shares == pytest.approx(shares[0])
    assert policy.base_stocks / newsvendor == pytest.approx(policy.base_stocks[0] / newsvendor[0], rel=1e-3)


def test_af_minimises_this_periods_cost(make):
    instance = make(7, (1, 9, 2), (0.5, 3, 3), (2, 5, 1), whole_units=True)
    policy, demand = af(instance), np.arange(40)[:, None, None]
    chances = stats.poisson.pmf(demand, [2, 3, 1])
    plans = np.array([plan for plan in np.ndindex(8, 8, 8) if sum(plan) == 7])

    def cost(levels):
        ends = levels - demand
        return (chances * np.maximum(ends * [1, 0.5, 2], -ends * [9, 3, 5])).sum(axis=(0, 2))

    for stock in policy.base_stocks - np.random.default_rng(1).integers(3, 12, (40, 3)):
        assert cost(stock + policy(stock))[0] == pytest.approx(cost(stock + plans).min(), rel=1e-6)


def test_rounding_is_random_and_keeps_the_mean_and_the_total():
    policy = symmetric("printed/t9r7")
    plans = policy(np.tile(policy.base_stocks - [30, 20, 20], (6000, 1)))
    assert set(plans.sum(axis=1)) == {48}
    assert set(plans[:, 0]) == {22, 23}
    assert plans.mean(axis=0) == pytest.approx(np.array([30, 20, 20]) - 22 / 3, abs=0.03)


@pytest.mark.parametrize("name", HEURISTICS)
def test_stock_above_a_base_stock_is_left_alone_and_frees_capacity(name):
    policy = fit_policy(name)
    needs, plans = np.maximum(policy.base_stocks - STOCKS, 0), policy(STOCKS)
    assert ((plans >= 0) & (plans <= needs + 1e-9)).all()
    assert plans.sum(axis=1) == pytest.approx(np.minimum(needs.sum(axis=1), 48))


@pytest.mark.parametrize("name", ["stated/t4r1", "core/variable-v1", "core/n10-v1"])
def test_search_covers_its_ends_and_tuned_is_no_worse_than_any(name):
    scores = {each: evaluate(fit_policy(each, name), name, periods=300_000) for each in HEURISTICS}
    for better, others in (("search", ["symmetric", "priority"]), ("tuned", HEURISTICS)):
        for other in others:
            excess = scores[better].difference(scores[other])
            assert excess.mean <= 2 * excess.half_width + 1e-9


def test_the_default_priority_order_serves_the_cheapest_product_last(make):
    assert priority(make(10, (0.2, 1, 3), (5, 50, 3), (1, 10, 3))).parameters["order"] == [1, 2, 0]


@pytest.mark.parametrize("name", NAMES)
def test_ample_capacity_gives_the_newsvendor_cost(make, name):
    instance = make(200, (1, 9, 3), (2, 5, 2), whole_units=True)
    demand, expected = np.arange(50), 0
    for holding, backorder, mean in ((1, 9, 3), (2, 5, 2)):
        ends = stats.poisson.ppf(backorder / (holding + backorder), mean) - demand
        expected += stats.poisson.pmf(demand, mean) @ np.maximum(holding * ends, -backorder * ends)
    assert evaluate(fit_policy(name, instance), instance, periods=1).cost == pytest.approx(expected)
    assert lower_bound(instance).cost == pytest.approx(expected)


@pytest.mark.parametrize("name", NAMES)
def test_constant_and_zero_demand_cost_nothing(make, name):
    instance = make(4, (1, 9, {"distribution": "normal", "mean": 3, "std": 0}), (2, 5, 0))
    assert evaluate(fit_policy(name, instance), instance, periods=1).cost == pytest.approx(0, abs=1e-6)


def test_da_copes_with_a_newsvendor_level_of_zero(make):
    instance = make(4, (1, 9, 3), (5, 1, 0.3), whole_units=True)
    policy = da(instance)
    assert policy.base_stocks[1] == 0
    in_the_limit = evaluate(priority(instance, order=(1, 0)), instance)
    assert evaluate(policy, instance).cost == pytest.approx(in_the_limit.cost, rel=1e-3)


def test_one_seed_gives_one_fit_on_any_number_of_threads(monkeypatch):
    def fit(threads, seed):
        monkeypatch.setenv("FLEXCAP_THREADS", threads)
        # A new name defeats the caches in memory.
        return tuned(generate_instance(2, load=0.8).replace(name=threads), seed=seed).base_stocks.tolist()

    assert fit("1", 0) == fit("3", 0) != fit("1", 1)


@pytest.mark.parametrize(
    ("call", "field"),
    [
        (lambda: weighted_balancing("stated/t9r7", [1, 0, 1]), "weights"),
        (lambda: weighted_balancing("stated/t9r7", [1, 2]), "weights"),
        (lambda: priority(order=(1, 2, 3)), "order"),
        (lambda: fit_policy("serch"), "search"),
        (lambda: af()([1, np.nan, 2]), "inventory"),
        (lambda: af(load_instance("core/seasonal-v1"))([0, 0, 0]), "demand_state"),
    ],
)
def test_bad_arguments_name_the_field(call, field):
    with pytest.raises(InputError, match=field):
        call()
