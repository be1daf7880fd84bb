"""The generalist's network as a policy, for any model or replay."""

import numpy as np
import torch

from flexenv.agents.modules import one_thread
from flexenv.agents.search.policy import HANDLED, Search, SearchPolicy
from flexenv.agents.values.network import GeneralNetwork
from flexenv.agents.values.tabulation import Reading, read_model, read_periods, tabulate
from flexenv.problem.model import Model
from flexenv.problem.replay import Replay
from flexenv.scoring.plant_policy import PlantPolicy
from flexenv.support.compiled import Floats, Ints

CURVES_AT_ONCE = 96  # a replay's tables are built for a stretch of periods: this many, over the products


def _search(network: GeneralNetwork, reading: Reading) -> Search:
    with one_thread(), torch.no_grad():
        return tabulate(network, reading).search


class ReplayPolicy(PlantPolicy):
    """It keeps the tables of one stretch of periods, so it is quick when they are played in order."""

    handles = HANDLED

    def __init__(self, name: str, replay: Replay, network: GeneralNetwork) -> None:
        super().__init__(name, replay)
        self._replay, self._network = replay, network
        self._stretch = max(CURVES_AT_ONCE // replay.products, 1)
        self._kept: tuple[int, Search] | None = None

    def _search_from(self, first: int) -> Search:
        if (kept := self._kept) is None or kept[0] != first:
            periods = np.arange(first, min(first + self._stretch, self._replay.states))
            self._kept = kept = first, _search(self._network, read_periods(self._replay, periods))
        return kept[1]

    def plans(self, stock: Floats, states: Ints) -> Floats:
        plans, firsts = np.empty((self._replay.products, len(states))), states - states % self._stretch
        for first in np.unique(firsts).tolist():
            cases = firsts == first
            rows = np.ascontiguousarray(stock[:, cases], float)
            plans[:, cases] = self._search_from(first).plans(rows, states[cases] - first)
        return plans


def value_policy(name: str, problem: Model | Replay, network: GeneralNetwork) -> PlantPolicy:
    if isinstance(problem, Replay):
        return ReplayPolicy(name, problem, network)
    return SearchPolicy(name, problem, _search(network, read_model(problem)))
