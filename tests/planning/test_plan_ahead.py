"""Plans from a history or from a planner's forecast."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from flexenv import InputError
from flexenv.planning import plan_ahead, read_history

COSTS = {"holding_cost": 1, "backorder_cost": 9}
NEXT_DAYS = pd.date_range("2024-02-26", periods=3, name="date")


@pytest.fixture
def history(weekly):
    return read_history(weekly[:56])


def from_forecast(columns, error, inventory=0, **options):
    return plan_ahead(
        None, inventory, forecast=pd.DataFrame(columns), forecast_error=error, **COSTS | options
    )


def test_with_ample_capacity_the_plan_is_the_newsvendors():
    result = from_forecast({"a": [100.5] * 3, "b": [40.5] * 3}, [0.2, 0.1], [10, -5], capacity=1e4)
    levels = stats.norm.ppf(0.9, [100.5, 40.5], [20.1, 4.05])
    assert result.production == pytest.approx(levels - [10, -5], rel=1e-2)
    assert result.stockout_chances == pytest.approx(0.1, abs=0.01)
    assert result.ranges[1, 0, :2] == pytest.approx(levels, rel=2e-3)


def test_a_peak_is_built_for_as_late_as_possible_in_the_cheaper_product():
    peak = {"cheap": [30, 30, 30, 30, 100, 30], "dear": [30, 30, 30, 30, 60, 30]}
    result = from_forecast(peak, 0, capacity=100, holding_cost=[1, 3], backorder_cost=50, policy="forecast")
    assert result.expected.capacity_used == pytest.approx([60, 60, 80, 100, 100, 60], abs=4)
    assert result.expected.inventory[3] == pytest.approx([60, 0], abs=2)


def test_nothing_is_built_where_backorders_are_cheaper():
    result = from_forecast(
        {"a": [50, 50, 50, 130, 50, 50]}, 0, capacity=100, holding_cost=5, backorder_cost=1
    )
    assert result.expected.inventory[:, 0] == pytest.approx([0, 0, 0, -30, 0, 0], abs=2)


def test_scarce_capacity_goes_where_shortage_costs_most():
    result = from_forecast({"a": [50] * 3, "b": [50] * 3}, 0, capacity=70, backorder_cost=[2, 30])
    assert result.production.tolist() == [20, 50]


def test_days_without_capacity_are_made_up_for_before(history):
    result = plan_ahead(history, 0, capacity=[60] * 5 + [0, 0], **COSTS, ahead=7)
    assert result.expected.capacity_used[5:].tolist() == [0, 0]
    assert (result.expected.inventory[4] > result.forecast[5]).all()
    assert result.expected.inventory[5].min() >= 0
    assert "plan for Mon 2024-02-26" in str(result)
    json.dumps(result.to_dict(), allow_nan=False)


@pytest.mark.parametrize(
    "table",
    [
        "date,Cake\n2024-02-25,1\n2024-02-26,70\n2024-02-27,80\n",
        "date,cake forecast\n2024-02-26,70\n2024-02-27,80\n",
        "date,item,low,forecast,high\n2024-02-26,cake,60,70,90\n2024-02-27,cake,70,80,99\n",
        "cake\n70\n80\n",
        "product,forecast\ncake,70\n",
        "date,cake\n2024-02-26,70\n",
    ],
)
def test_a_planners_forecast_replaces_ours(history, tmp_path, table):
    (path := tmp_path / "forecast.csv").write_text(table)
    own, given = (plan_ahead(history, 0, capacity=999, **COSTS, ahead=1, forecast=f) for f in (None, path))
    assert given.forecast[0].tolist() == [own.forecast[0, 0], 70]
    assert given.production[1] > 70
    assert "as yours lacks them: bread" in "".join(given.warnings)


def test_forecasts_in_proportion_are_all_kept():
    level = np.arange(10, 30)
    assert len(from_forecast({"a": level, "b": 2.5 * level}, 0.1, capacity=999, ahead=1).production) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"forecast": pd.DataFrame({"cake": 5}, NEXT_DAYS + pd.Timedelta(days=2))}, "is 2024-02-26; bring"),
        ({"forecast": pd.DataFrame({"pie": 5}, NEXT_DAYS)}, "name any of bread, cake"),
        ({"forecast": pd.DataFrame({"cake": 5}, pd.date_range("2024-02-26", periods=4, freq="7D"))}, "weeks"),
        ({"forecast_error": 20}, "such as 0.2"),
        ({"setup": "cake"}, "carry over"),
        ({"ahead": 0}, "ahead: give"),
        ({"capacity": [1, 2]}, "seven"),
        ({"season": "month"}, "needs dated months"),
    ],
)
def test_wrong_arguments(history, options, message):
    with pytest.raises(InputError, match=message):
        plan_ahead(history, 0, **{"capacity": 99, **COSTS, **options})


def test_a_forecast_alone_needs_its_error():
    with pytest.raises(InputError, match="--forecast-error"):
        from_forecast({"a": [1, 2]}, None, capacity=9)
