"""What needs a set-up, and who keeps it.

Every product that is made needs a set-up, except, with carry-over, the one that is set up already. That one
runs first. Of the others, the one left with the fewest periods of cover runs last and keeps the set-up.
"""

import numpy as np

from flexenv.plant.plant import Plant
from flexenv.plant.stock import Stock, position
from flexenv.support.compiled import Floats, inline_kernel

TIE = 1e-9  # covers this close are equal: a tabulated mean is exact only to about 1e-12


@inline_kernel
def carried(plant: Plant, stock: Stock, case: int) -> int:
    """The product that needs no set-up, or -1."""
    return int(stock.setup[case]) if plant.carryover else -1


@inline_kernel
def needs_setup(product: int, amount: float, kept: int) -> bool:
    """`kept` is what `carried` gives."""
    return amount > 0 and product != kept


@inline_kernel
def claim_setup(plant: Plant, product: int, after: float, keeper: int, least: float) -> tuple[int, float]:
    """Who keeps the set-up, and its cover, once a newly set-up product with position `after` is counted.

    Start from the carried product and infinity. A tie goes to the product that is listed first.
    """
    cover = after / max(plant.rate[product], 1e-200)
    tie = TIE * abs(least)
    if least == np.inf or cover < least - tie or (product < keeper and cover <= least + tie):
        return product, cover
    return keeper, least


@inline_kernel
def next_setup(plant: Plant, stock: Stock, plans: Floats, case: int) -> int:
    """With carry-over, the product that is set up after `plans` [product, case]."""
    kept = carried(plant, stock, case)
    keeper, least = kept, np.inf
    for n in range(plant.products):
        if needs_setup(n, plans[n, case], kept):
            after = position(plant, stock, n, case) + plans[n, case]
            keeper, least = claim_setup(plant, n, after, keeper, least)
    return keeper


def new_setups(plant: Plant, plans: Floats, rows: Floats) -> Floats:
    """1 for each set-up that `plans` [case, product] need from packed stock [row, case], and else 0."""
    needed = plans > 0
    if plant.carryover:
        needed &= np.arange(plant.products) != rows[-1, :, None]  # quicker than naming the row
    return needed.astype(float)
