"""On the paper's model, a network may learn a residual on `tuned`, by moving the stock that `tuned` sees.

`SHIFT` raises a product's targets. `SHARE` does so only while capacity is short. `BUFFER`, averaged over the
products, raises the targets of all. With all three at zero the plan is `tuned`'s own.
"""

from collections.abc import Mapping

import numpy as np
from torch import Tensor

from flexenv.agents.networks.bridge import Array, PullBack
from flexenv.agents.networks.outputs.rationing import BUFFER, SHARE, SHIFT, Rationing
from flexenv.baselines.policies.paper.allocation import BaseStockPolicy, allocate
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats, Ints, kernel

PATH = "path"


@kernel
def _walk(path: Floats, capacity: float, stock: Floats, states: Ints) -> tuple[Floats, Floats]:
    """For stock [case, product]: the plans, and how much of a further unit of shortage each product bears."""
    plans, burdens = np.empty_like(stock), np.zeros_like(stock)
    for i, state in enumerate(states):
        knot, total = allocate(path, state, stock[i], capacity, plans[i])[0], 1e-300
        for n in range(stock.shape[1] if knot >= 0 else 0):
            burdens[i, n] = (path[state, knot, n] - path[state, knot + 1, n]) * (plans[i, n] > 0)
            total += burdens[i, n]
        for n in range(stock.shape[1]):
            burdens[i, n] /= total
    return plans, burdens


class PathResidual(Rationing):
    """It takes `Rationing`'s place under the same network."""

    baseline: BaseStockPolicy

    def __init__(self, model: Model, tensors: Mapping[str, Tensor]) -> None:
        super().__init__(model)
        self.tensors, self.baseline = {PATH: tensors[PATH]}, BaseStockPolicy("", model, tensors[PATH].numpy())

    def __call__(self, states: Ints, controls: Array, inventory: Array) -> tuple[Floats, PullBack]:
        path, capacity, scale = self.baseline.path, self._tables.capacity, self._tables.scale[:, None]
        is_short = np.maximum(path[states, 0].T - inventory, 0).sum(axis=0) > capacity
        seen = inventory - scale * (
            controls[SHIFT] + is_short * controls[SHARE] + controls[BUFFER].mean(axis=0)
        )
        plans, burdens = (
            each.T for each in _walk(path, capacity, np.array(seen.T, float, order="C"), states)
        )

        def pull_back(gradient: Array) -> tuple[Array, Array]:
            # What one product gains by a higher target, those that are served pay for.
            net = (gradient - (burdens * gradient).sum(axis=0)) * (plans > 0)
            own = scale * net
            return np.stack([own, is_short * own, np.broadcast_to(own.mean(axis=0), own.shape)]), -net

        return plans, pull_back
