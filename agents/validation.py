"""Scoring checkpoints quickly, all on one stretch of demand from the selection stream.

The stretch is short, so a baseline serves as a control variate: its cost on the stretch, less its long-run
cost, is taken from every checkpoint's. That is one constant for a whole run, so it changes no choice.
"""

import math

import numpy as np

from flexenv.agents.saved.agent import Agent
from flexenv.baselines.policies.choice import Rule
from flexenv.demand.streams import Purpose, stream_keys
from flexenv.problem.model import Model
from flexenv.scoring.evaluation import score_policy
from flexenv.scoring.rollout import Chains, Roller, roller, whole_cycles
from flexenv.scoring.score import Estimate, estimate
from flexenv.support.compiled import Floats


class Validator:
    def __init__(self, model: Model, seed: int, baseline: Rule) -> None:
        self._model = model
        self._keys = stream_keys(seed, Purpose.SELECTION, min(max(1024 // model.products, 16), 256))
        self._long_run = score_policy(baseline, model, seed, Purpose.SELECTION)
        self._control_variate = self._chain_costs(baseline.roll) - self._long_run.cost

    def _chain_costs(self, roll: Roller) -> Floats:
        model = self._model
        chains, totals = Chains(model, self._keys), np.zeros(len(self._keys))
        for block in chains.blocks(whole_cycles(model, 50 + 5 * model.relaxation)):
            roll(chains.stock, block)
        horizon = whole_cycles(model, (1200 if model.features else 400) + 5 * model.relaxation)
        for block in chains.blocks(horizon):
            levels = roll(chains.stock, block).reshape(model.level_rows, -1)
            totals += (
                model.expected_costs(levels, block.states[:-1].ravel()).reshape(-1, len(totals)).sum(axis=0)
            )
        return totals / horizon

    def __call__(self, policy: Agent) -> Estimate:
        costs = self._chain_costs(policy.roll if policy.suits(self._model) else roller(policy, self._model))
        if not self._long_run.stable:
            return estimate(costs)
        cost, half_width = estimate(costs - self._control_variate)
        return Estimate(cost, math.hypot(half_width, self._long_run.half_width))
