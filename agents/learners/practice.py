"""What policy iteration learns from: chains of a model, or of a replay with redrawn errors."""

from abc import ABC, abstractmethod

import numpy as np

from flexenv.agents.learners.learner import starting_states
from flexenv.demand.sampling import Block
from flexenv.plant.plant import Plant
from flexenv.plant.stock import Stock
from flexenv.problem.loss import expected_costs
from flexenv.problem.model import Model
from flexenv.problem.problem import Problem
from flexenv.problem.replay import Replay
from flexenv.support.compiled import Floats, Keys


class Practice(ABC):
    """Copies of one system, which go on from where the last block left them."""

    knows_law: bool  # then `costs` are expected ones

    def __init__(self, problem: Problem, chains: int) -> None:
        self.plant: Plant = problem.plant
        self.stock = np.tile(problem.initial[:, None], chains)

    @abstractmethod
    def block(self, periods: int, random: np.random.Generator) -> tuple[Block, Floats]:
        """The next periods and a lead time more, and their mean demand [product, period, chain]."""

    @abstractmethod
    def costs(self, levels: Floats, block: Block) -> Floats:
        """Of holding and shortage, from the stock that met demand. Both are [product, period, chain]."""

    def shake(self, width: Floats, chance: float, random: np.random.Generator) -> None:
        """Move some chains' inventory, mostly down, so that the values also hold far from the usual stock."""
        plant, chains = self.plant, self.stock.shape[1]
        size = np.exp(random.uniform(-0.7, 1.5, chains)) * (random.random(chains) < chance)
        shock = (
            width[:, None]
            * size
            * (random.normal(size=(plant.products, chains)) + random.normal(-0.4, 0.7, chains))
        )
        inventory = Stock.of(plant, self.stock).inventory
        inventory += np.rint(shock) if plant.whole_units else shock
        np.maximum(inventory, np.where(plant.loses_sales, 0, -np.inf)[:, None], out=inventory)


def _keys(random: np.random.Generator, shape: int | tuple[int, int]) -> Keys:
    return random.integers(2**63, size=shape, dtype=np.uint64)


class ModelPractice(Practice):
    knows_law = True

    def __init__(self, model: Model, chains: int) -> None:
        super().__init__(model, chains)
        self.model = model
        self.states = starting_states(model, chains)

    def block(self, periods: int, random: np.random.Generator) -> tuple[Block, Floats]:
        model, chains = self.model, len(self.states)
        block = model.sampler.block(
            _keys(random, chains), np.zeros(chains, np.int64), self.states, periods + model.depth
        )
        self.states = block.states[periods]
        return block, model.mean.T[:, block.states[:-1]]

    def costs(self, levels: Floats, block: Block) -> Floats:
        flat = levels.reshape(len(levels), -1)
        return expected_costs(self.model.loss, flat, block.states[:-1].ravel())[0].reshape(levels.shape)


class ReplayPractice(Practice):
    """A block's states count from its first period.

    One path of demand teaches little, so most chains meet the forecasts' errors of other periods.
    """

    knows_law = False

    def __init__(self, replay: Replay, chains: int, period: int) -> None:
        super().__init__(replay, chains)
        self.replay, self.period = replay, period
        self._mean, self._std = replay.forecasts.mean[:, 0], replay.forecasts.std[:, 0]
        self._errors = (replay.demand - self._mean) / np.where(self._std > 0, self._std, np.inf)

    def block(self, periods: int, random: np.random.Generator) -> tuple[Block, Floats]:
        total, chains = self.replay.states, self.stock.shape[1]
        states = np.arange(periods + self.plant.depth + 1)[:, None].repeat(chains, axis=1)
        now = (self.period + states[:-1]) % total
        shifts = random.integers(total, size=chains) * (np.arange(chains) % 4 > 0)
        demand = (self._mean[now] + self._std[now] * self._errors[(now + shifts) % total]).clip(min=0)
        if self.plant.whole_units:
            demand = np.floor(demand + random.uniform(1e-6, 1 - 1e-6, demand.shape))
        self.period += periods
        block = Block(demand.transpose(2, 0, 1).copy(), states, _keys(random, now.shape))
        return block, self._mean[now].transpose(2, 0, 1)

    def costs(self, levels: Floats, block: Block) -> Floats:
        left, plant = (levels - block.demand).T, self.plant
        return np.asarray(np.maximum(plant.holding * left, -plant.shortage * left).T)
