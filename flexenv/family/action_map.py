"""From one number a product to a feasible plan. docs/family.md gives the formulas.

An action moves a product's reorder point and target together, so 0 is the rule of levels.py. Requests that
fit the capacity are the plan. Otherwise set-ups are admitted in order of urgency, and quantities are cut.
"""

import math

from flexenv.family.coefficients import Coefficients, row_names
from flexenv.family.levels import Levels
from flexenv.plant.plant import Plant
from flexenv.plant.quantities import (
    allowed_above,
    allowed_below,
    capacity_for,
    most_of,
    round_to_allowed,
    smallest_batch,
)
from flexenv.plant.setups import carried
from flexenv.plant.stock import Stock
from flexenv.support.compiled import Floats, inline_kernel
from flexenv.support.named_rows import NamedRows, row

RAMP = 0.02  # the stretch of actions over which a request rises from nothing to a lot
FADE = -0.9  # from here down to -1 a request fades to nothing
# Over this band a request rises to all the capacity. It stops short of 1, where clipping puts a sixth of an
# untrained Gaussian policy's actions.
BAND_START, BAND_END = 0.96, 0.999
FIT = 1 + 1e-12  # rounding in a sum is no reason to ration


class Needs(NamedRows):
    """What the rule makes of the stock, [product]."""

    position = row()  # with lost sales, raised by the sales to be lost before an order arrives
    gap = row()  # how far that is below the point at which something is made
    want = row()  # and below the target


class Requests(NamedRows):
    """Scratch, [product]."""

    size = row()  # before any limit
    least = row()  # what is left of it after any cut
    urgency = row()
    give = row()
    waiting = row()  # a list of products


NEED_ROWS, REQUEST_ROWS = len(row_names(Needs)), len(row_names(Requests))


@inline_kernel
def _projected(plant: Plant, levels: Levels, stock: Stock, n: int, case: int, rule: Coefficients) -> float:
    position, lost, lead_time = stock.inventory[n, case], 0.0, int(plant.lead_time[n])
    for k in range(lead_time):
        position += stock.pipeline[n, k, case]
        if plant.loses_sales[n]:
            left = position + lost - (k + 1) * levels.exposure[n] / (lead_time + 1)
            lost += (math.sqrt(left**2 + (rule.loss_smoothing * levels.std[n]) ** 2) - left) / 2
    return float(position + rule.loss_blend * lost)


@inline_kernel
def _defer_runs(plant: Plant, levels: Levels, kept: int, rule: Coefficients, needs: Needs) -> None:
    """With carry-over, leave for later what can still be made before another product needs the line."""
    first, soonest, second = -1, math.inf, math.inf
    for n in range(plant.products):
        periods = -needs.gap[n] / levels.pace[n]
        if n == kept:
            continue
        if periods < soonest:
            first, soonest, second = n, periods, soonest
        else:
            second = min(second, periods)
    for n in range(plant.products):
        if not levels.queues[n]:
            continue
        free = second if n == first else soonest
        if kept >= 0 and n != kept:
            free = min(free, (levels.target[kept] - levels.reorder[kept]) / levels.pace[kept])
        later = rule.deferral * min(max(free - rule.deferral_start, 0.0), 1e6) * max(levels.catch_up[n], 0.0)
        smallest = smallest_batch(plant, n)
        floor = levels.base[n] + rule.kept_base * levels.unit[n] - needs.position[n]
        needs.want[n] = max(needs.want[n] - later, min(floor, needs.want[n]))
        if n == kept:
            needs.gap[n] = max(needs.want[n] - smallest / 2, levels.base[n] - needs.position[n])


@inline_kernel
def write_needs(
    plant: Plant, levels: Levels, stock: Stock, case: int, rule: Coefficients, needs: Needs
) -> None:
    shortfall = 0.0  # of the whole plant, in its products' units
    for n in range(plant.products):
        needs.position[n] = _projected(plant, levels, stock, n, case, rule)
        shortfall += (levels.normal[n] - needs.position[n]) * levels.pull[n]
    shortfall /= 1 + abs(shortfall) / 4
    for n in range(plant.products):
        needs.gap[n] = levels.reorder[n] + levels.early[n] * shortfall - needs.position[n]
        needs.want[n] = levels.target[n] + levels.lift[n] * shortfall - needs.position[n]
        if plant.loses_sales[n] and levels.reorder[n] > 0:  # an empty shelf is always due
            needs.gap[n] = max(
                needs.gap[n], min(levels.reorder[n], 1e-3 * levels.unit[n]) - needs.position[n]
            )
    if plant.carryover:
        _defer_runs(plant, levels, carried(plant, stock, case), rule, needs)


@inline_kernel
def _room_for(plant: Plant, levels: Levels, n: int, kept: int) -> float:
    return most_of(plant, n, levels.capacity[0] - (n != kept) * plant.setup_time[n])


@inline_kernel
def _request(plant: Plant, levels: Levels, needs: Needs, n: int, action: float, most: float) -> float:
    """It rises with the action up to BAND_END, through every quantity from 0 to `most`."""
    reach = levels.reach[n]
    gap, size = needs.gap[n] + reach * action, 0.0
    # The ramp lies on the side of the threshold away from 0, so the zero action never makes part of a lot.
    share = min(gap / (RAMP * reach) + (needs.gap[n] > 0), 1.0)
    if share > 0:
        size = max(needs.want[n] + reach * action, allowed_above(plant, n, gap), smallest_batch(plant, n))
        size = size if share == 1 else share * min(size, most)
    if action < FADE:
        return min(size, most) * (action + 1) / (FADE + 1)
    if BAND_START < action < 1:
        return max(size, most * min((action - BAND_START) / (BAND_END - BAND_START), 1.0) ** 4)
    return size


@inline_kernel
def _nearest_allowed(plant: Plant, n: int, amount: float) -> float:
    below, above = allowed_below(plant, n, amount), allowed_above(plant, n, amount)
    return below if amount - below < above - amount else above


@inline_kernel
def _admit(
    plant: Plant, levels: Levels, kept: int, rule: Coefficients, requests: Requests, plan: Floats
) -> float:
    """Drop the requests that must wait their turn, and return the capacity left after set-ups."""
    room = unclaimed = spare = levels.capacity[0]
    waiting, deepest = 0, 0.0
    for n in range(plant.products):
        requests.least[n] = 0.0
        if plan[n] > 0 and levels.queues[n] and n != kept:
            requests.waiting[waiting], waiting = n, waiting + 1
        elif plan[n] > 0:
            spare, deepest = spare - plan[n] * plant.use[n], max(deepest, requests.urgency[n])
    for left in range(waiting, 0, -1):
        best = 0
        for place in range(1, left):
            if requests.urgency[int(requests.waiting[place])] > requests.urgency[int(requests.waiting[best])]:
                best = place
        n, requests.waiting[best] = int(requests.waiting[best]), requests.waiting[left - 1]
        least = max(smallest_batch(plant, n), min(plan[n], levels.unit[n]) / 20)
        needed, claim = capacity_for(plant, n, plan[n], kept), capacity_for(plant, n, least, kept)
        lacking = min(1 - spare / needed, 1.0)
        # The deeper a backlog that is being served, the harder to interrupt: runs lengthen until it clears.
        barrier = lacking * (rule.join + (1 + rule.hold) * deepest)
        if claim > unclaimed * FIT or (lacking > 1e-9 and requests.urgency[n] <= barrier):
            plan[n] = 0.0
            continue
        requests.least[n], deepest = least, max(deepest, requests.urgency[n])
        room, unclaimed, spare = room - plant.setup_time[n], unclaimed - claim, spare - needed
    return float(room)


@inline_kernel
def _cut(plant: Plant, room: float, requests: Requests, plan: Floats) -> None:
    """Lower the admitted requests in proportion to their `give`, until they fit. They stay in `size`."""
    cut = 0.0
    for _ in range(plant.products + 1):  # Newton's method, which ends when no more requests reach their least
        excess, slope = -room, 0.0
        for n in range(plant.products):
            if plan[n] > 0:
                left = requests.size[n] - cut * requests.give[n]
                excess += plant.use[n] * max(left, requests.least[n])
                slope += plant.use[n] * requests.give[n] * (left > requests.least[n])
        if excess <= 1e-12 * room or slope == 0:
            break
        cut += excess / slope
    for n in range(plant.products):
        room -= plant.use[n] * requests.least[n]
    for n in range(
        plant.products
    ):  # a vast backlog costs the cut its last digits, so the room is counted again
        more = max(requests.size[n] - cut * requests.give[n] - requests.least[n], 0.0) * (plan[n] > 0)
        more = min(more, max(room, 0.0) / plant.use[n])
        requests.size[n], room = requests.least[n] + more, room - more * plant.use[n]


@inline_kernel
def write_plan(
    plant: Plant,
    levels: Levels,
    needs: Needs,
    kept: int,
    rule: Coefficients,
    requests: Requests,
    plan: Floats,
) -> None:
    """Turn the finite actions in `plan` [product] into a feasible plan."""
    asked = 0.0
    for n in range(plant.products):
        action, most = min(max(plan[n], -1.0), 1.0), _room_for(plant, levels, n, kept)
        size = _request(plant, levels, needs, n, action, most)
        plan[n] = _nearest_allowed(plant, n, min(size, most)) if size > 0 else 0.0
        asked += capacity_for(plant, n, plan[n], kept)
        gap, give = needs.gap[n], levels.give[n]
        if n == kept and levels.queues[n]:
            run_end = levels.reorder[n] + rule.run_on * (levels.target[n] - levels.reorder[n])
            gap, give = run_end - needs.position[n], give * rule.give_kept
        requests.size[n], requests.give[n] = max(size, plan[n]), give
        requests.urgency[n] = (gap + levels.reach[n] * action) * levels.urgency[n]
    if asked > levels.capacity[0] * FIT:
        _cut(plant, _admit(plant, levels, kept, rule, requests, plan), requests, plan)
        round_to_allowed(plant, requests.size, kept, levels.capacity[0], plan)


@inline_kernel
def action_for(plant: Plant, levels: Levels, needs: Needs, n: int, kept: int, amount: float) -> float:
    """The action nearest to 0 that asks for this quantity, kept clear of the edge where there is room."""
    most = _room_for(plant, levels, n, kept)
    first = last = 0.0
    for is_last in (False, True):  # bisect for each end of the actions that ask for it
        low, high = -1.0, BAND_END
        for _ in range(50):
            middle = (low + high) / 2
            asked = _nearest_allowed(plant, n, min(_request(plant, levels, needs, n, middle, most), most))
            is_above = asked > amount * (1 + 1e-12) if is_last else asked >= amount * (1 - 1e-12)
            low, high = (low, middle) if is_above else (middle, high)
        first, last = (first, low) if is_last else (high, last)
    if first <= 0 <= last:
        return 0.0
    margin = min((last - first) / 2, RAMP)
    return first + margin if first > 0 else last - margin
