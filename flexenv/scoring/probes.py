"""Trials that tell whether a policy treats each row of a batch as a chain of its own.

They run after the scoring, on states that it met, so they disturb no policy's memory or random numbers.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from flexenv.problem.problem import Problem
from flexenv.problem.states import as_stock
from flexenv.scoring.user_code import generator_states
from flexenv.support.compiled import Floats, Ints

Batch = dict[str, NDArray[Any]]  # a policy's arguments by name, one case a row
Decide = Callable[[Batch], Floats]

TRIED_ROWS = 6
# Which of two batches to show, in an order without a period, so that no clock can follow it.
ORDER = (0, 1, 1, 0, 1, 0, 0, 1, 1, 0, 0, 1, 0, 1, 1, 1, 0)
REPEATS = 150
COMMON_NOISE = 10  # times the variance that independent rows would leave in their mean


def state_in(batch: Batch, problem: Problem) -> tuple[Floats, Ints]:
    return as_stock(problem, *map(batch.get, ("inventory", "demand_state", "pipeline", "setup")))


def _copies(batch: Batch, row: int) -> Batch:
    return {name: np.repeat(values[row : row + 1], len(values), axis=0) for name, values in batch.items()}


def _typical_and_extreme_rows(batch: Batch) -> list[int]:
    ranked = np.argsort(batch["inventory"].min(axis=1), kind="stable")
    return list(ranked[np.linspace(0, len(ranked) - 1, TRIED_ROWS).astype(int)])


def rows_interact(decide: Decide, batches: Iterable[Batch], tolerance: float) -> bool:
    """Whether a row's plan changes with the other rows, and with nothing else."""
    for batch in batches:
        plans = decide(batch)
        for row in _typical_and_extreme_rows(batch):
            pair = batch, _copies(batch, row)
            answers = plans[row], decide(pair[1])[row]
            if np.abs(answers[0] - answers[1]).max() > tolerance and all(
                np.array_equal(decide(pair[which])[row], answers[which]) for which in ORDER
            ):
                return True
    return False


def _repeats_itself(plans: Floats) -> bool:
    return any(np.allclose(plans[lag:], plans[:-lag]) for lag in range(1, len(plans) // 2))


def shared_noise(decide: Decide, batch: Batch, tolerance: float) -> bool | None:
    """Whether one random draw moves all rows; None where a policy's own clock might do the same."""
    verdict: bool | None = False
    for row in _typical_and_extreme_rows(batch)[1::3]:
        same, before = _copies(batch, row), generator_states()
        means, spreads = [], []
        for _ in range(REPEATS):
            plans = decide(same)
            means.append(plans.mean(axis=0))
            spreads.append(plans.var(axis=0))
        settled, within = np.array(means[REPEATS // 3 :]), np.mean(spreads[REPEATS // 3 :], axis=0)
        # Memory moves smoothly, and noise jumps.
        jumps = np.mean(np.diff(settled, axis=0) ** 2, axis=0) / 2
        floor = np.maximum(COMMON_NOISE * within / len(plans), settled.var(axis=0) / 2)
        if (jumps > floor + tolerance**2).any() and not _repeats_itself(settled):
            if within.max() <= tolerance**2 and generator_states() != before:
                return True
            verdict = None
    return verdict
