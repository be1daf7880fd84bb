import itertools

import numpy as np
import pytest

from flexenv import InputError
from flexenv.plant.feasibility import check_plans
from flexenv.plant.plant import Plant
from flexenv.plant.quantities import allowed_above, allowed_below, round_to_allowed
from flexenv.plant.stock import Stock, pack
from flexenv.plant.transition import advance

STATE = np.zeros(1, dtype=np.int64)


def plant_with(products=1, **fields):
    return Plant.of(**dict(holding=1, shortage=9, rate=np.ones(products), capacity=[100]) | fields)


def is_feasible(plant, plan, states=STATE):
    try:
        check_plans([plan], plant, pack(plant, 0)[:, None], states)
    except InputError:
        return False
    return True


@pytest.mark.parametrize(("least", "multiple"), list(itertools.product([0, 4, 7], [0, 1, 3])))
def test_allowed_quantities_are_those_of_the_definition(least, multiple):
    plant = plant_with(min_batch=least, batch_multiple=multiple, whole_units=True)
    allowed = [q for q in range(30) if q == 0 or (q >= least and q % (multiple or 1) == 0)]
    for amount in np.arange(0, 20, 0.5):
        assert allowed_below(plant, 0, amount) == max(q for q in allowed if q <= amount)
        assert allowed_above(plant, 0, amount) == min(q for q in allowed if q >= amount)
        assert is_feasible(plant, [amount]) == (amount in allowed)


def test_rounded_plans_are_feasible_and_a_full_plant_makes_something():
    rng = np.random.default_rng(0)
    for _ in range(200):
        plant = plant_with(
            4,
            min_batch=rng.choice([0, 12.5, 30], 4),
            batch_multiple=rng.choice([0, 0.3, 10], 4),
            use=rng.uniform(0.5, 2, 4),
            setup_time=rng.choice([0, 5], 4),
        )
        wanted, plan = rng.dirichlet(np.ones(4)) * (100 - plant.setup_time.sum()) / plant.use, np.empty(4)
        round_to_allowed(plant, wanted, -1, 100.0, plan)
        assert is_feasible(plant, plan)
        assert plan.any()


def test_a_huge_capacity_loosens_no_other_check():
    plant = plant_with(capacity=[1e9, 0])
    assert is_feasible(plant, [1e9 + 1])
    assert not is_feasible(plant, [0.01], STATE + 1)
    assert not is_feasible(plant, [-0.01])


def test_one_period_by_hand():
    plant = plant_with(3, lead_time=[0, 2, 1], loses_sales=[1, 0, 0], setup_cost=[5, 7, 11], carryover=True)
    rows, levels = (
        pack(plant, [1, -2, 9], [[0, 0], [3, 4], [1, 0]], setup=0)[:, None].copy(),
        np.empty((4, 1)),
    )
    advance(plant, rows, np.array([[2.0], [6], [3]]), np.array([[4.0], [3], [2]]), levels)
    stock = Stock.of(plant, rows)
    assert levels.ravel().tolist() == [3, 1, 10, 7 + 11]
    assert stock.inventory.ravel().tolist() == [0, -2, 8]
    assert stock.pipeline[..., 0].tolist() == [[0, 0], [4, 6], [3, 0]]
    assert stock.setup.tolist() == [1]  # 11 periods of cover against 13
