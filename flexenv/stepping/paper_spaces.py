"""Actions and observations in the paper's model. docs/environment.md gives the formulas."""

import numpy as np

from flexenv.plant.transition import whole_part
from flexenv.stepping.tables import Tables, squash, unpack_tables
from flexenv.support.compiled import Float32s, Floats, Ints, inline_kernel, kernel, vector_kernel


@inline_kernel
def _request(action: float, need: float, width: float, headroom: float) -> float:
    """A cubic in the action: `need` with slope `width` at 0, nothing at -1, and `need + headroom` at 1."""
    reach = headroom if action > 0 else max(width, need)
    return max(need + action * (width + (reach - width) * action * action), 0.0)


@vector_kernel
def write_paper_plans(
    tables: Tables, actions: Floats, inventory: Floats, states: Ints, plans: Floats, scratch: Floats
) -> None:
    """Turn actions [case, product] into feasible plans [product, case]. `scratch` is [2, case]."""
    (products, cases), (plant, scales, targets, _) = inventory.shape, tables
    capacity, quantity_mode, one_state = plant.capacity[0], scales.quantity_mode, scales.states == 1
    # What is asked for up to the newsvendor levels is served first; the rest shares what is left.
    first, rest = scratch[0], scratch[1]
    for i in range(cases):
        first[i] = rest[i] = 0.0
    for n in range(products):
        width, headroom, target = scales.width[n], scales.headroom[n], targets[0, n]
        for i in range(cases):
            plans[n, i] = actions[i, n]
        for i in range(cases):
            action = min(max(plans[n, i], -1.0), 1.0)
            level = target if one_state else targets[np.uint64(states[i]), n]
            need = min(level - inventory[n, i], capacity)
            wanted = (action + 1) / 2 * capacity if quantity_mode else _request(action, need, width, headroom)
            plans[n, i] = wanted = np.rint(wanted) if plant.whole_units else wanted
            urgent = wanted if quantity_mode else min(wanted, max(need, 0.0))
            first[i] += urgent
            rest[i] += wanted - urgent
    for i in range(cases):  # from totals to the shares that are granted
        rest[i] = min(max(capacity - first[i], 0.0) / max(rest[i], 1e-300), 1.0)
        first[i] = capacity / max(first[i], capacity)
    for n in range(products):
        target = targets[0, n]
        for i in range(cases):
            level = target if one_state else targets[np.uint64(states[i]), n]
            need = min(level - inventory[n, i], capacity)
            urgent = plans[n, i] if quantity_mode else min(plans[n, i], max(need, 0.0))
            plans[n, i] = urgent * first[i] + (plans[n, i] - urgent) * rest[i]
    if plant.whole_units:
        total = first
        for i in range(cases):
            total[i] = 0.0
        for n in range(products):
            for i in range(cases):
                amount = plans[n, i]
                plans[n, i] = whole_part(total[i], amount, 0.5)
                total[i] += amount


@vector_kernel
def write_paper_observations(
    tables: Tables, inventory: Floats, states: Ints, observations: Float32s, scratch: Floats
) -> None:
    """Fill observations [case, entry]. `scratch` is [case]."""
    products, cases = inventory.shape
    for n in range(products):
        centre, scale = tables.scales.centre[n], tables.scales.scale[n]
        for i in range(cases):
            scratch[i] = squash(inventory[n, i] - centre, scale)
        for i in range(cases):
            observations[i, n] = scratch[i]
    for state in range(observations.shape[1] - products):
        for i in range(cases):
            observations[i, products + state] = states[i] == state


@kernel
def paper_plans(packed_tables: Floats, actions: Floats, inventory: Floats, states: Ints) -> Floats:
    plans, scratch = np.empty(inventory.shape), np.empty((2, len(states)))
    write_paper_plans(unpack_tables(packed_tables), actions, inventory, states, plans, scratch)
    return plans


def paper_actions(tables: Tables, plans: Floats, inventory: Floats, states: Ints) -> Floats:
    """The actions that ask for plans, all [case, product]."""
    capacity, scales = tables.plant.capacity[0], tables.scales
    if scales.quantity_mode:
        actions = 2 * plans / capacity - 1
    else:
        need = np.minimum(tables.target[states] - inventory, capacity)
        reach = np.where(plans > need, scales.headroom, np.maximum(scales.width, need))
        # The real root of `_request`'s cubic, in the form that survives a tiny cubic term.
        stretch = np.sqrt(3 * np.maximum(reach / scales.width - 1, 1e-20))
        actions = 2 / stretch * np.sinh(np.arcsinh(1.5 * stretch * (plans - need) / scales.width) / 3)
    return np.where(plans > 0, np.clip(actions, -1, 1), -1)
