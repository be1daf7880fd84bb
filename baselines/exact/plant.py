"""Solving a plant: grow the box until the policy keeps clear of its faces, then refine the lattice."""

import math
from dataclasses import replace

import numpy as np

from flexenv.baselines.bounds.box import Box
from flexenv.baselines.bounds.lattice import common_grain, demand_grain, shortages
from flexenv.baselines.bounds.own_program import least_batch, longest_run
from flexenv.baselines.bounds.value_iteration import Gain, negligible_cost
from flexenv.baselines.exact.checks import disagreement, simulated
from flexenv.baselines.exact.choices import Extent
from flexenv.baselines.exact.plant_program import PlantProgram, backlog_penalties, check_extent
from flexenv.baselines.exact.table_policy import Optimum, TablePolicy, arrival_axes, piped_products
from flexenv.demand.streams import Purpose, stream_keys
from flexenv.plant.quantities import smallest_batch, step_of
from flexenv.plant.stock import Stock
from flexenv.problem.model import Model
from flexenv.scoring.rollout import Chains, warm_up_periods
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import ConvergenceError, TooLargeError

TOLERANCE = 1e-4  # of the cost: for the span at the stop, and for the backlog near the bottom of the box
LATTICE_TOLERANCE = 3e-4
COMFORTABLE_CELLS = 300_000  # beyond which a lattice is refined only if its policy fails the check
RARE = 2e-4  # the share of periods that may come near the top of the box
MAX_WIDENINGS = 30


def _first_steps(model: Model) -> Floats:
    """About a standard deviation. Products of like size get steps of equal capacity, which is quicker."""
    powers = np.floor(np.log2(model.scale * model.use))
    large = powers >= powers.max() - 2
    steps = 2 ** np.where(large, powers[large].min(), powers) / model.use
    for n, step in enumerate(steps):
        # Halving should end on a lattice that holds the demand, and every lattice must hold the batches.
        smallest, grain = smallest_batch(model.plant, n), demand_grain(model, n)
        if batch := step_of(model.plant, n) or smallest:
            shared = common_grain([grain, batch])
            grain = shared if grain and shared > step / 16 else batch
            halvings = math.floor(math.log2(step / grain))
            while halvings > 0 and smallest > grain and round(smallest / grain) % 2**halvings:
                halvings -= 1
            steps[n] = grain * 2.0**halvings
        elif grain > step / 16:
            steps[n] = grain * 2 ** max(math.floor(math.log2(step / grain)), 0)
    return np.asarray(steps)


def first_extent(model: Model, step: float | None) -> Extent:
    """From textbook levels."""
    fixed = step or float(model.whole_units)
    steps = np.full(model.products, fixed) if fixed else _first_steps(model)
    levels, peak, sells = model.levels, model.mean.max(axis=0), model.long_run_mean > 0
    most, batch = model.capacity / model.use, np.array([least_batch(model, n) for n in range(model.products)])
    longest = np.maximum([longest_run(model, n) for n in range(model.products)], batch)
    reorder = np.maximum(levels.reorder, levels.exposure - longest).min(axis=0) - batch / 4
    target = np.clip(levels.target, levels.base + batch, levels.base + longest).max(axis=0)
    lot = np.clip(levels.lot, batch, longest)
    bursts = np.max([[float(law.exceeded_with(1e-3)) for law in row] for row in model.marginals], axis=0)
    low = np.where(model.loses_sales, 0, reorder - bursts - levels.spread)
    # Stock that can be sold leaves out the mean of the later orders, which have axes of their own.
    on_order = model.loses_sales * model.lead_time * model.mean.min(axis=0)
    high = target + levels.spread + np.where(lot > 0, peak, 0) - 0.8 * on_order
    orders = np.minimum(peak + 1.5 * model.scale + 1.3 * lot, most)
    return Extent(Box(sells * low, sells * (high + steps)), model.units(orders), steps)


def _policy(program: PlantProgram, gain: Gain) -> TablePolicy:
    stocks, steps = program.levels[-program.model.products :], program.extent.steps
    low, high = (tuple(float(axis[end]) for axis in stocks) for end in (0, -1))
    found = Optimum(
        max(gain.cost, 0),
        gain.error,
        float(steps.max()),
        low,
        high,
        math.nan,
        math.nan,
        tuple(steps.tolist()),
    )
    return TablePolicy(program.model, program.plans(), found)


def _visits(policy: TablePolicy) -> tuple[Floats, Floats, Ints]:
    """Samples of the stock axes after production and of the plans [product, case], and of the states."""
    model, axes = policy.model, arrival_axes(policy.model)
    chains, samples = Chains(model, stream_keys(0, Purpose.FITTING, 512)), []
    for block in chains.blocks(warm_up_periods(model) // 2):
        policy.roll(chains.stock, block)
    stock = Stock.of(model.plant, chains.stock)
    on_stock_axis = (axes == axes[:, :1])[:, :, None]
    adds_plan = ~np.isin(range(model.products), piped_products(model))[:, None]
    for _ in range(200):
        plans = policy.plans(chains.stock, chains.states).T
        levels = stock.inventory + (on_stock_axis * stock.pipeline).sum(axis=1) + adds_plan * plans
        samples.append((levels, plans, chains.states))
        for block in chains.blocks(model.cycle * math.ceil(min(model.relaxation / 8, 30) / model.cycle) + 1):
            policy.roll(chains.stock, block)
    stocks, plans, states = (np.concatenate(each, axis=-1) for each in zip(*samples, strict=True))
    return stocks, plans, states


def _wider(policy: TablePolicy, extent: Extent) -> tuple[Extent | None, float]:
    """The extent with the faces moved that the policy comes near, if any; and what the bottom may hide."""
    model, found = policy.model, policy.optimum
    stocks, plans, states = _visits(policy)
    low, high, steps, sells = np.array(found.low), np.array(found.high), extent.steps, model.long_run_mean > 0
    width = high - low
    # A policy may shun the bottom at some cost, so backlog is counted from a little above it.
    beneath = np.zeros(model.products)
    for state, n in np.ndindex(model.states, model.products):
        margins = stocks[n, states == state] - low[n] - 0.05 * width[n]
        beneath[n] += shortages(model.marginals[state][n], margins).sum() / len(states)
    hidden = sells * beneath * backlog_penalties(model, low)
    excess = hidden / (TOLERANCE * max(found.cost, 1e6 * negligible_cost(model)))
    new_low = low - np.where(excess > 1, np.clip(0.06 * np.log1p(excess), 0.1, 0.4) * width + steps, 0)

    # The next good lot may be a whole period's demand larger, or one more batch.
    has_lots = model.levels.lot + model.plant.min_batch + model.plant.batch_multiple > 0
    clearance = np.max([steps, has_lots * model.mean.max(axis=0), model.plant.batch_multiple], axis=0)
    needed = sells * (np.quantile(stocks, 1 - RARE, axis=1) + clearance)
    new_high = np.where(needed > high + 1e-9 * width, needed + 0.12 * width, high)
    most = np.where(np.isin(range(model.products), piped_products(model)), model.capacity / model.use, 0)
    needed = np.minimum(
        np.quantile(plans, 1 - RARE, axis=1) + clearance, most // 1 if model.whole_units else most
    )
    orders = np.where(needed > extent.orders * (1 + 1e-9), np.minimum(1.15 * needed, most), extent.orders)
    if (new_low == low).all() and (new_high == high).all() and (orders == extent.orders).all():
        return None, float(hidden.sum())
    orders = np.ceil(orders) if model.whole_units else orders
    return Extent(Box(new_low, new_high), orders, steps), math.inf


def _settled(model: Model, extent: Extent, program: PlantProgram | None) -> tuple[PlantProgram, TablePolicy]:
    tolerance = 30 * TOLERANCE  # rough solutions show well enough where the box is too small
    program = PlantProgram(model, extent, program)
    for _ in range(MAX_WIDENINGS):
        gain = program.solve(tolerance)
        policy = _policy(program, gain)
        wider, hidden = _wider(policy, program.extent)
        if wider is not None:
            program = PlantProgram(model, wider, program)
        elif tolerance > TOLERANCE:
            tolerance = TOLERANCE * min(
                max(program.cells / COMFORTABLE_CELLS, 0.01), 1
            )  # small ones can afford more
        else:
            return program, replace(policy, optimum=replace(policy.optimum, error=gain.error + hidden))
    raise ConvergenceError(
        f"optimal: the policy still nears a face after widening the box {MAX_WIDENINGS} times"
    )


def solve_plant(model: Model, step: float | None) -> TablePolicy:
    fixed = step or float(model.whole_units)
    extent = first_extent(model, step)
    check_extent(model, extent if fixed else extent._replace(steps=extent.steps / 2))
    warm_up_periods(model)  # refuses a load at which no policy could be checked
    program, policy = _settled(model, extent, None)
    if fixed:
        policy, agrees = simulated(policy, is_exact=model.whole_units and fixed == 1)
        if agrees:
            return policy
        raise disagreement(policy)

    estimates = [policy.optimum.cost]
    while True:
        rough = policy.optimum.cost
        finer = program.extent._replace(steps=program.extent.steps / 2)
        program, policy = _settled(model, finer, program)
        # The lattice's error falls with the square of the step, so a third of the change remains.
        estimates.append(max(policy.optimum.cost - max(rough - policy.optimum.cost, 0) / 3, 0))
        error = abs(estimates[-1] - estimates[-2]) if len(estimates) > 2 else abs(rough - policy.optimum.cost)
        try:
            check_extent(model, program.extent._replace(steps=finer.steps / 2))
            is_last = False
        except TooLargeError:
            is_last = True
        is_large = program.cells > COMFORTABLE_CELLS
        if is_last or (
            len(estimates) > 2 and (is_large or error <= LATTICE_TOLERANCE * rough + negligible_cost(model))
        ):
            found = replace(policy.optimum, cost=estimates[-1], error=policy.optimum.error + error)
            checked, agrees = simulated(replace(policy, optimum=found), is_exact=False)
            if agrees:
                return checked
            if is_last:
                raise disagreement(checked)
