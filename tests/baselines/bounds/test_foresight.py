"""Perfect foresight against all sequences of plans, and against Wagner and Whitin's program."""

import numpy as np
import pytest

from flexenv import TooLargeError
from flexenv.baselines.bounds.foresight import check_size, perfect_foresight
from flexenv.plant.plant import Plant
from flexenv.plant.stock import pack


def test_no_sequence_of_plans_costs_less(tiny_plant, known_replay, least_cost):
    pairs = []
    for seed in range(80):
        plant = tiny_plant(random := np.random.default_rng(seed))
        initial = pack(plant, random.integers(3, size=2), plant.in_transit, random.integers(-1, 2))
        replay = known_replay(plant, random.integers(3, size=(4, 2)), initial, warm_up=seed % 2)
        pairs.append((perfect_foresight(replay).cost, least_cost(replay)))
    bounds, optima = np.array(pairs).T
    assert (bounds <= optima + 1e-7).all()
    assert bounds.sum() > 0.8 * optima.sum()


@pytest.mark.parametrize("seed", range(4))
def test_without_setups_it_is_attained(known_replay, least_cost, seed):
    random = np.random.default_rng(seed)
    plant = Plant.of(holding=[1, 2], shortage=[7, 5], rate=[1, 1], capacity=[4, 0, 3, 2], whole_units=True)
    replay = known_replay(plant, random.integers(4, size=(4, 2)), pack(plant, [2, -1]))
    found = perfect_foresight(replay)
    assert found.cost == pytest.approx(least_cost(replay))
    assert found.production == pytest.approx(found.production.round())
    assert (found.capacity_used <= plant.capacity + 1e-9).all()


@pytest.mark.parametrize(("units", "money"), [(1, 1), (1e6, 1e-9), (1e-4, 1e7)])
def test_one_product_with_unlimited_capacity_costs_the_published_optimum(known_replay, units, money):
    """Wagner and Whitin's demands, with one set-up cost, against their recursion."""
    demand, least = np.array([69, 29, 36, 61, 61, 26, 34, 67, 45, 67, 79, 56]), [0]
    for end in range(1, 13):
        least.append(min(least[t] + 100 + np.arange(end - t) @ demand[t:end] for t in range(end)))
    costs = {"holding": money / units, "shortage": 200 * money / units, "setup_cost": 100 * money}
    plant = Plant.of(rate=[50 * units], capacity=np.full(13, 1e12), **costs)
    replay = known_replay(plant, units * np.append(0, demand)[:, None])
    assert 13 * perfect_foresight(replay).cost == pytest.approx(least[-1] * money)


def test_size_limit():
    with pytest.raises(TooLargeError, match="30,000 values with set-ups"):
        check_size(1000, 31, has_setups=True)
