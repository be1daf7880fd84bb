"""Running a policy through blocks of demand, and sizing such runs from the load."""

import math
from collections.abc import Callable, Iterator
from typing import Protocol, runtime_checkable

import numpy as np

from flexenv.demand.sampling import Block
from flexenv.problem.dynamics import advance
from flexenv.problem.model import Model
from flexenv.scoring.player import announce
from flexenv.scoring.policy import Policy, ask
from flexenv.support.compiled import Floats, Keys
from flexenv.support.errors import TooLargeError

MAX_RELAXATION = 5000

# Moves stock [row, chain] through a block, in place; returns `advance`'s levels [row, period, chain].
Roller = Callable[[Floats, Block], Floats]


@runtime_checkable
class CompiledPolicy(Protocol):
    """A policy that can run a whole block in compiled code, on any thread."""

    def suits(self, model: Model) -> bool: ...

    def roll(self, stock: Floats, block: Block, /) -> Floats: ...


def roller(policy: Policy, model: Model) -> Roller:
    """Ask any policy for a plan each period, and check it."""

    def roll(stock: Floats, block: Block) -> Floats:
        _, periods, chains = block.demand.shape
        levels, level = np.empty((model.level_rows, periods, chains)), np.empty((model.level_rows, chains))
        announce(policy, block.demand.transpose(1, 2, 0), block.states)
        for t in range(periods):
            plans = ask(policy, model, stock, block.states[t])
            advance(model.plant.table, stock, plans.T.copy(), block.demand[:, t].copy(), level)
            levels[:, t] = level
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
