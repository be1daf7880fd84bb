"""Listing all the plans of a small whole-unit plant, and saying which are feasible in a state."""

import numpy as np
from numpy.typing import NDArray

from flexenv.plant.plant import Plant
from flexenv.plant.quantities import ROUNDING, allowed_above, capacity_for, capacity_used
from flexenv.plant.stock import Stock
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats, Ints, filling_kernel, inline_kernel
from flexenv.support.errors import TooLargeError, UnsupportedError

MAX_PLANS = 100_000
MAX_ENTRIES = 10_000_000  # plans x products


@inline_kernel
def _least_capacity(plant: Plant, plan: Floats) -> float:
    """What a plan takes if the longest of its set-ups is carried over."""
    kept = -1
    for n in range(plant.products if plant.carryover else 0):
        if plan[n] > 0 and (kept < 0 or plant.setup_time[n] > plant.setup_time[kept]):
            kept = n
    used = 0.0
    for n in range(plant.products):
        used += capacity_for(plant, n, plan[n], kept)
    return used


@filling_kernel
def _count_up(plant: Plant, capacity: float, plans: Floats) -> int:
    """Fill zeros with the plans that can fit, as an odometer counts, until they or the rows run out."""
    for count in range(1, len(plans)):
        plan = plans[count]
        for n in range(plant.products):
            plan[n] = plans[count - 1, n]
        for n in range(plant.products - 1, -1, -1):
            plan[n] = allowed_above(plant, n, plan[n] + 1)
            if _least_capacity(plant, plan) <= capacity:
                break
            if n == 0:
                return count
            plan[n] = 0.0
    return len(plans)


class PlanList:
    """`plans` [action, product] holds each plan that is ever feasible, in lexicographic order."""

    def __init__(self, model: Model) -> None:
        self._plant = plant = model.plant
        if not plant.whole_units:
            raise UnsupportedError(
                f"action_mode: 'discrete' lists plans in whole units, which {model.name} does not have; "
                "set its whole_units, or use 'order_up_to'"
            )
        self._capacity = plant.capacity + ROUNDING / 2 * plant.use.min()  # 3 x 0.1 must fit in 0.3
        limit = min(MAX_PLANS, MAX_ENTRIES // plant.products)
        plans = np.zeros((limit + 1, plant.products))
        if (count := _count_up(plant, self._capacity.max(), plans)) > limit:
            raise TooLargeError(
                f"action_mode: 'discrete' lists at most {limit:,} plans, and {model.name} has more; use "
                "'order_up_to', or allow fewer quantities with a batch_multiple"
            )
        self.plans: Floats = plans[:count].copy()
        self.plans.flags.writeable = False
        # [product that is set up, action]; the last row is for none, which is written -1.
        setups = [*range(plant.products * plant.carryover), -1]
        self._used = np.array([self._capacity_used(setup) for setup in setups])
        self._actions: dict[bytes, int] = {}

    def _capacity_used(self, setup: int) -> Floats:
        rows = np.zeros((self._plant.stock_rows, 1))
        Stock.of(self._plant, rows).setup[:] = setup
        return capacity_used(self._plant, self.plans, rows)

    def masks(self, rows: Floats, states: Ints) -> NDArray[np.bool_]:
        """Whether each plan is feasible, [case, action], from packed stock [row, case]."""
        plant = self._plant
        setups = Stock.of(plant, rows).setup.astype(int) if plant.carryover else np.full(len(states), -1)
        masks = np.empty((len(states), len(self.plans)), bool)
        for mask, setup, state in zip(masks, setups.tolist(), states.tolist(), strict=True):
            np.less_equal(self._used[setup], self._capacity[state], out=mask)
        return masks

    def find(self, plans: Floats) -> Ints:
        """The actions of feasible plans [case, product]."""
        if not self._actions:
            self._actions = {
                plan.tobytes(): action for action, plan in enumerate(self.plans.astype(np.int64))
            }
        return np.array([self._actions[plan.tobytes()] for plan in np.rint(plans).astype(np.int64)], np.int64)
