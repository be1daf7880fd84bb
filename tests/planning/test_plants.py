"""Lead times, lost sales, set-ups and use of capacity, from the tables to the back-test."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from flexenv import InputError, Instance
from flexenv.planning import backtest, fit, plan, plan_ahead, read_history, sweep_capacity
from flexenv.plant.transition import advance
from flexenv.problem.model import model_of

EXAMPLES = Path(__file__).parents[2] / "examples"
COSTS = (
    "product,holding_cost,backorder_cost,lost_sale_cost,lead_time,setup_cost,setup_time,capacity_use\n"
    "bread,1,9,,0,30,2,\ncake,0.5,,12,3,20,1,1.5\n"
)


@pytest.fixture
def write(tmp_path):
    def run(text, name="costs.csv"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return run


@pytest.fixture
def history(weekly):
    return read_history(weekly[:84])


def poisson(mean, holding_cost=1, **fields):
    return {"holding_cost": holding_cost, "demand": {"distribution": "poisson", "mean": mean}, **fields}


@pytest.mark.parametrize(
    "table",
    [
        COSTS,
        "Item;Set-up time (h);Capacity per unit (h);Lost sale penalty;Changeover cost;LEADTIME;b;h;Colour\n"
        "Cake;1;1,5;12;20;3;0;0,5;red\nBread;2;1;0;30;;9;1;tan\n",
    ],
)
def test_the_costs_table_takes_a_plants_fields(history, write, table):
    result = fit(history, utilization=0.5, costs=write(table), setup_carryover=True)
    bread, cake = (product.model_dump(exclude={"demand", "name"}) for product in result.instance.products)
    assert list(bread.values()) == [1, 9, None, 0, 30, 2, 1, 0, 0]
    assert list(cake.values()) == [0.5, None, 12, 3, 20, 1, 1.5, 0, 0]
    assert result.instance.load == pytest.approx(0.5, rel=1e-4)
    assert ("Left out the columns Colour" in "".join(result.warnings)) == ("Colour" in table)
    assert "capacity use" in str(result)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("9,,0", "9,4,0", "not both, for bread"),
        ("12,3,", "12,2.5,", "lead_time: 'cake' has 2.5; give whole periods"),
        ("lead_time", "lead time (weeks)", "in weeks, but a period is a day"),
        ("setup_time,capacity_use", "setup minutes,capacity use (hours)", "in one unit"),
        ("1,1.5", "1,0", "capacity_use: 'cake' has 0"),
        (",30,", ",-30,", "setup_cost: 'bread' has -30"),
    ],
)
def test_wrong_plant_fields(history, write, old, new, message):
    with pytest.raises(InputError, match=message):
        fit(history, capacity=99, costs=write(COSTS.replace(old, new)))


@pytest.mark.parametrize(
    ("table", "pipeline", "warning"),
    [
        ("product,inventory,on_order,due\nbread,-2,,\ncake,4,5,0\ncake,,7,2\n", [5, 0, 7], ""),
        ("product,stock,due_0,due_1,due_2\nbread,-2,0,0,0\ncake,4,5,,7\n", [5, 0, 7], ""),
        (
            "item,on hand,open qty,ETA\ncake,4,5,2024-03-20\n,4,7,2024-03-27\nbread,-2,,\n",
            [5, 0, 7],
            "overdue",
        ),
        ("product,stock,on_order,due\nbread,-2,,\ncake.,4,5,45377\n", [0, 5, 0], ""),
        ("product,stock,on order\nbread,-2,0\ncake,4,12\n", [0, 0, 12], "without a due period"),
        ("product,stock,on_order,due\nbread,-5,3,0\ncake,4,9,8\n", [0, 0, 0], ""),
        ("product,stock\nbread,-2\ncake,4\n", [0, 0, 0], "No open orders"),
    ],
)
def test_the_stock_table_takes_open_orders(history, write, table, pipeline, warning):
    result = plan_ahead(history, write(table, "stock.csv"), capacity=99, costs=write(COSTS), ahead=1)
    assert result.stock.inventory.tolist() == [-2, 4]
    assert result.stock.pipeline.tolist() == [[0, 0, 0], pipeline]
    assert warning in "".join(result.warnings)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (
            "product,stock,on_order,due\nbread,1,,\ncake,4,5,0\ncake,6,7,2\n",
            "rows 3, 4; give its 'stock' once",
        ),
        ("product,stock,on_order,due\nbread,1,,\ncake,4,5,0.5\n", "fraction of a period"),
        ("product,stock,on_order,in transit\nbread,1,1,1\ncake,4,5,1\n", "unclear what is on order"),
        ("product,stock\nbread,1\ncake,-4\n", "'cake' has lost sales"),
    ],
)
def test_wrong_open_orders(history, write, table, message):
    with pytest.raises(InputError, match=message):
        plan_ahead(history, write(table, "stock.csv"), capacity=99, costs=write(COSTS))


def test_an_instances_policy_gets_the_pipeline_and_the_setup(history, write):
    instance = fit(history, capacity=60, costs=write(COSTS), setup_carryover=True, season="none").instance
    stock = write("product,stock,on_order,due\nbread,0,,\ncake,4,5,0\ncake,,7,2\n", "stock.csv")
    result = plan(instance, stock, lambda inventory, pipeline, setup: pipeline[:, :, 2] + setup, setup="cake")
    assert result.production.tolist() == [1, 8]
    assert result.to_dict()["capacity_used"] == 2 + 1 + 1.5 * 8
    left = [1, 9] - history.demand
    assert result.expected_costs == pytest.approx(
        np.maximum([1, 0.5] * left, [-9, -12] * left).mean(0) + np.array([30, 0])
    )


def test_a_plants_replay_pays_what_the_transition_charges(history, write):
    options = {"capacity": [70] * 6 + [0], "costs": write(COSTS), "setup_carryover": True}
    result = backtest(history, ["forecast", "smoothing"], split=56, **options)
    model = model_of(result.fit.instance)
    for run in result.replays.values():
        stock, levels, costs = model.initial[:, None].copy(), np.empty((3, 1)), []
        for made, sold in zip(run.production, run.demand, strict=True):
            advance(model.plant, stock, made[:, None].copy(), sold[:, None].copy(), levels)
            left = levels[:2, 0] - sold
            costs.append(np.maximum([1, 0.5] * left, [-9, -12] * left).sum() + levels[2, 0])
        assert run.costs.sum(axis=1) == pytest.approx(costs)
        assert not run.capacity_used[6::7].any()
        assert result.foresight.cost < run.cost
    assert result.replays["forecast"].fill_rate > 0.8
    assert "lost sale" in str(result)


def test_an_overloaded_plant_loses_sales_and_keeps_its_backlog_small(write):
    random = np.random.default_rng(0)
    history = read_history(pd.DataFrame({"a": random.poisson(6, 200), "b": random.poisson(6, 200)}))
    costs = write("product,holding_cost,backorder_cost,lost_sale_cost\na,1,,20\nb,1,3,\n")
    run = backtest(history, "forecast", split=100, capacity=10, costs=costs).replays["forecast"]
    assert run.inventory[:, 1].min() > -25


def test_a_sweep_on_a_plant():
    fields = {"whole_units": True, "products": [poisson(4, lost_sale_cost=9, capacity_use=2)]}

    def refill(instance):
        return lambda stock: np.clip(7 - stock, 0, instance.capacity // 2)

    sweep = sweep_capacity(Instance(capacity=8, **fields), [6, 14], refill)
    sold = np.random.default_rng(0).poisson(4, 10**5)
    assert sweep.scores[2].cost == pytest.approx(np.maximum(7 - sold, 9 * (sold - 7)).mean(), rel=0.02)
    assert [point["load"] for point in sweep.to_dict()["sweep"]] == pytest.approx([8 / 6, 1, 8 / 14])
    with pytest.raises(InputError, match="has a list"):
        sweep_capacity(Instance(capacity=[8, 0], **fields))


def test_a_large_lot_and_a_closed_day_leave_little_short():
    sales, costs, orders, forecast = (
        EXAMPLES / f"sales{name}.csv" for name in ("", "_plant", "_orders", "_forecast")
    )
    history = read_history(sales)[-70:]
    run = plan_ahead(
        history, orders, capacity=[430] * 6 + [0], costs=costs, forecast=forecast, ahead=9
    ).expected
    assert run.fill_rate > 0.98
    assert (run.production[:, 3] > 0).sum() <= 5
