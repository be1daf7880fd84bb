"""What the compiled policies for plants share."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from flexenv.demand.sampling import Block
from flexenv.problem.dynamics import advance_inline
from flexenv.problem.model import Model
from flexenv.scoring.policy import as_stock
from flexenv.support.compiled import Floats, Ints, inline_kernel


@inline_kernel
def play(
    plant: Floats, stock: Floats, plans: Floats, block: Block, t: int, work: Floats, levels: Floats
) -> None:
    """Advance through period `t` of a block, and note its `levels`.

    `work` is [product + level, chain] scratch.
    """
    products, chains = plans.shape
    for n in range(products):
        for i in range(chains):
            work[n, i] = block.demand[n, t, i]
    advance_inline(plant, stock, plans, work[:products], work[products:])
    for row in range(len(levels)):
        for i in range(chains):
            levels[row, t, i] = work[products + row, i]


class PlantPolicy(ABC):
    """Call it with one state or a row each, and with `pipeline` and `setup` where the instance has them."""

    def __init__(self, name: str, model: Model, parameters: Mapping[str, Any] | None = None) -> None:
        self.name, self.model, self.parameters = name, model, dict(parameters or {})

    @abstractmethod
    def plans(self, stock: Floats, states: Ints) -> Floats:
        """[product, case], for stock [row, case]."""

    @abstractmethod
    def fill_levels(self, stock: Floats, block: Block, levels: Floats) -> None:
        """`roll`, into an array."""

    def __repr__(self) -> str:
        return f"<{self.name} for {self.model.instance.name}>"

    def __call__(
        self,
        inventory: ArrayLike,
        demand_state: ArrayLike | None = None,
        pipeline: ArrayLike | None = None,
        setup: ArrayLike | None = None,
    ) -> Floats:
        plans = self.plans(*as_stock(self.model, inventory, demand_state, pipeline, setup))
        return plans.T.reshape(np.shape(inventory))

    def suits(self, model: Model) -> bool:
        """Set-up costs and mean demands are part of the compiled transition, so they must agree too."""
        return np.array_equal(self.model.plant.table, model.plant.table)

    def roll(self, stock: Floats, block: Block, /) -> Floats:
        levels = np.empty((self.model.level_rows, *block.keys.shape))
        self.fill_levels(stock, block, levels)
        return levels
