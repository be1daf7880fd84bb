import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from flexenv import ConvergenceError, InputError, baselines
from flexenv.baselines import Bound, af
from flexenv.experiments import compare, references
from flexenv.experiments.leaderboard import load_leaderboard, run_leaderboard


def newsvendor_cost(level, mean):
    demand = np.arange(80)
    return stats.poisson.pmf(demand, mean) @ np.maximum(level - demand, 9 * (demand - level))


def test_a_slow_optimum_is_named_and_a_quick_one_is_solved(make, monkeypatch):
    instance = make(4, (1, 11, 2), (0.5, 2, 1.3), whole_units=True)
    with monkeypatch.context() as patch:
        patch.setattr(references, "expected_seconds", lambda model: 20)
        before = compare(instance, ["af", "priority"], periods=50_000)
    assert before.table().columns[2:4] == ["gap to bound", "to best known"]
    assert "run `flexcap solve` on this instance once; it should take under a minute" in str(before)
    costs = [score.cost for score in before.scores.values()]
    assert [each["gap_to_best_known"] for each in before.to_dict()["policies"]] == [
        cost / min(costs) - 1 for cost in costs
    ]
    after = compare(instance, ["af"], periods=50_000)
    assert "gap to optimum" in str(after)
    [policy] = after.to_dict()["policies"]
    assert policy["gap_to_optimum"] == policy["cost"] / after.optimum.cost - 1 < policy["gap"]


def test_a_cost_below_a_bound_is_an_error_and_never_a_row(make, monkeypatch):
    instance = make(40, (1, 9, 3.1), whole_units=True)
    monkeypatch.setattr(references, "expected_seconds", lambda model: None)
    monkeypatch.setattr(baselines, "best_bound", lambda _: Bound(1.01 * newsvendor_cost(5, 3.1), 0.0, ()))
    result = compare(instance, ["af"], {"high": lambda inventory: 9 - inventory}, periods=1)
    assert (list(result.scores), result.failures["af"].status) == (["high"], "error")
    with pytest.raises(ConvergenceError, match="is below the lower bound"):
        compare(instance, ["af"], periods=1)
    [policy] = run_leaderboard(instance, ["af"], periods=1).to_dict()["results"][0]["policies"]
    assert (policy["status"], policy["cost"]) == ("error", None)


def test_an_optimum_below_a_bound_gives_no_table(make, monkeypatch):
    instance = make(40, (1, 9, 3.2), whole_units=True)
    policy = baselines.optimal(instance)
    wrong = replace(policy.optimum, cost=0.95 * policy.optimum.cost)
    monkeypatch.setattr(baselines, "known_optimum", lambda _: wrong)
    monkeypatch.setattr("flexenv.experiments.leaderboard.cells.shipped_optimum", lambda _: wrong)
    for run in (compare, run_leaderboard):
        with pytest.raises(ConvergenceError, match=r"the optimum .* is below the lower bound"):
            run(instance, ["af"], periods=1)


def test_policies_fitted_to_an_assumed_instance_pay_the_true_costs(make, tmp_path):
    true, assumed = (make(40, (1, 9, mean), whole_units=True, name=f"mean {mean}") for mean in (6, 3))
    expected, optimum = newsvendor_cost(5, 6), newsvendor_cost(9, 6)
    result = compare(true, ["af", "optimal"], periods=1, assumed=assumed)
    board = run_leaderboard([true, assumed], ["af", "optimal"], periods=1, assumed=assumed)
    for record in (result.to_dict(), board.to_dict()["results"][0]):
        assert (record["assumed"], record["optimum"]) == ("mean 3", pytest.approx(optimum, rel=1e-3))
        for policy in record["policies"]:
            assert policy["cost"] == pytest.approx(expected)
            assert policy["table_gap"]["mean"] == pytest.approx(expected / optimum - 1, rel=1e-3)
    assert "assume mean 3" in str(result)
    assert "assume mean 3" in str(board)
    for name, each in (("a", board), ("b", run_leaderboard(true, ["priority"], periods=1))):
        (tmp_path / name).write_text(json.dumps(each.to_dict()))
    with pytest.raises(InputError, match="same --assumed"):
        load_leaderboard(tmp_path / "a", tmp_path / "b")
    with pytest.raises(InputError, match=r"assumed: .* differ in capacity"):
        compare(true, assumed=assumed.replace(capacity=30))


def test_an_agent_may_be_named():
    result = compare("stated/t9r7", [], {"x": "pathwise", "y": "nowhere"}, periods=1)
    assert result.scores["x"].stable
    assert "is not a folder" in result.failures["y"].message


def test_the_best_and_its_ties_are_bold():
    result = compare(policies=["af", "priority"], agents={"twin": af()}, periods=50_000)
    rows = [row for row in result.table().render("markdown").splitlines() if "**" in row]
    assert {row.split()[1] for row in rows} == {"af", "twin"}


def test_a_cost_of_zero_has_no_gap(make):
    result = compare(make(4, (1, 9, {"distribution": "gamma", "mean": 3, "std": 0})), ["af"], periods=1)
    assert result.to_dict()["policies"][0]["gap"] is None
    assert "nan" not in str(result)


def test_an_agent_cannot_take_a_baselines_name():
    with pytest.raises(InputError, match="baseline's name"):
        compare(policies=["af"], agents={"af": af()})
