"""The one transition. The environments, the evaluator, fitting and back-tests all call it."""

import numpy as np

from flexenv.plant.plant import Plant
from flexenv.plant.setups import carried, claim_setup, needs_setup, next_setup
from flexenv.plant.stock import Stock, unpack, write_positions
from flexenv.support.compiled import Floats, filling_kernel, inline_kernel, vector_kernel


@inline_kernel
def transition(inventory: float, arrival: float, demand: float) -> tuple[float, float]:
    """One product's stock after the arrival, and after demand: in the paper's model, all that happens."""
    level = inventory + arrival
    return level, level - demand


@inline_kernel
def period_cost(inventory: float, holding: float, shortage: float) -> float:
    """For the stock left after demand. Negative stock is unmet demand."""
    return max(holding * inventory, -shortage * inventory)


@inline_kernel
def whole_part(running_total: float, amount: float, offset: float) -> float:
    """Round one amount of a sequence by rounding the running total.

    A whole total stays as it is, and with a uniform offset every amount keeps its mean.
    """
    return float(np.floor(running_total + amount + offset) - np.floor(running_total + offset))


@vector_kernel
def _write_keepers(
    plant: Plant, stock: Stock, plans: Floats, keeper: Floats, least: Floats, positions: Floats
) -> None:
    """`next_setup` for all cases, in loops that vectorise. The last two arguments are scratch [case]."""
    for i in range(len(keeper)):
        keeper[i], least[i] = stock.setup[i], np.inf
    for n in range(plant.products):
        write_positions(plant, stock, n, positions)
        for i in range(len(keeper)):
            held, lowest = keeper[i], least[i]
            claimant, cover = claim_setup(plant, n, positions[i] + plans[n, i], held, lowest)
            is_new = needs_setup(n, plans[n, i], stock.setup[i])
            keeper[i], least[i] = claimant if is_new else held, cover if is_new else lowest


@vector_kernel
def _set_up(plant: Plant, stock: Stock, plans: Floats, levels: Floats) -> None:
    """Put the cost of set-ups in the last row of `levels`. Its other rows are scratch until later."""
    keeper, paid = levels[0], levels[plant.products]
    is_batch = len(stock.setup) > 4 and plant.products > 1
    if is_batch:
        _write_keepers(plant, stock, plans, keeper, levels[1], paid)
    for i in range(len(paid)):
        paid[i] = 0.0
    for n in range(plant.products):
        cost = plant.setup_cost[n]
        for i in range(len(paid)):
            paid[i] += cost if needs_setup(n, plans[n, i], carried(plant, stock, i)) else 0.0
    for i in range(len(stock.setup)):
        stock.setup[i] = keeper[i] if is_batch else next_setup(plant, stock, plans, i)


@inline_kernel
def advance_inline(plant: Plant, stock: Stock, plans: Floats, demand: Floats, levels: Floats) -> None:
    """`advance`, inside a kernel."""
    products, cases = plans.shape
    if len(levels) > products:
        _set_up(plant, stock, plans, levels)
    for n in range(products):
        lead_time, pipeline = int(plant.lead_time[n]), stock.pipeline[n]
        floor = 0.0 if plant.loses_sales[n] else -np.inf
        arrivals = pipeline[0] if lead_time else plans[n]
        for i in range(cases):
            levels[n, i], left = transition(stock.inventory[n, i], arrivals[i], demand[n, i])
            stock.inventory[n, i] = max(left, floor)
        for k in range(lead_time):
            behind = pipeline[k + 1] if k + 1 < lead_time else plans[n]
            for i in range(cases):
                pipeline[k, i] = behind[i]


@filling_kernel
def advance(plant: Plant, rows: Floats, plans: Floats, demand: Floats, levels: Floats) -> None:
    """Move packed stock on by one period, in place, under feasible plans and demand [product, case].

    `levels` [`Plant.level_rows`, case] gets the stock that met the demand. Where there are set-ups, one more
    row gets their cost.
    """
    advance_inline(plant, unpack(plant, rows), plans, demand, levels)
