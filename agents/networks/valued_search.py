"""The policy of `pi`: the rule's plan, improved by local search on learned values."""

from typing import NamedTuple

import numpy as np

from flexenv.agents.networks.value_moves import LOW, Case, Values, luck_of, price, sweep
from flexenv.baselines.policies.compiled_policy import PlantPolicy, play
from flexenv.baselines.policies.rule import CONTROLS, STOCK, URGENCY, decide, look
from flexenv.demand.sampling import Block
from flexenv.demand.streams import random_bits, uniform
from flexenv.problem.dynamics import (
    carried,
    position,
)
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
def _plans(
    plant: Floats,
    rule: Floats,
    values: Values,
    rounds: int,
    stock: Floats,
    states: Ints,
    exploring: Exploring,
    block: Block,
    t: int,
    record: Floats,
) -> Floats:
    """If `record` [row, chain] has rows, explore in period `t` of the block, and note what learning needs."""
    products, chains = plant.shape[1], len(states)
    view, plans, work = np.empty((4, products, chains)), np.empty((products, chains)), np.empty((7, products))
    look(plant, rule, stock, states, view)
    decide(plant, rule, stock, states, view, np.zeros((CONTROLS, products, chains), np.float32), plans, work)
    seen, positions, plan, urgency, surprises = work[0], work[1], work[2], work[3], work[4]
    pooled = np.empty((2, len(values.weights)), np.float32)
    for i in range(chains):
        case, is_known = Case(states[i], carried(plant, stock, i), seen, positions, plan, pooled), True
        for n in range(products):
            seen[n], positions[n] = view[STOCK, n, i], position(plant, stock, n, i)
            plan[n], urgency[n] = plans[n, i], view[URGENCY, n, i]
            is_known &= seen[n] >= values.grid[LOW, n]
        price(plant, values, case)
        # Below the tables the rule takes over, so it clears any deep backlog.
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
    return plans


@kernel
def _roll(
    plant: Floats,
    rule: Floats,
    values: Values,
    rounds: int,
    stock: Floats,
    exploring: Exploring,
    block: Block,
    levels: Floats,
    records: Floats,
) -> None:
    products, periods, chains = block.demand.shape
    work = np.empty((products + len(levels), chains))
    for t in range(periods):
        plans = _plans(plant, rule, values, rounds, stock, block.states[t], exploring, block, t, records[t])
        play(plant, stock, plans, block, t, work, levels)


class ValuedSearch(PlantPolicy):
    """With no `rounds` it is the rule."""

    def __init__(self, model: Model, rule: Floats, values: Values, rounds: int) -> None:
        super().__init__("pi", model)
        self._parts, self._calm = (model.plant, rule, values, rounds), Exploring(0.0, 0.0, model.mean)

    def plans(self, stock: Floats, states: Ints) -> Floats:
        no_block = Block(np.empty((0, 0, 0)), np.empty((0, 0), np.int64), np.empty((0, 0), np.uint64))
        return _plans(*self._parts, stock, states, self._calm, no_block, 0, np.empty((0, 0)))

    def fill_levels(self, stock: Floats, block: Block, levels: Floats) -> None:
        _roll(*self._parts, stock, self._calm, block, levels, np.empty((len(block.keys), 0, 0)))

    def explore(self, stock: Floats, block: Block, chance: float, noise: float) -> tuple[Floats, Floats]:
        """`roll`'s levels, and a record [period, row, chain]."""
        periods, chains = block.keys.shape
        levels, records = (
            np.empty((self.model.level_rows, periods, chains)),
            np.empty((periods, self.model.products - LAST, chains)),
        )
        _roll(*self._parts, stock, Exploring(chance, noise, self.model.mean), block, levels, records)
        return levels, records
