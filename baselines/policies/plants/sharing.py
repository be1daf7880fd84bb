"""Sharing a capacity among a short list of requests, each in its own units."""

import numpy as np

from flexenv.problem.dynamics import USE, most_of
from flexenv.support.compiled import Floats, inline_kernel

# Rows of a list [row, entry]. LOW starts as the part that is cut last, and ends as the quantity to make.
PRODUCT, REQUEST, LOW, SHARE = range(4)


@inline_kernel
def share_out(
    plant: Floats, made: Floats, count: int, room: float, weights: Floats, low_weights: Floats
) -> bool:
    """Cut each request by its weight times its share times one number, until all fit.

    Return whether any was.
    """
    asked = floors = 0.0
    for j in range(count):
        use = plant[USE, int(made[PRODUCT, j])]
        asked, floors = asked + use * made[REQUEST, j], floors + use * made[LOW, j]
    if asked <= room:
        for j in range(count):
            made[LOW, j] = made[REQUEST, j]
        return False
    is_deep = floors > room
    for j in range(count):
        made[SHARE, j] *= (low_weights if is_deep else weights)[int(made[PRODUCT, j])]
    # Newton's method on a convex, piecewise-linear total: each step is the last or drops a product.
    drop, spare, total = 0.0, room if is_deep else room - floors, 0.0
    for step in range(count + 1):
        total = fall = 0.0
        for j in range(count):
            part = (made[LOW, j] if is_deep else made[REQUEST, j] - made[LOW, j]) - drop * made[SHARE, j]
            use = plant[USE, int(made[PRODUCT, j])] * (part > 0)
            total, fall = total + use * part, fall + use * made[SHARE, j]
        if total <= spare * (1 + 1e-12) or step == count:
            break
        drop += (total - spare) / fall
    rest = min(spare / total, 1.0) if total > 0 else 0.0  # under a vast backlog, rounding alone could overrun
    for j in range(count):
        part = (made[LOW, j] if is_deep else made[REQUEST, j] - made[LOW, j]) - drop * made[SHARE, j]
        made[LOW, j] = (0.0 if is_deep else made[LOW, j]) + (
            rest * part if part > 1e-9 * made[REQUEST, j] else 0.0
        )
    return True


@inline_kernel
def make_whole(plant: Floats, made: Floats, count: int, room: float) -> None:
    """Round along the running use of capacity, and give the rest to whoever is made and still short."""
    owed = 0.0
    for j in range(count):
        n = int(made[PRODUCT, j])
        if made[LOW, j] > 0:
            exact = made[LOW, j] + owed / plant[USE, n]
            made[LOW, j] = min(max(np.rint(exact), 0.0), made[REQUEST, j], most_of(plant, n, room))
            owed, room = (exact - made[LOW, j]) * plant[USE, n], room - made[LOW, j] * plant[USE, n]
    for j in range(count if room > 1e-9 else 0):
        n = int(made[PRODUCT, j])
        more = min(made[REQUEST, j] - made[LOW, j], most_of(plant, n, room)) * (made[LOW, j] > 0)
        made[LOW, j], room = made[LOW, j] + more, room - more * plant[USE, n]
