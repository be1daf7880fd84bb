"""A training run in progress: its learner, its history, and its best checkpoint so far."""

import time
from abc import ABC, abstractmethod

import torch

from flexenv.agents.learners.family_iteration import FamilyIteration
from flexenv.agents.learners.learner import Learner, under_prefix, with_prefix
from flexenv.agents.learners.pathwise import Pathwise
from flexenv.agents.learners.plant_pathwise import PlantPathwise
from flexenv.agents.learners.policy_iteration import PolicyIteration
from flexenv.agents.networks.outputs.choice import output_layer
from flexenv.agents.networks.outputs.layer import OutputLayer
from flexenv.agents.networks.outputs.plant_residual import PlantResidual
from flexenv.agents.networks.outputs.rationing import Rationing
from flexenv.agents.saved.agent import Agent
from flexenv.agents.saved.description import AnyDescription, Description, FamilyDescription
from flexenv.agents.saved.generalist import shipped_network
from flexenv.agents.saved.run_folder import RunFolder
from flexenv.agents.saved.tensor_files import Row, Tensors, snapshot
from flexenv.agents.settings import PathwiseSettings, PolicyIterationSettings, SB3Settings
from flexenv.agents.validation import FamilyValidator, Validator
from flexenv.agents.values.fitted import FittedNetwork
from flexenv.agents.values.network import GeneralNetwork
from flexenv.baselines import af, best_bound, known_optimum, lower_bound
from flexenv.baselines.policies.outlook.zero_action import zero_action
from flexenv.demand.streams import Purpose, stream_keys
from flexenv.problem.model import model_of

COST, HALF_WIDTH = "validation/cost", "validation/half_width"
GAPS = {"optimum": "validation/gap_to_optimum", "bound": "validation/gap"}
FINE_TUNING_CHAINS = 256


def _learner_seed(description: AnyDescription) -> int:
    return int(stream_keys(description.seed, Purpose.TRAINING, 1)[0]) % 2**32  # all that SB3 takes


class Run(ABC):
    """`tensors` and `history` are those of the checkpoint to carry on from, or empty."""

    learner: Learner

    def __init__(self, description: AnyDescription, tensors: Tensors, history: list[Row]) -> None:
        self.description, self.history = description, history
        self._started = time.perf_counter() - (history[-1]["seconds"] if history else 0)
        self.best_weights = under_prefix("best", tensors)
        self._fixed: Tensors = {}  # what the agent keeps besides its network

    def _begin(self, learner: Learner, tensors: Tensors) -> None:
        self.learner = learner
        if self.history:
            learner.restore(tensors, int(self.history[-1]["steps"]))

    @abstractmethod
    def _scores(self, weights: Tensors) -> Row:
        """With `COST` and `HALF_WIDTH` among them."""

    @property
    @abstractmethod
    def status(self) -> str: ...

    @property
    def best_row(self) -> Row:
        """The latest that ties with the lowest, and is no worse than the start.

        Within noise, more training is the better bet.
        """
        lowest = min(self.history, key=lambda row: row[COST])
        limit = min(lowest[COST] + lowest[HALF_WIDTH], self.history[0][COST])
        return next((row for row in reversed(self.history) if row[COST] <= limit), lowest)

    def validate(self) -> None:
        weights = snapshot({**self.learner.network.state_dict(), **self._fixed})
        scores = self._scores(weights)
        row = {"steps": self.learner.steps, "seconds": round(time.perf_counter() - self._started, 2)}
        self.history.append(row | scores | self.learner.diagnostics)
        if self.best_row is self.history[-1]:
            self.best_weights = weights

    def save(self, folder: RunFolder) -> None:
        state = self.learner.state() | with_prefix("best", self.best_weights)
        folder.write(state, self.history, self.best_weights)


def _new_learner(description: Description, device: torch.device, layer: OutputLayer | None) -> Learner:
    """With no layer it fine-tunes the generalist."""
    model, settings, seed = model_of(description.instance), description.settings, _learner_seed(description)
    if isinstance(settings, PolicyIterationSettings):
        torch.manual_seed(seed)
        fitted = FittedNetwork(model, settings.width, layer) if isinstance(layer, PlantResidual) else None
        return PolicyIteration(model, settings, seed, fitted or shipped_network())
    if isinstance(settings, PathwiseSettings):
        if isinstance(layer, PlantResidual):
            return PlantPathwise(model, settings, seed, device, layer.rule)
        assert isinstance(layer, Rationing)
        return Pathwise(model, settings, seed, device, layer)
    from flexenv.agents.learners.sb3 import SB3Learner

    assert isinstance(settings, SB3Settings)
    assert layer is not None
    return SB3Learner(description.algo, model, settings, seed, device, layer)


class InstanceRun(Run):
    description: Description

    def __init__(
        self, description: Description, device: torch.device, tensors: Tensors, history: list[Row]
    ) -> None:
        super().__init__(description, tensors, history)
        model, seed, layer = model_of(description.instance), description.seed, None
        if description.settings.start == "generalist":
            self._validator = Validator(model, seed, zero_action(model), FINE_TUNING_CHAINS)
        else:
            layer = output_layer(model, description.settings, seed, self.best_weights if history else None)
            self._fixed = dict(layer.tensors)
            self._validator = Validator(model, seed, layer.baseline or af(model.instance))
        self._least = {"bound": (best_bound if model.features else lower_bound)(model.instance).cost}
        if optimum := known_optimum(model.instance):
            self._least["optimum"] = optimum.cost
        self._begin(_new_learner(description, device, layer), tensors)

    def _scores(self, weights: Tensors) -> Row:
        cost, half_width = self._validator(Agent(self.description, weights))
        gaps = {GAPS[name]: cost / least - 1 for name, least in self._least.items() if least > 1e-9}
        return {COST: cost, HALF_WIDTH: half_width, **gaps}

    @property
    def status(self) -> str:
        row = self.history[-1]
        gaps = (f", {row[key]:.2%} over the {name}" for name, key in GAPS.items() if key in row)
        return f"cost {row[COST]:.5g}{next(gaps, '')}"


class FamilyRun(Run):
    description: FamilyDescription

    def __init__(self, description: FamilyDescription, tensors: Tensors, history: list[Row]) -> None:
        super().__init__(description, tensors, history)
        self._validator = FamilyValidator(description.families, description.seed)
        learner = FamilyIteration(description.families, description.settings, _learner_seed(description))
        self._begin(learner, tensors)

    def _scores(self, weights: Tensors) -> Row:
        (cost, half_width), parts = self._validator(
            GeneralNetwork.of(self.description.settings.width, weights)
        )
        return {
            COST: cost,
            HALF_WIDTH: half_width,
            **{f"validation/{name}": each for name, each in parts.items()},
        }

    @property
    def status(self) -> str:
        return f"{self.history[-1][COST]:.3f} times the cost of zero_action"
