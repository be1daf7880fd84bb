"""The first guess of the cost to come, which the network corrects.

It is the sum of each product's own dynamic program and a curve for congestion. The curve comes from pooling
all products into one item, measured in work: that item's value with the capacity, less its value without.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from flexenv.agents.search.axis import knots
from flexenv.agents.search.tables import Congestion
from flexenv.agents.values.programs import Items, Periods, Programs, gamma_laws, newsvendor_costs, solve
from flexenv.agents.values.sizing import Sizes, normal_density, sizes_of
from flexenv.agents.values.stages import NEAR, Stages
from flexenv.plant.plant import Plant
from flexenv.problem.loss import expected_costs
from flexenv.support.compiled import Floats

TAIL, WORK_KNOTS = 7, 80
COST_LAWS, STEP_LAWS = (24, 3.6), (8, 2.4)  # atoms and reach, for a period's cost and for its transition
OWN_SWEEPS, WORK_SWEEPS = 200, 3000  # at most, over all of a model's states
TOLERANCE = 3e-3  # of a period's cost


class Prior(NamedTuple):
    stages: Stages
    sizes: Sizes
    low: Floats  # [state, product]
    step: Floats
    knots: Floats  # [state, product, knot]
    period_costs: Floats
    works: Floats
    values: Floats  # [not set up or set up, state, product, knot]; the first is 0 at its best
    congestion: Congestion


def _by_item(values: Floats) -> Floats:
    """[program, item, stage] from [program, stage, item]."""
    return np.ascontiguousarray(values.swapaxes(1, 2))


def _shrunk(std: Floats, step: Floats | float) -> Floats:
    """Reading between knots adds a variance of about step^2 / 6, which this takes off."""
    return np.asarray(np.sqrt(np.maximum(std**2 - np.square(step) / 6, std**2 / 9)))


def _solved(stages: Stages, plant: Plant, programs: Programs, guess: Floats, most: int) -> Floats:
    """[not set up or set up, state, item, knot]."""
    sweeps = 1 if stages.model is None else 6 + most // -(-stages.states // 3)
    values = solve(plant, programs, guess, gamma_laws(*STEP_LAWS), sweeps, stages.states)
    return values.reshape(len(values), -1, *values.shape[3:])


def _own_axes(stages: Stages, sizes: Sizes, most_knots: int) -> tuple[Floats, Floats, int]:
    plant, near = stages.plant, slice(None if stages.model else NEAR)
    exposure, std = stages.exposure[:, near], stages.exposure_std[:, near]
    share = (2 * sizes.rate * plant.use / (sizes.rate @ plant.use)[:, None]).clip(max=1)
    buffer = (2 * sizes.queue + sizes.peak)[:, None] * share / plant.use
    buffer = np.minimum(buffer, 5 * sizes.width + 3 * sizes.rate)
    low = exposure.min(axis=1) - 2 * sizes.spread - 0.3 * sizes.lot - buffer / 2
    low = np.where(plant.loses_sales, np.maximum(low, stages.lead_demand[:, near].min(axis=1)), low)
    high = (exposure + (sizes.safety.clip(min=0) + 0.5)[:, None] * std).max(axis=1)
    high += sizes.spread + 1.2 * sizes.lot + buffer
    step = (high - low) / (most_knots - 1)
    if plant.whole_units:
        step = np.rint(step + 0.2).clip(min=1)
        if stages.model:
            most_knots = int(np.clip(((high - low) / step).max() + 3, 12, most_knots))
    # A knot lies on the kink: at no stock where sales are lost, and else at the mean, for certain demand.
    anchor = np.where(plant.loses_sales | plant.whole_units, 0.0, stages.exposure[:, 0])
    return anchor + step * np.floor((low - anchor) / step + 1e-6), step, most_knots


def _own_costs(stages: Stages, stock: Floats) -> Floats:
    """[program, product, stage, knot]: the expected cost of the period in which production arrives."""
    plant, model = stages.plant, stages.model
    slopes = np.array([np.broadcast_to(each, stock.shape[:2]) for each in (plant.holding, plant.shortage)])
    std = _shrunk(stages.exposure_std, float(plant.whole_units))
    costs = newsvendor_costs(stock, _by_item(stages.exposure), _by_item(std), slopes, gamma_laws(*COST_LAWS))
    if model is not None:
        states = np.repeat(np.arange(model.states), stock.shape[2])
        exact = expected_costs(model.loss, np.tile(stock[0], model.states), states)[0]
        costs[0, plant.lead_time == 0] = exact.reshape(costs.shape[1:])[plant.lead_time == 0]
    return costs


def _own_programs(stages: Stages, sizes: Sizes, most_knots: int) -> Programs:
    """The congestion answers for the capacity, except as a limit on lots, and on clearing a backlog while
    others' lost sales keep the congestion low."""
    plant, (low, step, core) = stages.plant, _own_axes(stages, sizes, most_knots)
    stock, capacity = knots(low, step, core, TAIL), stages.capacity[..., None]
    is_limited = (sizes.setup_price[:, None] > 0) | (plant.loses_sales.any() & ~plant.loses_sales)
    limit = np.where(is_limited | (capacity <= 0), capacity, np.inf)
    # With carry-over, a set-up may cut short another product's run, which must then be set up again.
    cut_short = plant.carryover * sizes.setup_price * sizes.rate * plant.use / (2 * sizes.capacity[:, None])
    items = Items.pack(
        low.shape,
        low=low,
        density=1 / step,
        setup_price=sizes.setup_price + cut_short.sum(axis=1, keepdims=True) - cut_short,
        # The set-up is worth most to the product with the dearest cycle, which it would save.
        rent=(2 * sizes.frequency * sizes.setup_price).max(axis=1, keepdims=True) * (plant.products > 1),
        steepest=np.inf,
        tolerance=TOLERANCE * sizes.cost,
    )
    periods = Periods.pack(
        _by_item(stages.mean).shape,
        mean=_by_item(stages.mean),
        std=_by_item(_shrunk(stages.std, step[:, None])),
        room=_by_item(limit / plant.use),
        setup_room=_by_item((limit - plant.setup_time).clip(min=0) / plant.use),
        floor=_by_item(np.where(plant.loses_sales, stages.lead_demand, -np.inf)),
    )
    return Programs(items.table, periods.table, TAIL, stock, _own_costs(stages, stock), stages.transitions)


def _own_guess(stages: Stages, sizes: Sizes, stock: Floats) -> Floats:
    """The relative value of stock in the economic order quantity's cycle."""
    reorder = stages.average(stages.exposure) + sizes.safety * sizes.spread * sizes.spread / sizes.width
    above = (stock - reorder[..., None]).clip(min=0)
    return np.asarray(
        (stages.plant.holding / sizes.rate)[..., None] * above * (above / 2 - sizes.lot[..., None])
    )


def _pooled_item(stages: Stages, sizes: Sizes) -> tuple[Floats, Floats, Floats]:
    """A newsvendor with the products' best total work, their curvature, and a soft minimum of their costs.

    Returns its two costs [2, program], its best level [program, stage] and its spread [program].
    """
    plant = stages.plant
    share = sizes.rate * plant.use / (sizes.rate @ plant.use)[:, None]
    per_work = np.array([plant.holding, plant.shortage]) / plant.use
    least = per_work.min(axis=1, keepdims=True)
    slopes = least * ((least / per_work) ** 2 @ share.T) ** -0.5
    width = np.sqrt(stages.exposure_std**2 + (sizes.lot**2 / 12)[:, None])
    best = (stages.exposure + sizes.safety[:, None] * width) @ plant.use
    give = (sizes.width / ((plant.holding + plant.shortage) * normal_density(sizes.safety))) @ plant.use**2
    safety = special.ndtri(slopes[1] / slopes.sum(axis=0)).clip(-3, 4.5)
    return slopes, best, slopes.sum(axis=0) * normal_density(safety) * give


def _shedding_price(stages: Stages, sizes: Sizes) -> Floats:
    """[program]: the cost of the lost sales that free a unit of capacity, when the cheapest go first."""
    plant, work = stages.plant, sizes.rate * stages.plant.use
    prices = plant.shortage / plant.use
    order = np.array([n for n in np.argsort(prices) if plant.loses_sales[n]])
    overload = (work.sum(axis=1) + sizes.busy_setup_time - sizes.capacity).clip(min=0)
    shed = overload[:, None] + sizes.work_std[:, None] * np.linspace(0.1, 1.5, 8)
    last = (work[:, order].cumsum(axis=1)[:, None, :-1] < shed[..., None]).sum(axis=2)
    return np.asarray(prices[order][last].mean(axis=1))


def _congestion(stages: Stages, sizes: Sizes) -> Congestion:
    plant, (slopes, best, spread) = stages.plant, _pooled_item(stages, sizes)
    reach = 2 * (spread + sizes.work_std) + 4 * sizes.queue + sizes.peak
    low = best.min(axis=1) - 1.5 * reach
    step = (best.max(axis=1) + reach - low) / (WORK_KNOTS - 1)
    work = knots(low, step, WORK_KNOTS, TAIL)[:, None]
    # Shifted far from 0, the gamma law is normal.
    shift, safety = 1e3 * spread, special.ndtri(slopes[1] / slopes.sum(axis=0)).clip(-3, 4.5)
    mean = (best + (shift - safety * spread)[:, None])[:, None]
    std = np.ones_like(mean) * spread[:, None, None]
    costs = newsvendor_costs(
        work + shift[:, None, None], mean, std, slopes[..., None].copy(), gamma_laws(*COST_LAWS)
    )

    capacity = stages.capacity * (1 - sizes.busy_setup_time / sizes.capacity)[:, None]
    room = np.stack([capacity, np.where(capacity > 0, np.inf, 0.0)], axis=1)
    items = Items.pack(
        room.shape[:2],
        low=low[:, None],
        density=1 / step[:, None],
        setup_price=0.0,
        rent=0.0,
        steepest=_shedding_price(stages, sizes)[:, None] if plant.loses_sales.any() else np.inf,
        tolerance=TOLERANCE * sizes.cost.sum(axis=1, keepdims=True),
    )
    demand, std = (stages.mean @ plant.use)[:, None], _shrunk(stages.work_std, step[:, None])[:, None]
    periods = Periods.pack(room.shape, mean=demand, std=std, room=room, setup_room=room, floor=-np.inf)
    work = work.repeat(2, axis=1)
    programs = Programs(items.table, periods.table, TAIL, work, costs.repeat(2, axis=1), stages.transitions)
    pair = Plant.of(holding=1, shortage=1, rate=[1, 1], capacity=1)
    values = _solved(stages, pair, programs, np.zeros_like(work), WORK_SWEEPS)[0]
    return Congestion(values[:, 0] - values[:, 1], stages.by_state(low), stages.by_state(1 / step), TAIL)


def _works(stages: Stages, stock: Floats, costs: Floats) -> Floats:
    """A sale that is lost is never made, so to later periods it is as good as a unit in stock."""
    plant, mean = stages.plant, stages.in_states(stages.exposure)[..., None]
    holding, shortage = plant.holding[:, None], plant.shortage[:, None]
    unmet = (costs - holding * (stock - mean)) / (holding + shortage)
    return np.asarray(plant.use[:, None] * (stock + unmet * plant.loses_sales[:, None]))


def prior_of(stages: Stages, most_knots: int) -> Prior:
    sizes = sizes_of(stages)
    own = _own_programs(stages, sizes, most_knots)
    items, stock = Items(own.items), stages.by_state(own.knots)
    costs = stages.in_states(own.costs.swapaxes(1, 2))
    return Prior(
        stages,
        sizes,
        low=stages.by_state(items.low),
        step=stages.by_state(1 / items.density),
        knots=stock,
        period_costs=costs,
        works=_works(stages, stock, costs),
        values=_solved(stages, stages.plant, own, _own_guess(stages, sizes, own.knots), OWN_SWEEPS),
        congestion=_congestion(stages, sizes),
    )
