import math

import numpy as np
import pytest
from scipy import stats


def summaries(board):
    return {each["name"]: each for each in board.to_dict()["summary"]}


def test_means_and_profile_match_their_definitions(made_up):
    costs = 100 + np.random.default_rng(0).exponential(5, (8, 3, 1)) + [-1, 1]
    gaps, found = costs.mean(axis=2) / 100 - 1, summaries(made_up({"a": costs}))["a"]
    assert found["mean_gap"]["value"] == pytest.approx(gaps.mean())
    assert found["interquartile_mean_gap"]["value"] == pytest.approx(stats.trim_mean(gaps.ravel(), 0.25))
    assert found["profile"]["shares"] == pytest.approx(
        [(gaps <= gap).mean() for gap in found["profile"]["gaps"]]
    )


def test_an_instance_with_more_runs_weighs_no_more(made_up):
    board = made_up({"a": [[[110, 110]] * 9, [[130, 130]]]})
    assert summaries(board)["a"]["mean_gap"]["value"] == pytest.approx(0.2)


def test_seed_variation_and_simulation_noise_are_kept_apart(made_up):
    rng = np.random.default_rng(1)
    by_seed, by_chain = rng.normal(0, 2, (6, 10, 1)), rng.normal(0, 1, 64)
    found = summaries(board := made_up({"a": 120 + by_seed + by_chain}))["a"]
    seed_error = math.sqrt((by_seed.var(axis=1, ddof=1) / 10).sum()) / 6
    chain_error = stats.sem(by_chain)  # the same chains on every instance, so it does not average out
    assert found["seed_half_width"] == pytest.approx(1.96 * seed_error / 100, rel=0.08)
    assert found["simulation_half_width"] == pytest.approx(1.96 * chain_error / 100, rel=0.08)
    width = found["mean_gap"]["high"] - found["mean_gap"]["low"]
    assert width / 2 == pytest.approx(1.96 * math.hypot(seed_error, chain_error) / 100, rel=0.08)
    first = board.to_dict()["results"][0]["policies"][0]
    assert first["seed_std"] == pytest.approx(by_seed[0].std(ddof=1))
    assert first["half_width"] == pytest.approx(stats.t.ppf(0.975, 63) * chain_error)


def test_the_interval_covers_the_true_mean_with_three_seeds(made_up):
    rng, covered = np.random.default_rng(2), []
    for _ in range(4):
        costs = 120 + rng.normal(0, 2, (25, 10, 3, 1)) + np.zeros(2)
        for found in summaries(made_up({str(n): each for n, each in enumerate(costs)})).values():
            covered.append(found["mean_gap"]["low"] <= 0.2 <= found["mean_gap"]["high"])
    assert 0.88 <= np.mean(covered) < 1


@pytest.mark.parametrize("failure", ["unstable", "error", "unavailable"])
def test_failing_on_ones_worst_runs_never_gains(made_up, failure):
    costs = 100 + np.random.default_rng(3).exponential(20, (6, 2, 1)) + [-1, 1]
    entrants = {"honest": costs, "dreadful": 50 * costs}
    for count in (1, 2, 3, 5, 12):
        limit = np.sort(costs[:, :, 0].ravel())[-count]
        entrants[f"hides {count}"] = [[failure if run[0] >= limit else run for run in runs] for runs in costs]
    found = summaries(made_up(entrants))
    assert list(found)[:2] == ["honest", "dreadful"]
    honest = found["honest"]
    for hider in list(found.values())[2:]:
        assert hider["mean_gap"]["value"] is None
        assert not hider["tied_with_best"]
        assert hider["instances_scored"] < 6
        middle = hider["interquartile_mean_gap"]["value"]
        assert middle is None or middle >= honest["interquartile_mean_gap"]["value"] - 1e-12
        assert np.all(np.array(hider["profile"]["shares"]) <= honest["profile"]["shares"])
    assert found["hides 5"]["interquartile_mean_gap"]["value"] is None


def test_one_failed_seed_cannot_win_an_instance(made_up):
    board = made_up({"lucky": [[[101, 101], "unstable"]], "steady": [[[150, 150], [151, 151]]]})
    assert board.to_dict()["results"][0]["best"] == "steady"
    assert "unstable 1/2" in board.table("costs")


def test_a_bound_of_zero_gives_costs_but_no_gaps(made_up, tmp_path):
    board = made_up({"a": [[[1, 2]]]}, bound=0)
    board.save(tmp_path / "out")
    assert board.to_dict()["summary"] == []
    assert "left out for want of a lower bound above zero: 1" in board.table()
    assert "1.5000" in board.table("costs")
