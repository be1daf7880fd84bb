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
)
from flexenv.problem.model import Model
from flexenv.support.compiled import Float32s, Floats, Ints, inline_kernel, kernel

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
def _curve(
    plant: Floats, settings: Floats, n: int, state: int, place: float, kept: int
) -> tuple[int, float, float]:
    """The row of KNOTS, the need, and the most that the product can make."""
    most = most_of(plant, n, plant[CAPACITY + state, 0] - (0.0 if n == kept else plant[SETUP_TIME, n]))
    is_due = n == kept or place < settings[LEVELS + 2 * state + 1, n]
    row = (1 if is_due else 2) if plant[SETUP_COST, n] or plant[SETUP_TIME, n] else 0
    return row, min(settings[LEVELS + 2 * state, n] - place, most), most


@inline_kernel
def _request_at(settings: Floats, n: int, knot: int, need: float, most: float) -> float:
    if knot in (0, LAST_KNOT):
        return most if knot else 0.0
    offset = settings[HEADROOM, n] if knot == LAST_KNOT - 1 else (knot - 2) * settings[WIDTH, n]
    return float(min(max(need + offset, 0.0), most))


@inline_kernel
def _request(settings: Floats, n: int, action: float, row: int, need: float, most: float) -> float:
    if settings[QUANTITY_MODE, 0]:
        return (max(action, 0.0) if row else (action + 1) / 2) * most
    knot = 0
    for inner in range(1, LAST_KNOT):
        knot += action >= KNOTS[row, inner]
    low, high = _request_at(settings, n, knot, need, most), _request_at(settings, n, knot + 1, need, most)
    share = max(action - KNOTS[row, knot], 0.0) / (KNOTS[row, knot + 1] - KNOTS[row, knot])
    return float(low + share * (high - low))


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


@inline_kernel
def write_plant_plans(
    plant: Floats,
    settings: Floats,
    actions: Floats,
    stock: Floats,
    states: Ints,
    plans: Floats,
    queue: Floats,
) -> None:
    """Turn actions [case, product] into feasible plans [product, case]. `queue` is [2, product] scratch."""
    for i in range(len(actions)):
        state, kept, count, used = states[i], carried(plant, stock, i), 0, 0.0
        for n in range(len(plans)):
            place = position(plant, stock, n, i)
            row, need, most = _curve(plant, settings, n, state, place, kept)
            wanted = _request(settings, n, min(max(actions[i, n], -1.0), 1.0), row, need, most)
            plans[n, i] = wanted = np.rint(wanted) if plant[WHOLE_UNITS, 0] else wanted
            if wanted > 0:
                queue[0, count], queue[1, count] = urgency(plant, n, place, kept), n
                used += wanted * plant[USE, n] + (0.0 if n == kept else plant[SETUP_TIME, n])
                count += 1
        if used > plant[CAPACITY + state, 0]:
            serve_in_turn(plant, queue, count, plant[CAPACITY + state, 0], kept, plans, i)


@inline_kernel
def squash(distance: float, scale: float) -> float:
    return BOUND * distance / (BOUND * scale + abs(distance))


@inline_kernel
def write_plant_observations(
    plant: Floats, settings: Floats, stock: Floats, states: Ints, observations: Float32s
) -> None:
    products, cases, flags = plant.shape[1], len(states), len(plant) - CAPACITY
    column = products + (flags if flags > 1 else 0)
    for state in range(column - products):
        for i in range(cases):
            observations[i, products + state] = states[i] == state
    for n in range(products):
        for i in range(cases):
            observations[i, n] = squash(stock[n, i] - settings[CENTRE, n], settings[SCALE, n])
        for row in range(pipeline_row(plant, n), pipeline_row(plant, n) + int(plant[LEAD_TIME, n])):
            for i in range(cases):
                observations[i, column] = squash(stock[row, i], settings[BATCH, n])
            column += 1
    for n in range(products if plant[CARRYOVER, 0] else 0):
        for i in range(cases):
            observations[i, column + n] = stock[len(stock) - 1, i] == n


@kernel
def plant_plans(plant: Floats, settings: Floats, actions: Floats, stock: Floats, states: Ints) -> Floats:
    plans = np.empty((plant.shape[1], len(states)))
    write_plant_plans(plant, settings, actions, stock, states, plans, np.empty((2, len(plans))))
    return plans


@kernel
def plant_actions(plant: Floats, settings: Floats, plans: Floats, stock: Floats, states: Ints) -> Float32s:
    actions = np.empty(plans.shape, np.float32)
    for i in range(len(plans)):
        for n in range(plans.shape[1]):
            place, kept = position(plant, stock, n, i), carried(plant, stock, i)
            row, need, most = _curve(plant, settings, n, states[i], place, kept)
            actions[i, n] = min(_action(settings, n, plans[i, n], row, need, most), 1.0)
    return actions


@kernel
def plant_observations(plant: Floats, settings: Floats, stock: Floats, states: Ints, size: int) -> Float32s:
    observations = np.empty((len(states), size), np.float32)
    write_plant_observations(plant, settings, stock, states, observations)
    return observations
