"""The one transition. The environments, the evaluator, fitting and back-tests all call it.

Systems are the columns of an array `stock[row, chain]`. Its rows are each product's net inventory; then
each product's pipeline, as long as the longest lead time; then, with carry-over, the product that is set up.
In the paper's model only the first remain, and `transition` is all that happens.
"""

import numpy as np

from flexenv.support.compiled import Floats, filling_kernel, inline_kernel, vector_kernel

# Rows of `Model.plant`, which kernels take as one array [row, product] because each argument costs time.
LEAD_TIME, LOSES_SALES, SETUP_COST, SETUP_TIME, USE, MEAN, HOLDING, SHORTAGE = range(8)
DEPTH, CARRYOVER, WHOLE_UNITS = range(8, 11)  # the same for all products
CAPACITY = 13  # the first of a row for each state
TIE = 1e-9  # covers this close are equal: a tabulated mean is exact only to about 1e-12


@inline_kernel
def transition(inventory: float, arrival: float, demand: float) -> tuple[float, float]:
    """One product's stock after the arrival, and after demand. Negative stock is unmet demand."""
    level = inventory + arrival
    return level, level - demand


@inline_kernel
def period_cost(inventory: float, holding: float, shortage: float) -> float:
    return max(holding * inventory, -shortage * inventory)


@inline_kernel
def whole_part(running_total: float, amount: float, offset: float) -> float:
    """Round one amount of a sequence by rounding the running total.

    A whole total stays as it is, and with a uniform offset every amount keeps its mean.
    """
    return float(np.floor(running_total + amount + offset) - np.floor(running_total + offset))


@inline_kernel
def pipeline_row(plant: Floats, product: int) -> int:
    """The row of what arrives in this period."""
    return int(plant.shape[1] + product * int(plant[DEPTH, 0]))


@inline_kernel
def position(plant: Floats, stock: Floats, product: int, chain: int) -> float:
    """Net inventory plus the pipeline."""
    total, first = stock[product, chain], pipeline_row(plant, product)
    for row in range(first, first + int(plant[LEAD_TIME, product])):
        total += stock[row, chain]
    return float(total)


@inline_kernel
def write_positions(plant: Floats, stock: Floats, product: int, positions: Floats) -> None:
    """`position` for all chains, in loops that vectorise."""
    first = pipeline_row(plant, product)
    for i in range(len(positions)):
        positions[i] = stock[product, i]
    for row in range(first, first + int(plant[LEAD_TIME, product])):
        for i in range(len(positions)):
            positions[i] += stock[row, i]


@inline_kernel
def carried(plant: Floats, stock: Floats, chain: int) -> int:
    """The product that needs no set-up, or -1."""
    last = stock[len(stock) - 1, chain]
    return int(last if plant[CARRYOVER, 0] else -1.0)


@inline_kernel
def most_of(plant: Floats, product: int, room: float) -> float:
    """The most that this much capacity makes, once the product is set up."""
    amount = max(room, 0.0) / plant[USE, product]
    return float(np.floor(amount + 1e-9) if plant[WHOLE_UNITS, 0] else amount)


@vector_kernel
def _set_up(plant: Floats, stock: Floats, plans: Floats, paid: Floats) -> None:
    for i in range(stock.shape[1]):
        kept = last = carried(plant, stock, i)
        cost, least = 0.0, 0.0
        for n in range(len(plans)):
            if plans[n, i] > 0 and n != kept:
                cost += plant[SETUP_COST, n]
                if plant[CARRYOVER, 0]:
                    cover = (position(plant, stock, n, i) + plans[n, i]) / max(plant[MEAN, n], 1e-200)
                    if last == kept or cover < least - TIE * abs(least):
                        last, least = n, cover
        paid[i] = cost
        if plant[CARRYOVER, 0]:
            stock[len(stock) - 1, i] = last


@inline_kernel
def advance_inline(plant: Floats, stock: Floats, plans: Floats, demand: Floats, levels: Floats) -> None:
    products, chains = plans.shape
    if len(levels) > products:
        _set_up(plant, stock, plans, levels[products])
    for n in range(products):
        lead_time, first = int(plant[LEAD_TIME, n]), pipeline_row(plant, n)
        floor = 0.0 if plant[LOSES_SALES, n] else -np.inf
        arrivals = stock[first] if lead_time else plans[n]
        for i in range(chains):
            levels[n, i], left = transition(stock[n, i], arrivals[i], demand[n, i])
            stock[n, i] = max(left, floor)
        for row in range(first, first + lead_time):
            behind = stock[row + 1] if row + 1 < first + lead_time else plans[n]
            for i in range(chains):
                stock[row, i] = behind[i]


@filling_kernel
def advance(plant: Floats, stock: Floats, plans: Floats, demand: Floats, levels: Floats) -> None:
    """Move `stock` on by one period, in place, under feasible plans and demand [product, chain].

    `levels` [`Model.level_rows`, chain] gets the stock that met the demand. Where there are set-ups, one
    more row gets their cost.
    """
    advance_inline(plant, stock, plans, demand, levels)
