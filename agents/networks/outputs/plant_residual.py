"""On a plant, a network learns a residual: corrections to the rule for plants, or to `lookahead`.

With all controls at zero the plan is the baseline's own, so training starts from there.
"""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor

from flexenv.agents.networks.bridge import Array
from flexenv.agents.networks.outputs.layer import OutputLayer
from flexenv.baselines.policies.plants.ranking import RankingPolicy, Values
from flexenv.baselines.policies.plants.rule import CONTROLS, RulePolicy
from flexenv.baselines.policies.plants.rule_table import RULE_ROWS
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import InputError

REACH = 4.0  # of a control that a network gives through tanh
RULE = "rule"
# The tensors that hold `lookahead`, with the types that they are stored and used as.
PRICED = {
    "priced/to_go": (np.float32, float),
    **dict.fromkeys(("priced/firsts", "priced/ends", "priced/queues"), (np.int32, np.int64)),
    "priced/terms": (float, float),
}


class PlantResidual(OutputLayer):
    """Networks see the state through the `rule`'s table, whichever `baseline` makes the plans."""

    baseline: RulePolicy | RankingPolicy
    rule: Floats

    def __init__(self, model: Model, tensors: Mapping[str, Tensor]) -> None:
        """It keeps its own among an agent's `tensors`."""
        self.tensors = {name: tensors[name] for name in (RULE, *PRICED) if name in tensors}
        if RULE not in tensors or tensors[RULE].shape != (model.states, RULE_ROWS, model.products):
            raise InputError("agent: its weights lack the rule that its settings describe; train it again")
        self.rule = tensors[RULE].numpy()
        self.baseline = RulePolicy("", model, self.rule)
        if set(PRICED) <= set(tensors):
            values = (tensors[name].numpy().astype(types[1]) for name, types in PRICED.items())
            self.baseline = RankingPolicy(model, Values(*values))

    @classmethod
    def of(cls, model: Model, rule: Floats, values: Values | None = None) -> "PlantResidual":
        """On the rule with this table or, given its `values`, on `lookahead`."""
        priced = zip(PRICED.items(), values or (), strict=False)
        arrays = {RULE: rule} | {name: each.astype(types[0]) for (name, types), each in priced}
        return cls(model, {name: torch.from_numpy(each) for name, each in arrays.items()})

    def plans(self, controls: Array, stock: Floats, states: Ints) -> Floats:
        shaped = np.array(REACH * controls.T, np.float32, order="C").reshape(CONTROLS, -1, len(states))
        return self.baseline.plans(np.array(stock.T, float, order="C"), states, shaped).T
