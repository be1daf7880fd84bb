"""One period of a batch of systems, compiled: actions become plans, stock moves on, and results are recorded.

Each array that Python passes costs time, so a kernel takes few, and names their parts first. It takes
actions and outputs of any rank, which saves the single env from reshaping them. It returns the first
system's cost, or -1 with nothing changed if the actions are not valid.
"""

from typing import NamedTuple

import numpy as np

from flexenv.plant.plant import Plant
from flexenv.plant.stock import unpack
from flexenv.plant.transition import advance_inline, period_cost, transition
from flexenv.stepping.paper_spaces import write_paper_observations, write_paper_plans
from flexenv.stepping.plant_spaces import (
    SCRATCH_BLOCKS,
    SCRATCH_ROWS,
    unpack_scratch,
    write_plant_observations,
    write_plant_plans,
)
from flexenv.stepping.tables import unpack_tables
from flexenv.support.compiled import Float32s, Floats, Ints, brief_kernel, inline_kernel
from flexenv.support.inlining import shaped

COST, REWARD = -2, -1  # the last rows of a record


class Record(NamedTuple):
    """Where a step's record [row, env] keeps what. `COST` and `REWARD` follow."""

    production: slice
    demand: slice
    stock: slice  # packed, as the period ends
    lost: slice  # empty in the paper's model
    rows: int


@inline_kernel
def record_layout(products: int, stock_rows: int, is_plant: bool) -> Record:
    stock, lost = 2 * products, 2 * products + stock_rows
    end = lost + products * is_plant
    return Record(slice(0, products), slice(products, stock), slice(stock, lost), slice(lost, end), end + 2)


class Memory(NamedTuple):
    """Where the array [row, env] that outlasts a step keeps what. The paper's model has only stock."""

    stock: slice  # packed
    levels: slice  # what `advance` reported of the last period
    scratch: slice


@inline_kernel
def memory_layout(products: int, stock_rows: int) -> Memory:
    scratch = stock_rows + products + 1
    end = scratch + SCRATCH_ROWS + SCRATCH_BLOCKS * products
    return Memory(slice(0, stock_rows), slice(stock_rows, scratch), slice(scratch, end))


@inline_kernel
def are_valid(actions: Floats, envs: int, products: int) -> bool:
    if actions.shape[-1] != products or actions.size != envs * products:
        return False
    finite, row = True, shaped(actions, 1, actions.size)
    for i in range(actions.size):
        finite &= abs(row[0, i]) < np.inf
    return finite


@inline_kernel
def _as_batch(memory: Floats, states: Ints, observations: Float32s) -> tuple[Floats, Ints]:
    """The same arrays. A single env's are known to have one column as they compile, so its loops vanish."""
    envs = 1 if observations.ndim == 1 else memory.shape[1]
    return shaped(memory, len(memory), envs), shaped(states, len(states), envs)


@brief_kernel
def step_paper(
    packed_tables: Floats,
    inventory: Floats,
    actions: Floats,
    demand: Floats,
    states: Ints,
    t: int,
    observations: Float32s,
    record: Floats,
) -> float:
    """Play period `t` of a block of demand [product, period, env] and states [period, env]."""
    inventory, states = _as_batch(inventory, states, observations)
    tables, (products, envs) = unpack_tables(packed_tables), inventory.shape
    if not are_valid(actions, envs, products):
        return -1.0
    at = record_layout(products, products, False)
    out = shaped(record, at.rows, envs)
    plans, demand_copy, stock_copy = out[at.production], out[at.demand], out[at.stock]
    costs, rewards = out[COST], out[REWARD]
    write_paper_plans(tables, shaped(actions, envs, products), inventory, states[t], plans, out[COST:])
    for i in range(envs):
        costs[i] = 0.0
    for n in range(products):
        holding, shortage = tables.plant.holding[n], tables.plant.shortage[n]
        stock, made, sold = inventory[n], plans[n], demand[n, t]
        for i in range(envs):
            stock[i] = stock_copy[n, i] = transition(stock[i], made[i], sold[i])[1]
            demand_copy[n, i] = sold[i]
            costs[i] += period_cost(stock[i], holding, shortage)
    seen = shaped(observations, envs, observations.size // envs)
    write_paper_observations(tables, inventory, states[t + 1], seen, rewards)
    for i in range(envs):
        rewards[i] = -costs[i]
    return float(costs[0])


@inline_kernel
def _copy(source: Floats, target: Floats) -> None:
    for i in range(len(target)):
        target[i] = source[i]


@brief_kernel
def step_plant(
    packed_tables: Floats,
    memory: Floats,
    actions: Floats,
    demand: Floats,
    states: Ints,
    t: int,
    observations: Float32s,
    record: Floats,
) -> float:
    """`step_paper` for any plant."""
    memory, states = _as_batch(memory, states, observations)
    tables = unpack_tables(packed_tables)
    plant: Plant = tables.plant
    products, envs, stock_rows = plant.products, memory.shape[1], tables.scales.stock_rows
    if not are_valid(actions, envs, products):
        return -1.0
    at, kept_at = record_layout(products, stock_rows, True), memory_layout(products, stock_rows)
    out, stock = shaped(record, at.rows, envs), unpack(plant, memory[kept_at.stock])
    plans, sold, lost = out[at.production], out[at.demand], out[at.lost]
    costs, rewards = out[COST], out[REWARD]
    levels, scratch = memory[kept_at.levels], unpack_scratch(memory[kept_at.scratch], products)

    write_plant_plans(tables, shaped(actions, envs, products), stock, states[t], plans, scratch)
    for n in range(products):
        _copy(demand[n, t], sold[n])
    advance_inline(plant, stock, plans, sold, levels)
    _copy(levels[products], costs)  # of the set-ups
    for n in range(products):
        holding, shortage = plant.holding[n], plant.shortage[n]
        for i in range(envs):
            left = levels[n, i] - sold[n, i]
            costs[i] += period_cost(left, holding, shortage)
            lost[n, i] = stock.inventory[n, i] - left
    for i in range(envs):
        rewards[i] = -costs[i]
    _copy(shaped(memory, 1, stock_rows * envs)[0], shaped(out[at.stock], 1, stock_rows * envs)[0])
    seen = shaped(observations, envs, observations.size // envs)
    write_plant_observations(tables, stock, states[t + 1], seen, scratch.action)
    return float(costs[0])
