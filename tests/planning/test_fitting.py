import gymnasium
import numpy as np
import pandas as pd
import pytest

from flexenv import InputError, load_instance
from flexenv.planning import fit, read_history

COSTS = {"holding_cost": 1, "backorder_cost": 9}


def fitted(frame, **options):
    return fit(read_history(frame), **{"utilization": 0.8, **COSTS, **options})


def test_the_environment_draws_whole_observed_days_in_weekday_order(weekly, tmp_path):
    days = weekly[:-3]  # ends on a Thursday
    fitted(days).instance.save(tmp_path / "shop.toml")
    instance = load_instance(tmp_path / "shop.toml")
    assert instance.state_names == ("Fri", "Sat", "Sun", "Mon", "Tue", "Wed", "Thu")
    env = gymnasium.make("FlexCap-v0", instance=instance)
    env.reset(seed=0)
    for step in range(70):
        demand = env.step(np.zeros(2, np.float32))[4]["demand"].tolist()
        assert demand in days[days.index.day_of_week == (4 + step) % 7].to_numpy().tolist()


def test_utilization_sets_the_capacity(weekly):
    mean = weekly.sum(axis=1).mean()
    assert fitted(weekly).instance.capacity == round(mean / 0.8)
    assert fitted(weekly, utilization=0.9999).instance.capacity == int(mean) + 1
    assert fitted(weekly / 8).instance.load == pytest.approx(0.8, rel=1e-5)


def test_units_are_whole_only_if_demand_and_capacity_are(weekly):
    assert fitted(weekly + 4e-12).instance.whole_units
    assert not fitted(weekly, utilization=None, capacity=40.5).instance.whole_units
    halves = fitted(weekly / 2)
    assert not halves.instance.whole_units
    assert halves.instance.mean_demand == pytest.approx(weekly.mean().to_numpy() / 2)
    assert "fractions" in halves.warnings[0]


def test_a_season_is_found_only_where_there_is_one(weekly):
    def season(frame, **options):
        return fitted(frame, **options).to_dict()["season"]

    assert season(weekly) == "weekday"
    assert season(weekly.reset_index(drop=True)) == "cycle of 7"
    assert season(weekly[:20]) is season(weekly, season="none") is None
    assert season(weekly, season=3) == "cycle of 3"
    for seed in range(15):
        assert season(weekly.sample(60, random_state=seed).set_axis(weekly.index[:60])) is None
    months = pd.date_range("2015-01-01", periods=96, freq="MS")
    assert season(pd.DataFrame({"ice": 50 - 5 * abs(months.month - 7) + months.year % 3}, months)) == "month"


def test_skipped_weekdays_leave_the_cycle(weekly):
    history = read_history(weekly[weekly.index.day_of_week < 6], gaps="skip")
    assert fit(history, capacity=40, **COSTS).instance.state_names == (
        "Mon",
        "Tue",
        "Wed",
        "Thu",
        "Fri",
        "Sat",
    )


@pytest.mark.parametrize("distribution", ["gamma", "lognormal", "negative_binomial"])
def test_parametric_fits_recover_moments_and_correlation(distribution):
    normal = np.random.default_rng(0).multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 3000)
    frame = pd.DataFrame(np.rint(100 * np.exp(0.3 * normal)), columns=["a", "b"])
    instance = fitted(frame, distribution=distribution).instance
    assert instance.mean_demand == pytest.approx(frame.mean().to_numpy(), rel=1e-4)
    assert instance.products[0].demand.std == pytest.approx(frame.a.std())
    assert instance.correlation[0][1] == pytest.approx(0.6, abs=0.03)


@pytest.mark.parametrize("distribution", ["empirical", "gamma", "normal", "negative_binomial", "exponential"])
def test_awkward_products_are_kept_and_reported(weekly, distribution):
    day = np.arange(210)
    frame = weekly.assign(
        new=9 * (day >= 150),
        old=9 * (day < 50),
        rare=1 * (day % 40 == 3),
        never=0,
        steady=4,
        twin=weekly.cake,
    )
    result = fitted(frame, distribution=distribution)
    assert result.instance.product_names == tuple(frame)
    for words in ("late: new (2024-05-30)", "ago: old (2024-02-19)", "so: new, old, rare", "demand: never"):
        assert words in "".join(result.warnings)


def test_trends_spikes_and_hidden_totals_are_reported(weekly):
    assert fitted(weekly).warnings == ()
    assert "no trend" in fitted(weekly.add(np.arange(210) // 5, axis=0)).warnings[0]
    everything = weekly.assign(everything=weekly.sum(axis=1)).melt(var_name="item", ignore_index=False)
    assert "everything equals the sum" in "".join(fitted(everything).warnings)
    weekly.iloc[40, 0] = 99999
    assert "Demand at 2024-02-10" in fitted(weekly).warnings[0]


@pytest.mark.parametrize(
    "table",
    [
        "product,holding_cost,backorder_cost\nbread,0.5,4\ncake,2,30\n",
        "Costs 2024\n\nBackorder cost;Item;Holding cost (€)\n30,00 €; CAKE ;2\n4;Bread;0,5\n1;pie;1\n",
        "name,h,b,price\nbread,0.5,4,3\ncake,2,30,9\n",
    ],
)
def test_costs_from_a_table(weekly, tmp_path, table):
    (path := tmp_path / "costs.csv").write_text(table, encoding="utf-8")
    instance = fit(read_history(weekly), capacity=40, costs=path).instance
    assert (instance.holding_costs.tolist(), instance.backorder_costs.tolist()) == ([0.5, 2], [4, 30])


def test_flags_stand_in_where_the_table_is_silent(weekly, tmp_path):
    (path := tmp_path / "costs.csv").write_text("product,holding_cost\nbread,0.5\ncaek,2\n")
    result = fitted(weekly, costs=path, backorder_cost={"cake": 7, "bread": 3})
    assert result.instance.holding_costs.tolist() == [0.5, 1]
    assert result.instance.backorder_costs.tolist() == [3, 7]
    assert "stands in for the table for cake" in result.warnings[1]
    with pytest.raises(InputError, match=r"no value for cake.*\n.*caek"):
        fitted(weekly, costs=path, holding_cost=None)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"capacity": 40}, "either --capacity"),
        ({"utilization": 85}, "such as 0.85"),
        ({"utilization": None, "capacity": 10}, "does not exceed the mean demand"),
        ({"utilization": None, "capacity": float("nan")}, "capacity: give a number"),
        ({"holding_cost": 0}, "holding-cost: 'bread' has 0"),
        ({"backorder_cost": [1, 2, 3]}, "give 2 numbers"),
        ({"season": "month"}, "needs dated months"),
        ({"season": 100}, "2 to 64"),
        ({"distribution": "gama"}, "did you mean 'gamma'"),
    ],
)
def test_wrong_assumptions(weekly, options, message):
    with pytest.raises(InputError, match=message):
        fitted(weekly, **options)
