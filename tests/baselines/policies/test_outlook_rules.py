"""`forecast` and `smoothing`, on instances and on replays whose outlook is true."""

import numpy as np
import pytest

from flexenv import Instance, evaluate
from flexenv.baselines.policies.outlook.forecast import forecast
from flexenv.baselines.policies.outlook.smoothing import smoothing
from flexenv.demand.forecasting.rolling import forecast_history
from flexenv.demand.forecasting.timeline import Timeline
from flexenv.demand.outlook import Outlook
from flexenv.plant.plant import Plant
from flexenv.plant.stock import pack
from flexenv.problem.history_replay import replay_of
from flexenv.problem.replay import Replay
from flexenv.scoring.replays import play

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def steady(capacity, inventory, periods=14, **fields):
    """Demand always meets a forecast that is taken to be a quarter off."""
    plant = Plant.of(**{"holding": 1, "shortage": 9, "rate": [60, 50, 40], "capacity": 1} | fields)
    capacity = np.resize(np.array(capacity, float), periods + 40)[np.arange(periods)[:, None] + np.arange(40)]
    mean = np.tile(plant.rate, (periods, 40, 1))
    outlook = Outlook(mean, mean / 4, capacity)
    return Replay(
        "steady", plant.replace(capacity=capacity[:, 0]), mean[:, 0], outlook, pack(plant, inventory)
    )


def poisson(mean, holding_cost=1, **fields):
    return {"holding_cost": holding_cost, "demand": {"distribution": "poisson", "mean": mean}, **fields}


@pytest.mark.parametrize(
    ("optimum", "fields"),
    [  # by value iteration, and from Zheng and Federgruen (1991) and Zipkin (2008)
        (
            8.12,
            {"capacity": 6, "products": [poisson(4, lost_sale_cost=9), poisson(3, 0.5, lost_sale_cost=4)]},
        ),
        (35.02, {"capacity": 200, "products": [poisson(10, backorder_cost=9, setup_cost=64)]}),
        (6.09, {"capacity": 50, "products": [poisson(5, lost_sale_cost=9, lead_time=2)]}),
        (
            13.25,
            {
                "capacity": 8,
                "setup_carryover": True,
                "products": [
                    poisson(3, backorder_cost=9, setup_cost=30, setup_time=1),
                    poisson(2, 0.5, backorder_cost=5, setup_cost=20, setup_time=2),
                ],
            },
        ),
    ],
)
def test_with_the_true_outlook_forecast_is_near_known_optima(optimum, fields):
    instance = Instance(whole_units=True, **fields)
    score = evaluate(forecast(instance), instance, periods=2000)
    assert optimum - 2 * score.half_width < score.cost < 1.25 * optimum


def test_no_product_is_left_short_so_that_others_get_whole_lots():
    replay = steady([230], 0, periods=1, setup_cost=300, setup_time=10)
    assert (play(forecast(replay), replay).inventory > -1e-6).all()


@pytest.mark.parametrize("fields", [{}, {"setup_cost": 300, "setup_time": 10}], ids=["plain", "set-ups"])
def test_stock_is_built_for_a_shutdown(fields):
    replay = steady([400] * 6 + [0] * 7 + [400] * 41, 20, **fields)
    run = play(forecast(replay), replay)
    assert (run.inventory[6:12] > 0).all()
    assert run.cost < play(smoothing(replay), replay).cost / 2


@pytest.mark.parametrize("rule", [forecast, smoothing])
def test_lots_are_whole_batches(rule):
    replay = steady([300] * 5 + [0, 0], 30, min_batch=[150, 100, 200], batch_multiple=50)
    run = play(rule(replay), replay)
    assert not (run.production % 50).any()
    assert ((run.production == 0) | (run.production >= [150, 100, 200])).all()
    assert run.production.sum() > 0.9 * run.demand.sum()


@pytest.mark.parametrize("rule", [forecast, smoothing])
@pytest.mark.parametrize("fields", [{}, {"setup_cost": 20}], ids=["plain", "set-up costs alone"])
def test_a_product_without_demand_gets_just_its_backlog(rule, fields):
    replay = steady([300], [0, 0, -5], rate=[60, 0, 0], **fields)
    assert play(rule(replay), replay).production.sum(axis=0)[1:] == pytest.approx([0, 5], abs=1e-3)


def test_a_product_that_has_stopped_selling_is_not_made_until_it_sells_again():
    sold = np.random.default_rng(0).poisson([500, 300], (150, 2)).astype(float)
    sold[60:120, 1] = 0
    plant = Plant.of(holding=1, shortage=9, rate=[500, 300], capacity=2000)
    replay = replay_of("stops", plant, forecast_history(sold, 90, Timeline("week")))
    run = play(forecast(replay), replay)
    assert not replay.forecasts.mean[:30, 0, 1].any()
    assert not run.production[:30, 1].any()
    assert run.inventory[45:, 1].mean() > 0


def test_a_yearly_silence_is_not_taken_for_the_end():
    months = np.arange(12 * 6)
    sold = np.random.default_rng(0).poisson(np.where(months % 12 == 11, 900, 0)[:, None]).astype(float)
    assert forecast_history(sold, 71, Timeline("month")).outlooks.mean[0, 0, 0] > 600
