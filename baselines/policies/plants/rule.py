"""One rule for plants, of which base-stock, capped base-stock, (s, S) and `tuned` are all cases.

Each period it takes four steps, whose formulas are in docs/baselines.md:

1. `assess` finds each product's inventory position, and how urgent a lot of it is.
2. `rank_setups` queues the products that are below their reorder points, the most urgent first.
3. `admit` lets each ask for the distance to its target, while the capacity is not too crowded.
4. `ration` cuts the requests to the capacity.

An agent may move every request, urgency and weight by its `Controls`.
"""

from typing import Any, NamedTuple

import numpy as np

from flexenv.baselines.policies.plants.rule_table import RuleRows, by_state
from flexenv.baselines.policies.plants.sharing import (
    REQUEST_ROWS,
    Requests,
    make_batches,
    make_whole,
    ration,
)
from flexenv.plant.plant import Plant
from flexenv.plant.quantities import allowed_above, smallest_batch
from flexenv.plant.setups import carried
from flexenv.plant.stock import Stock, unpack
from flexenv.problem.model import Model
from flexenv.scoring.plant_policy import KernelPolicy, compile_rollout
from flexenv.support.compiled import Float32s, Floats, Ints, Keys, filling_kernel, inline_kernel
from flexenv.support.named_rows import NamedRows, row

CONTROLS, STATUS_ROWS, _QUEUE_ROWS = 3, 4, 3
NO_CONTROLS = np.empty((CONTROLS, 0, 0), np.float32)


class Controls(NamedRows):
    """An agent's changes to the rule, [row, product, case]. At 0 they change nothing."""

    request = row()
    urgency = row()
    weight = row()  # the higher, the more the product is cut


class Status(NamedRows):
    """What the rule makes of a state, [row, product, case]."""

    position = row()  # with a share of `lost`
    urgency = row()
    lost = row()  # the sales that will be lost before a new order arrives
    shortfall = row()  # of all products against their usual positions; only the first product's is filled


class _Queue(NamedRows):
    """[row, place]."""

    ready = row()  # the products that wait for nothing; then the one that is set up
    product = row()  # those that are due a lot
    urgency = row()


class _Turn(NamedTuple):
    """One case, once its products are ranked."""

    case: int
    capacity: float
    plain: int  # how many of `_Queue.ready` are never made in lots
    ready: int
    waiting: int
    most_urgent: float


class _Tables(NamedTuple):
    rule: Floats
    controls: Float32s
    status: Floats  # scratch, as is the next
    lists: Floats


@inline_kernel
def has_setup(plant: Plant, product: int) -> bool:
    return bool(plant.setup_cost[product] > 0 or plant.setup_time[product] > 0)


@inline_kernel
def _has_batch(plant: Plant, product: int) -> bool:
    return bool(plant.min_batch[product] > 0 or plant.batch_multiple[product] > 0)


@inline_kernel
def assess(plant: Plant, table: Floats, stock: Stock, states: Ints, status: Status) -> None:
    """Fill `status`. Loops run along the cases, where they vectorise."""
    cases, rule, shortfall = len(states), RuleRows(table[0]), status.shortfall[0]
    for i in range(cases):
        shortfall[i] = 0.0
    for n in range(plant.products):
        position, lost = status.position[n], status.lost[n]
        for i in range(cases):
            position[i], lost[i] = stock.inventory[n, i], 0.0
        for k in range(int(plant.lead_time[n])):
            for i in range(cases):
                position[i] += stock.pipeline[n, k, i]
            for i in range(cases if plant.loses_sales[n] else 0):
                left = position[i] + lost[i] - (k + 1) * RuleRows(table[np.uint64(states[i])]).lead_demand[n]
                lost[i] += (np.sqrt(left * left + rule.smoothing[n] ** 2) - left) / 2
        share, weight = rule.lost_share[n], rule.shortfall_weight[n]
        for i in range(cases):
            position[i] += share * lost[i]
            shortfall[i] += (RuleRows(table[np.uint64(states[i])]).usual_position[n] - position[i]) * weight
    for i in range(cases):
        shortfall[i] /= 1 + abs(shortfall[i]) / 4
    for n in range(plant.products):
        per_unit, feedback = 1 / rule.urgency_unit[n], rule.urgency_feedback
        for i in range(cases):
            gap = RuleRows(table[np.uint64(states[i])]).reorder[n] - status.position[n, i]
            status.urgency[n, i] = gap * per_unit + feedback * shortfall[i]


@filling_kernel
def _write_status(plant: Plant, table: Floats, rows: Floats, states: Ints, status: Floats) -> None:
    assess(plant, table, unpack(plant, rows), states, Status(status))


@inline_kernel
def rank_setups(plant: Plant, tables: _Tables, case: int, kept: int, capacity: float) -> _Turn:
    """Fill the queue. Of equally urgent products, the first goes first."""
    queue, plain, waiting, most_urgent = _Queue(tables.lists), 0, 0, -np.inf
    for n in range(plant.products):
        if not (has_setup(plant, n) or _has_batch(plant, n)):
            queue.ready[plain], plain = n, plain + 1
        elif n != kept or not has_setup(plant, n):
            urgency = Status(tables.status).urgency[n, case]
            urgency += Controls(tables.controls).urgency[n, case] if tables.controls.size else 0.0
            most_urgent = max(most_urgent, urgency)
            queue.product[waiting], queue.urgency[waiting] = n, urgency
            waiting += urgency > 0
    if waiting > 1:
        _sort(queue, waiting)
    is_running = kept >= 0 and has_setup(plant, kept)
    if is_running:
        queue.ready[plain] = kept
    return _Turn(case, capacity, plain, plain + is_running, waiting, most_urgent)


@inline_kernel
def _sort(queue: _Queue, count: int) -> None:
    """Shell's sort, by falling urgency and then by product."""
    gap = 1
    while gap < count // 3:
        gap = 3 * gap + 1
    while gap:
        for j in range(gap, count):
            urgency, product = queue.urgency[j], queue.product[j]
            while j >= gap and (queue.urgency[j - gap], product) < (urgency, queue.product[j - gap]):
                queue.urgency[j], queue.product[j] = queue.urgency[j - gap], queue.product[j - gap]
                j -= gap
            queue.urgency[j], queue.product[j] = urgency, product
        gap //= 3


@inline_kernel
def admit(plant: Plant, rule: RuleRows, tables: _Tables, turn: _Turn, plan: Floats) -> tuple[int, float]:
    """List the requests, and return their number and the capacity that is left for them.

    A product's least batch is granted at once, in `plan`, and only the rest of its request is listed.
    """
    queue, requests = _Queue(tables.lists), Requests(tables.lists[_QUEUE_ROWS:])
    status, controls, i = Status(tables.status), Controls(tables.controls), turn.case
    count, room, load, backlog = 0, turn.capacity, 0.0, 0.0
    for place in range(turn.ready + turn.waiting):
        is_new, rank = place >= turn.ready, place - turn.ready
        n = int(queue.product[rank] if is_new else queue.ready[place])
        position, use, unit = status.position[n, i], plant.use[n], rule.quantity_unit[n]
        time, batch = plant.setup_time[n] * is_new, smallest_batch(plant, n) if _has_batch(plant, n) else 0.0
        change, weight = rule.target_feedback[n] * status.shortfall[0, i], 1.0
        change += unit * controls.request[n, i] if tables.controls.size else 0.0
        if is_new:
            # No lot starts while a backlog needs all the capacity, so runs lengthen until it clears.
            if room - time - backlog < (use if plant.whole_units else 1e-9):
                continue
            crowding = max(load / turn.capacity - rule.crowding_breakpoint, 0.0)
            if queue.urgency[rank] <= rule.crowding_penalty * crowding:
                break
            if rank == 0:  # with the least cover it stays set up, so part of its lot can wait
                change -= rule.opening_holdback[n]
        elif place == turn.plain:  # the run is finished as the next set-up comes near
            change -= rule.run_holdback[n] * min(max(-turn.most_urgent / rule.holdback_ramp, 0.0), 1.0)
            weight = rule.run_weight
        wanted = min(rule.target[n] - position, rule.cap[n]) + change
        wanted = np.rint(wanted) if plant.whole_units else wanted
        if not wanted > 0:
            continue
        if batch:
            if batch * use > (room - time) * (1 + 1e-12):
                continue
            wanted, plan[n], room = allowed_above(plant, n, wanted), batch, room - batch * use
        floor = rule.floor[n]
        if tables.controls.size:
            odds = min(max(controls.weight[n, i], -7.0), 7.0) / 8
            weight *= ((1 + odds) / (1 - odds)) ** 4  # close to an exponential, and much quicker
            floor -= odds * unit * 4
        floor = min(max(floor - position, 0.0), wanted)
        if is_new:  # a set-up holds only if something is made
            floor = max(floor, 1.0 if plant.whole_units else min(unit / 50, wanted))
        requests.product[count], requests.weight[count] = n, weight
        requests.wanted[count], requests.floor[count] = wanted - batch, max(floor - batch, 0.0)
        backlog += 0.0 if plant.loses_sales[n] else use * max(min(-position, wanted) - batch, 0.0)
        load += min(wanted * use, rule.crowding_cap * turn.capacity) + time
        count, room = count + 1, room - time
    return count, room


@inline_kernel
def _plan(plant: Plant, tables: _Tables, stock: Stock, states: Ints, _: Keys, plans: Floats) -> None:
    assess(plant, tables.rule, stock, states, Status(tables.status))
    requests, has_batches = Requests(tables.lists[_QUEUE_ROWS:]), False
    for n in range(plant.products):
        has_batches |= _has_batch(plant, n)
    for i in range(len(states)):
        state = np.uint64(states[i])
        rule, plan = RuleRows(tables.rule[state]), plans[:, i]
        turn = rank_setups(plant, tables, i, carried(plant, stock, i), plant.capacity[state])
        count, room = admit(plant, rule, tables, turn, plan)
        is_cut = ration(plant, requests, count, max(room, 0.0), rule.weight, rule.floor_weight)
        if has_batches:
            make_batches(plant, requests, count, room, plan)
            continue
        if is_cut and plant.whole_units:
            make_whole(plant, requests, count, room)
        for j in range(count):
            plan[int(requests.product[j])] = requests.granted[j]


class RulePolicy(KernelPolicy):
    """`base_stocks` are the targets for inventory position; `parameters` holds the rest that was fitted."""

    handles = (
        *("lead_time", "lost_sale_cost", "capacity", "capacity_use"),
        *("setup_cost", "setup_time", "setup_carryover", "min_batch", "batch_multiple"),
    )
    rollout = compile_rollout(_plan)

    def __init__(
        self, name: str, model: Model, table: Floats, parameters: dict[str, Any] | None = None
    ) -> None:
        super().__init__(name, model, parameters)
        self.model, self.table = model, table

    @property
    def base_stocks(self) -> Floats:
        targets = by_state(self.table).target
        return self.model.units(targets if self.model.states > 1 else targets[0])

    def tables(self, cases: int, controls: Float32s = NO_CONTROLS) -> _Tables:
        products = self.model.products
        status, lists = (
            np.empty((STATUS_ROWS, products, cases)),
            np.empty((_QUEUE_ROWS + REQUEST_ROWS, products)),
        )
        return _Tables(self.table, controls, status, lists)

    def plans(self, stock: Floats, states: Ints, controls: Float32s = NO_CONTROLS) -> Floats:
        return self.plans_from(self.tables(len(states), controls), stock, states)

    def status(self, stock: Floats, states: Ints) -> Status:
        """What the rule makes of packed stock [row, case]."""
        status = np.zeros((STATUS_ROWS, self.model.products, len(states)))
        _write_status(self.model.plant, self.table, stock, states, status)
        return Status(status)
