"""Running a policy through blocks of demand, and sizing such runs from the load."""

import math
from collections.abc import Callable, Iterator
from typing import Any, Protocol, runtime_checkable

import numpy as np

from flexenv.demand.sampling import Block
from flexenv.plant.feasibility import check_plans
from flexenv.plant.plant import Plant
from flexenv.plant.quantities import allowed_below, capacity_for
from flexenv.plant.setups import carried
from flexenv.plant.stock import Stock, unpack
from flexenv.plant.transition import advance_inline
from flexenv.problem.model import Model
from flexenv.scoring.player import announce
from flexenv.scoring.policy import Policy, propose
from flexenv.support.compiled import Floats, Ints, Keys, brief_kernel, inline_kernel
from flexenv.support.errors import TooLargeError

MAX_RELAXATION = 5000
SUMMING_ERROR = 1e-14  # of the capacity

# Moves stock [row, chain] through a block, in place; returns `advance`'s levels [row, period, chain].
Roller = Callable[[Floats, Block], Floats]


@runtime_checkable
class CompiledPolicy(Protocol):
    """A policy that can run a whole block in compiled code, on any thread."""

    def suits(self, problem: Any, /) -> bool: ...

    def roll(self, stock: Floats, block: Block, /) -> Floats: ...


@inline_kernel
def _plainly_feasible(plant: Plant, stock: Stock, plans: Floats, states: Ints) -> bool:
    """Whether plans [product, case] need none of the tolerances that `check_plans` allows."""
    for i in range(len(states)):
        used, kept = 0.0, carried(plant, stock, i)
        for n in range(plant.products):
            amount = plans[n, i]
            if not (amount >= 0 and amount == allowed_below(plant, n, amount)):
                return False
            used += capacity_for(plant, n, amount, kept)
        if not used <= plant.capacity[states[i]] * (1 + SUMMING_ERROR):
            return False
    return True


@brief_kernel
def _play(
    table: Floats, rows: Floats, states: Ints, work: Floats, levels: Floats, period: int, checked: bool
) -> bool:
    """Advance one period, unless the plans need checking. `work` holds plans, demand and scratch."""
    plant = Plant(table)
    stock, products = unpack(plant, rows), plant.products
    plans, demand, level = work[:products], work[products : 2 * products], work[2 * products :]
    if not (checked or _plainly_feasible(plant, stock, plans, states)):
        return False
    advance_inline(plant, stock, plans, demand, level)
    for row in range(len(level)):
        for i in range(len(states)):
            levels[row, period, i] = level[row, i]
    return True


def roller(policy: Policy, model: Model) -> Roller:
    """Ask any policy for a plan each period, and check it."""
    plant = model.plant

    def roll(stock: Floats, block: Block) -> Floats:
        products, periods, chains = block.demand.shape
        levels = np.empty((plant.level_rows, periods, chains))
        work = np.empty((2 * products + plant.level_rows, chains))
        plans, demand = work[:products].T, work[products : 2 * products]
        announce(policy, block.demand.transpose(1, 2, 0), block.states)
        for t, states in enumerate(block.states[:periods]):
            answer, demand[:] = propose(policy, model, stock, states), block.demand[:, t]
            if type(answer) is np.ndarray and answer.shape == plans.shape and answer.dtype.kind in "fi":
                plans[:] = answer
                if _play(plant.table, stock, states, work, levels, t, False):
                    continue
            plans[:] = check_plans(answer, plant, stock, states)
            _play(plant.table, stock, states, work, levels, t, True)
        return levels

    return roll


def whole_cycles(model: Model, periods: float) -> int:
    """Round up so that each half of a run holds every part of the season equally often."""
    return 2 * model.cycle * math.ceil(periods / (2 * model.cycle))


def warm_up_periods(model: Model) -> int:
    """The start is forgotten like exp(-t / (2 relaxation)), so 20 relaxations leave under 1e-4 of it."""
    if model.relaxation > MAX_RELAXATION:
        raise TooLargeError(
            f"capacity: at {model.instance.load:.2%} load this system takes about {model.relaxation:,.0f} "
            f"periods to forget its past, and simulation is limited to {MAX_RELAXATION:,}; raise the capacity"
            + (", or make demand states change more often" if model.cycle < model.states else "")
        )
    return whole_cycles(model, 200 + 20 * model.relaxation)


class Chains:
    """Independent copies of the system. Warm-up runs at negative times, so it moves no later demand."""

    def __init__(self, model: Model, keys: Keys, time: int = 0, start: Floats | None = None) -> None:
        self.model, self.keys, self.time = model, keys, time
        self.stock = np.tile((model.initial if start is None else start)[:, None], len(keys))
        self.states = np.zeros(len(keys), np.int64)

    def blocks(self, periods: int) -> Iterator[Block]:
        sampler, end = self.model.sampler, self.time + periods
        while self.time < end:
            length = min(sampler.block_periods(len(self.keys)), end - self.time)
            block = sampler.block(self.keys, np.full(len(self.keys), self.time), self.states, length)
            self.time, self.states = self.time + length, block.states[-1]
            yield block
