"""The optimal policy and its cost, by average-cost relative value iteration.

Exact for whole units, and on a lattice otherwise. On the paper's model the box grows on a coarse lattice
until the answer stops moving, and the lattice is then refined; `plant.py` does the like for a plant. The
policy is simulated, and its cost must match within 0.2%. docs/optimum.md gives the method and the limits.
"""

import math
from contextlib import suppress

import numpy as np

from flexenv.baselines.bounds.box import Box, BoxProblem, dividing_step, likely_box, settle_box
from flexenv.baselines.bounds.lattice import Group, is_integral, selling
from flexenv.baselines.bounds.pooled import bound_of
from flexenv.baselines.exact.cache import read_optimum, read_policy, shipped_optimum, write_policy
from flexenv.baselines.exact.checks import (
    MAX_BYTES,
    bytes_needed,
    check_above_bound,
    check_memory,
    disagreement,
    first_run_periods,
    simulated,
)
from flexenv.baselines.exact.plant import COMFORTABLE_CELLS, first_extent, solve_plant
from flexenv.baselines.exact.plant_program import checked_choices
from flexenv.baselines.exact.table_policy import HANDLED, Optimum, TablePolicy
from flexenv.demand.streams import Purpose, stream_keys
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike, load_instance
from flexenv.problem.model import Model, model_of
from flexenv.scoring.rollout import Chains, warm_up_periods
from flexenv.support.errors import ConvergenceError, InputError, TooLargeError, UnsupportedError

COARSE_CELLS, FINE_CELLS = 30_000, 1_000_000  # for each demand state
UNLIKE = 20  # a ratio of products' standard deviations that one lattice cannot serve
TOLERANCE = 2e-4  # of the cost: for the span at the stop, and for the effect of a wider box


def _policy(problem: BoxProblem, cost: float, error: float) -> TablePolicy:
    low, high = (tuple(float(axis[end]) for axis in problem.levels) for end in (0, -1))
    return TablePolicy(
        problem.model, problem.plans(), Optimum(cost, error, problem.step, low, high, math.nan, math.nan)
    )


def _step_for(model: Model, box: Box, cells: int) -> float:
    return dividing_step(model, max(box.step_for(cells), float(model.scale.mean()) / 40))


def _visited_box(model: Model) -> Box:
    """Where a rough solution spends nearly all its time, after demand as well as before."""
    groups: list[Group] = [(n,) for n in range(model.products)]
    box = likely_box(model, groups)
    step = max(_step_for(model, box, COARSE_CELLS), float(is_integral(model)))
    problem = BoxProblem(model, groups, box, step)
    problem.solve(10 * TOLERANCE)
    policy, chains = _policy(problem, math.nan, math.nan), Chains(model, stream_keys(0, Purpose.FITTING, 64))
    for block in chains.blocks(warm_up_periods(model)):
        policy.roll(chains.stock, block)
    rolled = [(policy.roll(chains.stock, block), block.demand) for block in chains.blocks(4000)]
    levels, demand = np.concatenate(rolled, axis=2).reshape(2, model.products, -1)
    low, high = np.quantile(levels - demand, 2e-3, axis=1), np.quantile(levels, 0.99, axis=1)
    # Stock of a product without demand could never fall again, so its axis is the single point 0.
    sells = model.long_run_mean > 0
    return Box(sells * (np.minimum(low, 0) - model.scale / 4), sells * (high + model.scale / 2))


def _solve_on_one_lattice(model: Model, chosen_step: float | None) -> TablePolicy:
    model.require("optimal, on one lattice")
    fixed_step = chosen_step or (1.0 if is_integral(model) else None)
    # A lattice coarser than this could not pass the check by simulation.
    coarsest = fixed_step or float(model.scale.mean()) / 3

    def check(box: Box, step: float) -> None:
        check_memory(model, box.cells(step), box.cells(step), step)

    check(Box(-model.scale, model.newsvendor.max(axis=0) + model.scale), coarsest)
    warm_up_periods(model)  # refuses a load at which no policy could be checked
    groups: list[Group] = [(n,) for n in range(model.products)]
    bound, box = bound_of(model), _visited_box(model)
    check(box, coarsest)
    step = max(
        min(_step_for(model, box, COARSE_CELLS), dividing_step(model, 2 * float(model.scale.mean()))),
        fixed_step or 0,
    )
    problem, (imbalance, box_error) = settle_box(
        BoxProblem(model, groups, box, step), TOLERANCE, lambda wider: check(wider, step)
    )
    box, coarse = problem.box, problem
    final_step = fixed_step or min(
        _step_for(model, box, FINE_CELLS), dividing_step(model, coarsest), step / 2
    )
    span_error = lattice_error = 0.0
    while True:
        check(box, final_step)
        while step != final_step:
            previous = step
            step = final_step if step < 2.5 * final_step else dividing_step(model, 2 * final_step)
            problem = BoxProblem(model, groups, box, step, problem)
            gain = problem.solve(TOLERANCE, coarse)
            lattice_error = abs(gain.cost - imbalance) / max((previous / step) ** 2 - 1, 1)
            imbalance, span_error = gain
        exact = is_integral(model) and step == 1
        error = bound.error + box_error + span_error + (0 if exact else lattice_error)
        policy, agrees = simulated(_policy(problem, bound.cost + imbalance, error), is_exact=exact)
        if agrees:
            return policy
        final_step = dividing_step(model, step / 1.4)
        if fixed_step or bytes_needed(model, box.cells(final_step), box.cells(final_step)) > MAX_BYTES:
            raise disagreement(policy)


def _needs_own_lattices(model: Model) -> bool:
    sold = list(selling(model))
    is_constant = model.std[:, sold].max(axis=0) <= 1e-9 * model.long_run_mean[sold]
    is_unlike = model.scale[sold].max() > UNLIKE * model.scale[sold].min()
    return not is_integral(model) and bool(is_constant.any() or is_unlike)


def _solved(model: Model, step: float | None) -> TablePolicy:
    if model.features:
        return solve_plant(model, step)
    if step is None and _needs_own_lattices(model):
        with suppress(TooLargeError, ConvergenceError):  # at a high load, one lattice needs a far smaller box
            return solve_plant(model, step)
    return _solve_on_one_lattice(model, step)


def solve(model: Model, step: float | None = None) -> TablePolicy:
    """Solve, whatever is stored, and cache the policy."""
    model.require("optimal", *HANDLED)
    policy = _solved(model, step)
    check_above_bound(policy)
    write_policy(policy, step)
    return policy


def _checked_step(model: Model, step: float) -> float:
    def divides(amount: float) -> bool:
        return abs(math.remainder(amount, step)) <= 1e-9 * amount

    if not 0 < step <= model.capacity or not divides(model.capacity):
        raise InputError(f"step: give a number that divides the capacity {model.capacity:g}, not {step!r}")
    if model.features and model.whole_units and step % 1:
        raise InputError(f"step: this plant has whole units, so give a whole number, not {step!r}")
    for batch in (*model.plant.min_batch, *model.plant.batch_multiple):
        if not divides(batch):
            raise InputError(f"step: give a number that divides the batch of {batch:g}, not {step!r}")
    return float(step)


def expected_seconds(model: Model) -> float | None:
    """Roughly the CPU seconds that `solve` takes once its code is compiled, or None if it is out of reach.

    It counts the work on the first box, and takes milliseconds. docs/optimum.md says how far it can be off.
    """
    try:
        model.require("optimal", *HANDLED)
        warm_up = warm_up_periods(model)
        extent = first_extent(model, None)
        if not is_integral(model):  # the lattice is refined until it is no longer small
            for halvings in range(5):
                if halvings < 1 or extent.cells(model)[1] * model.states < COMFORTABLE_CELLS / 4:
                    extent = extent._replace(steps=extent.steps / 2)
        comparisons, operations = checked_choices(model, extent).work()
    except (TooLargeError, UnsupportedError):
        return None
    cells = extent.cells(model)[1] * model.states
    sweeps = 150 + 15 * model.relaxation / model.cycle
    periods = first_run_periods(model) * (1 if is_integral(model) else 8) + 1000 * warm_up
    sweep = 2.0 * (1e-9 * comparisons + 2e-8 * cells) + 8e-6 * operations
    return float(0.2 + sweeps * sweep + 3e-8 * periods * (model.products + model.plant.stock_rows / 10))


def optimal(instance: InstanceLike = DEFAULT_INSTANCE, *, step: float | None = None) -> TablePolicy:
    """Solve for the optimal policy, or read it from the cache on disk.

    Args:
        instance: A catalogue name, a file, a dict or an `Instance`.
        step: The distance between lattice points, which must divide the capacity and any batches. By default
            whole units are solved exactly, and other lattices are refined until the cost settles.

    Returns:
        The policy. Its `optimum` holds the cost and the solver's error.

    Raises:
        TooLargeError: The tables would not fit; the message gives their size.
        ConvergenceError: The result failed a check, so none is given.
    """
    model = model_of(load_instance(instance))
    step = None if step is None else _checked_step(model, step)
    return read_policy(model, step) or solve(model, step)


def known_optimum(instance: InstanceLike = DEFAULT_INSTANCE) -> Optimum | None:
    """Look up the optimum, without solving.

    Args:
        instance: A catalogue name, a file, a dict or an `Instance`.

    Returns:
        The optimum, if it is shipped or `optimal` has solved this instance before; otherwise None.
    """
    model = model_of(load_instance(instance))
    return read_optimum(model, None) or shipped_optimum(model)
