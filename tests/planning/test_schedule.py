"""Calendars, open orders, batches, service levels, and the schedule's files."""

import csv
import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import optimize, stats

from flexenv import InputError, evaluate
from flexenv.baselines.policies.outlook.forecast import ForecastRule, forecast
from flexenv.planning import backtest, plan, plan_ahead, read_history
from flexenv.support.errors import TooLargeError

COSTS = {"holding_cost": 1, "backorder_cost": 9}
DAYS = pd.date_range("2024-03-04", periods=28, name="date")  # from a Monday
SHUTDOWN = pd.DataFrame({"from": ["2024-03-11"], "to": ["2024-03-15"], "capacity": [0]})
planners = pytest.mark.parametrize("policy", [None, "forecast"], ids=["default", "forecast"])


@pytest.fixture
def write(tmp_path):
    def run(name, text):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return run


def steady(means, inventory=0, error=0.1, **options):
    table = pd.DataFrame(means, DAYS)
    options = {"capacity": 400, **COSTS, **options}
    return plan_ahead(None, inventory, forecast=table, forecast_error=error, **options)


@planners
def test_stock_is_built_before_a_shutdown_and_nothing_is_made_in_it(policy):
    result = steady({"a": 60, "b": 40}, calendar=SHUTDOWN, backorder_cost=50, policy=policy)
    assert not result.expected.production[7:12].any()
    assert result.expected.inventory.min() >= 0
    assert result.expected.capacity_used[:4].max() < 130  # and no earlier than need be
    assert str(result.grid(7, 7)).count("closed") == 5


@planners
@pytest.mark.parametrize("lead_time", [0, 2])
def test_an_order_due_after_the_lead_time_is_not_made_again(write, policy, lead_time):
    costs = write("costs.csv", f"product,lead_time,setup_cost\na,{lead_time},2000\n")
    stock = write("stock.csv", "product,stock,on_order,due\na,250,2000,2024-03-09\n")
    result = steady({"a": 100}, stock, capacity=2000, costs=costs, policy=policy)
    assert 240 <= result.expected.production.sum() <= 350  # five days' demand, less the stock
    assert result.arrivals[5, 0] == 2000
    assert result.to_dict()["products"][0]["on_order"] == 2000
    assert result.expected.inventory[:, 0] == pytest.approx(250 + np.cumsum(result.arrivals[:, 0] - 100))


@pytest.mark.parametrize(("stock", "made", "is_counted"), [(40, 0, True), (5, 45, False)])
def test_an_instances_policy_counts_an_order_that_comes_in_time(make, write, stock, made, is_counted):
    table = write("stock.csv", f"product,stock,on_order,due\nP1,{stock},200,2\n")
    result = plan(make(99, (1, 9, 10), whole_units=True), table, lambda x: (50 - x).clip(min=0))
    assert result.production.tolist() == [made]
    assert ("not counted" in "".join(result.warnings)) != is_counted


@planners
def test_every_lot_is_a_whole_batch(write, policy):
    costs = write("costs.csv", "product,min_batch,batch_multiple\na,150,50\nb,0,12.25\n")
    result = steady({"a": 60, "b": 40}, costs=costs, policy=policy)
    result.save(path := costs.with_name("out.csv"))
    a, b = pd.read_csv(path).pivot_table("produce", "date", "product").to_numpy().T
    assert set(a) <= {0, 150, 200, 250}
    assert not (b % 12.25).any()
    assert result.expected.fill_rate > 0.9


def test_a_batch_that_never_fits_is_refused_by_name(write):
    costs = write("costs.csv", "product,min_batch,setup_time\na,0,0\nb,390,20\n")
    with pytest.raises(InputError, match="min_batch: the smallest batch of 'b', 390 units, takes 410"):
        steady({"a": 60, "b": 40}, costs=costs)


def test_a_service_level_implies_the_cost_of_the_normal_loss_formula():
    result = steady({"a": 100.5}, error=0.3, backorder_cost=None, service_level=0.98, capacity=1e4, ahead=1)
    z = optimize.brentq(lambda z: 0.3 * (stats.norm.pdf(z) - z * stats.norm.sf(z)) - 0.02, 0, 4)
    assert result.plant.shortage[0] == pytest.approx(stats.norm.cdf(z) / stats.norm.sf(z), rel=0.15)
    assert result.production[0] == pytest.approx(100.5 * (1 + 0.3 * z), rel=0.03)
    assert "98.0%" in str(result)
    assert "service level" not in "".join(result.warnings)


def test_a_backtest_reaches_each_products_service_level(write):
    sold = np.random.default_rng(0).gamma(6, [10, 5], (450, 2)).round()
    costs = write("costs.csv", "product,holding_cost,service_level,setup_cost\na,1,90%,250\nb,1,99%,100\n")
    history = read_history(pd.DataFrame(sold, columns=["a", "b"]))
    result = backtest(history, "forecast", split=200, capacity=250, costs=costs, season="none")
    a, b = result.replays["forecast"].fill_rates
    assert (a, b) == (pytest.approx(0.9, abs=0.025), pytest.approx(0.99, abs=0.007))
    assert all(text in str(result.fill_table()) for text in ("90.0%", f"{a:.1%}", f"{b:.1%}"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"capacity": 95}, "cannot meet the service level of a, b: demand needs 100"),
        ({"capacity": 125, "calendar": SHUTDOWN}, "this schedule misses the service level of"),
    ],
)
def test_a_service_level_beyond_the_capacity_is_reported(options, message):
    result = steady({"a": 60, "b": 40}, backorder_cost=None, service_level=0.98, **options)
    assert message in "".join(result.warnings)


def test_a_service_level_holds_through_a_shutdown_however_little_is_shown():
    options = {"backorder_cost": None, "service_level": 0.98, "calendar": SHUTDOWN}
    whole, first = (steady({"a": 60, "b": 40}, ahead=ahead, **options) for ahead in (28, 1))
    assert whole.expected.fill_rates.min() >= 0.97
    assert first.plant.shortage.tolist() == whole.plant.shortage.tolist()


def test_a_shortage_before_the_lead_time_has_passed_is_certain_and_is_listed(write):
    result = steady({"a": 60, "b": 40}, [100, 0], costs=write("costs.csv", "product,lead_time\na,3\nb,0\n"))
    assert result.stockout_chances[0] == 1
    assert result.stockout_chances[1] < 0.5
    assert result.to_dict()["shortages"] == [
        {"product": "a", "from": "2024-03-05", "to": "2024-03-06", "units": 80, "cause": "lead time"}
    ]


@planners
def test_a_product_that_stopped_selling_is_not_made(policy):
    path = Path(__file__).parent / "histories" / "stopped_product.csv"
    result = plan_ahead(path, 0, utilization=0.8, **COSTS, policy=policy)
    assert not result.expected.production[:, 2].any()
    assert "Last sold long ago: Barrels" in "".join(result.warnings)


def test_the_running_order_starts_on_the_set_up_and_ends_on_the_next(write):
    costs = write("costs.csv", "product,setup_cost,setup_time\na,40,9\nb,30,9\nc,50,9\n")
    result = steady({"a": 60, "b": 40, "c": 50}, costs=costs, setup_carryover=True, setup="c")
    last, setups = "c", []
    for period in result.to_dict()["periods"]:
        order = period["running_order"]
        assert last not in order[1:]
        setups.append(sum({"a": 40, "b": 30, "c": 50}[name] for name in order if name != last))
        last = order[-1] if order else last
    assert setups == result.expected.setup_costs.sum(axis=1).tolist()


def test_the_csv_has_a_rounded_row_for_each_date_and_product(tmp_path):
    result = steady({"a": 61.237, "=b": 0.4321, "c, d": 4321.9}, capacity=6000, ahead=3)
    result.save(path := tmp_path / "schedule.csv")
    header, *rows = csv.reader(path.read_text().splitlines())
    assert header == ["date", "product", "produce", "forecast", "arrivals", "stock"]
    assert [(row[0], row[1], row[3]) for row in rows[3:6]] == [
        ("2024-03-05", "a", "61.2"),
        ("2024-03-05", "'=b", "0.432"),
        ("2024-03-05", "c, d", "4322"),
    ]
    assert [float(row[2]) for row in rows] == pytest.approx(result.expected.production.ravel(), rel=0.003)
    with pytest.raises(InputError, match="exists"):
        result.save(path)


def test_the_workbook_holds_numbers_as_numbers_and_names_as_text(tmp_path):
    names = ["=SUM(A1)", "007", "#N/A x"]
    result = steady(dict.fromkeys(names, 50), calendar=SHUTDOWN, ahead=21)
    result.save(path := tmp_path / "schedule.xlsx")
    book = openpyxl.load_workbook(path)
    assert book.sheetnames[:4] == ["Schedule", "Running order", "Load", "Shortages"]
    grid = list(book["Schedule"].iter_rows(min_row=4, max_row=6, max_col=22, values_only=True))
    assert [row[0] for row in grid] == names
    assert [list(row[1:]) for row in grid] == result.expected.production.T.tolist()
    assert not [cell for sheet in book for row in sheet for cell in row if cell.data_type in "fe"]
    assert (book["Schedule"].page_setup.orientation, book["Schedule"].page_setup.fitToWidth) == (
        "landscape",
        1,
    )


def test_a_users_function_plans_from_the_outlook():
    result = steady(
        {"a": 60, "b": 40}, policy=lambda stock, outlook: (outlook.mean[:, 0] + 5 - stock).clip(0)
    )
    assert (result.expected.inventory == 5).all()


def test_a_planners_note_is_passed_on():
    def cautious(problem):
        policy = forecast(problem)
        policy.note = "it lost its own check, so a rule plans"
        return policy

    assert "cautious: it lost its own check, so a rule plans" in steady({"a": 6}, policy=cautious).warnings


def test_the_rule_stands_in_for_a_default_that_refuses_the_plant(monkeypatch):
    def refuse(problem):
        raise TooLargeError("too many products")

    monkeypatch.setattr("flexenv.planning.ahead.default_planner", lambda _: refuse)
    result = steady({"a": 6}, ahead=1)
    assert (result.policy, result.is_default) == ("forecast", False)
    assert "too many products" in result.warnings[-1]
    with pytest.raises(TooLargeError):
        steady({"a": 6}, policy=refuse)


def test_a_backtest_honours_the_calendar_and_is_the_score_of_its_replay(weekly):
    options = {"capacity": [70, 70, 70, 70, 70, 50, 0], "calendar": SHUTDOWN, "split": 59, **COSTS}
    result = backtest(history := read_history(weekly[:84]), **options)
    for run in [*result.replays.values(), result.foresight]:
        assert run.capacity_used[11:16].max() < 1e-6
    assert result.replays["forecast"].cost < result.smoothing.cost / 2
    assert evaluate(ForecastRule, result.problem).cost == pytest.approx(result.replays["forecast"].cost)
    assert "at capacity Mon 70, Tue 70, Wed 70, Thu 70, Fri 70, Sat 50, Sun 0," in str(result)
    assert "as asked" not in str(result)
    assert "cannot plan for a calendar" in "".join(result.warnings)
    json.dumps(result.to_dict(), allow_nan=False)
    with pytest.raises(InputError, match="tuned cannot plan for a calendar"):
        backtest(history, "tuned", **options)
