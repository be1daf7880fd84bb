"""Approximate policy iteration by rollouts, which needs no gradient through set-ups.

The policy picks the plan that a learned value of the resulting stock ranks best. Rollouts of that policy,
with a little exploring, then move the values towards their lambda-returns in average cost.
"""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from flexenv.agents.learners.learner import RolloutLearner
from flexenv.agents.learners.practice import ModelPractice, Practice
from flexenv.agents.learners.returns import value_loss
from flexenv.agents.saved.tensor_files import Tensors
from flexenv.agents.search.tables import Grid
from flexenv.agents.settings import PolicyIterationSettings
from flexenv.agents.values.fitted import FittedNetwork
from flexenv.agents.values.network import GeneralNetwork
from flexenv.agents.values.tabulation import Tabulation, read_model, tabulate
from flexenv.problem.model import Model

RULE_SHARE = 0.08  # of a run that starts from a baseline, in which that baseline's values are learned
SHAKING = 0.06  # the chance that a chain's stock is moved before a rollout


class ValueLearner(RolloutLearner):
    """What learning on one plant and on a family share."""

    def __init__(self, settings: PolicyIterationSettings, seed: int) -> None:
        super().__init__(settings, seed)
        self._settings, self._seed = settings, seed

    def _random(self) -> np.random.Generator:
        """For the next update. It depends on no state but the count of steps, so runs can be resumed."""
        return np.random.default_rng([self._seed, self.steps])

    def _add_gradient(
        self, practice: Practice, tables: Tabulation, periods: int, random: np.random.Generator
    ) -> float:
        """Roll the practice on, and return the size of its errors."""
        settings, search = self._settings, tables.search
        if search.values.tail:  # tables without one are flat far from the usual stock
            practice.shake(Grid(search.values.grid).stride[0], SHAKING, random)
        drawn = practice.block(periods, random)
        noise = settings.noise * tables.product_scale * np.exp(random.uniform(-1.5, 0.5))
        rollout = search.explore(practice.stock, drawn[0], periods, (settings.exploring, noise))
        loss, error = value_loss(tables, practice, rollout, drawn, settings.trace)
        torch.autograd.backward(loss)
        return error


class PolicyIteration(ValueLearner):
    """On one plant. Each of the `batches` has a share of the envs, and gives one step of the optimiser."""

    def __init__(
        self,
        model: Model,
        settings: PolicyIterationSettings,
        seed: int,
        network: FittedNetwork | GeneralNetwork,
    ) -> None:
        super().__init__(settings, seed)
        self.optimise(network)
        self._tabulate = (
            network.tabulate
            if isinstance(network, FittedNetwork)
            else partial(tabulate, network, read_model(model, learning=True))
        )
        batches = np.array_split(np.arange(settings.envs), min(settings.batches, settings.envs))
        self._practices = [ModelPractice(model, len(each)) for each in batches]

    def experience(self) -> dict[str, Tensor]:
        parts = {name: [getattr(each, name) for each in self._practices] for name in ("stock", "states")}
        return {name: torch.from_numpy(np.concatenate(each, axis=-1)) for name, each in parts.items()}

    def recall(self, experience: Tensors) -> None:
        for name in ("stock", "states"):
            parts = np.array_split(experience[name].numpy(), len(self._practices), axis=-1)
            for practice, part in zip(self._practices, parts, strict=True):
                setattr(practice, name, part.copy())

    def update(self) -> int:
        settings, random, errors = self._settings, self._random(), []
        if isinstance(self.network, FittedNetwork) and self.steps >= RULE_SHARE * settings.steps:
            self.network.follow_values()
        for practice in self._practices:
            self.network.zero_grad()
            errors.append(self._add_gradient(practice, self._tabulate(), settings.window + 1, random))
            self.descend()
        self.diagnostics = {"train/value_error": float(np.mean(errors))}
        return settings.envs * (settings.window + 1)
