"""One rule for plants, of which base-stock, capped base-stock, (s, S) and `tuned` are all cases.

Each product asks for the distance to its target. Those that need a set-up get one in order of urgency, while
the capacity is not too crowded. Requests that do not fit are cut in proportion to weights, and last of all
below each product's floor. An agent may move every request, urgency and weight by `controls`.
"""

import numpy as np

from flexenv.baselines.policies.compiled_policy import PlantPolicy, play
from flexenv.baselines.policies.plants.sharing import LOW, PRODUCT, REQUEST, SHARE, make_whole, share_out
from flexenv.demand.sampling import Block
from flexenv.problem.dynamics import (
    CAPACITY,
    LEAD_TIME,
    LOSES_SALES,
    SETUP_COST,
    SETUP_TIME,
    USE,
    WHOLE_UNITS,
    carried,
    pipeline_row,
)
from flexenv.problem.model import Model
from flexenv.stepping.plant_spaces import sort_queue
from flexenv.support.compiled import Float32s, Floats, Ints, inline_kernel, kernel

# Rows of a rule's table [state, row, product]. docs/baselines.md says what each does.
TARGET, REORDER, CAP, FLOOR, WEIGHT, FLOOR_WEIGHT, BLEND, SMOOTH, RUN, OPENING, LIFT = range(11)
RAMP, KEEP, JOIN, KNEE, SPAN, EARLY = range(11, 17)  # read from the first product
PACE, STEP, MIDDLE, PER_POOL, LEAD_DEMAND = range(17, 22)  # units, which fitting leaves alone
ROWS = 22
# Rows of a view [row, product, chain]: what the rule makes of a state.
STOCK, URGENCY, LOSS, PRESSURE = range(4)
CONTROLS = 3
SHIFT, HASTE, YIELD = range(CONTROLS)


@inline_kernel
def has_setup(plant: Floats, n: int) -> bool:
    return bool(plant[SETUP_COST, n] > 0 or plant[SETUP_TIME, n] > 0)


@inline_kernel
def look(plant: Floats, rule: Floats, stock: Floats, states: Ints, view: Floats) -> None:
    """Fill `view`.

    Its stock is the position, and a share of the sales to be lost before a new order arrives.
    """
    products, chains = view.shape[1:]
    pressure = view[PRESSURE, 0]
    for i in range(chains):
        pressure[i] = 0.0
    for n in range(products):
        place, loss, first = view[STOCK, n], view[LOSS, n], pipeline_row(plant, n)
        for i in range(chains):
            place[i], loss[i] = stock[n, i], 0.0
        for k in range(int(plant[LEAD_TIME, n])):
            for i in range(chains):
                place[i] += stock[first + k, i]
            for i in range(chains if plant[LOSES_SALES, n] else 0):
                left = place[i] + loss[i] - (k + 1) * rule[np.uint64(states[i]), LEAD_DEMAND, n]
                loss[i] += (np.sqrt(left * left + rule[0, SMOOTH, n] ** 2) - left) / 2
        blend, per_pool = rule[0, BLEND, n], rule[0, PER_POOL, n]
        for i in range(chains):
            place[i] += blend * loss[i]
            pressure[i] += (rule[np.uint64(states[i]), MIDDLE, n] - place[i]) * per_pool
    for i in range(chains):
        pressure[i] /= 1 + abs(pressure[i]) / 4
    for n in range(products):
        per_pace = 1 / rule[0, PACE, n]
        for i in range(chains):
            gap = rule[np.uint64(states[i]), REORDER, n] - view[STOCK, n, i]
            view[URGENCY, n, i] = gap * per_pace + rule[0, EARLY, 0] * pressure[i]


@inline_kernel
def _request(plant: Floats, table: Floats, n: int, place: float, change: float) -> float:
    wanted = min(table[TARGET, n] - place, table[CAP, n]) + change
    return float(np.rint(wanted) if plant[WHOLE_UNITS, 0] else wanted)


@inline_kernel
def _open(
    plant: Floats, floor: float, n: int, place: float, wanted: float, weight: float, made: Floats, count: int
) -> float:
    """Put a product on the list of those to be made, and return the capacity that its backlog claims."""
    made[PRODUCT, count], made[REQUEST, count] = n, wanted
    made[LOW, count], made[SHARE, count] = min(max(floor - place, 0.0), wanted), weight
    return 0.0 if plant[LOSES_SALES, n] else plant[USE, n] * min(max(-place, 0.0), wanted)


@inline_kernel
def decide(
    plant: Floats,
    rule: Floats,
    stock: Floats,
    states: Ints,
    view: Floats,
    controls: Float32s,
    plans: Floats,
    work: Floats,
) -> None:
    """Fill `plans` [product, chain].

    `controls` is [control, product, chain], and `work` [7, product] scratch.
    """
    products, chains = plans.shape
    queue, made, free = work[:2], work[2:6], work[6]
    plain = 0  # products that never need a set-up
    for n in range(products):
        free[plain] = n
        plain += not has_setup(plant, n)
        for i in range(chains):
            plans[n, i] = view[URGENCY, n, i] + controls[HASTE, n, i] if has_setup(plant, n) else -np.inf
    for i in range(chains):
        table, capacity, kept = (
            rule[np.uint64(states[i])],
            plant[CAPACITY + states[i], 0],
            carried(plant, stock, i),
        )
        waiting = count = 0
        room, load, claimed, most_urgent, ready = capacity, 0.0, 0.0, -np.inf, plain
        if kept >= 0 and has_setup(plant, kept):
            plans[kept, i], free[plain], ready = -np.inf, kept, plain + 1
        for n in range(products):
            urgency, plans[n, i] = plans[n, i], 0.0
            queue[0, waiting], queue[1, waiting] = -urgency, n
            most_urgent, waiting = max(most_urgent, urgency), waiting + (urgency > 0)
        if waiting > 1:
            sort_queue(queue, waiting)
        for turn in range(ready + waiting):
            is_new = turn >= ready
            n = int(queue[1, turn - ready] if is_new else free[turn])
            place, weight = view[STOCK, n, i], 1.0
            change = table[STEP, n] * controls[SHIFT, n, i] + table[LIFT, n] * view[PRESSURE, 0, i]
            if is_new:
                # No set-up is made while a backlog needs all the capacity, so runs lengthen until it clears.
                if room - plant[SETUP_TIME, n] - claimed < (plant[USE, n] if plant[WHOLE_UNITS, 0] else 1e-9):
                    continue
                crowding = max(load / capacity - table[KNEE, 0], 0.0)
                if -queue[0, turn - ready] <= table[JOIN, 0] * crowding:
                    break
                if turn == ready:  # with the least cover it stays set up, so its lot can wait
                    change -= table[OPENING, n]
            elif turn == plain:  # a run is finished only as the next set-up comes near
                change -= table[RUN, n] * min(max(-most_urgent / table[RAMP, 0], 0.0), 1.0)
                weight = table[KEEP, 0]
            wanted = _request(plant, table, n, place, change)
            if wanted > 0:
                odds = min(max(controls[YIELD, n, i], -7.0), 7.0) / 8
                weight *= ((1 + odds) / (1 - odds)) ** 4  # close to an exponential, and much quicker
                floor = table[FLOOR, n] - odds * table[STEP, n] * 4
                claimed += _open(plant, floor, n, place, wanted, weight, made, count)
                if is_new:  # a set-up holds only if something is made
                    least = 1.0 if plant[WHOLE_UNITS, 0] else min(table[STEP, n] / 50, wanted)
                    made[LOW, count] = max(made[LOW, count], least)
                    room -= plant[SETUP_TIME, n]
                load += min(wanted * plant[USE, n], table[SPAN, 0] * capacity) + plant[SETUP_TIME, n] * is_new
                count += 1
        if share_out(plant, made, count, room, table[WEIGHT], table[FLOOR_WEIGHT]) and plant[WHOLE_UNITS, 0]:
            make_whole(plant, made, count, room)
        for j in range(count):
            plans[int(made[PRODUCT, j]), i] = made[LOW, j]


@kernel
def rule_plans(plant: Floats, rule: Floats, stock: Floats, states: Ints, controls: Float32s) -> Floats:
    shape = plant.shape[1], len(states)
    view, plans = np.empty((4, *shape)), np.empty(shape)
    look(plant, rule, stock, states, view)
    decide(plant, rule, stock, states, view, controls, plans, np.empty((7, len(plans))))
    return plans


@kernel
def _roll(plant: Floats, rule: Floats, stock: Floats, block: Block, levels: Floats) -> None:
    products, periods, chains = block.demand.shape
    controls, work = (
        np.zeros((CONTROLS, products, chains), np.float32),
        np.empty((products + len(levels), chains)),
    )
    for t in range(periods):
        play(plant, stock, rule_plans(plant, rule, stock, block.states[t], controls), block, t, work, levels)


class RulePolicy(PlantPolicy):
    """`base_stocks` are the targets for inventory position; `parameters` holds the rest that was fitted."""

    def __init__(
        self, name: str, model: Model, table: Floats, parameters: dict[str, object] | None = None
    ) -> None:
        super().__init__(name, model, parameters)
        self.table = table
        self.base_stocks: Floats = model.units(table[:, TARGET] if model.states > 1 else table[0, TARGET])

    def plans(self, stock: Floats, states: Ints, controls: Float32s | None = None) -> Floats:
        if controls is None:
            controls = np.zeros((CONTROLS, self.model.products, len(states)), np.float32)
        return rule_plans(self.model.plant.table, self.table, stock, states, controls)

    def fill_levels(self, stock: Floats, block: Block, levels: Floats) -> None:
        _roll(self.model.plant.table, self.table, stock, block, levels)
