"""The cheapest choice of one option for each product within a capacity, by dynamic programming."""

import numpy as np

from flexenv.support.compiled import Floats, Ints, inline_kernel
from flexenv.support.named_rows import NamedRows, row

OPTION_ROWS = 4


class Options(NamedRows):
    """One product's, [row, option]. The first must weigh nothing and not be marked."""

    weight = row()
    cost = row()
    marked = row()
    amount = row()


@inline_kernel
def choose(options: Floats, counts: Ints, room: int, marks: int, table: Floats, chosen: Ints) -> float:
    """Fill `chosen`, with exactly `marks` (0 or 1) marked options, and return the cost. Weights are whole.

    `options` holds each product's `Options`. `table` [product + 1, 2, room + 2] is scratch. Only the weights
    that can matter are visited, so the work falls with the excess of the heaviest options over the room.
    """
    later = 0
    for j in range(len(counts)):
        chosen[j] = 0
        for option in range(counts[j]):
            chosen[j] = max(chosen[j], int(Options(options[j]).weight[option]))
        later += chosen[j]
    room, high = min(room, later), 0
    table[0, 0, 0], table[0, 1, 0] = 0.0, np.inf
    for j in range(len(counts)):
        own, later = Options(options[j]), later - chosen[j]
        low, filled, high = max(room - later, 0), high, min(high + chosen[j], room)
        table[j, 0, -1] = filled  # more room than this gains nothing
        for layer in range(marks + 1):
            for used in range(max(filled + 1, low - chosen[j]), high + 1):
                table[j, layer, used] = table[j, layer, filled]
            for used in range(low, high + 1):
                table[j + 1, layer, used] = np.inf
            for option in range(counts[j]):
                weight, source = int(own.weight[option]), layer - int(own.marked[option])
                if source >= 0 and weight <= high:
                    first, cost = max(low, weight), own.cost[option]
                    here, there = table[j + 1, layer, first : high + 1], table[j, source, first - weight :]
                    for used in range(len(here)):
                        here[used] = min(here[used], there[used] + cost)
    total = float(table[len(counts), marks, room])
    for j in range(len(counts) - 1, -1, -1):
        own, least, chosen[j] = Options(options[j]), np.inf, 0
        for option in range(counts[j]):
            left, source = room - int(own.weight[option]), marks - int(own.marked[option])
            if left >= 0 and source >= 0:
                cost = table[j, source, min(left, int(table[j, 0, -1]))] + own.cost[option]
                least, chosen[j] = (cost, option) if cost < least else (least, chosen[j])
        room = min(room - int(own.weight[chosen[j]]), int(table[j, 0, -1]))
        marks -= int(own.marked[chosen[j]])
    return total
