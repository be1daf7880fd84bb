"""What every solve must pass: the limit on its size before, and a simulation of its policy after."""

import math
from dataclasses import replace

from flexenv.baselines.bounds.value_iteration import MEMORY
from flexenv.baselines.exact.table_policy import TablePolicy
from flexenv.demand import markov
from flexenv.demand.streams import Purpose
from flexenv.problem.model import Model
from flexenv.scoring.evaluation import default_periods, score_policy
from flexenv.support.errors import ConvergenceError, TooLargeError

MAX_BYTES = 2 * 2**30
AGREEMENT = 2e-3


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


def simulated(policy: TablePolicy) -> tuple[TablePolicy, bool]:
    """The policy with its simulated cost, and whether that agrees with the computed one."""
    model, cost = policy.model, policy.optimum.cost
    slop = 1e-5 * model.holding @ model.scale
    score = score_policy(policy, model, 0, Purpose.CHECKING)
    if score.half_width > (wanted := AGREEMENT / 4 * cost + slop):
        longer = min((score.half_width / wanted) ** 2, 2e8 / default_periods(model))
        score = score_policy(policy, model, 0, Purpose.CHECKING, round(longer * score.periods))
    excess = score.cost - cost
    agrees = -policy.optimum.error - 2 * score.half_width - slop <= excess <= AGREEMENT * cost + slop
    optimum = replace(policy.optimum, simulated_cost=score.cost, simulated_half_width=score.half_width)
    return replace(policy, optimum=optimum), agrees


def disagreement(policy: TablePolicy) -> ConvergenceError:
    found = policy.optimum
    return ConvergenceError(
        f"optimal: at step {found.step:.3g} value iteration gives {found.cost:.6g}, but its policy costs "
        f"{found.simulated_cost:.6g} ± {found.simulated_half_width:.2g}; they must agree within "
        f"{AGREEMENT:.1%}, which needs a finer lattice"
    )
