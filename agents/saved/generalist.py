"""An agent that was trained on families of plants, as a policy for one model or replay."""

import os
import warnings
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

from flexenv.agents.saved.description import FamilyDescription, read_description
from flexenv.agents.saved.tensor_files import (
    WEIGHTS_FILE,
    Row,
    Tensors,
    digest,
    read_tensors,
    snapshot,
    write_agent,
)
from flexenv.agents.search.policy import HANDLED
from flexenv.agents.values.network import GeneralNetwork
from flexenv.agents.values.policy import value_policy
from flexenv.agents.values.self_check import clear_loss, rehearsal, unfitted_rule
from flexenv.agents.values.tabulation import check_size
from flexenv.family.codec import problem_from
from flexenv.problem.catalogue import InstanceLike
from flexenv.problem.model import Model
from flexenv.problem.problem import Problem
from flexenv.problem.replay import Replay
from flexenv.scoring.plant_policy import PlantPolicy
from flexenv.support.compiled import Floats, Ints

SHIPPED_GENERALIST = Path(__file__).parents[1] / "shipped" / "generalist"


def shipped_network() -> GeneralNetwork:
    description = read_description(SHIPPED_GENERALIST)
    weights = read_tensors(SHIPPED_GENERALIST / WEIGHTS_FILE, description)[0]
    return GeneralNetwork.of(description.settings.width, weights)


class FallbackWarning(UserWarning):
    """The generalist lost its check on a plant, and makes a rule's plans there."""


class Generalist(PlantPolicy):
    """Plans any plant with no fitting. `load_agent("generalist", instance)` gives the one that is shipped.

    Before its first plan it races an unfitted rule in a short simulation. If it clearly loses, it warns
    and makes the rule's plans.

    Args:
        description: Of its training run.
        weights: Its network's.
        problem: The instance or replay to plan.
        history: The run's checkpoints, as in progress.csv.
    """

    handles = HANDLED
    label = "generalist"

    def __init__(
        self,
        description: FamilyDescription,
        weights: Tensors,
        problem: InstanceLike | Problem,
        history: Sequence[Row] = (),
    ) -> None:
        problem = problem_from(problem)
        assert isinstance(problem, Model | Replay)
        super().__init__(self.label, problem)
        check_size(self.label, problem)
        self.description, self.history, self._problem = description, list(history), problem
        self._weights = snapshot(weights)
        self._network = GeneralNetwork.of(description.settings.width, self._weights)

    def on(self, problem: InstanceLike | Problem) -> "Generalist":
        """The same agent, as a policy for another plant.

        Args:
            problem: An instance or a replay, or its name, file or dict.
        """
        return Generalist(self.description, self._weights, problem, self.history)

    @cached_property
    def _checked(self) -> tuple[PlantPolicy, str]:
        problem, raced = self._problem, rehearsal(self._problem)
        own = value_policy(self.label, problem, self._network)
        racer = own if raced is problem else value_policy(self.label, raced, self._network)
        rule = unfitted_rule(raced)
        if not (loss := clear_loss(racer, rule)):
            return own, ""
        amount = f"{loss:.0%}" if loss < 10 else "far"
        note = (
            f"in a short check it cost {amount} more than the rule {rule.name}, so it makes that rule's plans"
        )
        warnings.warn(f"generalist on {problem.name}: {note}", FallbackWarning, stacklevel=1)
        return rule if raced is problem else unfitted_rule(problem), note

    @property
    def note(self) -> str:
        """Why it gave way to the rule on this plant. It is empty if it did not."""
        return self._checked[1]

    @property
    def digest(self) -> str:
        """A hash of the weights, the settings, the seed and the families it was trained on."""
        return digest(self.description, self._weights)

    def suits(self, problem: Problem) -> bool:
        # Scoring asks this first, so the check runs before its threads.
        return self._checked[0].suits(problem)

    def plans(self, stock: Floats, states: Ints) -> Floats:
        return self._checked[0].plans(stock, states)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the two files that `load_agent` reads.

        Args:
            folder: It is made if need be.
            overwrite: Replace an agent that is there.
        """
        write_agent(Path(folder), self.description, self._weights, overwrite=overwrite)
