"""Approximate policy iteration by rollouts, which needs no gradient through set-ups.

The policy picks the plan that a learned value of the resulting stock ranks best. Rollouts of that policy,
with a little exploring, then move the values towards their lambda-returns in average cost. The first values
are those of the baseline that it starts from.
"""

import numpy as np
import torch
from torch import Tensor

from flexenv.agents.learners.learner import RolloutLearner, starting_states
from flexenv.agents.networks.outputs.plant_residual import PlantResidual
from flexenv.agents.networks.value_network import ValueNetwork
from flexenv.agents.networks.valued_search import BEST, LAST, LUCK, TAKEN
from flexenv.agents.saved.tensor_files import Tensors
from flexenv.agents.settings import PolicyIterationSettings
from flexenv.demand.streams import child_keys
from flexenv.problem.loss import expected_costs
from flexenv.problem.model import Model
from flexenv.scoring.rollout import Chains
from flexenv.support.compiled import Floats, Ints

RULE_SHARE = 0.08  # of a run, in which the baseline's values are learned


class PolicyIteration(RolloutLearner):
    network: ValueNetwork

    def __init__(
        self, model: Model, settings: PolicyIterationSettings, seed: int, steering: PlantResidual
    ) -> None:
        super().__init__(model, settings, seed)
        self.optimise(ValueNetwork(model, settings.width, steering))
        self._settings, self._chains = settings, Chains(model, self._keys)
        self._chains.states = starting_states(model, settings.envs)

    def experience(self) -> dict[str, Tensor]:
        return {name: torch.as_tensor(getattr(self._chains, name)) for name in ("stock", "states")}

    def recall(self, experience: Tensors) -> None:
        self._chains.stock, self._chains.states = (
            experience[name].numpy().copy() for name in ("stock", "states")
        )

    def _charges(self, levels: Floats, states: Ints, periods: int) -> Floats:
        """Each period is charged the expected cost of the period in which its production arrives."""
        model = self._model
        costs = expected_costs(
            model.loss, levels[: model.products].reshape(model.products, -1), states.ravel()
        )[0]
        by_period = costs.reshape(model.products, *states.shape)
        shifted = [each[lead:][:periods] for each, lead in zip(by_period, model.lead_time, strict=True)]
        return np.asarray(np.sum(shifted, axis=0))

    def update(self) -> int:
        model, settings, network, chains = self._model, self._settings, self.network, self._chains
        if self.steps >= RULE_SHARE * settings.steps:
            network.follow_values()
        periods = settings.window
        block = self.next_block(chains.states, periods + max(model.depth, 1))
        levels, records = network.policy().explore(
            chains.stock, block, settings.exploring, settings.noise * network.scale
        )
        chains.states, taken = block.states[-1], records[:periods, TAKEN]
        errors = self._charges(levels, block.states[:-1], periods) + records[1 : periods + 1, BEST] - taken
        errors -= errors.mean()
        luck = records[:periods, LUCK]
        errors -= luck * np.clip((errors * luck).sum() / ((luck * luck).sum() + 1e-300), 0, 1)
        self.diagnostics = {"train/value_error": float(errors.std())}
        for t in range(periods - 2, -1, -1):
            errors[t] += settings.trace * errors[t + 1]

        stock = records[:periods, : model.products].transpose(0, 2, 1).reshape(-1, model.products)
        rows, weights, known = network.rows(
            stock, block.states[:periods].ravel(), records[:periods, LAST].ravel().astype(int)
        )
        targets = torch.from_numpy((taken + errors).ravel() - known).float()
        order = np.random.default_rng(int(child_keys(chains.keys, -1 - self.steps)[0])).permutation(
            len(targets)
        )
        for batch in torch.from_numpy(order).chunk(settings.batches):
            network.zero_grad()
            misses = (network(rows[batch], weights[batch]) - targets[batch]) / network.scale
            # Only differences in value matter.
            torch.autograd.backward((misses - misses.mean()).square().mean())
            self.descend()
        return block.keys.size
