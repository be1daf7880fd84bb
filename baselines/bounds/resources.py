"""What the products share, and how much of it one of them uses. docs/bounds.md says why each limit holds.

In every period the products' uses of each resource add up to at most 1, and of the set-up to exactly 1.
"""

import numpy as np

from flexenv.plant.quantities import ROUNDING, allowed_above, capacity_for, smallest_batch
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats

CAPACITY, LARGE_LOTS, SETUP = 0, slice(1, 3), -1  # resources: always, with set-ups, and with carry-over
PARTS = (2, 3)  # lots over a half of the capacity, or over a third, cannot be packed as tightly as small ones
TOKEN = 1e-200  # a quantity that takes nothing but its set-up


def setups_matter(model: Model) -> bool:
    """Whether any set-up takes time or money. Carry-over alone changes no cost."""
    return bool(model.plant.setup_cost.any() or model.plant.setup_time.any())


def carries_setup(model: Model) -> bool:
    """Whether it matters which product is set up."""
    return model.plant.carryover and setups_matter(model)


def resources(model: Model) -> int:
    return 1 + len(PARTS) * setups_matter(model) + carries_setup(model)


def _rounded(shares: Floats, parts: int) -> Floats:
    """Fekete and Schepers' dual feasible function: shares that add up to at most 1 still do."""
    scaled = parts * shares
    return np.where(np.abs(scaled - np.rint(scaled)) < 1e-7, shares, np.floor(scaled) / (parts - 1))


def resource_uses(
    model: Model, capacity: Floats, load: Floats, least_load: Floats, stays: Floats, holds: Floats
) -> Floats:
    """[resource, ...], for one product or several together. The arguments are broadcast.

    Args:
        model: The plant.
        capacity: That of the period.
        load: The capacity that they take.
        least_load: The least that they may really take, where a lattice point stands for its neighbours.
        stays: Whether one of them stays set up through the period. Nothing else is then made.
        holds: Whether one of them ends the period set up.
    """

    def share(taken: Floats) -> Floats:
        return np.where(stays, 1, np.minimum(taken / np.maximum(capacity, 1e-300), 1))

    uses = [share(load), *(_rounded(share(least_load), parts) for parts in PARTS if setups_matter(model))]
    return np.array(np.broadcast_arrays(*uses, *[holds] * carries_setup(model)), float)


class Consumption:
    """What each choice of one product costs and uses.

    Arrays are indexed [demand state, set up before, set up after, quantity]; without carry-over, by 0.
    """

    def __init__(
        self, model: Model, product: int, quantities: Floats, grain: float = 0, reach: float = 0
    ) -> None:
        """Quantities may stand for all within `reach` of them. The limits are then eased to a `grain`."""
        plant, held = model.plant, np.arange(1 + carries_setup(model), dtype=float)
        capacity, before, after, made = np.ix_(plant.capacity, held, held, quantities)
        self.is_new = (before == 0) & ((made > 0) | (after == 1))
        use, time = plant.use[product], self.is_new * capacity_for(plant, product, TOKEN, -1)
        most = (capacity * (1 + ROUNDING) - time) / use
        if grain:
            most = np.where(most >= 0, grain * (np.ceil(most / grain - 1e-6) + 1e-6), -1)
        lowest, highest = np.maximum(quantities - reach, TOKEN), (quantities + reach) * (1 + ROUNDING)
        is_batch = np.ones(len(quantities), bool) if grain else quantities > 0
        if plant.min_batch[product] or plant.batch_multiple[product]:
            smallest = smallest_batch(plant, product)
            is_batch &= [max(allowed_above(plant, product, each), smallest) for each in lowest] <= highest
        allowed = (made <= most) & (is_batch | ((made == 0) & ~self.is_new))
        self.fixed = np.where(allowed, self.is_new * plant.setup_cost[product], np.inf)
        self.load = use * made + time
        self.reach, self.least_load = reach, use * np.maximum(made - grain, 0) + time
        self.uses = resource_uses(model, capacity, self.load, self.least_load, before * after, after)

    def charges(self, prices: Floats) -> Floats:
        """`prices` is [resource, demand state]."""
        return np.asarray(self.fixed + np.einsum("rs,rsbaq->sbaq", prices, self.uses))

    def usage(self, frequencies: Floats) -> Floats:
        """[resource, demand state], from how often each choice is made."""
        return np.asarray(np.einsum("sbaq,rsbaq->rs", frequencies, self.uses))
