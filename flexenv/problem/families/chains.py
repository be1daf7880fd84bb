"""Drawing a plant's states: a chain for the capacity, crossed with a chain for demand.

Each function fills one case of the draws. Capacities and mean demands are relative here: `plants.py` gives
them their size. The functions return roughly the periods for which chance keeps their chain in a state.
"""

import math
from typing import Any

from flexenv.problem.families.chance import (
    between,
    fraction,
    happens,
    log_uniform,
    near,
    rounded,
    whole_between,
)
from flexenv.problem.families.draws import PlantDraws
from flexenv.support.compiled import Keys, inline_kernel

MAX_STATES = 12
WEEK = 7


@inline_kernel
def draw_shifts(stream: Keys, draws: PlantDraws, case: int, uneven: bool) -> float:
    """One state if not `uneven`. Else a cycle, mostly a week, that ends on short or closed days."""
    length = 1 if not uneven else WEEK if happens(stream, 0.6) else whole_between(stream, 2, WEEK - 1)
    capacity = draws.capacity[case]
    draws.states[case] = length
    for state in range(length):
        capacity[state], draws.state_law[case, state] = 1.0, 1 / length
        draws.transitions[case, state, (state + 1) % length] = 1.0
    if uneven:
        capacity[length - 1] = 0.0 if happens(stream, 0.65) else between(stream, 0.2, 0.7)
    if length >= 5 and happens(stream, 0.75):
        capacity[length - 2] = capacity[length - 1] if happens(stream, 0.7) else between(stream, 0.4, 0.8)
    return 0.0


@inline_kernel
def draw_breakdowns(stream: Keys, ranges: Any, draws: PlantDraws, case: int) -> float:
    """The line wears through up to three working states, may fail in any of them, and is mended."""
    down = whole_between(stream, 1, 3)
    uptime, repair_time = log_uniform(stream, ranges.uptime), log_uniform(stream, ranges.repair_time)
    sudden, wear = rounded(between(stream, 0.02, 0.4)), between(stream, 0.0, 0.4)
    transitions, law = draws.transitions[case], draws.state_law[case]
    draws.states[case], reached, renewal = down + 1, 1.0, 0.0
    for state in range(down + 1):
        working = state < down
        leaving = rounded(
            min(down / uptime * between(stream, 0.6, 1.6) if working else 1 / repair_time, 0.95)
        )
        transitions[state, state] = 1 - leaving
        if working:
            transitions[state, down] += leaving * sudden
            transitions[state, state + 1] += leaving * (1 - sudden)
            draws.capacity[case, state] = 1 - wear * state / max(down - 1, 1)
        else:
            transitions[state, 0] = leaving
            draws.capacity[case, state] = 0.0 if happens(stream, 0.75) else between(stream, 0.2, 0.5)
        law[state] = (reached if working else 1.0) / leaving  # the periods spent here between two repairs
        renewal += law[state]
        reached *= 1 - sudden
    for state in range(down + 1):
        law[state] /= renewal
    return repair_time


@inline_kernel
def _cross_with_ring(
    stream: Keys, ranges: Any, draws: PlantDraws, case: int, length: int, lingers: bool
) -> float:
    """Repeat the capacity's chain for each state of a ring, which moves each period unless it `lingers`."""
    block, transitions, law = draws.states[case], draws.transitions[case], draws.state_law[case]
    total, total_leaving = 0.0, 0.0
    for place in range(length - 1, -1, -1):  # the first block is the source of all, so it is changed last
        leaving = rounded(1 / log_uniform(stream, ranges.regime_length)) if lingers else 1.0
        here, following = place * block, (place + 1) % length * block
        for row in range(block):
            draws.capacity[case, here + row], law[here + row] = draws.capacity[case, row], law[row] / leaving
            for column in range(block):
                move = transitions[row, column]
                transitions[here + row, following + column] = leaving * move
                transitions[here + row, here + column] = (1 - leaving) * move
        total, total_leaving = total + 1 / leaving, total_leaving + leaving
    draws.states[case] = block * length
    for state in range(block * length):
        law[state] /= total
    return length / 2 / total_leaving if lingers else 0.0


@inline_kernel
def draw_demand_states(
    stream: Keys, ranges: Any, draws: PlantDraws, case: int, seasons: bool, regimes: bool
) -> float:
    """Fill `mean` with each product's demand by state, relative to its long-run mean."""
    block, products, mean = draws.states[case], draws.products[case], draws.mean[case]
    room, length, memory = MAX_STATES // block, 1, 0.0
    has_shifts = block > 1 and draws.transitions[case, 0, 0] == 0
    if (seasons and has_shifts) or (regimes and room < 2):
        length, block = block, 1  # demand follows the cycle of shifts
    elif seasons or regimes:
        weekly = seasons and room >= WEEK and happens(stream, 0.5)
        length = WEEK if weekly else whole_between(stream, 2, room if seasons else min(room, 4))
        memory = _cross_with_ring(stream, ranges, draws, case, length, regimes)

    swing = log_uniform(stream, ranges.swing) if length > 1 else 1.0
    diversity, smooth, phase = fraction(stream), length > 3 and happens(stream, 0.4), fraction(stream)
    for place in range(length):
        typical = fraction(stream)
        for n in range(products):
            if smooth:
                height = (1 + math.sin(2 * math.pi * (place / length + phase + diversity * n / products))) / 3
            else:
                height = near(stream, typical, diversity)
            for state in range(place * block, (place + 1) * block):
                mean[state, n] = swing**height if length > 1 else 1.0
    for n in range(products):
        steady, overall = n > 0 and happens(stream, 0.15), 0.0
        for state in range(length * block):
            overall += draws.state_law[case, state] * mean[state, n]
        for state in range(length * block):
            mean[state, n] = 1.0 if steady else mean[state, n] / overall
    return memory
