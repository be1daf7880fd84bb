"""Reorder points and targets for all products, in closed form, from a plant and one outlook.

1. Each product's lot is its economic order quantity, with set-up time priced to fit the spare capacity.
2. Its stock must cover its lead time, its share of coming shortages of capacity, and its wait for the line.
3. That demand is taken as logistic, for which the best reorder point of a given lot has a closed form.
"""

import math
from typing import NamedTuple

from flexenv.family.coefficients import Coefficients, row_names
from flexenv.plant.plant import Plant
from flexenv.plant.quantities import smallest_batch
from flexenv.support.compiled import Floats, inline_kernel
from flexenv.support.named_rows import NamedRows, row

HORIZON = 14  # periods of outlook: two weeks, so that a weekly pattern averages out
TINY = 1e-150  # keeps 0 / 0 away, and its square is still a number


class Levels(NamedRows):
    """Rows are indexed [product]. Quantities are in the product's own units."""

    capacity = row()  # this period's, the same for all
    supply = row()  # the mean capacity of the outlook, the same for all
    reorder = row()  # the position below which a set-up is due
    target = row()  # the position to make up to
    base = row()  # the reorder point of a product that needs no set-up
    lot = row()
    unit = row()  # the stock that matters to the product: its uncertainty and its lot together
    reach = row()  # what an action of 1 adds to the reorder point and the target
    pace = row()  # a period's demand, generously
    exposure = row()  # the mean demand until what is made now has been on sale for a period
    queues = row()  # 1 if it is made in lots, and so may have to wait for its turn
    urgency = row()  # of a unit below the reorder point
    give = row()  # its weight when requests are cut
    normal = row()  # its usual position
    pull = row()  # what a unit below that adds to the plant's shortfall
    early = row()  # what the plant's shortfall adds to the reorder point
    lift = row()  # and to the target
    catch_up = row()  # the stock that a period of running adds
    mean = row()  # of a period's demand, over the outlook
    std = row()
    cost = row()  # roughly, in a period


LEVEL_ROWS = len(row_names(Levels))


class Ahead(NamedTuple):
    """One outlook, as kernels take it. It may be wider than the plant."""

    mean: Floats  # [period, product]
    std: Floats
    capacity: Floats  # [period]


class Totals(NamedTuple):
    """The whole plant's, in units of capacity and for one period."""

    supply: float
    largest: float  # the most capacity in any period
    work: float
    noise: float  # the standard deviation of work less capacity
    lost_share: float  # of the work, that which is lost if it is late


@inline_kernel
def _average(plant: Plant, ahead: Ahead, rule: Coefficients, levels: Levels) -> Totals:
    supply = largest = work = lost = variance = 0.0
    for k in range(HORIZON):
        supply, largest = supply + ahead.capacity[k] / HORIZON, max(largest, ahead.capacity[k])
    for n in range(plant.products):
        total = square = 0.0
        for k in range(HORIZON):
            total, square = total + ahead.mean[k, n], square + ahead.std[k, n] ** 2
        first = min(int(plant.lead_time[n]), HORIZON - 1)
        levels.mean[n] = (total / HORIZON + rule.recent_weight * ahead.mean[first, n]) / (
            1 + rule.recent_weight
        )
        levels.std[n] = math.sqrt(square / HORIZON)
        work += levels.mean[n] * plant.use[n]
        lost += levels.mean[n] * plant.use[n] * plant.loses_sales[n]
        variance += (levels.std[n] * plant.use[n]) ** 2
    for k in range(HORIZON):  # an expected capacity between none and all may be a breakdown
        capacity = min(ahead.capacity[k], 2 * work)
        variance += rule.capacity_noise * capacity * (min(largest, 2 * work) - capacity) / HORIZON
    if supply <= 0:
        supply = largest = max(work, TINY)
    return Totals(supply, largest, work, math.sqrt(variance), lost / max(work, TINY))


@inline_kernel
def _lots_at(plant: Plant, price: float, least_cost: float, levels: Levels) -> float:
    """Write the economic lots at this price of capacity, and return their set-up time in a period."""
    time = 0.0
    for n in range(plant.products):
        cost = max(plant.setup_cost[n] + price * plant.setup_time[n], least_cost)
        levels.lot[n] = math.sqrt(2 * cost * levels.mean[n] / plant.holding[n])
        time += plant.setup_time[n] * levels.mean[n] / max(levels.lot[n], levels.mean[n], TINY)
    return time


@inline_kernel
def _size_lots(plant: Plant, totals: Totals, rule: Coefficients, levels: Levels) -> float:
    """Write the lots, and return their set-up time in a period."""
    least = totals.supply * (rule.least_slack + rule.lost_slack * totals.lost_share)
    budget = rule.setup_budget * math.hypot(max(totals.supply - totals.work, 0.0), least)
    roots = costs = times = 0.0
    for n in range(plant.products):
        roots += math.sqrt(plant.setup_time[n] * plant.holding[n] * levels.mean[n] / 2)
        costs, times = costs + plant.setup_cost[n], times + plant.setup_time[n]
    price = (roots / budget) ** 2  # without set-up costs, this spends the budget exactly
    price *= min(_lots_at(plant, price, 0.0, levels) / budget, 1.0) ** 2
    # With carry-over, making any product costs another its set-up.
    least_cost = rule.shared_setup * plant.carryover * (costs + price * times) / plant.products
    return _lots_at(plant, price, least_cost, levels)


@inline_kernel
def _coming_shortage(plant: Plant, ahead: Ahead, setups: float, rule: Coefficients) -> tuple[int, float]:
    """The period up to which work most exceeds capacity, and the share of it that must be made before."""
    last, most, share, work, excess = 0, 0.0, 0.0, 0.0, 0.0
    for k in range(1, HORIZON):
        arriving = 0.0
        for n in range(plant.products):
            arriving += plant.use[n] * ahead.mean[min(k + int(plant.lead_time[n]), HORIZON - 1), n]
        usable = max(rule.usable_capacity * ahead.capacity[k] - rule.usable_setups * setups, 0.0)
        work, excess = work + arriving, excess + arriving - usable
        if excess > most + 1e-9 * work:
            last, most, share = k, excess, excess / work
    return last, share


@inline_kernel
def _demand_between(ahead: Ahead, n: int, first: int, periods: float, usual: float) -> float:
    """Mean demand in some periods from `first` on. Beyond the outlook it is `usual`."""
    total, known = 0.0, max(min(periods, HORIZON - first), 0.0)
    for k in range(math.ceil(known)):
        total += ahead.mean[first + k, n] * min(known - k, 1.0)
    return total + (periods - known) * usual


@inline_kernel
def _variance_between(ahead: Ahead, n: int, first: int, periods: int, usual: float) -> float:
    total, known = 0.0, max(min(periods, HORIZON - first), 0)
    for k in range(first, first + known):
        total += ahead.std[k, n] ** 2
    return total + (periods - known) * usual**2


@inline_kernel
def safety_stock(scale: float, lot: float, odds: float) -> float:
    """The reorder point above the median of logistic demand at which the odds of being in stock are `odds`.

    The position is taken as uniform over the lot. With no lot this is the newsvendor's scale x log(odds).
    """
    if lot <= 1e-6 * scale:
        return scale * math.log(odds)
    short = lot / (1 + odds)
    return scale * math.log(math.expm1(-short * odds / scale) / math.expm1(-short / scale)) - short


@inline_kernel
def _run_length(plant: Plant, n: int, totals: Totals, levels: Levels) -> float:
    """The periods for which a lot holds the line."""
    batch = max(levels.lot[n], smallest_batch(plant, n))
    periods = (batch * plant.use[n] + plant.setup_time[n]) / totals.supply
    return float(periods if plant.carryover else min(periods, totals.largest / totals.supply))


@inline_kernel
def _write_weights(plant: Plant, totals: Totals, rule: Coefficients, levels: Levels) -> None:
    """Each product's `unit`, `pace` and share of buffers (in `lift`), and its weights in rationing."""
    buffers = worth = pool = 0.0
    for n in range(plant.products):
        mean, std, smallest = levels.mean[n], levels.std[n], smallest_batch(plant, n)
        idle = 1e-3 * (plant.rate[n] if plant.rate[n] > 0 else totals.supply / plant.use[n] / plant.products)
        levels.pace[n] = pace = max(mean + rule.pace_noise * std, idle)
        batch = max(levels.lot[n], smallest)
        own = (1 + plant.lead_time[n]) * std**2 + (min(batch, mean) / 2) ** 2
        levels.unit[n] = math.sqrt(own + (levels.lot[n] / 4) ** 2 + (smallest / 2) ** 2 + (pace / 20) ** 2)
        levels.queues[n] = levels.lot[n] > 0 or plant.setup_time[n] > 0 or smallest > pace
        levels.lift[n] = (
            (std + mean / 2) * plant.use[n] * (plant.use[n] / plant.holding[n]) ** rule.cheap_to_hold
        )
        buffers += levels.lift[n]
        worth += plant.shortage[n] / plant.use[n] / plant.products
        pool += levels.unit[n] * plant.use[n]
    for n in range(plant.products):
        levels.lift[n] /= max(buffers, TINY)
        levels.pull[n] = plant.use[n] / pool
        dearness = math.log(plant.shortage[n] / plant.use[n] / worth)
        levels.urgency[n] = math.exp(rule.urgency_cost * dearness) / levels.pace[n]
        give = (levels.unit[n] + rule.give_lot * levels.lot[n]) * math.exp(-rule.give_cost * dearness)
        levels.give[n] = give * (rule.give_lost if plant.loses_sales[n] else 1.0)


@inline_kernel
def _queue(totals: Totals, setups: float, rule: Coefficients) -> float:
    """The mean work that waits for capacity, by Kingman's limit with Siegmund's correction."""
    noise = max(totals.noise, TINY)
    slack = max(totals.supply - totals.work - rule.queue_setups * setups, 0.0) / noise
    slack = math.hypot(slack, rule.queue_slack + rule.queue_lost * totals.lost_share)
    return noise / (2 * slack) * math.exp(-rule.queue_decay * slack)


@inline_kernel
def _write_points(
    plant: Plant, n: int, ahead: Ahead, need: tuple[float, float, float], rule: Coefficients, levels: Levels
) -> None:
    """A product's reorder points and target. `need` is the demand to cover, its variance, and the wait."""
    mean, std, lot, smallest = levels.mean[n], levels.std[n], levels.lot[n], smallest_batch(plant, n)
    (exposure, variance, wait), holding, lead_time = need, plant.holding[n], int(plant.lead_time[n])
    odds = plant.shortage[n] / holding
    if plant.loses_sales[n]:
        odds *= rule.lost_odds / (1 + rule.lost_lead_time * lead_time)
    spread = max(math.sqrt(variance), 1e-3 * levels.unit[n])
    skew = spread / max(exposure, spread / 2)
    median, tail = exposure - rule.median_skew * skew * spread, rule.tail + rule.tail_skew * skew
    levels.base[n] = levels.reorder[n] = median + safety_stock(tail * spread, smallest, odds)
    levels.target[n] = levels.base[n] + smallest / 2
    if levels.queues[n]:
        spread = math.sqrt(spread**2 + rule.wait_spread * wait * (std**2 + wait * mean**2))
        coming = _demand_between(ahead, n, lead_time + 1, lot / max(mean, TINY), mean)
        rise = (lot + rule.lot_outlook * coming) / (1 + rule.lot_outlook) * rule.lot_factor
        rise += rule.lot_noise * min(spread, lot) - rule.undershoot * min(mean, lot)
        most = mean + levels.catch_up[n]
        if plant.carryover:  # demand goes on while a long run does
            rise *= 1 - rule.run_drain * min(mean / max(most, TINY), 1.0) * rise / max(rise + most, TINY)
        reached = rise if plant.carryover else min(rise, most - plant.setup_time[n] / plant.use[n])
        safety = safety_stock(tail * spread, max(reached, smallest), odds)
        levels.reorder[n] = median + rule.wait_mean * wait * mean + safety
        levels.target[n] = levels.reorder[n] + max(rise, smallest / 2)
    stock = math.hypot(spread * (1 + math.log1p(odds)) / 2, max(lot / 2, smallest / 2, levels.unit[n] / 10))
    run = lot if plant.carryover else min(lot, mean + levels.catch_up[n])
    levels.cost[n] = holding * stock + plant.setup_cost[n] * min(mean / max(run, TINY), 1.0)
    if plant.loses_sales[n] and plant.shortage[n] * mean > rule.worth_making * holding * max(
        lot, smallest / 2
    ):
        least = 1e-3 * levels.unit[n]  # its position is never below 0
        levels.reorder[n], levels.base[n] = max(levels.reorder[n], least), max(levels.base[n], least)


@inline_kernel
def write_levels(plant: Plant, ahead: Ahead, rule: Coefficients, levels: Levels) -> None:
    """Fill `levels`. Of the plant's capacity it reads only what the outlook shows."""
    totals = _average(plant, ahead, rule, levels)
    setups = _size_lots(plant, totals, rule, levels)
    _write_weights(plant, totals, rule, levels)
    queue = _queue(totals, setups, rule)
    short_periods, short_share = _coming_shortage(plant, ahead, setups, rule)
    blocking = 0.0
    for n in range(plant.products):
        # Its part in the mean wait: the share of time for which it holds the line, times a run's length.
        runs = levels.mean[n] / max(levels.lot[n], smallest_batch(plant, n), levels.mean[n], TINY)
        levels.early[n] = _run_length(plant, n, totals, levels) ** 2 * runs * levels.queues[n]
        blocking += levels.early[n]
    for n in range(plant.products):
        mean, std, covered = levels.mean[n], levels.std[n], int(plant.lead_time[n]) + 1
        levels.exposure[n] = _demand_between(ahead, n, 0, covered, mean)
        waiting = levels.lift[n] * queue / plant.use[n]
        levels.reach[n] = rule.reach * math.hypot(levels.unit[n], waiting)
        built = short_share * (rule.build_lost if plant.loses_sales[n] else rule.build_ahead)
        exposure = levels.exposure[n] + rule.queue_mean * waiting
        exposure += built * _demand_between(ahead, n, covered, short_periods, mean)
        variance = _variance_between(ahead, n, 0, covered, std) + (rule.queue_spread * waiting) ** 2
        variance += rule.build_spread * built * _variance_between(ahead, n, covered, short_periods, std)
        others = max(blocking - levels.early[n], 0.0)
        wait = rule.wait_others * others + rule.wait_own * plant.setup_time[n] / totals.supply
        levels.catch_up[n] = totals.largest / plant.use[n] - mean
        _write_points(plant, n, ahead, (exposure, variance, wait), rule, levels)
        levels.cost[n] += plant.shortage[n] * mean * max(1 - totals.supply / max(totals.work, TINY), 0.0)
        levels.normal[n] = (
            levels.reorder[n] + rule.normal_stock * (levels.target[n] - levels.reorder[n]) - mean
        )
        levels.lift[n] = rule.shared_buffer * waiting
        levels.early[n] = levels.lift[n] + rule.early_setup * others * levels.pace[n] * levels.queues[n]
        levels.lift[n] += rule.longer_lot * levels.lot[n] * min(blocking, 1.0)
        levels.capacity[n], levels.supply[n] = ahead.capacity[0], totals.supply
