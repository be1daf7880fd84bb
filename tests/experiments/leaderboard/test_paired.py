import numpy as np
import pytest
from scipy import stats

from flexenv.experiments.leaderboard.paired import difference


def test_single_runs_get_the_paired_t_test():
    rng = np.random.default_rng(0)
    ours, theirs = rng.normal(100, 10, 64) + rng.normal(size=(2, 1, 64))
    expected, found = stats.ttest_rel(ours[0], theirs[0]), difference(ours, theirs)
    assert found.p_value == pytest.approx(expected.pvalue)
    assert found.mean + found.half_width == pytest.approx(expected.confidence_interval().high)


def test_seeds_without_simulation_noise_get_welchs_test():
    ours, theirs = np.array([101.0, 104, 102]), np.array([100.0, 99, 103, 98, 100.5])
    found = difference(np.tile(ours[:, None], 8), np.tile(theirs[:, None], 8))
    assert found.p_value == pytest.approx(stats.ttest_ind(ours, theirs, equal_var=False).pvalue)


def test_equally_good_algorithms_are_told_apart_one_time_in_twenty():
    rng = np.random.default_rng(1)

    def algorithm(demand):
        return demand + rng.normal(0, 0.2, (5, 1)) + rng.normal(size=32)

    demands = rng.normal(100, 10, (1500, 32))
    rate = np.mean([difference(algorithm(demand), algorithm(demand)).p_value < 0.05 for demand in demands])
    assert 0.03 < rate < 0.07


def test_pairing_finds_a_difference_far_inside_both_intervals_and_shows_a_tie_as_a_tie(made_up):
    rng = np.random.default_rng(2)
    demand, noise = rng.normal(120, 10, 64), rng.normal(0, 0.1, 64)
    noise -= noise.mean()
    costs = {"worse": demand + noise + 0.2, "close": demand + noise + 0.015, "best": demand, "twin": demand}
    document = made_up({name: [[chains]] for name, chains in costs.items()}).to_dict()
    [result] = document["results"]
    assert result["best"] == "best"
    assert result["policies"][0]["half_width"] > 2
    for records in (result["policies"], document["summary"]):
        assert {each["name"] for each in records if each["tied_with_best"]} == {"best", "twin", "close"}


def test_a_sure_difference_is_a_tie_only_if_the_printed_gaps_cannot_show_it(made_up):
    demand = np.random.default_rng(3).normal(120, 10, 64)
    excess = {"best": 0, "hair": 0.009, "behind": 0.011}
    document = made_up({name: [[demand + extra]] for name, extra in excess.items()}).to_dict()
    policies = document["results"][0]["policies"]
    assert policies[1]["p_values"]["best"] < 1e-6
    for records in (policies, document["summary"]):
        assert [each["tied_with_best"] for each in records] == [True, True, False]
