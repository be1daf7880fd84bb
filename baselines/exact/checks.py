"""What every solve must pass: a limit on its size before; a run of its policy and the lower bound after."""

import math
from dataclasses import replace

from flexenv.baselines.bounds.best import lower_bound
from flexenv.baselines.bounds.value_iteration import MEMORY, negligible_cost
from flexenv.baselines.exact.table_policy import CheckedLookup, TablePolicy
from flexenv.demand import markov
from flexenv.demand.streams import Purpose
from flexenv.problem.model import Model
from flexenv.scoring.evaluation import default_periods, score_policy
from flexenv.scoring.score import Score
from flexenv.support.errors import ConvergenceError, InputError, TooLargeError

MAX_BYTES = 2 * 2**30
AGREEMENT = 2e-3
MAX_RUN = 5 * 10**8  # the periods of a confirming run, times the numbers that each of them moves


def bytes_needed(model: Model, cells: int, working_cells: int) -> int:
    """For tables of `cells` in each demand state, and of `working_cells` in one at a time."""
    history = (8 * MEMORY + 48) * max(map(len, markov.cyclic_classes(model.transitions)))
    padding = 0 if model.independent else 2**model.products * (model.states + 2)  # of the transforms
    return cells * (model.states * (16 + 8 * model.products) + history) + working_cells * (40 + 8 * padding)


def _count(number: int) -> str:
    return f"{number:,}" if number < 10**12 else f"10^{math.log10(number):.0f}"


def too_large(model: Model, cells: int, need: str) -> TooLargeError:
    return TooLargeError(
        f"optimal: {model.instance.name} needs at least {_count(cells * model.states)} states and {need}; "
        "use fewer products or larger units, or compare with `tuned` and the lower bound"
    )


def check_memory(model: Model, cells: int, working_cells: int, step: float) -> None:
    if (needed := bytes_needed(model, cells, working_cells)) > MAX_BYTES:
        need = (
            f"{_count(needed // 2**30 + 1)} GB at step {step:.3g}, and the limit is {MAX_BYTES // 2**30} GB"
        )
        raise too_large(model, working_cells, need)


def _checked_score(policy: TablePolicy, periods: int) -> Score:
    try:
        return score_policy(CheckedLookup(policy), policy.model, 0, Purpose.CHECKING, periods)
    except TooLargeError:
        raise
    except InputError as error:
        raise ConvergenceError(f"optimal: the solution is not used, because of its {error}") from None


def first_run_periods(model: Model) -> int:
    """The length of the confirming run, unless that leaves the answer open."""
    return min(default_periods(model) // 2, _most_periods(model))


def _most_periods(model: Model) -> int:
    return MAX_RUN // (model.plant.stock_rows + 4)


def simulated(policy: TablePolicy, *, is_exact: bool) -> tuple[TablePolicy, bool]:
    """The policy with its simulated cost, and whether that agrees with the computed one.

    Where the lattice `is_exact` the run guards only against mistakes, so it need not be as long.
    """
    model, cost = policy.model, policy.optimum.cost
    slop = 1e-5 * model.plant.holding @ (model.scale * (model.long_run_mean > 0)) + negligible_cost(model)
    allowed = AGREEMENT * cost + slop
    wanted = allowed / (1 if is_exact else 4)
    score = _checked_score(policy, first_run_periods(model))
    while score.half_width > wanted and 1.5 * score.periods < _most_periods(model):
        if abs(score.cost - cost - allowed) > 2 * score.half_width and score.half_width < allowed:
            break  # a longer run would say the same
        longer = 1.2 * min((score.half_width / wanted) ** 2, 16) * score.periods
        score = _checked_score(policy, min(round(longer), _most_periods(model)))
    noise = 2 * score.half_width if is_exact or score.half_width > wanted else 0.0
    lowest = -policy.optimum.error - 2 * score.half_width - slop
    optimum = replace(policy.optimum, simulated_cost=score.cost, simulated_half_width=score.half_width)
    return replace(policy, optimum=optimum), lowest <= score.cost - cost <= allowed + noise


def check_above_bound(policy: TablePolicy) -> None:
    """The bound comes from other code, so an optimum below it shows that one of the two is wrong."""
    model, found = policy.model, policy.optimum
    try:
        bound = lower_bound(model.instance)
    except (TooLargeError, ConvergenceError):
        return
    if bound.cost - found.cost > found.error + bound.error + 1e-4 * bound.cost + 1e5 * negligible_cost(model):
        raise ConvergenceError(
            f"optimal: value iteration gives {found.cost:.6g} ± {found.error:.2g}, which is below the lower "
            f"bound of {bound.cost:.6g}; one of them is wrong, so please report this instance"
        )


def disagreement(policy: TablePolicy) -> ConvergenceError:
    found = policy.optimum
    return ConvergenceError(
        f"optimal: at step {found.step:.3g} value iteration gives {found.cost:.6g}, but its policy costs "
        f"{found.simulated_cost:.6g} ± {found.simulated_half_width:.2g}; they must agree within "
        f"{AGREEMENT:.1%}, which needs a finer lattice"
    )
