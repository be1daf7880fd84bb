"""Cutting a plant's requests to its capacity: they are served in turn, most urgent first, until it is used.

Two methods find the same order. With few products, all cases are ranked at once, without branches. With many,
each case has a tournament tree, and leaves unsorted the requests that capacity never reaches.
"""

from typing import Any, NamedTuple

import numpy as np

from flexenv.plant.plant import Plant
from flexenv.plant.quantities import ROUNDING, most_of, smallest_batch
from flexenv.support.compiled import Floats, inline_kernel, vector_kernel
from flexenv.support.named_rows import window

FEW_PRODUCTS, MANY_CASES = 12, 8  # for ranking, whose work grows with the square of the products


class Queue(NamedTuple):
    """What serving reads. It overwrites all but `kept`."""

    capacity: Floats  # [case]
    asked: Floats  # [case]: the capacity that all requests would take
    kept: Floats  # [case]: the product that needs no set-up, or -1
    positions: Floats  # [product, case]
    spare: Floats  # [2, product, case]


@inline_kernel
def _urgency(plant: Plant, product: int, position: float, is_kept: bool) -> float:
    """Lowest goes first: the least cover, or a run that needs no new set-up.

    A backlog goes before a run of a product that loses sales, which keeps the backlog finite.
    """
    cover = position / max(plant.rate[product], 1e-200)
    running = 0.0 if plant.loses_sales[product] else -np.inf
    return float(running if is_kept & (plant.setup_cost[product] + plant.setup_time[product] > 0) else cover)


@inline_kernel
def _serve(plant: Plant, product: int, wanted: float, room: float, kept: float) -> tuple[float, float]:
    """What a request gets, and the room after it. Products with flags take the place of costly branches."""
    setup, use = plant.setup_time[product] * (product != kept), plant.use[product]
    left = room - setup
    # What rounding leaves over is no reason for a set-up.
    made = min(wanted, most_of(plant, product, left)) * (left > ROUNDING * use)
    return made, room - setup * (made > 0) - made * use


@vector_kernel
def _serve_by_rank(plant: Plant, queue: Queue, plans: Floats) -> None:
    (products, cases), keys = plans.shape, queue.positions
    ranks, order = queue.spare[0], queue.spare[1]
    for n in range(products):
        for i in range(cases):
            keys[n, i], ranks[n, i] = _urgency(plant, n, keys[n, i], queue.kept[i] == n), n
        for earlier in range(n):
            for i in range(cases):
                overtakes = 1.0 if keys[n, i] < keys[earlier, i] else 0.0
                ranks[n, i] -= overtakes
                ranks[earlier, i] += overtakes
    short_cases, count = queue.asked, 0
    for i in range(cases):
        is_short = queue.asked[i] > queue.capacity[i]
        short_cases[np.uint64(count)] = i
        count += is_short
    for n in range(products):
        for j in range(count):
            order[_index(ranks[n, _index(short_cases[j])]), j] = n
    room = queue.capacity
    for turn in range(products):
        for j in range(count):
            product, case = _index(order[turn, j]), _index(short_cases[j])
            plans[product, case], room[case] = _serve(
                plant, product, plans[product, case], room[case], queue.kept[case]
            )


@inline_kernel
def _index(number: float) -> Any:
    """Unsigned, which saves numba's check for a negative index."""
    return np.uint32(np.int32(number))


@inline_kernel
def _first_leaf(products: int) -> int:
    node = 1
    while node < products:
        node *= 2
    return node


@inline_kernel
def _leaf(product: int, products: int, first_leaf: int) -> int:
    """A tree's node k has the children 2k and 2k + 1. Its leaves, read from the left, are the products."""
    node = first_leaf + product
    return node - products * (node >= 2 * products)


@vector_kernel
def _write_minima(left: Floats, right: Floats, minima: Floats) -> None:
    for i in range(len(minima)):
        minima[i] = left[i] if left[i] < right[i] else right[i]


@inline_kernel
def _take_lowest(tree: Floats, case: int, products: int, first_leaf: int) -> int:
    """The product with the lowest key, the first listed in a tie. Its key becomes infinite."""
    node = 1
    while node < products:
        node = 2 * node + (tree[_index(2 * node + 1), case] < tree[_index(2 * node), case])
    product, key = node - first_leaf + products * (node < first_leaf), np.inf
    while node:
        tree[_index(node), case], sibling = key, tree[_index(node ^ 1), case]
        node, key = node // 2, sibling if sibling < key else key
    return product


@vector_kernel
def _serve_by_tournament(plant: Plant, queue: Queue, plans: Floats) -> None:
    products, cases = plans.shape
    tree, least_room = window(queue.spare, 0, (2 * products, cases)), np.inf
    first_leaf = _first_leaf(products)
    for n in range(products):
        keys = tree[_leaf(n, products, first_leaf)]
        for i in range(cases):
            key = _urgency(plant, n, queue.positions[n, i], queue.kept[i] == n)
            keys[i] = key if (plans[n, i] > 0) & (queue.asked[i] > queue.capacity[i]) else np.inf
        least_amount = max(ROUNDING, smallest_batch(plant, n)) * (1 - 1e-6)
        least_room = min(least_room, plant.setup_time[n] + least_amount * plant.use[n])
    for node in range(products - 1, 0, -1):
        _write_minima(tree[2 * node], tree[2 * node + 1], tree[node])
    for i in range(cases):
        room, kept = queue.capacity[i], queue.kept[i]
        while tree[1, i] < np.inf and room >= least_room:
            product = _take_lowest(tree, _index(i), products, first_leaf)
            plans[product, i], room = _serve(plant, product, plans[product, i], room, kept)
        # What room is left fits no set-up, so only the product that needs none can still use it.
        running = max(int(kept), 0)
        leaf = _leaf(running, products, first_leaf)
        if tree[leaf, i] < np.inf:
            plans[running, i] = _serve(plant, running, plans[running, i], room, kept)[0]
            tree[leaf, i] = np.inf
    for n in range(products):
        keys = tree[_leaf(n, products, first_leaf)]
        for i in range(cases):
            plans[n, i] = 0.0 if keys[i] < np.inf else plans[n, i]


@inline_kernel
def serve_in_turn(plant: Plant, queue: Queue, plans: Floats) -> None:
    """Cut requests [product, case] to feasible plans, in place. Those that fit stay as they are."""
    (products, cases), any_short = plans.shape, False
    for i in range(cases):
        any_short |= queue.asked[i] > queue.capacity[i]
    if any_short and products <= FEW_PRODUCTS and cases >= MANY_CASES:
        _serve_by_rank(plant, queue, plans)
    elif any_short:
        _serve_by_tournament(plant, queue, plans)
