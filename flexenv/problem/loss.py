"""The expected cost of one period given the stock after production: the paper's G, exactly and fast."""

from typing import NamedTuple

import numpy as np

from flexenv.demand.marginal import Marginal
from flexenv.support.compiled import Floats, Ints, filling_kernel, inline_kernel

CELLS = 1024


class LossTable(NamedTuple):
    """`pieces` stacks every law's quadratic pieces, and `guide` narrows the search among them.

    Laws are numbered state * products + product.
    """

    pieces: Floats
    guide: Ints
    laws: Floats  # lowest value, width of the guide, mean, holding cost, backorder cost

    @classmethod
    def build(cls, marginals: list[list[Marginal]], holding: Floats, backorder: Floats) -> "LossTable":
        pieces, guide, laws, offset = [], [], [], 0
        # Cells are even in d / (d + width), where d is the distance above the lowest value.
        edges = np.append(np.arange(CELLS) / np.arange(CELLS, 0, -1), [np.inf, np.inf])
        for row in marginals:
            for product, law in enumerate(row):
                pieces.append(law.pieces())
                low = law.values[0]
                width = (law.mean - low + law.variance**0.5) or 1.0
                guide.append(
                    offset + np.searchsorted(pieces[-1][:, 0], low + width * edges, side="right") - 1
                )
                laws.append([low, width, law.mean, holding[product], backorder[product]])
                offset += len(pieces[-1])
        return cls(np.concatenate(pieces), np.array(guide), np.array(laws))


@inline_kernel
def shortage(table: LossTable, law: int, level: float) -> tuple[float, float]:
    """E(demand - level)+ and P(demand > level)."""
    distance = level - table.laws[law, 0]
    if not distance >= 0:
        return table.laws[law, 2] - level, 1.0
    # Unsigned indices save numba's checks for negative ones.
    cell = np.uint64(CELLS * distance / (distance + table.laws[law, 1]))
    first, last = table.guide[law, cell], table.guide[law, cell + np.uint64(1)]
    while first < last:
        middle = (first + last + 1) >> 1
        is_below = table.pieces[np.uint64(middle), 0] <= level
        first, last = (middle if is_below else first), (last if is_below else middle - 1)
    low = np.uint64(first)
    step = level - table.pieces[low, 0]
    chance = table.pieces[low, 2] - step * table.pieces[low, 3]
    return table.pieces[low, 1] - step * (table.pieces[low, 2] + chance) / 2, chance


@inline_kernel
def expected_cost(table: LossTable, law: int, level: float) -> tuple[float, float]:
    """G(level) and its slope to the right."""
    missing, chance = shortage(table, law, level)
    holding, backorder = table.laws[law, 3], table.laws[law, 4]
    cost = holding * (level - table.laws[law, 2] + missing) + backorder * missing
    return cost, holding - (holding + backorder) * chance


@filling_kernel
def _write_costs(table: LossTable, levels: Floats, states: Ints, costs: Floats, slopes: Floats) -> None:
    for n in range(len(levels)):
        for i in range(levels.shape[1]):
            costs[n, i], slopes[n, i] = expected_cost(table, states[i] * len(levels) + n, levels[n, i])


def expected_costs(table: LossTable, levels: Floats, states: Ints) -> tuple[Floats, Floats]:
    """G and its slope for levels indexed [product, case], each case in its own demand state."""
    costs, slopes = np.empty(levels.shape), np.empty(levels.shape)
    _write_costs(table, np.ascontiguousarray(levels), states, costs, slopes)
    return costs, slopes
