"""Actions and observations where an instance uses any plant field. docs/environment.md gives the formulas."""

import numpy as np

from flexenv.problem.dynamics import (
    CAPACITY,
    CARRYOVER,
    LEAD_TIME,
    LOSES_SALES,
    MEAN,
    SETUP_COST,
    SETUP_TIME,
    USE,
    WHOLE_UNITS,
    carried,
    most_of,
    pipeline_row,
    position,
    write_positions,
)
from flexenv.problem.model import Model
from flexenv.support.compiled import Float32s, Floats, Ints, inline_kernel, kernel, vector_kernel

BOUND = 10.0  # of an observation of stock
CENTRE, SCALE, BATCH, WIDTH, HEADROOM, QUANTITY_MODE = range(6)  # rows of the settings ...
LEVELS = 6  # ... and from here two for each state: the target, and the position below which a set-up is due
# The actions at which a request is: nothing, need - width, need, need + width, need + headroom, all capacity.
KNOTS = np.array(
    [
        [-1.0, -0.5, 0.0, 0.5, 0.9, 1.0],  # a product without set-ups
        [-0.5, -0.25, 0.0, 0.5, 0.9, 1.0],  # one whose set-up is due, or carried over
        [0.5, 0.55, 0.6, 0.75, 0.9, 1.0],  # any other
    ]
)
LAST_KNOT = KNOTS.shape[1] - 1
WORK_ROWS = 6


def plant_settings(model: Model, quantity_mode: bool) -> Floats:
    levels = model.levels
    width = np.hypot(levels.spread, levels.lot / 3)
    settings = np.empty((LEVELS + 2 * model.states, model.products))
    settings[CENTRE], settings[SCALE], settings[WIDTH] = model.start, width, width
    settings[BATCH] = np.maximum(model.long_run_mean + model.scale, levels.lot)
    settings[HEADROOM], settings[QUANTITY_MODE] = 2 * width + model.buffer / model.use, quantity_mode
    settings[LEVELS::2] = levels.target
    # Away from the positions that recur exactly, so that a float32 observation shows which side it is on.
    settings[LEVELS + 1 :: 2] = (
        np.floor(levels.reorder) + 0.5 if model.whole_units else levels.reorder + width / 1024
    )
    return settings


@inline_kernel
def _levels(plant: Floats, settings: Floats, n: int, state: int) -> tuple[float, float, float]:
    """The capacity, the target, and the position below which a set-up is due."""
    rows = np.uint64(CAPACITY + state), np.uint64(LEVELS + 2 * state), np.uint64(LEVELS + 2 * state + 1)
    return plant[rows[0], 0], settings[rows[1], n], settings[rows[2], n]


@inline_kernel
def _curve(
    plant: Floats, n: int, levels: tuple[float, float, float], place: float, kept: int
) -> tuple[int, float, float]:
    """The row of KNOTS, the need, and the most that the product can make."""
    capacity, target, reorder = levels
    most = most_of(plant, n, capacity - (n != kept) * plant[SETUP_TIME, n])
    is_due = (n == kept) | (place < reorder)
    row = (1 if is_due else 2) if plant[SETUP_COST, n] + plant[SETUP_TIME, n] else 0
    return row, min(target - place, most), most


@inline_kernel
def _request_at(settings: Floats, n: int, knot: int, need: float, most: float) -> float:
    headroom, width = settings[HEADROOM, n], settings[WIDTH, n]
    between = min(max(need + (headroom if knot == LAST_KNOT - 1 else (knot - 2) * width), 0.0), most)
    return float(0.0 if knot == 0 else most if knot == LAST_KNOT else between)


@inline_kernel
def _knot(row: int, knot: int) -> float:
    """A choice among constants, which vectorises where a look-up would not."""
    return float(KNOTS[0, knot] if row == 0 else KNOTS[1, knot] if row == 1 else KNOTS[2, knot])


@inline_kernel
def _request(settings: Floats, n: int, action: float, row: int, need: float, most: float) -> float:
    knot, left, right = 0, _knot(row, 0), _knot(row, 1)
    for inner in range(1, LAST_KNOT):
        is_past = action >= _knot(row, inner)
        knot += is_past
        left, right = _knot(row, inner) if is_past else left, _knot(row, inner + 1) if is_past else right
    low, high = _request_at(settings, n, knot, need, most), _request_at(settings, n, knot + 1, need, most)
    up_to = low + max(action - left, 0.0) / (right - left) * (high - low)
    quantity = (max(action, 0.0) if row else (action + 1) / 2) * most
    return float(quantity if settings[QUANTITY_MODE, 0] else up_to)


@inline_kernel
def _action(settings: Floats, n: int, plan: float, row: int, need: float, most: float) -> float:
    if plan <= 0 or most <= 0:
        return -1.0
    if settings[QUANTITY_MODE, 0]:
        return plan / most if row else 2 * plan / most - 1
    for knot in range(LAST_KNOT):
        low, high = _request_at(settings, n, knot, need, most), _request_at(settings, n, knot + 1, need, most)
        if plan <= high:
            return float(
                KNOTS[row, knot] + (plan - low) / (high - low) * (KNOTS[row, knot + 1] - KNOTS[row, knot])
            )
    return 1.0


@inline_kernel
def sort_queue(queue: Floats, count: int) -> None:
    """Shell's sort of the first columns of [key and product, place], by key and then product."""
    gap = 1
    while gap < count // 3:
        gap = 3 * gap + 1
    while gap:
        for j in range(gap, count):
            key, product = queue[0, j], queue[1, j]
            while j >= gap and (
                queue[0, j - gap] > key or (queue[0, j - gap] == key and queue[1, j - gap] > product)
            ):
                queue[0, j], queue[1, j] = queue[0, j - gap], queue[1, j - gap]
                j -= gap
            queue[0, j], queue[1, j] = key, product
        gap //= 3


@inline_kernel
def serve_in_turn(
    plant: Floats, queue: Floats, count: int, room: float, kept: int, plans: Floats, i: int
) -> None:
    """Cut case i's requests to the capacity, serving the lowest keys of `queue` first."""
    sort_queue(queue, count)
    for j in range(count):
        n = int(queue[1, j])
        left = room - (0.0 if n == kept else plant[SETUP_TIME, n])
        # What rounding leaves over is no reason for a set-up.
        plans[n, i] = min(plans[n, i], most_of(plant, n, left)) if left > 1e-9 * plant[USE, n] else 0.0
        room = left - plans[n, i] * plant[USE, n] if plans[n, i] > 0 else room


@inline_kernel
def urgency(plant: Floats, n: int, place: float, kept: int) -> float:
    """Backlog goes before lost sales and a run before a new set-up, which keeps the backlog finite."""
    if n == kept and (plant[SETUP_COST, n] or plant[SETUP_TIME, n]):
        return 0.0 if plant[LOSES_SALES, n] else -np.inf
    return float(place / max(plant[MEAN, n], 1e-200))


@vector_kernel
def write_plant_plans(
    plant: Floats,
    settings: Floats,
    actions: Floats,
    stock: Floats,
    states: Ints,
    plans: Floats,
    queue: Floats,
    work: Floats,
) -> None:
    """Turn actions [case, product] into feasible plans [product, case].

    `queue` [2, product] and `work` [WORK_ROWS, case] are scratch.
    """
    (products, cases), used = plans.shape, work[5]
    for i in range(cases):
        used[i] = 0.0
    for n in range(products):
        write_positions(plant, stock, n, work[0])
        for i in range(cases):  # the look-ups go first, so that the rest vectorises
            work[1, i], work[2, i], work[3, i] = _levels(plant, settings, n, states[i])
            work[4, i] = actions[i, n]
        for i in range(cases):
            levels, kept = (work[1, i], work[2, i], work[3, i]), carried(plant, stock, i)
            row, need, most = _curve(plant, n, levels, work[0, i], kept)
            wanted = _request(settings, n, min(max(work[4, i], -1.0), 1.0), row, need, most)
            plans[n, i] = wanted = np.rint(wanted) if plant[WHOLE_UNITS, 0] else wanted
            used[i] += wanted * plant[USE, n] + ((wanted > 0) & (n != kept)) * plant[SETUP_TIME, n]
    for i in range(cases):
        if used[i] > work[1, i]:
            room, kept, count = work[1, i], carried(plant, stock, i), 0
            for n in range(products):
                queue[0, count], queue[1, count] = urgency(plant, n, position(plant, stock, n, i), kept), n
                count += plans[n, i] > 0
            serve_in_turn(plant, queue, count, room, kept, plans, i)


@inline_kernel
def squash(distance: float, scale: float) -> float:
    return BOUND * distance / (BOUND * scale + abs(distance))


@vector_kernel
def write_plant_observations(
    plant: Floats, settings: Floats, stock: Floats, states: Ints, observations: Float32s, work: Floats
) -> None:
    products, cases, flags = plant.shape[1], len(states), len(plant) - CAPACITY
    column = products + (flags if flags > 1 else 0)
    for state in range(column - products):
        for i in range(cases):
            observations[i, products + state] = states[i] == state
    for n in range(products):
        centre, scale, batch = settings[CENTRE, n], settings[SCALE, n], settings[BATCH, n]
        for i in range(cases):
            work[i] = squash(stock[n, i] - centre, scale)
        for i in range(cases):
            observations[i, n] = work[i]
        for row in range(pipeline_row(plant, n), pipeline_row(plant, n) + int(plant[LEAD_TIME, n])):
            for i in range(cases):
                work[i] = squash(stock[row, i], batch)
            for i in range(cases):
                observations[i, column] = work[i]
            column += 1
    for n in range(products if plant[CARRYOVER, 0] else 0):
        for i in range(cases):
            observations[i, column + n] = stock[len(stock) - 1, i] == n


@kernel
def plant_plans(plant: Floats, settings: Floats, actions: Floats, stock: Floats, states: Ints) -> Floats:
    plans = np.empty((plant.shape[1], len(states)))
    queue, work = np.empty((2, len(plans))), np.empty((WORK_ROWS, len(states)))
    write_plant_plans(plant, settings, actions, stock, states, plans, queue, work)
    return plans


@kernel
def plant_actions(plant: Floats, settings: Floats, plans: Floats, stock: Floats, states: Ints) -> Float32s:
    actions = np.empty(plans.shape, np.float32)
    for i in range(len(plans)):
        for n in range(plans.shape[1]):
            place, kept = position(plant, stock, n, i), carried(plant, stock, i)
            row, need, most = _curve(plant, n, _levels(plant, settings, n, states[i]), place, kept)
            actions[i, n] = min(_action(settings, n, plans[i, n], row, need, most), 1.0)
    return actions


@kernel
def plant_observations(plant: Floats, settings: Floats, stock: Floats, states: Ints, size: int) -> Float32s:
    observations = np.empty((len(states), size), np.float32)
    write_plant_observations(plant, settings, stock, states, observations, np.empty(len(states)))
    return observations
