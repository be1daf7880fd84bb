"""Scoring checkpoints quickly, all on the same demand from the selection stream."""

import math
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from flexenv.agents.saved.agent import Agent
from flexenv.agents.values.network import GeneralNetwork
from flexenv.agents.values.policy import value_policy
from flexenv.agents.values.self_check import chain_costs, short_costs
from flexenv.baselines.policies.outlook.zero_action import zero_action
from flexenv.demand.streams import Purpose, stream_keys
from flexenv.problem.families import Family
from flexenv.problem.held_out import LONGEST_RELAXATION
from flexenv.problem.model import Model
from flexenv.problem.replay import Replay
from flexenv.scoring.evaluation import score_policy
from flexenv.scoring.plant_policy import PlantPolicy
from flexenv.scoring.replays import play
from flexenv.scoring.rollout import Roller, roller
from flexenv.scoring.score import Estimate, estimate
from flexenv.support.compiled import Floats

PROBLEMS = {"plants": 48, "drift": 16}  # of each family


class Validator:
    """On one plant. The simulation is short, so a baseline serves as a control variate.

    Its cost on that demand, less its long-run cost, is taken from every checkpoint's. That is one constant
    for a whole run, so it changes no choice.
    """

    def __init__(self, model: Model, seed: int, baseline: PlantPolicy, chains: int = 1024) -> None:
        """`chains` is shared among the products."""
        self._model = model
        self._keys = stream_keys(seed, Purpose.SELECTION, min(max(chains // model.products, 16), 256))
        self._long_run = score_policy(baseline, model, seed, Purpose.SELECTION)
        self._control_variate = self._chain_costs(baseline.roll) - self._long_run.cost

    def _chain_costs(self, roll: Roller) -> Floats:
        model, settling = self._model, 5 * self._model.relaxation
        return chain_costs(
            roll, model, self._keys, 50 + settling, (1200 if model.features else 400) + settling
        )

    def __call__(self, policy: Agent) -> Estimate:
        costs = self._chain_costs(policy.roll if policy.suits(self._model) else roller(policy, self._model))
        if not self._long_run.stable:
            return estimate(costs)
        cost, half_width = estimate(costs - self._control_variate)
        return Estimate(cost, math.hypot(half_width, self._long_run.half_width))


def _validation_problems(family: Family) -> list[Model | Replay]:
    """The first of its validation split, with those that settle slowly put last."""
    wanted = PROBLEMS[family.kind]

    def drawn() -> Iterator[Model | Replay]:
        for seed in range(2 * wanted):
            problem = family.problem(seed, "validation")
            yield problem if isinstance(problem, Replay) else Model(problem)

    ordered = sorted(
        drawn(), key=lambda each: isinstance(each, Model) and each.relaxation > LONGEST_RELAXATION
    )
    return list(islice(ordered, wanted))


class FamilyValidator:
    """Its cost is the geometric mean, over validation problems, of the ratio to the cost of `zero_action`."""

    def __init__(self, families: Sequence[Family], seed: int) -> None:
        self._seed = seed
        self._problems = {family.name: _validation_problems(family) for family in families}
        self._rule = {name: self._log_costs(map(zero_action, each)) for name, each in self._problems.items()}

    def _log_costs(self, policies: Iterator[PlantPolicy]) -> Floats:
        costs = [
            play(policy, policy.problem).cost
            if isinstance(policy.problem, Replay)
            else short_costs(policy, Purpose.SELECTION, self._seed).mean()
            for policy in policies
        ]
        return np.log(np.maximum(costs, 1e-12))

    def __call__(self, network: GeneralNetwork) -> tuple[Estimate, dict[str, float]]:
        """Over all families, and for each."""
        ratios = {
            name: self._log_costs(value_policy("pi", each, network) for each in problems) - self._rule[name]
            for name, problems in self._problems.items()
        }
        mean, half_width = estimate(np.concatenate(list(ratios.values())))
        parts = {name: float(np.exp(each.mean())) for name, each in ratios.items()}
        return Estimate(math.exp(mean), math.exp(mean) * half_width), parts
