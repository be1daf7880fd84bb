"""The plans of a few products that fit the capacity together, and what each costs and uses."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from flexenv.baselines.bounds.own_program import OwnProgram
from flexenv.baselines.bounds.resources import TOKEN, carries_setup, resource_uses
from flexenv.plant.quantities import ROUNDING, capacity_for, smallest_batch
from flexenv.support.compiled import Floats, Ints

OUTSIDE = 0  # who is set up: a product outside the group, or 1 + a member's place


class JointPlans(NamedTuple):
    """Those of one demand state, indexed [plan]."""

    before: Ints  # who is set up
    after: Ints
    made: Ints  # [plan, member], in lattice steps
    fixed: Floats  # the cost of the set-ups
    uses: Floats  # [resource, plan]


def _least_outside_load(members: list[OwnProgram]) -> float:
    """The capacity that it takes for another product to take over the set-up."""
    plant, inside = members[0].model.plant, {own.product for own in members}
    loads = [
        capacity_for(plant, n, max(smallest_batch(plant, n), TOKEN), -1)
        for n in range(plant.products)
        if n not in inside
    ]
    return min(loads, default=np.inf)


def joint_plans(members: list[OwnProgram], state: int) -> JointPlans:
    """The set-up may pass to any product that is newly set up, and so to the one with the least cover."""
    model = members[0].model
    capacity, holders = model.plant.capacity[state], np.arange(1 + len(members) * carries_setup(model))
    quantities = [
        np.flatnonzero(np.isfinite(own.consumption.fixed[state]).any(axis=(0, 1))) for own in members
    ]
    before, after, *made = np.ix_(holders, holders, *quantities)
    fixed = load = least_load = setups = slop = np.zeros(())
    for place, own in enumerate(members):
        choice = (before == place + 1) * 1, (after == place + 1) * 1, made[place]
        is_new, taken = own.consumption.is_new[0][choice], own.consumption.load[0][choice]
        fixed, load, setups = fixed + own.consumption.fixed[state][choice], load + taken, setups + is_new
        least_load = least_load + own.consumption.least_load[0][choice]
        # A real plan is a mixture of lattice plans, none of which takes a whole step more than it does.
        slop = np.maximum(slop, (made[place] > 0) * own.consumption.reach * model.plant.use[own.product])

    stays = (before == after) & (after != OUTSIDE)
    passes_out = carries_setup(model) & (after == OUTSIDE) & ((before != OUTSIDE) | (setups > 0))
    needed = load - slop + np.where(passes_out, _least_outside_load(members), 0)
    fits = needed <= capacity * (1 + np.where(slop > 0, -ROUNDING, ROUNDING))
    allowed = np.isfinite(fixed) & fits & ~(stays & (setups > 0))

    def listed(table: NDArray[Any]) -> NDArray[Any]:
        return np.asarray(np.broadcast_to(table, allowed.shape)[allowed])

    least_load = np.maximum(least_load, load - slop)
    uses = resource_uses(model, capacity, *map(listed, (load, least_load, stays, after != OUTSIDE)))
    return JointPlans(
        listed(before), listed(after), np.column_stack([*map(listed, made)]), listed(fixed), uses
    )
