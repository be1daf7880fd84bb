"""Cutting a plant's requests to its capacity: they are served in turn, most urgent first, until it is used.

Two methods find the same order. With few products, all cases are ranked at once, without branches. With many,
each case keeps a heap, and leaves unsorted the requests that capacity never reaches.
"""

from typing import Any, NamedTuple

import numpy as np

from flexenv.plant.plant import Plant
from flexenv.plant.quantities import ROUNDING, most_of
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
def _precedes(key: float, product: float, other_key: float, other_product: float) -> bool:
    return (key < other_key) | ((key == other_key) & (product < other_product))


@inline_kernel
def _sift_down(keys: Floats, products: Floats, place: int, count: int) -> None:
    key, product = keys[place], products[place]
    while 2 * place + 1 < count:
        left, right = 2 * place + 1, min(2 * place + 2, count - 1)
        child = left + _precedes(keys[right], products[right], keys[left], products[left])
        if _precedes(key, product, keys[child], products[child]):
            break
        keys[place], products[place], place = keys[child], products[child], child
    keys[place], products[place] = key, product


@inline_kernel
def _serve_from_heaps(plant: Plant, queue: Queue, plans: Floats) -> None:
    (products, cases), wanted = plans.shape, queue.spare[0]
    keys_by_case = window(queue.spare, 1, (cases, products))
    for n in range(products):
        for i in range(cases):
            key = _urgency(plant, n, queue.positions[n, i], queue.kept[i] == n)
            queue.positions[n, i] = key if plans[n, i] > 0 else np.inf
            wanted[n, i] = plans[n, i]
            plans[n, i] = 0.0 if queue.asked[i] > queue.capacity[i] else plans[n, i]
        for i in range(cases):
            keys_by_case[i, n] = queue.positions[n, i]
    waiting = window(queue.positions, 0, (products,))
    for i in range(cases):
        if queue.asked[i] <= queue.capacity[i]:
            continue
        keys, room, kept, count = keys_by_case[i], queue.capacity[i], queue.kept[i], 0
        for n in range(products):
            key = keys[n]
            keys[np.uint64(count)], waiting[np.uint64(count)] = key, n
            count += key < np.inf
        while count:
            for place in range(count // 2 - 1, -1, -1):
                _sift_down(keys, waiting, place, count)
            is_met = True
            while count and is_met:
                product = _index(waiting[0])
                plans[product, i], room = _serve(plant, product, wanted[product, i], room, kept)
                is_met, count = plans[product, i] == wanted[product, i], count - 1
                keys[0], waiting[0] = keys[count], waiting[count]
                _sift_down(keys, waiting, 0, count)
            # Capacity is nearly gone, so drop all that could get nothing.
            candidates, count = count if room > 0 else 0, 0
            for j in range(candidates):
                keys[np.uint64(count)], waiting[np.uint64(count)] = keys[j], waiting[j]
                count += _serve(plant, _index(waiting[j]), np.inf, room, kept)[0] > 0


@inline_kernel
def serve_in_turn(plant: Plant, queue: Queue, plans: Floats) -> None:
    """Cut requests [product, case] to feasible plans, in place. Those that fit stay as they are."""
    (products, cases), any_short = plans.shape, False
    for i in range(cases):
        any_short |= queue.asked[i] > queue.capacity[i]
    if any_short and products <= FEW_PRODUCTS and cases >= MANY_CASES:
        _serve_by_rank(plant, queue, plans)
    elif any_short:
        _serve_from_heaps(plant, queue, plans)
