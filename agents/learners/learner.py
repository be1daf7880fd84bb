"""What the training loop needs of an algorithm, and moving an algorithm's state to and from tensors."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from flexenv.agents.saved.tensor_files import Tensors, load_weights
from flexenv.problem.model import Model
from flexenv.support.compiled import Ints


class Learner(Protocol):
    weights: torch.nn.Module  # all networks
    optimizers: list[torch.optim.Optimizer]
    steps: int

    @property
    def network(self) -> torch.nn.Module:
        """What the agent keeps."""

    @property
    def diagnostics(self) -> dict[str, float]: ...

    def learn(self, until: int, report: Callable[[int], object]) -> None:
        """Go on until `steps` reaches `until`, reporting it on the way."""

    def experience(self) -> dict[str, Tensor]:
        """All besides weights and optimisers that the next `learn` depends on."""

    def recall(self, experience: Tensors) -> None: ...


def starting_states(model: Model, count: int) -> Ints:
    """Demand states in their long-run proportions, so that every batch holds the whole season."""
    return np.searchsorted(model.state_law.cumsum(), (np.arange(count) + 0.5) / count).astype(np.int64)


def with_prefix(prefix: str, tensors: Tensors) -> dict[str, Tensor]:
    return {f"{prefix}/{name}": tensor for name, tensor in tensors.items()}


def under_prefix(prefix: str, tensors: Tensors) -> dict[str, Tensor]:
    start = f"{prefix}/"
    return {name.removeprefix(start): tensor for name, tensor in tensors.items() if name.startswith(start)}


def state_of(learner: Learner) -> dict[str, Tensor]:
    tensors = with_prefix("weights", learner.weights.state_dict()) | with_prefix(
        "experience", learner.experience()
    )
    for number, optimizer in enumerate(learner.optimizers):
        for parameter, moments in optimizer.state_dict()["state"].items():
            tensors |= with_prefix(f"optimizer{number}/{parameter}", moments)
    return tensors


def restore(learner: Learner, tensors: Tensors) -> None:
    load_weights(learner.weights, under_prefix("weights", tensors))
    learner.recall(under_prefix("experience", tensors))
    for number, optimizer in enumerate(learner.optimizers):
        state = optimizer.state_dict()
        for parameter in state["param_groups"][0]["params"]:
            if moments := under_prefix(f"optimizer{number}/{parameter}", tensors):
                state["state"][parameter] = moments
        optimizer.load_state_dict(state)
