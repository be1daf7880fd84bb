"""The optimal policy and its cost, by average-cost relative value iteration.

Exact for whole units, and on a lattice otherwise. The box grows on a coarse lattice until the answer stops
moving, the lattice is then refined, and the policy is simulated: its cost must match within 0.2%.
docs/optimum.md gives the method and the limits.
"""

import math
from dataclasses import replace
from itertools import cycle, islice

import numpy as np

from flexenv.baselines.bounds.lattice import is_integral
from flexenv.baselines.bounds.pooled import bound_of
from flexenv.baselines.bounds.value_iteration import MEMORY
from flexenv.baselines.exact.box import Box, BoxProblem
from flexenv.baselines.exact.cache import read_optimum, read_policy, write_policy
from flexenv.baselines.exact.table_policy import Optimum, TablePolicy
from flexenv.baselines.policies.tuning import tuned
from flexenv.demand import markov
from flexenv.demand.streams import Purpose, stream_keys
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike, load_instance
from flexenv.problem.model import Model, model_of
from flexenv.scoring.evaluation import default_periods, score_policy
from flexenv.scoring.rollout import Chains, warm_up_periods
from flexenv.support.errors import ConvergenceError, InputError, TooLargeError

MAX_BYTES = 2 * 2**30
COARSE_CELLS, FINE_CELLS = 30_000, 1_000_000  # for each demand state
TOLERANCE = 2e-4  # of the cost: for the span at the stop, and for the effect of a wider box
AGREEMENT = 2e-3
MAX_WIDENINGS = 12


def _bytes_needed(model: Model, box: Box, step: float) -> int:
    # Values and plans, the extrapolation's history, working copies, and transforms for dependent demand.
    history = (8 * MEMORY + 48) * max(map(len, markov.cyclic_classes(model.transitions)))
    padding = 0 if model.independent else 2**model.products * (model.states + 2)
    return box.cells(step) * (model.states * (16 + 8 * model.products) + history + 40 + 8 * padding)


def _check_size(model: Model, box: Box, step: float) -> None:
    if (needed := _bytes_needed(model, box, step)) > MAX_BYTES:
        states, gigabytes = box.cells(step) * model.states, needed // 2**30 + 1
        sizes = [f"{n:,}" if n < 10**12 else f"10^{math.log10(n):.0f}" for n in (states, gigabytes)]
        raise TooLargeError(
            f"optimal: {model.instance.name} needs at least {sizes[0]} states and {sizes[1]} GB at step "
            f"{step:.3g}, and the limit is {MAX_BYTES // 2**30} GB; use fewer products or larger units, or "
            "compare with `tuned` and the lower bound"
        )


def _dividing_step(model: Model, wanted: float) -> float:
    """A step near `wanted` that divides the capacity and, where it can, a unit."""
    if wanted < 0.3 and model.capacity.is_integer():
        return 1 / math.ceil(1 / wanted)
    return model.capacity / math.ceil(model.capacity / wanted)


def _step_for(box: Box, cells: int) -> float:
    widths = (box.high - box.low)[box.high > box.low]
    return float(np.exp((np.log(widths).sum() - math.log(cells)) / max(len(widths), 1)))


def _visited_box(model: Model) -> Box:
    """Where a good policy spends nearly all its time, after demand as well as before."""
    policy = tuned(model.instance)
    chains = Chains(model, stream_keys(0, Purpose.FITTING, 64))
    for block in chains.blocks(warm_up_periods(model)):
        policy.roll(chains.stock, block)
    ends = [policy.roll(chains.stock, block) - block.demand for block in chains.blocks(4000)]
    low = np.quantile(np.concatenate(ends, axis=1).reshape(model.products, -1), 2e-3, axis=1)
    high = np.atleast_2d(policy.base_stocks).max(axis=0)
    # Stock of a product without demand could never fall again, so its axis is the single point 0.
    sells = model.long_run_mean > 0
    return Box(sells * (np.minimum(low, 0) - model.scale / 4), sells * (high + model.scale / 2))


def _widened(box: Box, face: int) -> Box:
    """Faces 0 to N - 1 are the products' lower ends; face N is all their upper ends."""
    width, products = box.high - box.low, np.arange(len(box.low))
    return Box(box.low - 0.35 * width * (products == face), box.high + 0.1 * width * (face == len(products)))


def _settle_box(model: Model, box: Box, step: float, coarsest: float) -> tuple[Box, BoxProblem, float, float]:
    """Widen each face until none moves the answer. Return the box, its solution and cost, and the error."""
    problem = BoxProblem(model, box, step)
    cost = problem.solve(TOLERANCE / 8).cost
    changes: dict[int, float] = {}
    for face in islice(cycle(range(model.products + 1)), MAX_WIDENINGS * (model.products + 1)):
        wider = _widened(box, face)
        _check_size(model, wider, step)
        wider_problem = BoxProblem(model, wider, step, problem)
        wider_cost = wider_problem.solve(TOLERANCE / 8).cost
        changes[face] = abs(wider_cost - cost)
        if changes[face] > TOLERANCE / 3 * (problem.relaxed_gain.cost + cost) + 1e-9:
            _check_size(model, wider, coarsest)
            box, problem, cost, changes = wider, wider_problem, wider_cost, {}
        elif len(changes) > model.products:
            return box, problem, cost, 1.5 * sum(changes.values())
    raise ConvergenceError(f"optimal: the cost still moves after widening the box {MAX_WIDENINGS} times")


def _checked(model: Model, problem: BoxProblem, cost: float, error: float) -> tuple[TablePolicy, bool]:
    low, high = (tuple(float(axis[end]) for axis in problem.levels) for end in (0, -1))
    policy = TablePolicy(
        model, problem.plans(), Optimum(cost, error, problem.step, low, high, math.nan, math.nan)
    )
    score = score_policy(policy, model, 0, Purpose.CHECKING)
    if score.half_width > AGREEMENT / 4 * cost > 0:
        longer = min((score.half_width / (AGREEMENT / 4 * cost)) ** 2, 2e8 / default_periods(model))
        score = score_policy(policy, model, 0, Purpose.CHECKING, round(longer * score.periods))
    slop = 1e-6 * model.holding @ model.scale
    agrees = -error - 2 * score.half_width - slop <= score.cost - cost <= AGREEMENT * cost + slop
    optimum = replace(policy.optimum, simulated_cost=score.cost, simulated_half_width=score.half_width)
    return replace(policy, optimum=optimum), agrees


def _solve(model: Model, chosen_step: float | None) -> TablePolicy:
    fixed_step = chosen_step or (1.0 if is_integral(model) else None)
    # A lattice coarser than this could not pass the check by simulation.
    coarsest = fixed_step or float(model.scale.mean()) / 3
    _check_size(model, Box(-model.scale, model.newsvendor.max(axis=0) + model.scale), coarsest)
    bound, box = bound_of(model), _visited_box(model)
    _check_size(model, box, coarsest)

    def step_for(cells: int) -> float:
        return _dividing_step(model, max(_step_for(box, cells), float(model.scale.mean()) / 40))

    step = max(
        min(step_for(COARSE_CELLS), _dividing_step(model, 2 * float(model.scale.mean()))), fixed_step or 0
    )
    box, problem, imbalance, box_error = _settle_box(model, box, step, coarsest)
    final_step = fixed_step or min(step_for(FINE_CELLS), _dividing_step(model, coarsest), step / 2)
    span_error, lattice_error = TOLERANCE / 16 * bound.cost, 0.0
    while True:
        _check_size(model, box, final_step)
        while step != final_step:
            previous, step = (
                step,
                final_step if step < 2.5 * final_step else _dividing_step(model, 2 * final_step),
            )
            problem = BoxProblem(model, box, step, problem)
            gain = problem.solve(TOLERANCE)
            lattice_error = abs(gain.cost - imbalance) / max((previous / step) ** 2 - 1, 1)
            imbalance, span_error = gain
        exact = is_integral(model) and step == 1
        error = bound.error + box_error + span_error + (0 if exact else lattice_error)
        policy, agrees = _checked(model, problem, bound.cost + imbalance, error)
        if agrees:
            return policy
        final_step = _dividing_step(model, step / 1.4)
        if fixed_step or _bytes_needed(model, box, final_step) > MAX_BYTES:
            found = policy.optimum
            raise ConvergenceError(
                f"optimal: at step {step:.3g} value iteration gives {found.cost:.6g}, but its policy costs "
                f"{found.simulated_cost:.6g} ± {found.simulated_half_width:.2g}; they must agree within "
                f"{AGREEMENT:.1%}, which needs a finer lattice"
            )


def optimal(instance: InstanceLike = DEFAULT_INSTANCE, *, step: float | None = None) -> TablePolicy:
    """The optimal policy, whose `optimum` holds the cost. Solutions are cached on disk.

    `step` fixes the lattice, and must divide the capacity. Raises `TooLargeError` or `ConvergenceError`.
    """
    model = model_of(load_instance(instance))
    model.require("optimal")
    if step is not None:
        if (
            not 0 < step <= model.capacity
            or abs(math.remainder(model.capacity, step)) > 1e-9 * model.capacity
        ):
            raise InputError(
                f"step: give a number that divides the capacity {model.capacity:g}, not {step!r}"
            )
        step = float(step)
    if (policy := read_policy(model, step)) is None:
        policy = _solve(model, step)
        write_policy(policy, step)
    return policy


def known_optimum(instance: InstanceLike = DEFAULT_INSTANCE) -> Optimum | None:
    """The optimum, if `optimal` has solved this instance before; this never starts a solve."""
    return read_optimum(model_of(load_instance(instance)), None)
