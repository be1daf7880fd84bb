"""Policy iteration over families: each update draws a cohort of new plants, and visits each a few times."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from flexenv.agents.learners.policy_iteration import ValueLearner
from flexenv.agents.learners.practice import ModelPractice, ReplayPractice
from flexenv.agents.saved.tensor_files import Tensors
from flexenv.agents.settings import PolicyIterationSettings
from flexenv.agents.values.network import GeneralNetwork
from flexenv.agents.values.tabulation import Reading, read_model, read_periods, tabulate
from flexenv.demand.streams import MAX_SEED
from flexenv.problem.families import Family, load_family
from flexenv.problem.model import Model
from flexenv.problem.replay import Replay

# A cohort's groups of `batches` plants take turns, each giving one step of the optimiser.
GROUPS, VISITS = 6, 4
REPLAY_WEIGHT = 0.4  # against a family of models: a replay's tables are built anew for each period
FEW = 0.3  # the share with the family's fewest products, which interact most and are quickest to simulate
FEWEST, MOST = 0.02, 0.07  # the shares of plants with one product, and with more than their family has


class _Lesson:
    def __init__(
        self, problem: Model | Replay, settings: PolicyIterationSettings, random: np.random.Generator
    ):
        chains = max(settings.envs // max(problem.products, 2), 2)
        self.practice: ModelPractice | ReplayPractice
        if isinstance(problem, Model):
            self.practice, self.periods = ModelPractice(problem, chains), settings.window + 1
            self._reading = read_model(problem, learning=True)
        else:
            self.periods = min(settings.window // 3 + 2, problem.states)
            start = int(random.integers(max(problem.states - VISITS * self.periods, 1)))
            self.practice = ReplayPractice(problem, chains, start)

    def reading(self) -> Reading:
        practice = self.practice
        if isinstance(practice, ModelPractice):
            return self._reading
        periods = (practice.period + np.arange(self.periods)) % practice.replay.states
        return read_periods(practice.replay, periods, learning=True)


class FamilyIteration(ValueLearner):
    network: GeneralNetwork

    def __init__(self, families: Sequence[Family], settings: PolicyIterationSettings, seed: int) -> None:
        super().__init__(settings, seed)
        self.optimise(GeneralNetwork(settings.width))
        self._families = families
        weights = np.array([REPLAY_WEIGHT if each.kind == "drift" else 1.0 for each in families])
        self._chances = weights / weights.sum()

    def experience(self) -> dict[str, Tensor]:
        return {}

    def recall(self, experience: Tensors) -> None:
        """No plant outlives an update."""

    def _problem(self, random: np.random.Generator) -> Model | Replay:
        """Some are of other sizes than the family's, since the agent is to plan any number of products."""
        family, size = self._families[random.choice(len(self._chances), p=self._chances)], random.random()
        if size < FEWEST:
            family = load_family(family, products=[1, 1])
        elif size > 1 - FEW:
            least = int(family.ranges.products[0])
            family = load_family(family, products=[least, min(least + 2, family.max_products)])
        elif size < FEWEST + MOST and family.max_products < 50:
            family = load_family(family, products=[family.max_products, 4 * family.max_products])
        problem = family.problem(int(random.integers(MAX_SEED)), "train")
        return problem if isinstance(problem, Replay) else Model(problem)

    def update(self) -> int:
        settings, random, errors, periods = self._settings, self._random(), [], 0
        groups = [
            [_Lesson(self._problem(random), settings, random) for _ in range(settings.batches)]
            for _ in range(GROUPS)
        ]
        for visit in range(VISITS):
            for group in groups:
                self.network.zero_grad()
                for lesson in group:
                    practice, reading = lesson.practice, lesson.reading()
                    if visit == 0:
                        practice.shake(reading.grid.stride[0] / 3, 1.0, random)
                    tables = tabulate(self.network, reading)
                    errors.append(self._add_gradient(practice, tables, lesson.periods, random))
                    periods += lesson.periods * practice.stock.shape[1]
                self.descend()
        self.diagnostics = {"train/value_error": float(np.mean(errors))}
        return periods
