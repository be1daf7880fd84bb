import json
from dataclasses import asdict

import numpy as np
import pytest
from scipy import optimize

from flexenv import baselines, evaluate
from flexenv.baselines.bounds import stored
from flexenv.experiments import compare, pairing
from flexenv.experiments.leaderboard import load_leaderboard, run_leaderboard

CAPACITY, LEVEL = 1.25, 6.5


def mine(inventory):
    return np.clip(LEVEL - inventory, 0, CAPACITY)


@pytest.fixture(scope="module")
def instance(make):
    return make(CAPACITY, (1, 9, {"distribution": "exponential", "mean": 1}), name="queue")


@pytest.fixture(scope="module")
def true_gap():
    """Shortfall plus demand is the time in a D/M/1 queue, and the best level is its 90% quantile."""
    rate = 1 - optimize.brentq(lambda root: root - np.exp(-CAPACITY * (1 - root)), 0, 1 - 1e-9)
    return (LEVEL - 1 / rate + 10 * np.exp(-rate * LEVEL) / rate) / (np.log(10) / rate) - 1


def test_a_paired_gap_is_the_closed_forms_and_far_more_precise(instance, true_gap):
    result = compare(instance, ["optimal"], {"mine": mine}, periods=200_000)
    gap, unpaired = result.gap("mine"), result.scores["mine"].half_width / result.optimum.cost
    assert abs(gap.mean - true_gap) < 2 * gap.half_width < unpaired / 2
    solver_error = result.optimum.error / result.optimum.cost
    assert result.gap("optimal") == (0, solver_error) != (0, 0)
    record = result.to_dict()["policies"][1]
    assert record["table_gap"] == gap._asdict()
    assert record["paired_gap"]["half_width"] == pytest.approx(gap.half_width - solver_error)
    assert f"{gap.mean:.2%} ± {gap.half_width:.2%}" in str(result)
    assert compare(instance, [], {"mine": mine}, periods=200_000).gap("mine") == gap  # by the cached policy


def test_a_leaderboard_pairs_as_a_comparison_does_and_keeps_it(instance, tmp_path):
    board = run_leaderboard(instance, ["optimal", "af"], seed=2, periods=1000)
    gap = compare(instance, ["af"], seed=2, periods=1000).gap("af")
    (tmp_path / "results.json").write_text(json.dumps(board.to_dict()))
    for each in (board, load_leaderboard(tmp_path), load_leaderboard(tmp_path, tmp_path)):
        means = {entrant["name"]: entrant["mean_gap"]["value"] for entrant in each.to_dict()["summary"]}
        assert means == pytest.approx({"optimal": 0, "af": gap.mean})
        assert float(each.table("gaps", "csv").split()[-1].split(",")[2]) in (0, gap.mean)


def test_shipped_chains_stand_in_for_the_policy_on_their_own_demand_only(instance, tmp_path, monkeypatch):
    score = evaluate(baselines.optimal(instance), instance)
    (tmp_path / "shipped.json").write_text('{"format_version": 1, "samples": {}}')
    monkeypatch.setattr(pairing, "SHIPPED", tmp_path / "shipped.json")
    pairing.ship_samples([instance])
    monkeypatch.setenv("FLEXCAP_CACHE_DIR", str(tmp_path))
    assert pairing.optimal_samples(instance, 0, None) == pytest.approx(score.samples, rel=1e-6)
    assert pairing.optimal_samples(instance, 0, 1) is None


def test_a_first_leaderboard_pairs_with_a_shipped_optimum_and_solves_nothing(instance, tmp_path, monkeypatch):
    expected = compare(instance, ["optimal", "af"])
    (tmp_path / "shipped.json").write_text('{"format_version": 1, "samples": {}}')
    monkeypatch.setattr(pairing, "SHIPPED", tmp_path / "shipped.json")
    pairing.ship_samples([instance])
    monkeypatch.setattr(
        stored, "all_shipped", lambda: {instance.fingerprint: {"optimum": asdict(expected.optimum)}}
    )
    monkeypatch.setenv("FLEXCAP_CACHE_DIR", str(tmp_path / "empty"))
    [result] = run_leaderboard(instance, ["af"]).to_dict()["results"]
    assert result["optimum"] == expected.optimum.cost
    assert result["policies"][0]["table_gap"] == pytest.approx(expected.gap("af")._asdict(), abs=1e-6)
    assert compare(instance, ["af"]).gap("af") == pytest.approx(expected.gap("af"), abs=1e-6)
    assert not (tmp_path / "empty" / "optima").exists()
