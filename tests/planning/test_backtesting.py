import gymnasium
import numpy as np
import pytest

from flexenv import InputError, as_predictor, baselines
from flexenv.planning import backtest, fit, read_history
from flexenv.scoring.replays import batch_means

ASSUMED = {"utilization": 0.7, "holding_cost": [1, 2], "backorder_cost": [9, 30]}


@pytest.mark.parametrize("distribution", ["empirical", "gamma"])
def test_nothing_from_the_replayed_part_reaches_the_fit(weekly, distribution):
    changed = weekly.astype(float)
    changed.iloc[147:] = changed.iloc[147:, ::-1].to_numpy()[::-1] * 3.3
    changed = changed.drop(changed.index[160:165])
    options = {**ASSUMED, "distribution": distribution}
    first, second = (
        backtest(read_history(f), "af", split="2024-05-27", **options) for f in (weekly, changed)
    )
    assert first.fit.instance == second.fit.instance == fit(read_history(weekly[:147]), **options).instance
    assert first.predictions == second.predictions
    np.testing.assert_array_equal(first.replays["af"].production[0], second.replays["af"].production[0])
    assert second.replays["af"].cost > 10 * first.replays["af"].cost
    assert "over the capacity" in second.warnings[-1]


def test_a_policy_never_sees_demand_before_it_happens(weekly):
    changed = weekly.copy()
    changed.iloc[180:] += 5
    first, second = (backtest(read_history(f), "af", **ASSUMED).replays["af"] for f in (weekly, changed))
    assert np.flatnonzero((first.production != second.production).any(axis=1))[0] == 181 - 147


def test_the_environment_replays_the_same_costs(weekly):
    result = backtest(read_history(weekly / 4), "af", split=150, **ASSUMED)
    instance, options = result.fit.instance, result.reset_options()
    names = [instance.state_names[state] for state in options["demand_states"]]
    assert names == weekly.index[150:].strftime("%a").tolist()
    env = gymnasium.make("FlexCap-v0", instance=instance, action_mode="quantity")
    player = as_predictor(baselines.af(instance), instance, action_mode="quantity")
    observation, costs, ended = env.reset(options=options)[0], [], False
    while not ended:
        observation, _, _, ended, info = env.step(player.predict(observation)[0])
        costs.append(info["cost"])
    assert costs == pytest.approx(result.replays["af"].costs.sum(axis=1), abs=1e-2)


def test_costs_and_fill_rate_by_hand(read):
    history = read("a\n" + "2\n" * 6 + "1\n5\n0\n3\n")
    agents = {"up to 3": lambda stock: np.clip(3 - stock, 0, 3)}
    result = backtest(history, [], agents, split=6, capacity=3, holding_cost=1, backorder_cost=10)
    [policy] = result.to_dict()["policies"]
    assert result.replays["up to 3"].inventory[:, 0].tolist() == [2, -2, 1, 0]
    assert (policy["holding_cost"], policy["backorder_cost"]) == (3 / 4, 20 / 4)
    assert policy["fill_rate"] == pytest.approx(7 / 9)
    assert result.foresight.production[:, 0].tolist() == [3, 3, 0, 3]
    assert policy["gap"] == pytest.approx(23 / 2 - 1)


def test_intervals_cover_the_mean_of_streaky_seasonal_costs():
    random, covered = np.random.default_rng(0), 0
    for _ in range(300):
        streaks = np.convolve(random.normal(size=284), np.ones(5), "valid")
        mean, half_width = batch_means(streaks + np.tile([60, *[-10] * 6], 40), 7)
        covered += abs(mean) < half_width
    assert 0.9 < covered / 300 < 0.99


def test_a_product_first_sold_in_the_replay_is_served_late(weekly):
    frame = weekly.assign(pie=2 * (np.arange(210) > 200))
    result = backtest(read_history(frame), "af", utilization=0.5, holding_cost=1, backorder_cost=9)
    assert result.to_dict()["policies"][0]["fill_rates"][2] == 0
    assert result.foresight.cost < result.replays["af"].cost
    assert "replayed part, so no policy stocks them: pie" in result.warnings[-1]


@pytest.mark.parametrize("split", [0, 1, 0.999, 209, "2030-01-01", "soon", float("nan")])
def test_wrong_splits(weekly, split):
    with pytest.raises(InputError, match="split: "):
        backtest(read_history(weekly), split=split, **ASSUMED)


def test_a_failing_agent_costs_its_own_row(weekly):
    result = backtest(read_history(weekly), ["af"], {"broken": lambda stock: 1 / 0}, **ASSUMED)
    assert list(result.replays) == ["af"]
    assert "broken is left out" in result.warnings[0]
    assert "ZeroDivisionError" in result.warnings[0]
