"""The few facts needed about the chain of demand states."""

import numpy as np
from numpy.typing import NDArray

from flexenv.demand.marginal import Floats


def cycle_matrix(states: int) -> Floats:
    return np.roll(np.eye(states), 1, axis=1)


def reachable(transitions: Floats) -> NDArray[np.bool_]:
    """Entry (i, j) says whether state j can ever follow state i."""
    size = len(transitions)
    return np.linalg.matrix_power((transitions > 0) | np.eye(size, dtype=bool), size)


def stationary_law(transitions: Floats) -> Floats:
    size = len(transitions)
    law = np.linalg.solve((np.eye(size) - transitions + 1).T, np.ones(size))
    return np.asarray(law / law.sum(), dtype=float)


def period(transitions: Floats) -> int:
    """The length of the cycle that the chain is locked into; 1 if there is none."""
    returns, front = [], np.arange(len(transitions)) == 0
    for steps in range(1, 3 * len(transitions) + 1):
        front = (transitions[front] > 0).any(axis=0)
        if front[0]:
            returns.append(steps)
    return int(np.gcd.reduce(returns))


def cyclic_classes(transitions: Floats) -> list[list[int]]:
    """The states in groups, each of which leads only to the next and the last to the first."""
    length = period(transitions)
    place, front = np.zeros(len(transitions), int), np.arange(len(transitions)) == 0
    for steps in range(1, len(transitions)):
        front = (transitions[front] > 0).any(axis=0)
        place[front] = steps % length
    return [np.flatnonzero(place == each).tolist() for each in range(length)]


def mixing_time(transitions: Floats) -> float:
    """Periods until the starting state is forgotten, the place in a cycle aside."""
    moduli = np.sort(np.abs(np.linalg.eigvals(transitions)))[: -period(transitions)]
    return float(1 / max(1 - moduli.max(initial=0.0), 1e-12))


def expected_surplus(transitions: Floats, values: Floats) -> Floats:
    """From each state, the expected sum of all coming values above their long-run mean."""
    law = stationary_law(transitions)
    return np.asarray(
        np.linalg.solve(np.eye(len(law)) - transitions + law, values - law @ values), dtype=float
    )
