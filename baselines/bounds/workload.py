"""The paper's bound, carried over to the backordered products of a plant.

Prices that only follow the demand state cannot see the queue that forms at a high load. This bound does: it
leaves out the set-ups, counts each product's inventory position in units of capacity, and pools them.
"""

import math
from functools import reduce

import numpy as np

from flexenv.baselines.bounds.joint import joint_samples
from flexenv.baselines.bounds.lattice import Lattice, level_costs, product_lattice, scatter, selling
from flexenv.baselines.bounds.pooled import Bound
from flexenv.baselines.bounds.value_iteration import RelaxedProblem, backlog_depth
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats

POINTS = 2**12
MODELLED = "lead_time", "lost_sale_cost", "capacity_use", "capacity"
RELAXED = "setup_cost", "setup_time", "setup_carryover", "min_batch", "batch_multiple"  # these only add cost


def _total_work(model: Model, members: list[int], state: int, step: float) -> Lattice:
    if not model.independent:
        return scatter(model.use[members] @ joint_samples(model, state)[members], step).trimmed()
    parts = [product_lattice(model, state, n, step / model.use[n]).trimmed() for n in members]
    return reduce(lambda a, b: Lattice(a.first + b.first, np.convolve(a.masses, b.masses)).trimmed(), parts)


def _cheapest_splits(model: Model, members: list[int], step: float, places: Floats) -> list[Floats]:
    """By state, the least cost of a total. By convexity, the cheapest increments from zero come first."""
    tops = model.levels.base.max(axis=0) + 6 * model.levels.spread
    own = []
    for n in members:
        width = step / model.use[n]
        own.append(
            level_costs(model, n, width * np.arange(math.ceil(tops[n] / width) + 2, dtype=float), width)
        )
    fall, splits = -step * (model.backorder / model.use)[members].min(), []
    for state in range(model.states):
        increments = np.sort(np.concatenate([np.diff(costs[state]) for costs in own]))
        rise = min(costs[state, -1] - costs[state, -2] for costs in own)
        curve = sum(costs[state, 0] for costs in own) + np.append(0, increments.cumsum())
        # Beyond these two totals, one product takes all further backlog or stock.
        first, last = np.searchsorted(increments, [fall, rise])
        inside = places.clip(first, max(last, first))
        splits.append(curve[inside.astype(int)] + np.where(places < inside, fall, rise) * (places - inside))
    return splits


def _swings(model: Model) -> tuple[float, float]:
    """Generously, how far the total work falls below its usual level, and how far it is built above."""
    work = float((model.mean @ model.use).max())
    # Swings are sized from the changes in capacity, so one that stands for "unlimited" is first cut down.
    ample = 4 * work / model.state_law[model.capacities == model.capacity].sum() + 2 * model.use.max()
    if model.capacity > ample:
        plain = dict.fromkeys(("setup_time", "min_batch", "batch_multiple"), 0.0)
        products = [product.model_copy(update=plain) for product in model.instance.products]
        capacities = np.ceil(model.capacities) if model.whole_units else model.capacities
        capacities = capacities.clip(max=np.ceil(ample) if model.whole_units else ample)
        model = Model(model.instance.replace(products=products, capacity=capacities.tolist()))
    return backlog_depth(model) * max(model.use.max(), 1) ** 0.5, model.buffer


def _gain(model: Model, members: list[int], step: float, depth: float, buffer: float) -> tuple[float, float]:
    """A bound on this lattice, and the span that it allows for."""
    use, levels = model.use[members], model.levels
    demands = [_total_work(model, members, state, step) for state in range(model.states)]
    bottom = (levels.exposure[:, members] @ use).min() - depth
    top = (levels.base[:, members] @ use).max() + use @ levels.spread[members] + buffer
    while True:
        places = np.arange(math.floor(bottom / step), math.ceil(top / step) + 1, dtype=float)
        problem = RelaxedProblem(
            model, _cheapest_splits(model, members, step, places), demands, model.capacities / step
        )
        gain, best = problem.solve([np.zeros(len(places)) for _ in demands], 1e-4)
        if max(best) < len(places) - 1:
            return gain.cost - gain.error, gain.error
        top += top - bottom


def workload_bound(model: Model) -> Bound:
    """Of the backordered products' cost. The error has been taken off."""
    model.require("the bound on pooled work", *MODELLED, *RELAXED)
    members = [n for n in selling(model) if not model.loses_sales[n]]
    if not members:
        return Bound(0.0, 0.0, ())
    depth, buffer = _swings(model)
    scales = (model.use * model.scale)[members]
    step = max(math.sqrt((scales**2).mean()) / 16, (depth + buffer) / POINTS)
    if model.whole_units and (model.use == 1).all() and step < 2:
        return Bound(*_gain(model, members, 1.0, depth, buffer), ())
    (fine, span), (rough, _) = (_gain(model, members, each, depth, buffer) for each in (step, 2 * step))
    error = abs(rough - fine) + 1e-3 * fine  # the second part is for sampling, and for kinks between points
    return Bound(fine - error, error + span, ())
