from datetime import date

import numpy as np
import pytest
from scipy import stats

from flexenv import InputError
from flexenv.planning import fit, plan, read_history, sweep_capacity


@pytest.fixture
def ample(make):
    return make(100, (1, 9, 10), (2, 6, 4), whole_units=True)


def test_with_ample_capacity_the_plan_is_the_newsvendors(ample):
    result = plan(ample, {"P2": -3, "p1": 2}, "af")
    levels = stats.poisson.ppf([0.9, 0.75], [10, 4])
    assert result.targets.tolist() == levels.tolist()
    assert result.production.tolist() == (levels - [2, -3]).tolist()
    demand = np.arange(80)[:, None]
    costs = np.maximum([1, 2] * (levels - demand), [9, 6] * (demand - levels))
    assert result.expected_costs == pytest.approx((stats.poisson.pmf(demand, [10, 4]) * costs).sum(axis=0))
    assert result.stockout_chances == pytest.approx(stats.poisson.sf(levels, [10, 4]))


def test_deep_backlog_takes_all_capacity_and_surplus_takes_none(ample):
    result = plan(ample, [-500, 50], "af")
    assert result.production.tolist() == [100, 0]
    assert result.to_dict()["capacity_used"] == 100
    assert result.expected_costs == pytest.approx([9 * 410, 2 * 46])


def test_any_policy_is_checked(ample):
    assert plan(ample, [1, 2], lambda stock: 5 - stock).targets.tolist() == [5, 5]
    with pytest.raises(InputError, match="infeasible"):
        plan(ample, [1, 2], lambda stock: 500 - stock)


@pytest.mark.parametrize(
    "stock",
    [
        "7,-2",
        "7 -2",
        "p2 = -2, P1=7",
        b"product,inventory\nP1,7\nP2,-2\n",
        b"P2,-2\nP1,7\n",
        b"P2,P1\n-2,7\n",
        b"Stock take\n\nItem;Safety stock;On hand;Price\np2;1;(2);3,5\np1;1;7;2\nTotal;2;5;\n",
    ],
)
def test_ways_to_give_the_stock(ample, tmp_path, stock):
    if isinstance(stock, bytes):
        (path := tmp_path / "stock.csv").write_bytes(stock)
        stock = str(path)
    assert plan(ample, stock, np.zeros_like).inventory.tolist() == [7, -2]


@pytest.mark.parametrize(
    ("stock", "message"),
    [
        ("1,2,3", "give 2 numbers, not 3"),
        ("5", "give 2 numbers, not 1"),
        ("P1=1", "no value for P2"),
        ("P1=1,p1=2", "named twice"),
        ("P1=1,P2=2,5", "is no file, numbers"),
        ("P1=1,5,P2=2", "no product '5,P2'"),
        ("1,nan", "finite"),
        ("1,2.5", "'P2' has 2.5.*whole units"),
        ("stock.csv", "is no file"),
        (b"product,stock\nP1,1\nP2,2\np1,3\n", "'P1' is in rows 2, 4"),
        (b"product,stock\nP1,1\nP2,\n", "no value for P2"),
        (b"product,monday,friday\nP1,1,2\nP2,2,3\n", "unclear"),
        (b"product,stock,backlog\nP1,1,0\nP2,0,3\n", "backlog is negative stock"),
    ],
)
def test_wrong_stock(ample, tmp_path, stock, message):
    if isinstance(stock, bytes):
        (path := tmp_path / "table.csv").write_bytes(stock)
        stock = path
    with pytest.raises(InputError, match=message):
        plan(ample, stock, np.zeros_like)


def test_the_state_is_a_name_a_date_or_a_number(weekly):
    instance = fit(read_history(weekly), capacity=500, holding_cost=1, backorder_cost=8).instance
    for state in ("sat", "Saturday", "2025-03-01", date(2025, 3, 1), 5):
        result = plan(instance, 0, lambda stock, states: stock + states[:, None], state=state)
        assert result.production.tolist() == [5, 5]
        assert result.to_dict()["products"][0]["mean_demand"] == pytest.approx(weekly.bread[5::7].mean())
    assert "first demand state, Mon" in plan(instance, 0, "af").warnings[0]
    with pytest.raises(InputError, match="choose from Mon, Tue"):
        plan(instance, 0, "af", state="tomorrow")


def exact_cost(capacity):
    """One Poisson(4) product with costs 1 and 9, from the stationary law of its shortfall."""
    sizes = np.arange(150)
    moves = stats.poisson.pmf(sizes[None] - sizes[:, None] + capacity, 4)
    moves[:, 0] = stats.poisson.cdf(capacity - sizes, 4)
    needed = np.convolve(np.linalg.matrix_power(moves, 4096)[0], stats.poisson.pmf(sizes, 4))[:150]
    return min(needed @ np.maximum(level - sizes, 9 * (sizes - level)) for level in range(40))


def test_the_sweep_finds_the_exact_worth_of_capacity(make):
    sweep = sweep_capacity(make(6, (1, 9, 4), whole_units=True), [8, 5], "af")
    exact = np.array([exact_cost(capacity) for capacity in (5, 6, 8)])
    assert sweep.capacities == (5, 6, 8)
    assert sweep.lower_bounds == pytest.approx(exact, rel=1e-4)
    for saving, expected in zip(sweep.savings, -np.diff(exact) / [1, 2], strict=False):
        assert abs(saving.mean - expected) < 2 * saving.half_width < 0.05 * expected


@pytest.mark.parametrize(("capacities", "message"), [([3], "mean demand"), ([6.5], "whole"), ([], "1 to 50")])
def test_wrong_capacities(make, capacities, message):
    with pytest.raises(InputError, match=f"sweep: .*{message}"):
        sweep_capacity(make(6, (1, 9, 4), whole_units=True), capacities)
