"""On a plant, a network steers the fitted rule: its controls move each product's request, urgency and weight.

With all controls at zero the plan is the rule's own, so training starts from there.
"""

import numpy as np

from flexenv.agents.networks.bridge import Array
from flexenv.baselines.policies.rule import CONTROLS, rule_plans
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats, Ints

REACH = 4.0  # of a control that a network gives through tanh


class Steering:
    """The output layer, as `Rationing` is for the paper's model."""

    def __init__(self, model: Model, table: Floats) -> None:
        self._model, self._table = model, table

    def plans(self, controls: Array, stock: Floats, states: Ints) -> Floats:
        """A row of `controls`, in [-1, 1], holds one control of all products after another."""
        shaped = np.array(REACH * controls.T, np.float32, order="C").reshape(CONTROLS, -1, len(states))
        return rule_plans(
            self._model.plant, self._table, np.array(stock.T, float, order="C"), states, shaped
        ).T
