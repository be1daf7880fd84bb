"""The output layer that turns two controls for each product, a target and a weight, into a feasible plan.

Each product is made up to its target. If that exceeds the capacity, all targets drop in proportion to the
weights until it does not. With all controls at zero, the targets are the newsvendor levels and the weights
are the spreads of demand: nothing in it is fitted.
"""

import numpy as np
import torch
from torch import Tensor, nn

from flexenv.agents.features import constant
from flexenv.compiled import Floats, Ints
from flexenv.model import Model

CONTROLS = 2
WEIGHT_RANGE = 4.0  # a control of 1 multiplies the weight by exp of this


class Rationing(nn.Module):
    newsvendor: Tensor
    scale: Tensor
    stretch: Tensor

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.capacity, self.whole_units = model.capacity, model.whole_units
        self.register_buffer("newsvendor", constant(model.newsvendor))
        self.register_buffer("scale", constant(model.scale))
        # Targets move finely near the newsvendor level, yet any one product can hold the whole buffer.
        self.register_buffer("stretch", constant(np.arcsinh(2 + model.buffer / model.scale)))

    def forward(self, controls: Tensor, inventory: Tensor, states: Tensor) -> Tensor:
        """Plans [case, product], not rounded, from controls [case, product, CONTROLS] between -1 and 1."""
        target, weight = controls.unbind(-1)
        growth = (self.stretch * target).exp()
        needs = self.newsvendor[states] + self.scale / 2 * (growth - 1 / growth) - inventory
        weights = self.scale * (WEIGHT_RANGE * weight).exp()
        # The products that get anything lead this order, and no other leading group needs a larger drop.
        order = (needs / weights).detach().argsort(1, descending=True)
        drops = (needs.gather(1, order).cumsum(1) - self.capacity) / weights.gather(1, order).cumsum(1)
        return (needs - drops.max(1, keepdim=True).values.relu() * weights).relu()


class Planner:
    """Rationing for use rather than for gradients: in double precision, and in whole units where needed."""

    def __init__(self, model: Model) -> None:
        self._rationing = Rationing(model).double()

    def plans(self, controls: Floats, inventory: Floats, states: Ints) -> Floats:
        """The same call as `Codec.plans`, with CONTROLS numbers in a row for each product."""
        shaped = torch.from_numpy(controls).double().view(*inventory.shape, CONTROLS)
        plans: Floats = self._rationing(shaped, torch.from_numpy(inventory), torch.from_numpy(states)).numpy()
        capacity = self._rationing.capacity
        # Under an astronomical backlog, rounding errors alone could exceed the capacity.
        plans *= capacity / np.maximum(plans.sum(axis=1, keepdims=True), capacity)
        return _nearest_whole(plans) if self._rationing.whole_units else plans


def _nearest_whole(plans: Floats) -> Floats:
    """Round each total, and give the odd units to the largest remainders."""
    whole = np.floor(plans)
    odd_units = np.rint((plans - whole).sum(axis=1, keepdims=True))
    return np.asarray(whole + ((whole - plans).argsort(axis=1, kind="stable").argsort(axis=1) < odd_units))
