"""The policy of `pi`: a baseline's plan, improved by local search on learned values."""

from typing import NamedTuple

import numpy as np

from flexenv.agents.networks.outputs.plant_residual import PlantResidual
from flexenv.agents.networks.value_moves import LOW, Case, Values, luck_of, price, sweep
from flexenv.baselines.policies.compiled_policy import PlantPolicy
from flexenv.baselines.policies.plants.ranking import RankingPolicy
from flexenv.baselines.policies.plants.rule import Status, assess
from flexenv.demand.sampling import Block
from flexenv.demand.streams import random_bits, uniform
from flexenv.plant.plant import Plant
from flexenv.plant.stock import unpack
from flexenv.problem.dynamics import advance, carried, position
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats, Ints, kernel

ROUNDS = 3
EXPLORING_SLOT = -7
# Rows of a period's record: the stock that each product is left with, and then these.
LAST, BEST, TAKEN, LUCK = range(-4, 0)


class Exploring(NamedTuple):
    chance: float
    noise: float
    mean: Floats  # of demand, [state, product]


@kernel
def _improve(
    plant: Floats,
    rule: Floats,
    values: Values,
    rounds: int,
    stock: Floats,
    states: Ints,
    plans: Floats,
    exploring: Exploring,
    block: Block,
    t: int,
    record: Floats,
) -> None:
    """If `record` [row, chain] has rows, explore in period `t` of the block, and note what learning needs."""
    products, chains = plant.shape[1], len(states)
    view, work = np.empty((4, products, chains)), np.empty((5, products))
    assess(Plant(plant), rule, unpack(Plant(plant), stock), states, Status(view))
    seen, positions, plan, urgency, surprises = work[0], work[1], work[2], work[3], work[4]
    pooled = np.empty((2, len(values.weights)), np.float32)
    for i in range(chains):
        case, is_known = Case(states[i], carried(plant, stock, i), seen, positions, plan, pooled), True
        for n in range(products):
            seen[n], positions[n] = Status(view).position[n, i], position(plant, stock, n, i)
            plan[n], urgency[n] = plans[n, i], Status(view).urgency[n, i]
            is_known &= seen[n] >= values.grid[LOW, n]
        price(plant, values, case)
        # Below the tables the baseline takes over, so it clears any deep backlog.
        for turn in range(rounds * is_known):
            if not sweep(plant, rule, values, case, urgency, turn, 0.0, np.uint64(0)):
                break
        if len(record):
            setups, value, last = price(plant, values, case)
            record[BEST, i], key = setups + value, random_bits(block.keys[t, i], EXPLORING_SLOT)
            if is_known and uniform(key, 0) < exploring.chance:
                sweep(plant, rule, values, case, urgency, 0, exploring.noise, key)
                setups, value, last = price(plant, values, case)
            for n in range(products):
                record[n, i], surprises[n] = (
                    seen[n] + plan[n],
                    block.demand[n, t, i] - exploring.mean[states[i], n],
                )
            record[LAST, i], record[TAKEN, i], record[LUCK, i] = last, value, luck_of(values, case, surprises)
        for n in range(products):
            plans[n, i] = plan[n]


class ValuedSearch(PlantPolicy):
    """With no `rounds` it is the baseline."""

    def __init__(self, model: Model, steering: PlantResidual, values: Values, rounds: int) -> None:
        RankingPolicy.check("pi", model)
        super().__init__("pi", model)
        self._baseline, self._parts = steering.baseline, (model.plant.table, steering.rule, values, rounds)
        self._calm = Exploring(0.0, 0.0, model.mean)

    def _plans(self, stock: Floats, states: Ints, *learning: *tuple[Exploring, Block, int, Floats]) -> Floats:
        plans = np.ascontiguousarray(self._baseline.plans(stock, states))
        _improve(*self._parts, np.ascontiguousarray(stock), states, plans, *learning)
        return plans

    def _roll(
        self, stock: Floats, block: Block, exploring: Exploring, levels: Floats, records: Floats
    ) -> None:
        level = np.empty_like(levels[:, 0])
        for t, record in enumerate(records):
            plans = self._plans(stock, block.states[t], exploring, block, t, record)
            advance(self.model.plant.table, stock, plans, block.demand[:, t].copy(), level)
            levels[:, t] = level

    def plans(self, stock: Floats, states: Ints) -> Floats:
        no_block = Block(np.empty((0, 0, 0)), np.empty((0, 0), np.int64), np.empty((0, 0), np.uint64))
        return self._plans(stock, states, self._calm, no_block, 0, np.empty((0, 0)))

    def fill_levels(self, stock: Floats, block: Block, levels: Floats) -> None:
        self._roll(stock, block, self._calm, levels, np.empty((len(block.keys), 0, 0)))

    def explore(self, stock: Floats, block: Block, chance: float, noise: float) -> tuple[Floats, Floats]:
        """`roll`'s levels, and a record [period, row, chain]."""
        periods, chains = block.keys.shape
        levels = np.empty((self.model.level_rows, periods, chains))
        records = np.empty((periods, self.model.products - LAST, chains))
        self._roll(stock, block, Exploring(chance, noise, self.model.mean), levels, records)
        return levels, records
