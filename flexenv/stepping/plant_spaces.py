"""Actions and observations where an instance uses any plant field. docs/environment.md gives the formulas."""

from typing import NamedTuple

import numpy as np

from flexenv.plant.plant import Plant
from flexenv.plant.quantities import allowed_above, allowed_below, most_of
from flexenv.plant.setups import carried, needs_setup
from flexenv.plant.stock import Stock, position, unpack, write_positions
from flexenv.stepping.serving import Queue, serve_in_turn
from flexenv.stepping.tables import Tables, squash, unpack_tables
from flexenv.support.compiled import Float32s, Floats, Ints, inline_kernel, kernel, vector_kernel
from flexenv.support.named_rows import window

# The actions at which a request is: nothing, need - width, need, need + width, need + headroom, the most.
EVERY_PERIOD = (-1.0, -0.5, 0.0, 0.5, 0.9, 1.0)  # for a product that is not made in lots
LOT_DUE = (-0.5, -0.25, 0.0, 0.5, 0.9, 1.0)  # for one below its reorder point, or still set up
LOT_NOT_DUE = (0.5, 0.55, 0.6, 0.75, 0.9, 1.0)
SEGMENTS = len(LOT_DUE) - 1
CASES_AT_ONCE = 128  # whose observations stay in the processor's first cache while columns are written


class Scratch(NamedTuple):
    """Rows that `write_plant_plans` works in."""

    queue: Queue
    action: Floats  # [case], like the next two: for the product in hand
    target: Floats
    reorder: Floats


SCRATCH_BLOCKS, SCRATCH_ROWS = 3, 6  # of a row for each product, and single ones


@inline_kernel
def unpack_scratch(rows: Floats, products: int) -> Scratch:
    cases = rows.shape[1]
    own = window(rows, SCRATCH_BLOCKS * products, (SCRATCH_ROWS, cases))
    positions, spare = window(rows, 0, (products, cases)), window(rows, products, (2, products, cases))
    return Scratch(Queue(own[0], own[1], own[2], positions, spare), own[3], own[4], own[5])


class Curve(NamedTuple):
    """One product's request in one state, as a piecewise linear function of its action."""

    in_lots: bool
    is_due: bool
    need: float  # what brings the position to its target
    most: float  # all that it could make in this period
    width: float
    headroom: float


@inline_kernel
def _most(plant: Plant, n: int, capacity: float, is_kept: bool) -> float:
    return most_of(plant, n, capacity - plant.setup_time[n] * (not is_kept))


@inline_kernel
def _curve(tables: Tables, n: int, most: float, to_target: float, is_low: bool, is_kept: bool) -> Curve:
    plant, scales = tables.plant, tables.scales
    is_due = is_low | (is_kept & (plant.setup_cost[n] + plant.setup_time[n] > 0))
    need = min(to_target, most)
    return Curve(scales.in_lots[n] > 0, is_due, need, most, scales.width[n], scales.headroom[n])


@inline_kernel
def _breakpoint(curve: Curve, k: int) -> tuple[float, float]:
    """The action at a breakpoint, and how far its request is above the need, before any limit."""
    in_lots = LOT_DUE[k] if curve.is_due else LOT_NOT_DUE[k]
    offsets = -np.inf, -curve.width, 0.0, curve.width, curve.headroom, np.inf
    return in_lots if curve.in_lots else EVERY_PERIOD[k], offsets[k]


@inline_kernel
def _limited(curve: Curve, offset: float) -> float:
    return min(max(curve.need + offset, 0.0), curve.most)


@inline_kernel
def _up_to_request(curve: Curve, action: float) -> float:
    (left, below), (right, above) = _breakpoint(curve, 0), _breakpoint(curve, 1)
    for k in range(1, SEGMENTS):  # choices, which vectorise where a search would not
        (start, offset), (end, next_offset) = _breakpoint(curve, k), _breakpoint(curve, k + 1)
        is_past = action >= start
        left, right = start if is_past else left, end if is_past else right
        below, above = offset if is_past else below, next_offset if is_past else above
    low, high = _limited(curve, below), _limited(curve, above)
    return low + max(action - left, 0.0) / (right - left) * (high - low)


@inline_kernel
def _quantity_request(curve: Curve, action: float) -> float:
    return (max(action, 0.0) if curve.in_lots else (action + 1) / 2) * curve.most


@inline_kernel
def _action_for(curve: Curve, plan: float, quantity_mode: bool) -> float:
    if plan <= 0 or curve.most <= 0:
        return -1.0
    if quantity_mode:
        return plan / curve.most if curve.in_lots else 2 * plan / curve.most - 1
    for k in range(SEGMENTS):
        (left, below), (right, above) = _breakpoint(curve, k), _breakpoint(curve, k + 1)
        low, high = _limited(curve, below), _limited(curve, above)
        if plan <= high:
            return left + (plan - low) / (high - low) * (right - left)
    return 1.0


@inline_kernel
def _look_up(by_state: Floats, states: Ints, all_alike: bool, by_case: Floats) -> None:
    if all_alike:
        value = by_state[states[0]]
        for i in range(len(states)):
            by_case[i] = value
    else:
        for i in range(len(states)):
            by_case[i] = by_state[np.uint64(states[i])]


@vector_kernel
def _write_most(plant: Plant, n: int, queue: Queue, all_alike: bool, most: Floats) -> None:
    if all_alike:  # as under a weekly pattern, which saves two divisions a case
        if_kept, otherwise = (
            _most(plant, n, queue.capacity[0], True),
            _most(plant, n, queue.capacity[0], False),
        )
        for i in range(len(most)):
            most[i] = if_kept if queue.kept[i] == n else otherwise
    else:
        for i in range(len(most)):
            most[i] = _most(plant, n, queue.capacity[i], queue.kept[i] == n)


@inline_kernel
def _curve_in(tables: Tables, n: int, scratch: Scratch, case: int, most: float) -> Curve:
    place, is_kept = scratch.queue.positions[n, case], scratch.queue.kept[case] == n
    return _curve(tables, n, most, scratch.target[case] - place, place < scratch.reorder[case], is_kept)


@vector_kernel
def _write_requests(tables: Tables, n: int, scratch: Scratch, requests: Floats) -> None:
    """Turn the most that one product could make [case] into its requests, each an allowed quantity."""
    plant, queue = tables.plant, scratch.queue
    if tables.scales.quantity_mode:
        for i in range(len(requests)):
            requests[i] = _quantity_request(_curve_in(tables, n, scratch, i, requests[i]), scratch.action[i])
    else:
        for i in range(len(requests)):
            requests[i] = _up_to_request(_curve_in(tables, n, scratch, i, requests[i]), scratch.action[i])
    if plant.min_batch[n] or plant.batch_multiple[n]:
        for i in range(len(requests)):
            below, above = allowed_below(plant, n, requests[i]), allowed_above(plant, n, requests[i])
            requests[i] = below if requests[i] - below < above - requests[i] else above
    elif plant.whole_units:
        for i in range(len(requests)):
            requests[i] = np.rint(requests[i])
    use, setup_time = plant.use[n], plant.setup_time[n]  # `capacity_for` would fetch them for each case
    for i in range(len(requests)):
        queue.asked[i] += requests[i] * use + setup_time * needs_setup(n, requests[i], queue.kept[i])


@inline_kernel
def write_plant_plans(
    tables: Tables, actions: Floats, stock: Stock, states: Ints, plans: Floats, scratch: Scratch
) -> None:
    """Turn actions [case, product] into feasible plans [product, case]."""
    plant, queue, all_alike = tables.plant, scratch.queue, len(states) > 0
    for i in range(len(states)):
        all_alike &= states[i] == states[0]
    for i in range(len(states)):
        queue.asked[i], queue.kept[i] = 0.0, np.int32(carried(plant, stock, i))
    _look_up(plant.capacity, states, all_alike, queue.capacity)
    for n in range(plant.products):  # the look-ups go first, so that the rest vectorises
        write_positions(plant, stock, n, queue.positions[n])
        _look_up(tables.target[:, n], states, all_alike, scratch.target)
        _look_up(tables.reorder[:, n], states, all_alike, scratch.reorder)
        for i in range(len(states)):
            scratch.action[i] = min(max(actions[i, n], -1.0), 1.0)
        _write_most(plant, n, queue, all_alike, plans[n])
        _write_requests(tables, n, scratch, plans[n])
    serve_in_turn(plant, queue, plans)


@inline_kernel
def _write_column(values: Floats, centre: float, scale: float, column: Float32s, scratch: Floats) -> None:
    for i in range(len(column)):
        scratch[i] = squash(values[i] - centre, scale)
    for i in range(len(column)):
        column[i] = scratch[i]


@vector_kernel
def write_plant_observations(
    tables: Tables, stock: Stock, states: Ints, observations: Float32s, scratch: Floats
) -> None:
    """Fill observations [case, entry]. `scratch` is [case]."""
    plant, scales = tables.plant, tables.scales
    products, flags = plant.products, scales.states if scales.states > 1 else 0
    for first in range(0, len(states), CASES_AT_ONCE):
        rows, column = observations[first : first + CASES_AT_ONCE], products + flags
        entries = window(rows, 0, (rows.size,))
        for entry in range(rows.size):
            entries[entry] = 0.0
        for n in range(products):
            _write_column(stock.inventory[n, first:], scales.centre[n], scales.scale[n], rows[:, n], scratch)
            for k in range(int(plant.lead_time[n])):
                on_order = stock.pipeline[n, k, first:]
                _write_column(on_order, 0.0, scales.usual_order[n], rows[:, column], scratch)
                column += 1
        for i in range(len(rows) if flags else 0):
            rows[i, np.uint64(products + states[np.uint64(first + i)])] = 1.0
        for i in range(len(rows) if plant.carryover else 0):
            kept = carried(plant, stock, np.uint64(first + i))  # type: ignore[arg-type]
            rows[i, np.uint64(column + max(kept, 0))] = kept >= 0


@kernel
def plant_plans(packed_tables: Floats, actions: Floats, rows: Floats, states: Ints) -> Floats:
    tables = unpack_tables(packed_tables)
    products = tables.plant.products
    # One array, which the result keeps alive while the scratch is in use.
    memory = np.empty(((1 + SCRATCH_BLOCKS) * products + SCRATCH_ROWS, len(states)))
    plans, scratch = memory[:products], unpack_scratch(memory[products:], products)
    write_plant_plans(tables, actions, unpack(tables.plant, rows), states, plans, scratch)
    return plans


@kernel
def plant_actions(packed_tables: Floats, plans: Floats, rows: Floats, states: Ints) -> Floats:
    """The actions that ask for plans, both [case, product]."""
    tables, actions = unpack_tables(packed_tables), np.empty(plans.shape)
    plant: Plant = tables.plant
    stock = unpack(plant, rows)
    for i, state in enumerate(states):
        for n in range(plant.products):
            place, is_kept = position(plant, stock, n, i), carried(plant, stock, i) == n
            to_target, is_low = tables.target[state, n] - place, place < tables.reorder[state, n]
            most = _most(plant, n, plant.capacity[state], is_kept)
            curve = _curve(tables, n, most, to_target, is_low, is_kept)
            actions[i, n] = min(_action_for(curve, plans[i, n], tables.scales.quantity_mode), 1.0)
    return actions


@kernel
def plant_observations(packed_tables: Floats, rows: Floats, states: Ints, size: int) -> Float32s:
    tables, observations = unpack_tables(packed_tables), np.empty((len(states), size), np.float32)
    write_plant_observations(tables, unpack(tables.plant, rows), states, observations, np.empty(len(states)))
    return observations
