"""Plants with numbers far apart, and the checks that keep a wrong optimum from being shown."""

from pathlib import Path

import numpy as np
import platformdirs
import pytest
from scipy import stats

from flexenv import ConvergenceError, load_instance
from flexenv.baselines import Bound, best_bound, known_optimum, lower_bound, optimal
from flexenv.baselines.exact import checks, choices
from flexenv.baselines.exact.optimum import expected_seconds
from flexenv.problem.model import model_of

CASES = Path(__file__).parents[1] / "cases"


@pytest.fixture(autouse=True)
def short_checks(monkeypatch):
    monkeypatch.setattr(checks, "MAX_RUN", 10**6)


def newsvendor(mean):
    """With Poisson demand, h = 1 and b = 9."""
    demand = np.arange(3 * mean + 50)
    left = stats.poisson.ppf(0.9, mean) - demand
    return stats.poisson.pmf(demand, mean) @ np.maximum(left, -9 * left)


@pytest.mark.parametrize(
    ("case", "cost"),
    [
        ("unlimited-weekdays", 10.4076),
        ("unlimited-weekdays-continuous", 14.942),
        ("lead-time-100", newsvendor(101 * 5)),
        ("change-over-once", 41.395),
    ],
)
def test_the_optimum_and_the_bound_agree_on_the_right_value(case, cost):
    assert optimal(CASES / f"{case}.toml").optimum.cost == pytest.approx(cost, rel=5e-5)
    assert 0.999 * cost < best_bound(CASES / f"{case}.toml").cost < 1.00002 * cost


@pytest.mark.parametrize("setup_cost", [200, 5000])
def test_a_cycle_of_thousands_of_periods_is_bounded_exactly(setup_cost):
    instance = load_instance(CASES / "spare-part.toml")
    instance = instance.replace(products=[{**dict(instance.products[0]), "setup_cost": setup_cost}])
    # The cost of (s, S) by renewal theory: `visits[j]` periods of a cycle start j below S.
    masses, visits = stats.poisson.pmf(np.arange(400), 0.02), np.zeros(400)
    for j in range(400):
        visits[j] = ((j == 0) + masses[1 : j + 1] @ visits[:j][::-1]) / (1 - masses[0])
    left = np.arange(400, -400, -1)[:, None] - np.arange(400)
    costs = np.maximum(0.002 * left, -left) @ masses
    least = min(
        ((setup_cost + (visits * costs[top : top + 400]).cumsum()) / visits.cumsum()).min()
        for top in range(400)
    )
    assert best_bound(instance).cost == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize(
    ("capacity", "fields", "carryover", "cost"),
    [
        (100, {}, False, 1e9 * 5 / 100),  # full lots, and next to nothing else
        (1e9, {}, False, (2 * 1e9 * 5 * 0.9) ** 0.5),  # the economic order quantity with backorders
        (100, {"lost_sale_cost": 9}, False, 9 * 5),  # never made
        (100, {}, True, newsvendor(5)),  # never set up again
    ],
)
def test_a_huge_setup_cost_is_bounded_closely(plant, capacity, fields, carryover, cost):
    instance = plant(capacity, {"demand": 5, "setup_cost": 1e9, **fields}, setup_carryover=carryover)
    assert 0.99 * cost < lower_bound(instance).cost < 1.00001 * cost


def test_a_solution_with_infeasible_plans_is_refused(plant, monkeypatch):
    roll_from = checks.CheckedLookup.roll_from

    def one_too_many(self, tables, stock, block):
        levels = roll_from(self, tables, stock, block)
        tables[-1].plans[0, -1] = 8
        return levels

    monkeypatch.setattr(checks.CheckedLookup, "roll_from", one_too_many)
    instance = plant(7, {"demand": 2, "setup_cost": 3})
    with pytest.raises(ConvergenceError, match="infeasible plan totalling 8; the capacity is 7"):
        optimal(instance)
    assert known_optimum(instance) is None


def test_a_solver_that_forgets_setup_times_is_caught(plant, monkeypatch):
    monkeypatch.setattr(choices, "capacity_for", lambda plant, n, amount, kept: amount * plant.use[n])
    with pytest.raises(ConvergenceError, match="must agree"):
        optimal(plant(7, {"demand": 2, "setup_time": 4}))


def test_an_optimum_below_the_bound_is_refused(plant, monkeypatch):
    monkeypatch.setattr(checks, "lower_bound", lambda _: Bound(1.01 * newsvendor(2), 0.0, ()))
    instance = plant([50, 50], {"demand": 2})
    with pytest.raises(ConvergenceError, match="below the lower bound"):
        optimal(instance)
    assert known_optimum(instance) is None


def test_results_come_without_a_home_folder(plant, monkeypatch):
    def homeless(*_):
        raise RuntimeError("Could not determine home directory.")

    monkeypatch.delenv("FLEXCAP_CACHE_DIR")
    monkeypatch.setattr(platformdirs, "user_cache_path", homeless)
    instance = plant([60, 60], {"demand": 2})
    assert known_optimum(instance) is None
    for solved in (lambda: optimal(instance).optimum, lambda: best_bound(instance, tight=True)):
        with pytest.warns(UserWarning, match="not cached.*FLEXCAP_CACHE_DIR"):
            assert solved().cost == pytest.approx(newsvendor(2), rel=1e-4)


def test_the_expected_wait_tells_quick_from_slow_from_out_of_reach():
    names = "literature/setup-m10", "frontier/machine-v1", "frontier/n10-v1", "core/n10-v1"
    quick, slow, *beyond = (expected_seconds(model_of(load_instance(name))) for name in names)
    assert quick < 2 < slow
    assert beyond == [None, None]
