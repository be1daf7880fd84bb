"""What the training loop needs of an algorithm, and the loop of those that we run ourselves."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from flexenv.agents.learners.soap import OPTIMIZERS
from flexenv.agents.modules import load_weights
from flexenv.agents.saved.tensor_files import Tensors
from flexenv.agents.settings import Settings
from flexenv.demand.sampling import Block
from flexenv.demand.streams import Purpose, stream_keys
from flexenv.problem.model import Model
from flexenv.support.compiled import Ints


def starting_states(model: Model, count: int) -> Ints:
    """Demand states in their long-run proportions, so that every batch holds the whole season."""
    return np.searchsorted(model.state_law.cumsum(), (np.arange(count) + 0.5) / count).astype(np.int64)


def with_prefix(prefix: str, tensors: Tensors) -> dict[str, Tensor]:
    return {f"{prefix}/{name}": tensor for name, tensor in tensors.items()}


def under_prefix(prefix: str, tensors: Tensors) -> dict[str, Tensor]:
    start = f"{prefix}/"
    return {name.removeprefix(start): tensor for name, tensor in tensors.items() if name.startswith(start)}


class Learner(ABC):
    """An algorithm in the middle of a run, which can be saved and resumed."""

    network: nn.Module  # what the agent keeps
    weights: nn.Module  # all networks
    optimizers: list[torch.optim.Optimizer]
    diagnostics: dict[str, float]  # of the last update, for the logs
    steps = 0  # simulated periods, over all envs

    @abstractmethod
    def learn(self, until: int, report: Callable[[int], object]) -> None:
        """Go on until `steps` reaches `until`, reporting it on the way."""

    @abstractmethod
    def experience(self) -> dict[str, Tensor]:
        """All besides weights and optimisers that the next `learn` depends on."""

    @abstractmethod
    def recall(self, experience: Tensors) -> None: ...

    def is_finite(self) -> bool:
        return all(bool(parameter.isfinite().all()) for parameter in self.weights.parameters())

    def state(self) -> dict[str, Tensor]:
        tensors = with_prefix("weights", self.weights.state_dict())
        tensors |= with_prefix("experience", self.experience())
        for number, optimizer in enumerate(self.optimizers):
            for parameter, moments in optimizer.state_dict()["state"].items():
                tensors |= with_prefix(f"optimizer{number}/{parameter}", moments)
        return tensors

    def restore(self, tensors: Tensors, steps: int) -> None:
        """Carry on from the `state` after so many steps."""
        self.steps = steps
        load_weights(self.weights, under_prefix("weights", tensors))
        self.recall(under_prefix("experience", tensors))
        for number, optimizer in enumerate(self.optimizers):
            state = optimizer.state_dict()
            for parameter in state["param_groups"][0]["params"]:
                if moments := under_prefix(f"optimizer{number}/{parameter}", tensors):
                    state["state"][parameter] = moments
            optimizer.load_state_dict(state)


class RolloutLearner(Learner):
    """It repeats `update`: simulate the next block of demand, and step the optimisers."""

    def __init__(self, settings: Settings, seed: int) -> None:
        """Call it before making networks, whose first weights the seed fixes."""
        torch.manual_seed(seed)
        self._schedule, self.diagnostics = settings, {}

    def optimise(self, network: nn.Module, *helpers: nn.Module) -> None:
        """Give an optimiser each to the agent's network and to those that only training needs."""
        self.network, self.weights = network, nn.ModuleList([network, *helpers]) if helpers else network
        optimizer = OPTIMIZERS[self._schedule.optimizer]
        self.optimizers = [optimizer(each.parameters()) for each in (network, *helpers)]

    def descend(self) -> None:
        for optimizer in self.optimizers:
            optimizer.param_groups[0]["lr"] = self._schedule.learning_rate_at(self.steps)
            optimizer.step()

    @abstractmethod
    def update(self) -> int:
        """Return the periods simulated, over all envs. A diagnostic that is not finite ends `learn`."""

    def learn(self, until: int, report: Callable[[int], object]) -> None:
        while self.steps < until and np.isfinite(list(self.diagnostics.values())).all():
            self.steps += self.update()
            report(self.steps)


class ModelLearner(RolloutLearner):
    """Its envs are all copies of one model."""

    def __init__(self, model: Model, settings: Settings, seed: int) -> None:
        super().__init__(settings, seed)
        self._model, self._keys = model, stream_keys(seed, Purpose.TRAINING, settings.envs)

    def next_block(self, states: Ints, periods: int) -> Block:
        """The training stream's demand, from where the last update left it."""
        clocks = np.full(len(self._keys), self.steps // len(self._keys))
        return self._model.sampler.block(self._keys, clocks, states, periods)
