"""Value iteration for one product alone, compiled. `own_program.py` builds what it reads."""

from typing import NamedTuple

import numpy as np

from flexenv.support.compiled import Floats, Ints, kernel, summing_kernel

DAMPING = 0.25  # lots make the stock nearly periodic, and plain iteration with it
EVALUATIONS = 8  # sweeps with a fixed policy, which cost less, after each one that improves it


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
def improve(
    chain: Chain, charges: Floats, values: Floats, to_go: Floats, policy: Ints, tolerance: float, rounds: int
) -> float:
    """Improve `values` [state, held, x] in place, and return a lower bound on the gain.

    `charges` is [state, held, held afterwards, q]. This also fills `to_go` [state, held afterwards, y], and
    `policy` [state, held, x] with (held afterwards, q). It stops at a span of `tolerance`.
    """
    states, holds, size = values.shape
    ahead, updated, bound = np.empty(size), np.empty_like(values), -np.inf
    used, count = np.empty((states, holds, holds * size), np.int64), np.zeros((states, holds), np.int64)
    listed = np.zeros(to_go.shape, np.int32)
    for sweep in range(rounds * (EVALUATIONS + 1)):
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
                                least, policy[s, held, x, 0], policy[s, held, x, 1] = cost, kept, q
                    kept, q = policy[s, held, x, 0], policy[s, held, x, 1]
                    if is_full and listed[s, kept, first + q] <= sweep:
                        listed[s, kept, first + q], used[s, kept, count[s, kept]] = sweep + 1, first + q
                        count[s, kept] += 1
                    updated[s, held, x] = change = (
                        charges[s, held, kept, q] + to_go[s, kept, first + q] - values[s, held, x]
                    )
                    low, high = min(low, change), max(high, change)
        if is_full:
            bound = max(bound, low)
            if high - bound <= tolerance:
                break
        for s in range(states):
            for held in range(holds):
                for x in range(size):
                    values[s, held, x] += (1 - DAMPING) * (updated[s, held, x] - low)
    return bound


@kernel
def settle(chain: Chain, policy: Ints, law: Floats, tolerance: float, sweeps: int) -> None:
    """Move `law` [state, held, x] towards the policy's stationary law, in place."""
    states, holds, size = law.shape
    width = chain.masses.shape[1]
    after, landed = np.zeros((holds, len(chain.floors))), np.empty_like(law)
    mixed = np.empty(size)
    for _ in range(sweeps):
        for s in range(states):
            for held in range(holds):
                for x in range(size):
                    after[policy[s, held, x, 0], chain.firsts[x] + policy[s, held, x, 1]] += law[s, held, x]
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
            return
