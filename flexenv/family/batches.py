"""Kernels that observe and plan for many cases of one problem. `levels` is indexed [state, row, product]."""

from typing import NamedTuple

from flexenv.family.action_map import (
    NEED_ROWS,
    REQUEST_ROWS,
    Needs,
    Requests,
    action_for,
    write_needs,
    write_plan,
)
from flexenv.family.coefficients import Coefficients
from flexenv.family.levels import Ahead, Levels
from flexenv.family.observation import write_frame, write_observation
from flexenv.plant.plant import Plant
from flexenv.plant.setups import carried
from flexenv.plant.stock import Stock, unpack
from flexenv.support.compiled import Float32s, Floats, Ints, filling_kernel, inline_kernel

SCRATCH_ROWS = NEED_ROWS + REQUEST_ROWS + 1


class Tables(NamedTuple):
    levels: Floats
    rule: Floats  # packed `Coefficients`
    scratch: Floats  # [SCRATCH_ROWS, product]


@filling_kernel
def write_frames(table: Floats, outlooks: Ahead, rule: Floats, levels: Floats, backgrounds: Float32s) -> None:
    """One frame for each state, which is the first axis of the outlooks and of the outputs."""
    for state in range(len(levels)):
        ahead = Ahead(outlooks.mean[state], outlooks.std[state], outlooks.capacity[state])
        write_frame(table, ahead, rule, levels[state], backgrounds[state])


@inline_kernel
def _needs(plant: Plant, tables: Tables, stock: Stock, case: int, state: int) -> tuple[Levels, Needs]:
    levels, needs = Levels(tables.levels[state]), Needs(tables.scratch[:NEED_ROWS])
    write_needs(plant, levels, stock, case, Coefficients(tables.rule), needs)
    return levels, needs


@filling_kernel
def observe_cases(
    table: Floats, tables: Tables, backgrounds: Float32s, rows: Floats, states: Ints, observations: Float32s
) -> None:
    plant = Plant(table)
    stock = unpack(plant, rows)
    for case, state in enumerate(states):
        levels, needs = _needs(plant, tables, stock, case, state)
        write_observation(plant, levels, stock, case, needs, backgrounds[state], observations[case])


@inline_kernel
def plan_cases_inline(plant: Plant, tables: Tables, stock: Stock, states: Ints, plans: Floats) -> None:
    """Turn the actions in `plans` [product, case] into plans."""
    requests, plan = Requests(tables.scratch[NEED_ROWS:]), tables.scratch[-1]
    for case, state in enumerate(states):
        levels, needs = _needs(plant, tables, stock, case, state)
        for n in range(plant.products):
            plan[n] = plans[n, case]
        write_plan(
            plant, levels, needs, carried(plant, stock, case), Coefficients(tables.rule), requests, plan
        )
        for n in range(plant.products):
            plans[n, case] = plan[n]


@filling_kernel
def plan_cases(table: Floats, tables: Tables, rows: Floats, states: Ints, plans: Floats) -> None:
    plan_cases_inline(Plant(table), tables, unpack(Plant(table), rows), states, plans)


@filling_kernel
def invert_cases(table: Floats, tables: Tables, rows: Floats, states: Ints, plans: Floats) -> None:
    """Turn the feasible plans in `plans` [product, case] into actions."""
    plant = Plant(table)
    stock = unpack(plant, rows)
    for case, state in enumerate(states):
        levels, needs = _needs(plant, tables, stock, case, state)
        for n in range(plant.products):
            plans[n, case] = action_for(plant, levels, needs, n, carried(plant, stock, case), plans[n, case])
