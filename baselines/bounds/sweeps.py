"""Solving the dynamic program of one product alone. `own_program.py` builds what is read here.

Modified policy iteration does the work, compiled. Where an order cycle lasts so long that sweeps hardly
converge, each policy is evaluated by a sparse factorisation instead (Howard's policy iteration).
"""

from typing import Any, NamedTuple

import numpy as np

from flexenv.support.compiled import Floats, Ints, kernel, summing_kernel

DAMPING = 0.25  # lots make the stock nearly periodic, and plain iteration with it
EVALUATIONS = 8  # sweeps with a fixed policy, which cost less, after each one that improves it
PATIENCE, MAX_ROUNDS = 200, 2000  # improvements before a factorisation is tried, and without one
MAX_FACTORISED = 20_000  # states
DISCOUNT = 1 - 1e-11  # keeps the equations of a policy with several recurrent classes regular


class Chain(NamedTuple):
    """Making q in x gives y = `firsts[x] + q`, and demand d then gives `floors[y] + (heights[y] - d)+`."""

    firsts: Ints
    ends: Ints  # of each state's range of y
    floors: Ints
    heights: Ints
    costs: Floats  # [demand state, y]
    masses: Floats  # [demand state, d], from the largest d down to 0
    tails: Floats  # [demand state, d]: P(demand >= d)
    transitions: Floats


class Solution(NamedTuple):
    """Improved in place. Arrays are [demand state, whether it is set up, x]."""

    values: Floats
    kept: Ints  # the policy: whether it is set up afterwards
    made: Ints  # and q
    law: Floats  # the policy's stationary law
    to_go: Floats  # [demand state, whether it is set up afterwards, y]

    @classmethod
    def blank(cls, chain: Chain, holds: int, state_law: Floats) -> "Solution":
        shape = len(state_law), holds, len(chain.ends)
        law = np.broadcast_to(state_law[:, None, None] / holds / len(chain.ends), shape).copy()
        kept, made = np.zeros((2, *shape), np.int64)
        return cls(np.zeros(shape), kept, made, law, np.zeros((*shape[:2], len(chain.floors))))


@summing_kernel
def _to_go(chain: Chain, state: int, ahead: Floats, y: int) -> float:
    width = chain.masses.shape[1]
    count, top = min(chain.heights[y], width), chain.floors[y] + chain.heights[y] + 1
    masses, reached = chain.masses[state, width - count :], ahead[top - count : top]
    total = chain.costs[state, y] + chain.tails[state, count] * ahead[chain.floors[y]]
    for i in range(count):
        total += masses[i] * reached[i]
    return float(total)


@summing_kernel
def _mix(weights: Floats, tables: Floats, held: int, mixed: Floats) -> None:
    for x in range(len(mixed)):
        mixed[x] = 0
    for other in range(len(weights)):
        for x in range(len(mixed) if weights[other] else 0):
            mixed[x] += weights[other] * tables[other, held, x]


@summing_kernel
def _cheapest(charges: Floats, to_go: Floats) -> tuple[float, int]:
    least, best = np.inf, 0
    for q in range(len(to_go)):
        if charges[q] + to_go[q] < least:
            least, best = charges[q] + to_go[q], q
    return least, best


@kernel
def _improve(
    chain: Chain, charges: Floats, solution: Solution, tolerance: float, rounds: int
) -> tuple[float, float]:
    """Bounds on the gain, after `rounds` improvements or once they are within `tolerance`."""
    values, to_go = solution.values, solution.to_go
    states, holds, size = values.shape
    ahead, changes, lower, upper = np.empty(size), np.empty_like(values), -np.inf, np.inf
    # The y that the policy leads to, which are all that a sweep with a fixed policy needs.
    used, count = np.empty((states, holds, holds * size), np.int64), np.zeros((states, holds), np.int64)
    listed = np.zeros(to_go.shape, np.int32)
    last = (rounds - 1) * (EVALUATIONS + 1)
    for sweep in range(last + 1):
        is_full = sweep % (EVALUATIONS + 1) == 0
        low, high = np.inf, -np.inf
        for s in range(states):
            for kept in range(holds):
                _mix(chain.transitions[s], values, kept, ahead)
                for i in range(to_go.shape[2] if is_full else count[s, kept]):
                    y = i if is_full else used[s, kept, i]
                    to_go[s, kept, y] = _to_go(chain, s, ahead, y)
                count[s, kept] *= not is_full
            for held in range(holds):
                for x in range(size):
                    first = chain.firsts[x]
                    if is_full:
                        end, least = min(chain.ends[x], first + charges.shape[3]), np.inf
                        for kept in range(holds):
                            cost, q = _cheapest(charges[s, held, kept], to_go[s, kept, first:end])
                            if cost < least:
                                least, solution.kept[s, held, x], solution.made[s, held, x] = cost, kept, q
                    kept, q = solution.kept[s, held, x], solution.made[s, held, x]
                    if is_full and listed[s, kept, first + q] <= sweep:
                        listed[s, kept, first + q], used[s, kept, count[s, kept]] = sweep + 1, first + q
                        count[s, kept] += 1
                    change = charges[s, held, kept, q] + to_go[s, kept, first + q] - values[s, held, x]
                    changes[s, held, x], low, high = change, min(low, change), max(high, change)
        if is_full:
            lower, upper = max(lower, low), high
            if upper - lower <= tolerance or sweep == last:
                break
        for s in range(states):
            for held in range(holds):
                for x in range(size):
                    values[s, held, x] += (1 - DAMPING) * (changes[s, held, x] - low)
    return lower, upper


@kernel
def _settle(chain: Chain, solution: Solution, tolerance: float, sweeps: int) -> bool:
    """Move the law towards the policy's stationary one, and say whether it got there."""
    law, width = solution.law, chain.masses.shape[1]
    states, holds, size = law.shape
    after, landed, mixed = np.zeros((holds, len(chain.floors))), np.empty_like(law), np.empty(size)
    for _ in range(sweeps):
        for s in range(states):
            for held in range(holds):
                for x in range(size):
                    y = chain.firsts[x] + solution.made[s, held, x]
                    after[solution.kept[s, held, x], y] += law[s, held, x]
                    landed[s, held, x] = 0
            for kept in range(holds):
                for y in range(len(chain.floors)):
                    mass, after[kept, y] = after[kept, y], 0
                    if mass > 1e-13:
                        count, top = min(chain.heights[y], width), chain.floors[y] + chain.heights[y] + 1
                        masses, reached = chain.masses[s, width - count :], landed[s, kept, top - count : top]
                        for i in range(count):
                            reached[i] += mass * masses[i]
                        landed[s, kept, chain.floors[y]] += mass * chain.tails[s, count]
        moved = 0.0
        for s in range(states):
            for held in range(holds):
                _mix(chain.transitions[:, s], landed, held, mixed)
                for x in range(size):
                    moved += abs(mixed[x] - law[s, held, x])
                    law[s, held, x] += (1 - DAMPING) * (mixed[x] - law[s, held, x])
        if moved < tolerance:
            return True
    return False


def demand_masses(chain: Chain, state: int) -> Floats:
    """P(demand = d), from d = 0 up."""
    return np.asarray(-np.diff(chain.tails[state], append=0.0))


def demand_matrix(chain: Chain, masses: Floats) -> Any:
    """The chance that demand with these `masses` takes y to x, as a sparse matrix [y, x]."""
    from scipy import sparse

    demands = np.flatnonzero(masses)
    left = chain.floors[:, None] + np.maximum(chain.heights[:, None] - demands, 0)
    entries = np.tile(masses[demands], len(left)), (np.arange(len(left)).repeat(len(demands)), left.ravel())
    return sparse.csr_array(entries, shape=(len(left), len(chain.ends)))


def _evaluate(chain: Chain, charges: Floats, solution: Solution) -> None:
    """Give the policy its exact values and law."""
    from scipy import sparse
    from scipy.sparse.linalg import splu

    values, (states, holds, _) = solution.values, solution.values.shape
    state, held, x = np.ix_(*map(np.arange, values.shape))
    y = chain.firsts[x] + solution.made
    rows = []
    for s in range(states):
        moves = sparse.block_diag([demand_matrix(chain, demand_masses(chain, s))] * holds, format="csr")
        chosen = (solution.kept[s] * len(chain.floors) + y[s]).ravel()
        rows.append(sparse.kron(chain.transitions[s : s + 1], moves[chosen], format="csr"))
    system = splu(sparse.csc_array(sparse.eye_array(values.size) - DISCOUNT * sparse.vstack(rows)))
    law = np.maximum(system.solve(solution.law.ravel(), "T"), 0).reshape(values.shape)  # type: ignore[call-overload]
    solution.law[:] = law / law.sum()
    # Solving for a correction, net of the gain, keeps the numbers small.
    changes = (
        charges[state, held, solution.kept, solution.made] + solution.to_go[state, solution.kept, y] - values
    )
    correction = system.solve((changes - (solution.law * changes).sum()).ravel()).reshape(values.shape)
    values += correction - correction.flat[solution.law.argmax()]


def solve_chain(
    chain: Chain, charges: Floats, solution: Solution, tolerance: float, law_tolerance: float
) -> tuple[float, float]:
    """Improve `solution`, and return a lower and an upper bound on the gain.

    `charges` is [demand state, set up before, set up after, q].
    """
    is_small = solution.values.size <= MAX_FACTORISED
    lower, upper = _improve(chain, charges, solution, tolerance, PATIENCE if is_small else MAX_ROUNDS)
    for _ in range(60 if is_small else 0):
        if upper - lower <= tolerance:
            break
        _evaluate(chain, charges, solution)
        low, upper = _improve(chain, charges, solution, tolerance, 1)
        lower = max(lower, low)
    if not _settle(chain, solution, law_tolerance, 3000) and is_small:
        _evaluate(chain, charges, solution._replace(values=solution.values.copy()))
    return lower, upper
