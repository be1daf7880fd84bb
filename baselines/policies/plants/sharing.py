"""Sharing a capacity among a short list of requests, each in its own units."""

import numpy as np

from flexenv.plant.plant import Plant
from flexenv.plant.quantities import allowed_below, most_of
from flexenv.support.compiled import Floats, inline_kernel
from flexenv.support.named_rows import NamedRows, row

REQUEST_ROWS = 5


class Requests(NamedRows):
    """[row, entry]. Only the first `count` entries are in use."""

    product = row()
    wanted = row()
    floor = row()  # the part of `wanted` that is cut last
    weight = row()  # in a cut
    granted = row()


@inline_kernel
def _after_cut(requests: Requests, j: int, cut: float, below_floors: bool) -> float:
    part = requests.floor[j] if below_floors else requests.wanted[j] - requests.floor[j]
    return float(part - cut * requests.weight[j])


@inline_kernel
def ration(
    plant: Plant, requests: Requests, count: int, room: float, weights: Floats, floor_weights: Floats
) -> bool:
    """Cut each request by its own weight, times its product's, times one number, until all fit.

    Only if the floors alone do not fit are they cut, by `floor_weights`. Return whether anything was cut.
    """
    asked = floors = 0.0
    for j in range(count):
        use = plant.use[int(requests.product[j])]
        asked, floors = asked + use * requests.wanted[j], floors + use * requests.floor[j]
        requests.granted[j] = requests.wanted[j]
    if asked <= room:
        return False
    below_floors = floors > room
    for j in range(count):
        requests.weight[j] *= (floor_weights if below_floors else weights)[int(requests.product[j])]
    # Newton's method on a convex, piecewise-linear total: each step is the last or drops a product.
    cut, spare, total = 0.0, room if below_floors else room - floors, 0.0
    for step in range(count + 1):
        total = fall = 0.0
        for j in range(count):
            part = _after_cut(requests, j, cut, below_floors)
            use = plant.use[int(requests.product[j])] * (part > 0)
            total, fall = total + use * part, fall + use * requests.weight[j]
        if total <= spare * (1 + 1e-12) or step == count:
            break
        cut += (total - spare) / fall
    rest = min(spare / total, 1.0) if total > 0 else 0.0  # under a vast backlog, rounding alone could overrun
    for j in range(count):
        part = _after_cut(requests, j, cut, below_floors)
        above = rest * part if part > 1e-9 * requests.wanted[j] else 0.0
        requests.granted[j] = (0.0 if below_floors else requests.floor[j]) + above
    return True


@inline_kernel
def make_whole(plant: Plant, requests: Requests, count: int, room: float) -> None:
    """Round along the running use of capacity, and give the rest to whoever is made and still short."""
    owed, granted = 0.0, requests.granted
    for j in range(count):
        n = int(requests.product[j])
        if granted[j] > 0:
            exact = granted[j] + owed / plant.use[n]
            granted[j] = min(max(np.rint(exact), 0.0), requests.wanted[j], most_of(plant, n, room))
            owed, room = (exact - granted[j]) * plant.use[n], room - granted[j] * plant.use[n]
    for j in range(count if room > 1e-9 else 0):
        n = int(requests.product[j])
        more = min(requests.wanted[j] - granted[j], most_of(plant, n, room)) * (granted[j] > 0)
        granted[j], room = granted[j] + more, room - more * plant.use[n]


@inline_kernel
def make_batches(plant: Plant, requests: Requests, count: int, room: float, plan: Floats) -> None:
    """Add the grants to `plan` [product], which holds the least batches, in quantities that are allowed.

    All are rounded down, and what that leaves goes to the requests in their order.
    """
    for top_up in range(2):
        for j in range(count):
            n = int(requests.product[j])
            more = requests.wanted[j] if top_up else requests.granted[j]
            most = most_of(plant, n, room + plan[n] * plant.use[n])
            more = max(min(allowed_below(plant, n, plan[n] + more), most) - plan[n], 0.0)
            plan[n], room = plan[n] + more, room - more * plant.use[n]
            requests.wanted[j] -= more
