import itertools

import numpy as np
import pytest

from flexenv.demand.outlook import Outlook
from flexenv.plant.plant import Plant
from flexenv.plant.quantities import capacity_used
from flexenv.plant.stock import pack
from flexenv.plant.transition import advance
from flexenv.problem.replay import Replay


@pytest.fixture
def known_replay():
    """A replay whose outlook is its demand, with none after the end."""

    def make(plant, demand, initial=None, warm_up=0, horizon=12):
        demand = np.array(demand, float)
        ahead = np.arange(len(demand))[:, None] + np.arange(horizon)
        mean, capacity = np.pad(demand, ((0, horizon), (0, 0)))[ahead], np.pad(plant.capacity, (0, horizon))
        initial = pack(plant, 0) if initial is None else initial
        return Replay("known", plant, demand, Outlook(mean, 0 * mean, capacity[ahead]), initial, warm_up)

    return make


@pytest.fixture
def tiny_plant():
    """Two products in whole units for four periods, with a random mix of all fields."""

    def make(random, **fields):
        drawn = {
            "holding": random.uniform(0.5, 1.5, 2),
            "shortage": random.uniform(3, 9, 2),
            "loses_sales": random.random(2) < 0.4,
            "lead_time": random.integers(2, size=2),
            "setup_cost": random.choice([0, 4], 2),
            "setup_time": random.integers(2, size=2),
            "min_batch": random.choice([0, 0, 2], 2),
            "batch_multiple": random.choice([0, 0, 2], 2),
            "carryover": random.random() < 0.5,
            "capacity": random.choice([0, 3, 3, 4, 4], 4),
        }
        return Plant.of(rate=[1, 1], whole_units=True, **drawn | fields)

    return make


@pytest.fixture
def least_cost():
    """The least mean cost of the scored periods over all sequences of plans, by the one transition."""

    def search(replay):
        plant, most = replay.plant, int(replay.plant.capacity.max())
        plans = np.array(list(itertools.product(range(most + 1), repeat=plant.products)), float)
        is_allowed = (plans >= plant.min_batch) & (plans % np.maximum(plant.batch_multiple, 1) == 0)
        plans = plans[(is_allowed | (plans == 0)).all(axis=1)]
        stock, costs = replay.initial[:, None], np.zeros(1)
        for period, sold in enumerate(replay.demand):
            made = np.tile(plans, (len(costs), 1))
            stock, costs = np.repeat(stock, len(plans), axis=1), np.repeat(costs, len(plans))
            fits = capacity_used(plant, made, stock) <= plant.capacity[period]
            stock, costs, levels = (
                stock[:, fits].copy(),
                costs[fits],
                np.empty((plant.level_rows, fits.sum())),
            )
            advance(plant, stock, made[fits].T.copy(), np.tile(sold[:, None], len(costs)), levels)
            left = levels[: plant.products].T - sold
            paid = np.maximum(plant.holding * left, -plant.shortage * left).sum(axis=1)
            costs += (paid + levels[plant.products :].sum(axis=0)) * (period >= replay.warm_up)
        return costs.min() / (replay.states - replay.warm_up)

    return search
