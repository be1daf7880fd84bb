"""On a plant, a network steers a fitted baseline: the rule, or `lookahead` where that is the better.

With all controls at zero the plan is the baseline's own, so training starts from there.
"""

from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from flexenv.agents.networks.bridge import Array
from flexenv.agents.networks.path_steering import PATH, PathSteering
from flexenv.baselines.policies.paper.tuning import tuned_path
from flexenv.baselines.policies.plants.lookahead import lookahead
from flexenv.baselines.policies.plants.plant_rules import cheapest, full_rule
from flexenv.baselines.policies.plants.ranking import RankingPolicy, Values
from flexenv.baselines.policies.plants.rule import CONTROLS, ROWS, RulePolicy
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import InputError, TooLargeError, UnsupportedError

REACH = 4.0  # of a control that a network gives through tanh
RULE = "rule"
# The tensors that hold `lookahead`, with the types that they are stored and used as.
PRICED = {
    "priced/to_go": (np.float32, float),
    **dict.fromkeys(("priced/firsts", "priced/ends", "priced/queues"), (np.int32, np.int64)),
    "priced/terms": (float, float),
}
BASELINE_TENSORS = (RULE, PATH, *PRICED)


class Steering:
    """The output layer, as `Rationing` is for the paper's model.

    Networks see the state through the `rule`'s table, whichever `baseline` makes the plans.
    """

    def __init__(self, model: Model, tensors: Mapping[str, Tensor]) -> None:
        """It keeps its own among an agent's `tensors`."""
        self.tensors = {name: tensors[name] for name in (RULE, *PRICED) if name in tensors}
        if RULE not in tensors or tensors[RULE].shape != (model.states, ROWS, model.products):
            raise InputError("agent: its weights lack the rule that its settings describe; train it again")
        self.rule: Floats = tensors[RULE].numpy()
        self.baseline: RulePolicy | RankingPolicy = RulePolicy("", model, self.rule)
        if set(PRICED) <= set(tensors):
            values = (tensors[name].numpy().astype(types[1]) for name, types in PRICED.items())
            self.baseline = RankingPolicy(model, Values(*values))

    def plans(self, controls: Array, stock: Floats, states: Ints) -> Floats:
        """A row of `controls`, in [-1, 1], holds one control of all products after another."""
        shaped = np.array(REACH * controls.T, np.float32, order="C").reshape(CONTROLS, -1, len(states))
        return self.baseline.plans(np.array(stock.T, float, order="C"), states, shaped).T


AnySteering = Steering | PathSteering


def stored_steering(model: Model, tensors: Mapping[str, Tensor]) -> AnySteering:
    return PathSteering(model, tensors) if PATH in tensors else Steering(model, tensors)


@lru_cache(maxsize=2)
def fitted_steering(model: Model, start: str, seed: int) -> AnySteering:
    """On a plant with `start` "tuned", `lookahead` competes with the rule as it does in `tuned`."""
    if start == "tuned" and not model.features:
        return PathSteering(model, {PATH: torch.from_numpy(tuned_path(model, seed).path)})
    candidates: list[RulePolicy | RankingPolicy] = [RulePolicy("", model, rule := full_rule(model, seed))]
    if start == "tuned":
        with suppress(TooLargeError, UnsupportedError):
            candidates.append(lookahead(model.instance, seed=seed))
    arrays, best = {RULE: rule}, cheapest(model, candidates, seed)
    if isinstance(best, RankingPolicy):
        arrays |= {name: each.astype(PRICED[name][0]) for name, each in zip(PRICED, best.values, strict=True)}
    return Steering(model, {name: torch.from_numpy(each) for name, each in arrays.items()})
