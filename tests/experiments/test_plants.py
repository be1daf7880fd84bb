"""Comparisons, leaderboards and plots on instances with set-ups and lost sales."""

import json

import numpy as np
import pytest

from flexenv import baselines, evaluate
from flexenv.experiments import compare, references
from flexenv.experiments.leaderboard import load_leaderboard, run_leaderboard
from flexenv.experiments.leaderboard.lineup import Lineup
from flexenv.experiments.load_curve import at_loads


def reorder(inventory):
    return np.where(inventory < 4, 14 - inventory, 0)


def idle(inventory):
    return 0 * inventory


@pytest.fixture(scope="module")
def lossy(plant):
    return plant(40, {"demand": 3, "lost_sale_cost": 8, "setup_cost": 20}, name="lossy")


@pytest.fixture(scope="module")
def plain(plant):
    return plant(40, {"demand": 3}, name="plain")


def test_a_comparison_shows_the_costs_that_apply_and_a_refusal_costs_one_row(lossy, plain):
    result = compare(lossy, ["search"], {"mine": reorder}, periods=1)
    [record], table = result.to_dict()["policies"], result.table()
    assert record["holding_cost"] + record["setup_cost"] + record["lost_sale_cost"] == pytest.approx(
        record["cost"]
    )
    assert min(record["setup_cost"], record["lost_sale_cost"]) > 0
    assert table.columns[4:] == ["holding", "set-up", "lost sales", "fill rate"]
    assert table.rows[0][5].value == record["setup_cost"]
    assert (table.rows[1][0], table.rows[1][1].text) == ("search", "n/a")
    assert "does not allow for" in table.notes[-1]

    result = compare(plain, [], {"mine": reorder}, periods=1)
    assert not {"setup_cost", "lost_sale_cost"} & result.to_dict()["policies"][0].keys()
    assert result.table().columns[4:] == ["holding", "backorder", "fill rate", "base-stocks"]


def test_a_comparison_shows_why_a_policy_is_unstable(plain):
    result = compare(plain, ["af"], {"idle": idle}, periods=1)
    assert "backlog" in (evidence := result.scores["idle"].instability)
    assert f"idle is unstable: {evidence}" in str(result)
    assert [policy["instability"] for policy in result.to_dict()["policies"]] == [None, evidence]


def test_a_leaderboard_keeps_the_costs_that_apply_refusals_and_evidence(lossy, plain, tmp_path):
    board = run_leaderboard([lossy, plain], ["search"], {"mine": reorder, "idle": idle}, periods=1)
    (tmp_path / "results.json").write_text(json.dumps(board.to_dict()))
    assert load_leaderboard(tmp_path).to_dict() == board.to_dict()
    (refused, mine, _), (_, other, unstable) = (each["policies"] for each in board.to_dict()["results"])
    assert (refused["status"], mine["setup_cost"]) == (
        "unavailable",
        evaluate(reorder, lossy, periods=1).setup_cost,
    )
    assert "setup_cost" not in {*other, *other["runs"][0]}
    assert "set-up" in board.table("details")
    assert "backlog" in unstable["instability"]
    for name in ("summary", "gaps", "costs", "details"):
        assert unstable["instability"] in board.table(name)


def test_loads_scale_a_list_of_capacities_and_count_the_use_of_capacity(plant):
    instance = plant([20, 10, 0], {"demand": 3, "lost_sale_cost": 8, "capacity_use": 2})
    assert [each.capacity for each in at_loads(instance, [1.5, 0.5])] == [(24, 12, 0), (8, 4, 0)]


def test_a_map_of_a_plant_is_refused(flexcap, plant, tmp_path):
    plant(40, {"demand": 3, "lead_time": 1}, {"demand": 2}).save(tmp_path / "plant.toml")
    code, _, error = flexcap("plot-map", tmp_path / "plant.toml", "--out", tmp_path / "map.png")
    assert code == 2
    assert "plot-map: does not allow for lead_time" in error


def test_gaps_are_to_the_best_bound_where_there_is_no_optimum(monkeypatch, make):
    instance = make(9, (1, 9, 3), (2, 5, 4), name="two")
    paper = baselines.lower_bound(instance).cost
    monkeypatch.setattr(references, "expected_seconds", lambda model: None)
    monkeypatch.setattr(baselines, "best_bound", lambda _: baselines.Bound(1.001 * paper, 0.0, ()))
    result, board = compare(instance, ["af"], periods=1), run_leaderboard(instance, ["af"], periods=1)
    gap = result.scores["af"].cost / (1.001 * paper) - 1
    for record in (result.to_dict(), board.to_dict()["results"][0]):
        assert (record["lower_bound"], record["best_bound"]) == (paper, 1.001 * paper)
        assert record["policies"][0]["gap_to_best_bound"] == gap < record["policies"][0]["gap"]
    assert result.gap("af").mean == gap == pytest.approx(board.to_dict()["summary"][0]["mean_gap"]["value"])
    assert [row[0] for row in result.table().rows] == ["af", "(best bound)", "(lower bound)"]
    assert f"{gap:.2%}" in board.table("gaps")


def test_the_default_policies_follow_the_instances(lossy, plain):
    assert tuple(compare(lossy, periods=1).scores) == baselines.default_names(lossy)
    released = ["symmetric", "priority", "search", "da", "af", "tuned"]
    assert Lineup([plain], 0, 1, None).default_policies() == released
    assert set(Lineup([plain, lossy], 0, 1, None).default_policies()) == {
        *released,
        *baselines.default_names(lossy),
    }
