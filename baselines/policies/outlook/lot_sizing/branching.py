"""Depth-first branch and bound on HiGHS's dual simplex, which starts each node from the last one's basis.

HiGHS's own search spends ten times as long on cuts and heuristics, which so tight a program does not need.
"""

from typing import Any

import numpy as np

from flexenv.baselines.bounds.linear_program import LinearProgram
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import ConvergenceError

FRACTION = 1e-6
GAP = 1e-6  # in the program's unit of cost
_OPTIONS = {"output_flag": False, "presolve": "off", "solver": "simplex"}


def _solver_for(program: LinearProgram) -> Any:
    import highspy

    model, matrix = highspy.HighsLp(), program.matrix
    model.num_row_, model.num_col_ = matrix.shape
    model.col_cost_, model.col_lower_, model.col_upper_ = program.costs, 0 * program.costs, program.highest
    model.row_lower_, model.row_upper_ = program.limits
    model.a_matrix_.start_, model.a_matrix_.index_ = matrix.indptr.tolist(), matrix.indices.tolist()
    model.a_matrix_.value_ = matrix.data.tolist()
    solver = highspy.Highs()  # type: ignore[no-untyped-call]
    for option, value in _OPTIONS.items():
        solver.setOptionValue(option, value)  # type: ignore[arg-type]
    solver.passModel(model)
    return solver


def branch_and_bound(program: LinearProgram, whole: Ints, nodes: int) -> Floats:
    """The values of the best solution found, with a last 0 for absent variables.

    Args:
        program: It must have a solution.
        whole: The variables that must be whole numbers.
        nodes: The linear programs to solve after the first solution, at most. No clock is read.
    """
    solver, columns = _solver_for(program), whole.astype(np.int32)
    best, least = None, np.inf
    waiting = [(-np.inf, np.zeros(len(whole)), program.highest[whole])]
    while waiting and (best is None or nodes > 0):
        bound, low, high = waiting.pop()
        if bound >= least - GAP:
            continue
        nodes -= best is not None
        solver.changeColsBounds(len(columns), columns, low, high)
        solver.run()
        if solver.getModelStatus().name != "kOptimal":
            continue
        if (cost := solver.getObjectiveValue()) >= least - GAP:
            continue
        values = np.array(solver.getSolution().col_value)
        distances = np.abs(values[whole] - np.rint(values[whole]))
        if distances.max(initial=0) <= FRACTION:
            best, least = values, cost
            continue
        value = values[whole[place := int(distances.argmax())]]
        below, above = high.copy(), low.copy()
        below[place], above[place] = np.floor(value), np.ceil(value)
        down, up = (cost, low, below), (cost, above, high)
        waiting += [down, up] if value % 1 > 0.5 else [up, down]  # the nearer side is tried first
    if best is None:
        raise ConvergenceError(
            f"{program.subject}: HiGHS found no plan; use less extreme costs or quantities"
        )
    return np.append(best.clip(min=0), 0.0)
