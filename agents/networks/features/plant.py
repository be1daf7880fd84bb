"""What a network sees of each product on a plant: its own state, and the others' as the rule measures it.

No feature has a unit, and none grows with the number of products or the lead time. Those that cannot vary on
an instance are zero, and are never computed.
"""

from typing import NamedTuple

import numpy as np

from flexenv.agents.networks.bridge import Array, PullBack
from flexenv.agents.networks.features.paper import REACH
from flexenv.baselines.policies.plants.rule import STATUS_ROWS, Status, assess
from flexenv.baselines.policies.plants.rule_table import RuleRows, by_state
from flexenv.plant.plant import Plant
from flexenv.plant.setups import carried
from flexenv.plant.stock import Stock, unpack
from flexenv.problem.model import Model
from flexenv.support.compiled import Float32s, Floats, Ints, inline_kernel, kernel
from flexenv.support.named_rows import NamedRows, row

FIXED_FEATURES = 15
NO_RIVAL = 40.0  # the urgency, up or down, that stands for no product


class StockFeatures(NamedRows):
    """The features that follow the stock, [row, product, case]. Saved weights hold this order."""

    below_usual = row()
    urgency = row()  # without set-ups, the distance below the floor
    # With several products.
    shortfall = row()
    pressing_work = row()  # the capacity that would bring all products well above their floors
    # With several that queue for set-ups: the urgencies of the others.
    first_rival = row()
    second_rival = row()
    third_rival = row()
    is_most_urgent = row()
    least_urgency = row()
    # With carry-over too.
    is_set_up = row()
    run_left = row()
    # With lead times.
    lost_sales = row()  # before an order arrives
    last_order = row()
    order_before = row()
    on_sale = row()


NAMES = tuple(StockFeatures._fields)
STOCK_FEATURES = len(NAMES)


class _Tables(NamedTuple):
    rule: Floats
    fixed: Float32s  # [feature, product, state]
    used: Ints
    has_queue: bool
    capacity: float
    rested: float  # about the urgency, negated, of a product that has just been made


def fixed_features(model: Model, table: Floats) -> Floats:
    """[feature, product, state], each centred, and scaled so that its group's variance is at most 1."""
    rule = by_state(table)
    step, cycle = rule.quantity_unit[0], model.levels.lot / np.maximum(model.long_run_mean, model.scale / 20)
    coming = model.transitions @ model.capacities
    traits = [
        np.log(model.holding / model.use),
        np.log(model.shortage / model.use),
        np.log(step * model.use),
        np.log1p(cycle),
        np.log1p(model.long_run_mean / model.scale),
        np.log1p(10 * model.setup_time / model.capacity),
        np.log1p(model.lead_time),
        model.loses_sales * 1.0,
    ]
    seasons = [
        *(each[:, None] for each in (model.capacities, coming, model.transitions @ coming)),
        (model.transitions @ model.surplus)[:, None],
        *(
            (each - each.mean(axis=0)) / step
            for each in (rule.target, model.mean, model.transitions @ model.mean)
        ),
    ]
    features = []
    for group in (traits, seasons):
        values = np.array([np.broadcast_to(each, model.mean.shape).T for each in group])
        size, spread = np.abs(values).max(axis=(1, 2), keepdims=True), values.std(axis=(1, 2), keepdims=True)
        varies = spread > 1e-6 * (size + 1e-3)
        centred = values - values.mean(axis=(1, 2), keepdims=True)
        features.append(varies * centred / np.maximum(spread, 1e-100) / np.sqrt(max(varies.sum() / 2, 1)))
    return np.concatenate(features)


@inline_kernel
def _write_own(plant: Plant, tables: _Tables, states: Ints, status: Status, out: StockFeatures) -> None:
    rule = RuleRows(tables.rule[0])
    for n in range(plant.products):
        per_quantity, per_urgency = 1 / rule.quantity_unit[n], 1 / rule.urgency_unit[n]
        for i in range(len(states)):
            now, position = RuleRows(tables.rule[np.uint64(states[i])]), status.position[n, i]
            out.below_usual[n, i] = (now.usual_position[n] - position) * per_quantity
            below_floor = (now.floor[n] - position) * per_urgency
            out.urgency[n, i] = status.urgency[n, i] if tables.has_queue else below_floor


@kernel
def _write_totals(plant: Plant, tables: _Tables, states: Ints, status: Status, out: StockFeatures) -> None:
    work = np.full(len(states), -1.0)
    for n in range(plant.products):
        margin, weight = RuleRows(tables.rule[0]).urgency_unit[n], 2 * plant.use[n] / tables.capacity
        for i in range(len(states)):
            below_floor = RuleRows(tables.rule[np.uint64(states[i])]).floor[n] - status.position[n, i]
            work[i] += weight * max(below_floor + margin, 0.0)
    for n in range(plant.products):
        for i in range(len(states)):
            out.shortfall[n, i], out.pressing_work[n, i] = status.shortfall[0, i], work[i]


@kernel
def _write_queue(plant: Plant, stock: Stock, urgency: Floats, rested: float, out: StockFeatures) -> None:
    """The product that is set up does not queue."""
    products, cases = urgency.shape
    top, least = np.full((4, cases), -NO_RIVAL), np.full(cases, NO_RIVAL)
    first, second, third, fourth = top[0], top[1], top[2], top[3]
    for n in range(products):
        for i in range(cases):
            is_queued = n != carried(plant, stock, i)
            least[i] = min(least[i], urgency[n, i] if is_queued else NO_RIVAL)
            value = urgency[n, i] if is_queued else -NO_RIVAL
            first[i], value = max(first[i], value), min(first[i], value)
            second[i], value = max(second[i], value), min(second[i], value)
            third[i], fourth[i] = max(third[i], value), max(fourth[i], min(third[i], value))
    for n in range(products):
        for i in range(cases):
            own = urgency[n, i] if n != carried(plant, stock, i) else -np.inf
            out.first_rival[n, i] = second[i] if own >= first[i] else first[i]
            out.second_rival[n, i] = (third[i] if own >= second[i] else second[i]) + 1
            out.third_rival[n, i] = (fourth[i] if own >= third[i] else third[i]) + 2
            out.is_most_urgent[n, i], out.least_urgency[n, i] = 2.0 * (own >= first[i]), least[i] + rested


@inline_kernel
def _write_run(table: Floats, stock: Stock, states: Ints, status: Status, out: StockFeatures) -> None:
    for i in range(len(states)):
        kept, rule = int(stock.setup[i]), RuleRows(table[states[i]])
        if kept >= 0:
            out.is_set_up[kept, i] = 4.0
            left = (rule.target[kept] - status.position[kept, i]) / RuleRows(table[0]).quantity_unit[kept] / 2
            for n in range(len(out.run_left)):
                out.run_left[n, i] = left


@inline_kernel
def _write_pipeline(plant: Plant, rule: RuleRows, stock: Stock, lost: Floats, out: StockFeatures) -> None:
    for n in range(plant.products):
        lead_time, mean, per_unit = int(plant.lead_time[n]), plant.rate[n], 1 / rule.quantity_unit[n]
        last, before = stock.pipeline[n, max(lead_time - 1, 0)], stock.pipeline[n, max(lead_time - 2, 0)]
        for i in range(len(last)):
            out.lost_sales[n, i] = lost[n, i] * per_unit / 2
            out.last_order[n, i] = (last[i] - mean) * per_unit * (lead_time >= 1)
            out.order_before[n, i] = (before[i] - mean) * per_unit * (lead_time >= 2)
            out.on_sale[n, i] = (stock.inventory[n, i] + stock.pipeline[n, 0, i] - mean) * per_unit / 2


@kernel
def _write_features(plant: Plant, tables: _Tables, rows: Floats, states: Ints, out: Float32s) -> None:
    """Into zeros. Loops run along the cases, where they vectorise."""
    stock, named, scratch = unpack(plant, rows), StockFeatures(out), np.empty((STATUS_ROWS, *out.shape[1:]))
    status = Status(scratch)
    assess(plant, tables.rule, stock, states, status)
    _write_own(plant, tables, states, status, named)
    if plant.products > 1:
        _write_totals(plant, tables, states, status, named)
    if tables.has_queue:
        _write_queue(plant, stock, status.urgency, tables.rested, named)
    if plant.carryover and plant.products > 1:
        _write_run(tables.rule, stock, states, status, named)
    if plant.depth:
        _write_pipeline(plant, RuleRows(tables.rule[0]), stock, status.lost, named)
    for k in tables.used:
        for n in range(plant.products):
            values = out[k, n]
            if k < STOCK_FEATURES:  # they level off, so that an unseen depth of backlog is no surprise
                for i in range(len(values)):
                    values[i] /= np.float32(1) + abs(values[i]) * np.float32(1 / REACH)
            else:
                for i in range(len(values)):
                    values[i] = tables.fixed[k - STOCK_FEATURES, n, np.uint64(states[i])]


def _no_gradient(gradient: Array) -> tuple[Array, ...]:
    raise NotImplementedError("`SmoothRule` has the features in torch, for gradients")


class PlantFeatures:
    """A layer from packed stock [row, case] to [feature, product, case]: `NAMES`, then `fixed_features`.

    `used` lists the features that are not zero.
    """

    count = STOCK_FEATURES + FIXED_FEATURES

    def __init__(self, model: Model, table: Floats) -> None:
        plant, rule, fixed = model.plant, by_state(table), fixed_features(model, table)
        several = plant.products > 1
        has_queue = several and (plant.has_setups or plant.has_batches)
        groups = {  # each by its first feature
            "below_usual": True,
            "shortfall": several,
            "first_rival": has_queue,
            "is_set_up": several and plant.carryover,
            "lost_sales": plant.depth > 0,
        }
        sizes = np.diff([*map(NAMES.index, groups), STOCK_FEATURES])
        self.used = np.flatnonzero(np.append(np.repeat([*groups.values()], sizes), fixed.any(axis=(1, 2))))
        rested = float(np.mean((rule.target - rule.reorder) / rule.urgency_unit) - 1)
        fixed32 = np.ascontiguousarray(fixed, np.float32)
        self._plant = plant
        self._tables = _Tables(table, fixed32, self.used, has_queue, float(model.mean_capacity), rested)

    def __call__(self, states: Ints, stock: Array) -> tuple[Float32s, PullBack]:
        features = np.zeros((self.count, self._plant.products, len(states)), np.float32)
        _write_features(self._plant, self._tables, stock.astype(float, order="C"), states, features)
        return features, _no_gradient
