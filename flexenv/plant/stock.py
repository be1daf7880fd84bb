"""Inventory, pipeline and set-up, by name.

Systems are the columns of one packed array [row, case]. Its rows are each product's net inventory; then each
product's pipeline, as long as the longest lead time; then, with carry-over, the product that is set up. In
the paper's model only the first remain.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from flexenv.plant.plant import Plant
from flexenv.support.compiled import Floats, inline_kernel
from flexenv.support.named_rows import window


class Stock(NamedTuple):
    """Views of packed stock: writing to them changes it. Kernels get one from `unpack`."""

    inventory: Floats  # [product, case]; negative stock is a backlog
    pipeline: Floats  # [product, periods until it arrives, case]
    setup: Floats  # [case]: the product that is set up, or -1. Empty without carry-over

    @classmethod
    def of(cls, plant: Plant, rows: Floats) -> "Stock":
        stock: Stock = getattr(unpack, "py_func", unpack)(plant, rows)
        return stock

    @property
    def position(self) -> Floats:
        """Net inventory plus the pipeline, [product, case]."""
        return np.asarray(self.inventory + self.pipeline.sum(axis=1))


@inline_kernel
def unpack(plant: Plant, rows: Floats) -> Stock:
    """In a kernel, name the parts of C-ordered packed stock, which must outlive them."""
    products, cases = plant.products, rows.shape[1]
    return Stock(
        window(rows, 0, (products, cases)),
        window(rows, products, (products, plant.depth, cases)),
        window(rows, products * (1 + plant.depth), (cases if plant.carryover else 0,)),
    )


def pack(plant: Plant, inventory: ArrayLike, pipeline: ArrayLike = 0.0, setup: int = -1) -> Floats:
    """The packed stock [row] of one system, from its inventory [product] and pipeline [product, k]."""
    rows = np.empty((plant.stock_rows, 1))
    stock = Stock.of(plant, rows)
    stock.inventory[:, 0], stock.pipeline[:, :, 0], stock.setup[:] = inventory, pipeline, setup
    return rows[:, 0]


@inline_kernel
def position(plant: Plant, stock: Stock, product: int, case: int) -> float:
    """Net inventory plus the pipeline."""
    total = stock.inventory[product, case]
    for k in range(int(plant.lead_time[product])):
        total += stock.pipeline[product, k, case]
    return float(total)


@inline_kernel
def write_positions(plant: Plant, stock: Stock, product: int, positions: Floats) -> None:
    """`position` for all cases, in loops that vectorise."""
    for i in range(len(positions)):
        positions[i] = stock.inventory[product, i]
    for k in range(int(plant.lead_time[product])):
        for i in range(len(positions)):
            positions[i] += stock.pipeline[product, k, i]
