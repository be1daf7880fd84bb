"""The cheapest choice of one option for each product within a capacity, by dynamic programming."""

import numpy as np

from flexenv.support.compiled import Floats, Ints, inline_kernel

# Rows of `options` [product, row, option]. A product's first option must weigh nothing and not be marked.
WEIGHT, COST, MARKED, AMOUNT = range(4)


@inline_kernel
def choose(options: Floats, counts: Ints, room: int, marks: int, table: Floats, chosen: Ints) -> float:
    """Fill `chosen`, with exactly `marks` (0 or 1) marked options, and return the cost. Weights are whole.

    `table` [product + 1, 2, room + 2] is scratch. Only the weights that can matter are visited, so the work
    falls with the amount by which the heaviest options exceed the room.
    """
    later = 0
    for j in range(len(counts)):
        chosen[j] = 0
        for option in range(counts[j]):
            chosen[j] = max(chosen[j], int(options[j, WEIGHT, option]))
        later += chosen[j]
    room, high = min(room, later), 0
    table[0, 0, 0], table[0, 1, 0] = 0.0, np.inf
    for j in range(len(counts)):
        later -= chosen[j]
        low, filled, high = max(room - later, 0), high, min(high + chosen[j], room)
        table[j, 0, -1] = filled  # more room than this gains nothing
        for layer in range(marks + 1):
            for used in range(max(filled + 1, low - chosen[j]), high + 1):
                table[j, layer, used] = table[j, layer, filled]
            for used in range(low, high + 1):
                table[j + 1, layer, used] = np.inf
            for option in range(counts[j]):
                weight, source = int(options[j, WEIGHT, option]), layer - int(options[j, MARKED, option])
                if source >= 0 and weight <= high:
                    first, cost = max(low, weight), options[j, COST, option]
                    here, there = table[j + 1, layer, first : high + 1], table[j, source, first - weight :]
                    for used in range(len(here)):
                        here[used] = min(here[used], there[used] + cost)
    total = float(table[len(counts), marks, room])
    for j in range(len(counts) - 1, -1, -1):
        least, chosen[j] = np.inf, 0
        for option in range(counts[j]):
            left, source = room - int(options[j, WEIGHT, option]), marks - int(options[j, MARKED, option])
            if left >= 0 and source >= 0:
                cost = table[j, source, min(left, int(table[j, 0, -1]))] + options[j, COST, option]
                least, chosen[j] = (cost, option) if cost < least else (least, chosen[j])
        room = min(room - int(options[j, WEIGHT, chosen[j]]), int(table[j, 0, -1]))
        marks -= int(options[j, MARKED, chosen[j]])
    return total
