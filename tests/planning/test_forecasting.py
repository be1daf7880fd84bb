"""`forecast` and `smoothing` on histories whose truth is known."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from flexenv.demand.forecasting.forecaster import Forecaster
from flexenv.planning import backtest, fit, plan_ahead, read_history
from flexenv.planning.assumptions import timeline_of

HISTORIES = Path(__file__).parent / "histories"
COSTS = {"holding_cost": 1, "backorder_cost": 9}


def dated(columns, frequency, start="2020-01-06"):
    frame = pd.DataFrame(columns)
    return read_history(frame.set_axis(pd.date_range(start, periods=len(frame), freq=frequency, name="date")))


@pytest.mark.parametrize(
    ("name", "capacity", "noise"), [("level_shift", 212, 18), ("yearly_in_weeks", 303, 21)]
)
def test_drift_and_a_yearly_season_cost_only_their_noise(name, capacity, noise):
    result = backtest(HISTORIES / f"{name}.csv", "forecast", capacity=capacity, **COSTS)
    assert result.replays["forecast"].cost < min(1.1 * noise, result.smoothing.cost)
    fitted = fit(HISTORIES / f"{name}.csv", capacity=capacity, **COSTS)
    assert fitted.check.cost > 3 * noise
    assert "poor guide" in fitted.warnings[-1]
    assert "`forecast`" in fitted.warnings[-1]


def test_a_small_products_peak_is_planned_for_beside_a_large_trend():
    history = read_history(HISTORIES / "trend_hides_season.csv")
    december = plan_ahead(history[:-1], 0, capacity=9000, **COSTS)
    assert december.production == pytest.approx([6850, 310], abs=60)
    assert 295 < december.production[1] < 335
    assert december.forecast[1, 1] == pytest.approx(60, abs=8)


def test_the_fit_passes_its_check_where_demand_is_stationary():
    for seed in range(12):
        random = np.random.default_rng(seed)
        history = dated({"a": random.gamma(2, 9, 150).round(), "b": random.poisson(3, 150)}, "D")
        assert not fit(history, utilization=0.5, **COSTS).check.is_far


@pytest.mark.parametrize("rule", ["forecast", "smoothing", "milp"])
def test_later_demand_changes_no_earlier_plan(weekly, rule):
    changed = weekly[:70].copy()
    changed.iloc[55:] = 3 * changed.iloc[55:] + 7
    first, second = (
        backtest(read_history(frame), rule, split=40, capacity=32, **COSTS).replays[rule].production
        for frame in (weekly[:70], changed)
    )
    assert np.flatnonzero((first != second).any(axis=1))[0] == 56 - 40


def test_smoothing_is_the_spreadsheets_rule():
    sold = np.random.default_rng(0).uniform(50, 150, (80, 2)) * np.tile([1, 2, 3, 1], 20)[:, None]
    result = backtest(
        dated({"a": sold[:, 0], "b": sold[:, 1]}, "QS"), "smoothing", split=60, capacity=520, **COSTS
    )
    run, level, errors = result.replays["smoothing"], sold[:4].mean(axis=0), []
    factors = sold[:4] / level
    for period in range(4, 80):
        forecast = level * factors[period % 4]
        if period > 60:
            wanted = (forecast + np.quantile(errors[-36:], 0.9, axis=0) - run.inventory[period - 61]).clip(0)
            assert run.production[period - 60] == pytest.approx(wanted * 520 / max(wanted.sum(), 520))
        errors.append(sold[period] - forecast)
        level = 0.3 * sold[period] / factors[period % 4] + 0.7 * level
        factors[period % 4] = 0.2 * sold[period] / level + 0.8 * factors[period % 4]
    assert run.capacity_used.max() == pytest.approx(520)


def test_each_product_gets_its_own_season_in_daily_data():
    random, day = np.random.default_rng(0), np.arange(800 + 60)
    truth = {
        "weekly": np.where(day % 7 == 5, 120, 40),
        "yearly": 100 + 60 * np.sin(2 * np.pi * day / 365.25),
        "growing": 50 + day / 4,
        "rare": np.full(len(day), 0.2),
    }
    history = dated({name: random.poisson(mean[:800]) for name, mean in truth.items()}, "D")
    outlook = Forecaster(history.demand, np.arange(800), timeline_of(history)).outlook(800, 60, 1)
    expected = np.column_stack(list(truth.values()))[800:]
    assert (np.abs(outlook.mean / expected - 1).max(axis=0) < [0.06, 0.06, 0.06, 0.4]).all()
    assert outlook.paths()[:, 0, :3].std(axis=0) == pytest.approx(np.sqrt(expected[0, :3]), rel=0.2)


def test_stationary_demand_costs_what_tuned_does():
    random = np.random.default_rng(0)
    sold = {"a": random.poisson(20, 700), "b": random.poisson(8, 700)}
    history = dated(sold | {"rare": random.poisson(6, 700) * (random.random(700) < 0.2)}, "MS")
    result = backtest(history, ["forecast", "tuned"], split=400, capacity=34, **COSTS)
    assert result.replays["forecast"].cost < 1.03 * result.replays["tuned"].cost


def test_smoothing_is_shown_even_if_not_asked_for(weekly):
    result = backtest(read_history(weekly[:60]), "af", utilization=0.7, **COSTS)
    assert list(result.replays) == ["af"]
    assert result.to_dict()["smoothing"]["cost"] == result.smoothing.cost
    assert "(smoothing)" in str(result)


@pytest.mark.parametrize(
    "sold",
    [
        [5] * 30,
        [0] * 25 + [9] * 5,
        [9] * 5 + [0] * 25,
        [3, 0, 1, 7],
        [1e-4, 3e-4] * 9,
        [2] * 20 + [1e9, 2, 2],
    ],
    ids=str,
)
def test_awkward_histories_give_finite_plans(sold):
    history = dated({"odd": sold, "never": 0}, "D")
    result = plan_ahead(history, 0, capacity=1e10, **COSTS, ahead=2)
    assert np.isfinite(result.ranges).all()
    assert 0 <= result.production[0] <= 2.5 * max(sold)
    assert result.production[1] < 1e-4
