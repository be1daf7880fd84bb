"""What a network sees of each product on a plant: its own state, and the others' through the rule's eyes.

No feature has a unit, and none grows with the number of products or the lead time. Those that cannot vary on
an instance are zero, and are never computed.
"""

from typing import NamedTuple

import numpy as np

from flexenv.agents.networks.bridge import Array, PullBack
from flexenv.agents.networks.features import REACH
from flexenv.baselines.policies.plants import rule
from flexenv.baselines.policies.plants.rule import LOSS, PRESSURE, STOCK, URGENCY, look
from flexenv.problem.dynamics import CARRYOVER, LEAD_TIME, MEAN, USE, pipeline_row
from flexenv.problem.model import Model
from flexenv.support.compiled import Float32s, Floats, Ints, inline_kernel, kernel

OWN, SHARED, QUEUE, CARRY, PIPELINE, FIXED = GROUPS = 2, 2, 5, 2, 4, 15  # features in each group
NO_RIVAL = -40.0


class Sight(NamedTuple):
    plant: Floats
    rule: Floats
    fixed: Float32s  # [feature, product, state]
    groups: Array  # whether each is in use
    capacity: float
    rest: float  # about the urgency, negated, of a product that has just been made
    rows: int  # the features in use


def fixed_features(model: Model, table: Floats) -> Floats:
    """[feature, product, state], each centred, and scaled so that its group's variance is at most 1."""
    step, cycle = table[0, rule.STEP], model.levels.lot / np.maximum(model.long_run_mean, model.scale / 20)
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
            for each in (table[:, rule.TARGET], model.mean, model.transitions @ model.mean)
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
def _write_queue(kept: Floats, urgency: Floats, top: Floats, rest: float, out: Float32s) -> None:
    """The three most urgent other products that need a set-up, whether this one is ahead of all, and the
    least urgent.
    """
    products, chains = urgency.shape
    first, second, third, fourth = top[0], top[1], top[2], top[3]
    for i in range(chains):
        first[i] = second[i] = third[i] = fourth[i] = NO_RIVAL
    for n in range(products):
        for i in range(chains):
            value = NO_RIVAL if n == kept[i] else urgency[n, i]
            first[i], value = max(first[i], value), min(first[i], value)
            second[i], value = max(second[i], value), min(second[i], value)
            third[i], fourth[i] = max(third[i], value), max(fourth[i], min(third[i], value))
    for k in range(4):
        ahead, behind = top[k % 3], top[k % 3 + 1]
        for n in range(products):
            row, own = out[k, n], urgency[n]
            for i in range(chains):
                is_among = (own[i] >= ahead[i]) & (n != kept[i])
                row[i] = 2.0 * is_among if k == 3 else (behind[i] if is_among else ahead[i]) + k
    for i in range(chains):
        first[i] = -NO_RIVAL
    for n in range(products):
        for i in range(chains):
            first[i] = min(first[i], -NO_RIVAL if n == kept[i] else urgency[n, i])
    for n in range(products):
        for i in range(chains):
            out[4, n, i] = first[i] + rest


@inline_kernel
def _write_pipeline(
    plant: Floats, n: int, per_step: float, stock: Floats, loss: Floats, out: Float32s
) -> None:
    """Sales to be lost before an order arrives, the last two orders, and the stock on sale now."""
    lead_time, first, mean = int(plant[LEAD_TIME, n]), pipeline_row(plant, n), plant[MEAN, n]
    for k in range(1, 3):
        orders, weight = stock[first + max(lead_time - k, 0)], per_step * (k <= lead_time)
        for i in range(len(loss)):
            out[k, n, i] = (orders[i] - mean) * weight
    on_hand, arriving = stock[n], stock[first]
    for i in range(len(loss)):
        out[0, n, i] = loss[i] * per_step / 2
        out[3, n, i] = (on_hand[i] + arriving[i] - mean) * per_step / 2


@inline_kernel
def _write_features(
    sight: Sight, stock: Floats, states: Ints, view: Floats, work: Floats, out: Float32s
) -> None:
    """Loops run along the chains, where they vectorise. `work` is [7, chain] scratch."""
    plant, table, fixed, groups, capacity, _, _ = sight
    products, chains = view.shape[1:]
    kept, short, left, carryover = work[4], work[5], work[6], plant[CARRYOVER, 0] > 0
    for i in range(chains):
        kept[i], short[i], left[i] = stock[len(stock) - 1, i] if carryover else -1.0, -1.0, 0.0
    for n in range(products):
        per_step, pace, place = 1 / table[0, rule.STEP, n], table[0, rule.PACE, n], view[STOCK, n]
        per_pace, weight, urgency = 1 / pace, 2 * plant[USE, n] / capacity, view[URGENCY, n]
        for i in range(chains):
            state = np.uint64(states[i])
            near = table[state, rule.FLOOR, n] - place[i]
            out[0, n, i] = (table[state, rule.MIDDLE, n] - place[i]) * per_step
            out[1, n, i] = urgency[i] if groups[2] else near * per_pace
            short[i] += weight * max(near + pace, 0.0)
            left[i] += (n == kept[i]) * (table[state, rule.TARGET, n] - place[i]) * per_step / 2
    row = OWN
    for n in range(products if groups[1] else 0):
        for i in range(chains):
            out[OWN, n, i], out[OWN + 1, n, i] = view[PRESSURE, 0, i], short[i]
    row += SHARED * groups[1]
    if groups[2]:
        _write_queue(kept, view[URGENCY], work, sight.rest, out[row:])
        row += QUEUE
    if groups[3]:
        carry = out[row:]
        for n in range(products):
            for i in range(chains):
                carry[0, n, i], carry[1, n, i] = 4.0 * (n == kept[i]), left[i]
        row += CARRY
    for n in range(products if groups[4] else 0):
        _write_pipeline(plant, n, 1 / table[0, rule.STEP, n], stock, view[LOSS, n], out[row:])
    for k in range(len(fixed)):
        for n in range(products):
            values, by_state = out[len(out) - len(fixed) + k, n], fixed[k, n]
            for i in range(chains):
                values[i] = by_state[np.uint64(states[i])]


@kernel
def features_of(sight: Sight, stock: Floats, states: Ints) -> tuple[Floats, Float32s]:
    """The rule's view, and the features in use."""
    shape = sight.plant.shape[1], len(states)
    view, out = np.empty((4, *shape)), np.empty((sight.rows, *shape), np.float32)
    look(sight.plant, sight.rule, stock, states, view)
    _write_features(sight, stock, states, view, np.empty((7, len(states))), out)
    varying = out[: sight.rows - len(sight.fixed)].reshape(-1)
    for i in range(len(varying)):  # they level off, so that an unseen depth of backlog is no surprise
        varying[i] /= np.float32(1) + abs(varying[i]) * np.float32(1 / REACH)
    return view, out


def _no_gradient(gradient: Array) -> tuple[Array, ...]:
    raise NotImplementedError("`smooth_rule` has the features in torch, for gradients")


class PlantFeatures:
    """A layer from stock [row, case] to [feature, product, case].

    `used` lists the features that are not zero.
    """

    count = sum(GROUPS)

    def __init__(self, model: Model, table: Floats) -> None:
        fixed, several = fixed_features(model, table), model.products > 1
        groups = np.array(
            [True, several, model.has_setups and several, model.carryover and several, model.depth > 0]
        )
        varies = fixed.any(axis=(1, 2))
        self.used = np.flatnonzero(np.append(groups.repeat(GROUPS[:-1]), varies))
        kept = np.ascontiguousarray(fixed[varies], np.float32)
        rest = float(np.mean((table[:, rule.TARGET] - table[:, rule.REORDER]) / table[:, rule.PACE]) - 1)
        self.sight = Sight(model.plant.table, table, kept, groups, model.mean_capacity, rest, len(self.used))

    def __call__(self, states: Ints, stock: Array) -> tuple[Float32s, PullBack]:
        in_use = features_of(self.sight, stock.astype(float), states)[1]
        features = np.zeros((self.count, *in_use.shape[1:]), np.float32)
        features[self.used] = in_use
        return features, _no_gradient
