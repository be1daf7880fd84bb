"""`milp` against all sequences of plans, closed forms and scipy's own mixed-integer solver."""

import pickle

import numpy as np
import pytest
from scipy import optimize, stats

from flexenv import InputError, TooLargeError, evaluate
from flexenv.baselines.policies.outlook.forecast import forecast
from flexenv.baselines.policies.outlook.lot_sizing.branching import branch_and_bound
from flexenv.baselines.policies.outlook.lot_sizing.program import LotSizing
from flexenv.baselines.policies.outlook.lot_sizing.requirements import Requirements
from flexenv.baselines.policies.outlook.lot_sizing.settings import Settings
from flexenv.baselines.policies.outlook.milp import MilpRule, milp
from flexenv.demand.outlook import Outlook
from flexenv.plant.plant import Plant
from flexenv.plant.stock import Stock, pack
from flexenv.problem.families import load_family
from flexenv.problem.replay import Replay
from flexenv.scoring.replays import follow, play

EXACT = Settings(whole=4, nodes=10_000, reserve=0)


def steady(plant, mean, std=0.0, periods=1, initial=None):
    """Demand is always its mean, though the outlook may doubt that."""
    mean, std = (np.full((periods, 28, plant.products), each, float) for each in (mean, std))
    outlook = Outlook(mean, std, np.full((periods, 28), plant.capacity[0]))
    plant = plant.replace(capacity=outlook.capacity[:, 0])
    return Replay("steady", plant, mean[:, 0], outlook, pack(plant, 0) if initial is None else initial)


def tiny_replays(tiny_plant, known_replay, **fields):
    """Four open periods, and one in which the last lots arrive. All products have one lead time."""
    for seed in range(60):
        random = np.random.default_rng(seed)
        plant = tiny_plant(random, lead_time=seed % 2, **fields)
        plant = plant.replace(capacity=np.append(plant.capacity, [0] * plant.depth))
        initial = pack(plant, random.integers(3, size=2), plant.in_transit, random.integers(-1, 2))
        yield known_replay(plant, random.integers(3, size=(4 + plant.depth, 2)), initial)


def cost_to_the_end(replay):
    """Each program ends where the replay does."""
    plant = replay.plant

    def decide(period, rows):
        if not plant.capacity[period]:
            return 0
        outlook = replay.forecasts[period].over(replay.states - period)
        program = LotSizing(plant, outlook, Stock.of(plant, rows), EXACT)
        return program.first_plan(branch_and_bound(program, program.whole, EXACT.nodes)).round(6)

    run = follow(decide, plant, replay.demand, replay.initial)
    assert (run.capacity_used <= plant.capacity + 1e-6).all()
    return run.cost


def test_with_known_demand_it_finds_the_best_sequence_of_plans(tiny_plant, known_replay, least_cost):
    for replay in tiny_replays(tiny_plant, known_replay, carryover=False, loses_sales=False):
        assert cost_to_the_end(replay) == pytest.approx(least_cost(replay))


@pytest.mark.parametrize("fields", [{"carryover": True, "loses_sales": False}, {"loses_sales": True}])
def test_with_carryover_or_lost_sales_it_is_close(tiny_plant, known_replay, least_cost, fields):
    """The program may choose who keeps the set-up, and may refuse a sale; the plant allows neither."""
    replays = list(tiny_replays(tiny_plant, known_replay, **fields))
    costs, optima = (np.array(list(map(each, replays))) for each in (cost_to_the_end, least_cost))
    assert (costs >= optima - 1e-9).all()
    assert np.isclose(costs, optima).mean() >= 0.85
    assert costs.sum() < 1.03 * optima.sum()


@pytest.mark.parametrize(("units", "money"), [(1, 1), (1e6, 1e-9), (1e-4, 1e7)])
@pytest.mark.parametrize("cycle", [4, 36])
def test_steady_demand_gets_the_economic_lot(units, money, cycle):
    costs = {"holding": money / units, "shortage": 500 * money / units, "setup_cost": 5 * cycle**2 * money}
    replay = steady(Plant.of(rate=[10 * units], capacity=[1e12], **costs), 10 * units, periods=cycle)
    assert play(milp(replay), replay).cost == pytest.approx(
        (10 * cycle - 5) * money, rel=0.01 * (cycle > 6) + 1e-6
    )


@pytest.mark.parametrize("lead_time", [0, 3])
def test_without_setups_it_orders_up_to_the_newsvendors_level(lead_time):
    plant = Plant.of(holding=1, shortage=[9, 4], rate=[10, 10], capacity=[1e4], lead_time=[lead_time, 0])
    replay = steady(plant, 10, 5)
    plan = play(MilpRule(replay, Settings(spread=1)), replay).production[0]
    assert plan == pytest.approx(stats.gamma.ppf([0.9, 0.8], [4 * (lead_time + 1), 4], scale=2.5))


def test_requirements_follow_their_gamma_law():
    needs = Requirements(np.array([[3.0]]), np.array([[8.0]]), np.array([[0.8]]))
    law = stats.gamma(0.8**-2, loc=3 - 10, scale=6.4)
    levels = [-20, 0, 5, 30, 400]
    expected = [law.expect(lambda x, at=at: x - at, lb=max(at, -7)) for at in levels]
    assert needs.above(np.array([levels], float))[0, :, 0] == pytest.approx(expected, abs=1e-6)


def test_it_builds_ahead_of_a_distant_shutdown(known_replay):
    capacity = np.where((np.arange(30) >= 20) & (np.arange(30) < 26), 0, 14)
    plant = Plant.of(holding=[1, 3], shortage=90, rate=[5, 5], capacity=capacity)
    replay = known_replay(plant, np.full((30, 2), 5), horizon=30)
    run = play(MilpRule(replay, EXACT), replay)
    assert run.fill_rate == pytest.approx(1)
    assert run.inventory[19] == pytest.approx([30, 30])
    assert run.inventory[10, 0] > run.inventory[10, 1] == pytest.approx(0)  # the cheap one is stored first


def test_our_search_agrees_with_scipys():
    for seed in range(6):
        replay = load_family("drift-v1", products=[3, 4], setups=1, shifts=0, batches=0.5).problem(seed)
        stock = Stock.of(replay.plant, np.floor(replay.initial[:, None] / 2))
        program = LotSizing(replay.plant, replay.forecasts[0], stock, Settings())
        best = optimize.milp(
            program.costs,
            integrality=np.isin(np.arange(len(program.costs)), program.whole),
            bounds=(0, program.highest),
            constraints=(program.matrix, *program.limits),
            options={"mip_rel_gap": 0},
        )
        assert branch_and_bound(program, program.whole, 10**4)[:-1] @ program.costs == pytest.approx(best.fun)


def test_it_plays_any_mix_of_fields_and_beats_the_forecast_rule():
    shares = dict.fromkeys(["lead_times", "lost_sales", "unequal_use", "batches", "shifts"], 0.5)
    replays = [load_family("drift-v1", periods=40, products=[2, 3], **shares).problem(n) for n in range(10)]
    assert {field for replay in replays for field in replay.features} == set(MilpRule.handles)
    ratios = [play(milp(each), each).cost / play(forecast(each), each).cost for each in replays]
    assert np.mean(ratios) < 0.97


@pytest.mark.parametrize("carryover", [False, True])
@pytest.mark.parametrize("inventory", [-1e7, 0, 1e7])
def test_extreme_stock_and_a_product_that_never_sells(carryover, inventory):
    costs = {"holding": 1, "shortage": 9, "setup_cost": 30, "setup_time": 2}
    plant = Plant.of(rate=[5, 0], capacity=[12], carryover=carryover, **costs)
    replay = steady(plant, [5, 0], [2, 0], periods=2, initial=pack(plant, [inventory, 0]))
    made = play(milp(replay), replay).production
    assert made[0, 0] == pytest.approx(10 * (inventory <= 0), abs=3 * (inventory == 0) + 1e-6)
    assert not made[:, 1].any()


def test_on_an_instance_it_is_near_the_optimal_reorder_rule():
    """Poisson demand of 6, with Zheng and Federgruen's optimal (s, S) costing 8.034."""
    product = {"holding_cost": 1, "backorder_cost": 4, "setup_cost": 5}
    demand = {"distribution": "poisson", "mean": 6}
    instance = {"capacity": 100, "whole_units": True, "products": [product | {"demand": demand}]}
    policy = pickle.loads(pickle.dumps(milp(instance)))
    assert 8.0 < evaluate(policy, instance, periods=30_000).cost < 1.06 * 8.034


def test_limits():
    plant = Plant.of(holding=1, shortage=9, rate=np.ones(201), capacity=[300])
    with pytest.raises(TooLargeError, match="201 products"):
        milp(steady(plant, 1))
    with pytest.raises(InputError, match="nodes"):
        milp(nodes=-1)
