"""The output layer that an agent's settings ask for."""

from collections.abc import Mapping

import torch
from torch import Tensor

from flexenv.agents.networks.outputs.layer import EnvActions, OutputLayer
from flexenv.agents.networks.outputs.path_residual import PATH, PathResidual
from flexenv.agents.networks.outputs.plant_residual import PRICED, RULE, PlantResidual
from flexenv.agents.networks.outputs.rationing import Rationing
from flexenv.agents.settings import Settings
from flexenv.baselines.policies.choice import tuned_on_plant
from flexenv.baselines.policies.paper.tuning import tuned_path
from flexenv.baselines.policies.plants.plant_rules import full_rule
from flexenv.baselines.policies.plants.ranking import RankingPolicy
from flexenv.problem.model import Model

LAYER_TENSORS = (RULE, PATH, *PRICED)


def fitted_residual(model: Model, start: str, seed: int) -> PathResidual | PlantResidual:
    """On a plant with `start` "tuned", it is on `lookahead` if that beat the rule in `tuned`'s race."""
    if start != "tuned":
        return PlantResidual.of(model, full_rule(model, seed))
    if not model.features:
        return PathResidual(model, {PATH: torch.from_numpy(tuned_path(model, seed).path)})
    winner, rule = tuned_on_plant(model, seed, among=("rule", "lookahead"))
    return PlantResidual.of(model, rule, winner.values if isinstance(winner, RankingPolicy) else None)


def output_layer(
    model: Model, settings: Settings, seed: int, stored: Mapping[str, Tensor] | None = None
) -> OutputLayer:
    """A residual's baseline is among the `stored` tensors, or without them is fitted with the `seed`."""
    if settings.start == "scratch":
        return Rationing(model) if settings.rationing else EnvActions(model)
    if stored is None:
        return fitted_residual(model, settings.start, seed)
    return PathResidual(model, stored) if PATH in stored else PlantResidual(model, stored)
