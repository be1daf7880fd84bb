"""What the products share, and what one product pays for its part. docs/bounds.md says why each limit holds.

In every period the products' uses of each resource add up to at most 1, and of the set-up to exactly 1.
"""

import numpy as np

from flexenv.problem.model import Model
from flexenv.support.compiled import Floats

CAPACITY, LARGE_LOTS, SETUP = 0, slice(1, 3), -1  # resources: always, with set-ups, and with carry-over
PARTS = (2, 3)  # lots over a half of the capacity, or over a third, cannot be packed as tightly as small ones


def carries_setup(model: Model) -> bool:
    """Whether it matters which product is set up."""
    return bool(model.carryover and has_setups(model))


def has_setups(model: Model) -> bool:
    return bool(model.setup_cost.any() or model.setup_time.any())


def resources(model: Model) -> int:
    return 1 + len(PARTS) * has_setups(model) + carries_setup(model)


def _rounded(shares: Floats, parts: int) -> Floats:
    """Fekete and Schepers' dual feasible function: shares that add up to at most 1 still do."""
    scaled = parts * shares
    return np.where(np.abs(scaled - np.rint(scaled)) < 1e-7, shares, np.floor(scaled) / (parts - 1))


class Tariff:
    """Arrays are indexed [demand state, set up before, set up after, quantity]; without carry-over, by 0."""

    def __init__(self, model: Model, product: int, quantities: Floats, grain: float) -> None:
        """Quantities that only stand for their neighbours have a `grain`, to which the limits are eased."""
        holds = 1 + carries_setup(model)
        held = np.arange(holds, dtype=float)
        capacity, before, after, made = np.ix_(model.capacities, held, held, quantities)
        is_new = (before == 0) & ((made > 0) | (after == 1))
        use, time = model.use[product], is_new * model.setup_time[product]
        most = (capacity * (1 + 1e-9) - time) / use
        if grain:
            most = np.where(most >= 0, grain * (np.ceil(most / grain - 1e-6) + 1e-6), -1)
        allowed = (made <= most) & ~(is_new & (made == 0) & (grain == 0))
        self.fixed = np.where(allowed, is_new * model.setup_cost[product], np.inf)

        def share(amount: Floats) -> Floats:
            # While one product keeps the set-up, no other is made: it has the whole period.
            return np.where(
                before * after, 1, np.minimum((use * amount + time) / np.maximum(capacity, 1e-300), 1)
            )

        uses = [share(made)]
        if has_setups(model):
            uses += [_rounded(share(np.maximum(made - grain, 0)), parts) for parts in PARTS]
        self.uses = np.array(np.broadcast_arrays(*uses, *[after] * (holds - 1)), float)

    def charges(self, prices: Floats) -> Floats:
        """`prices` is [resource, demand state]."""
        return np.asarray(self.fixed + np.einsum("rs,rsbaq->sbaq", prices, self.uses))

    def usage(self, frequencies: Floats) -> Floats:
        """[resource, demand state], from how often each choice is made."""
        return np.asarray(np.einsum("sbaq,rsbaq->rs", frequencies, self.uses))
