"""Production in lots, where set-ups cost money or time."""

import numpy as np
from scipy import special

from flexenv.planning.forecasting.outlook import Outlook
from flexenv.planning.rules.plant import Plant, Stock
from flexenv.support.compiled import Floats

SETUP_SHARE = 0.6  # of the spare capacity that set-ups may take; the rest absorbs surges
CYCLE_SHARE = 0.5  # of the stock that lots leave on average, which is no buffer
SMALLEST_LOT = 0.5  # of a full one, for which a set-up is still paid
RELIABLE = 0.9  # the share of later capacity that is counted on
PATIENCE = 2  # a long run is cut short once waiting costs another product this many times its usual cost


def _priced_setups(plant: Plant, rates: Floats, capacity: float) -> Floats:
    """Set-up costs, plus the least price on set-up time at which economic lots fit the capacity."""
    spare = SETUP_SHARE * max(capacity - float(plant.capacity_use @ rates), 0.05 * capacity)
    holding = np.maximum(plant.holding * rates, 1e-300)
    prices = np.append(0, np.geomspace(1e-3, 1e4, 200) * holding.sum() / max(plant.setup_time.sum(), 1e-300))
    costs = plant.setup_cost + np.minimum(prices, 1e100)[:, None] * plant.setup_time
    times = (plant.setup_time / np.sqrt(np.minimum(2 * costs, 1e6 * holding) / holding).clip(min=1)).sum(
        axis=1
    )
    return np.asarray(costs[min(np.count_nonzero(times > spare), len(costs) - 1)])


def cycle_lengths(plant: Plant, rates: Floats, capacity: float) -> Floats:
    """The periods between a product's economic lots."""
    costs = _priced_setups(plant, rates, capacity)
    return np.sqrt(2 * costs / np.maximum(plant.holding * rates, 1e-12)).clip(min=1)


def _full_levels(plant: Plant, outlook: Outlook, needed: Floats, newsvendor: Floats, costs: Floats) -> Floats:
    """The position after a lot that lasts for the periods with the least mean cost (Silver and Meal)."""
    periods, products = np.arange(len(outlook.mean) - plant.depth + 1)[:, None], np.arange(len(costs))
    mean, scale = (each[periods + plant.lead_time, products] for each in (outlook.mean, outlook.scale))
    lasts = ((costs + plant.holding * np.cumsum(periods * mean, axis=0)) / (periods + 1)).argmin(axis=0)
    extra, variance = (np.cumsum(each * (periods > 0), axis=0)[lasts, products] for each in (mean, scale**2))
    std = np.sqrt(needed.var(axis=0) + variance * outlook.errors[:, 0].var(axis=0))
    safety = std * special.ndtri(np.maximum(1 - (lasts + 1) * (1 - plant.critical_ratio), 0.5))
    return np.where(lasts > 0, np.maximum(needed.mean(axis=0) + extra + safety, newsvendor), newsvendor)


def in_lots(
    plant: Plant,
    outlook: Outlook,
    stock: Stock,
    capacities: Floats,
    needed: Floats,
    levels: tuple[Floats, Floats],
) -> Floats:
    """`levels` are the newsvendor's, and those that the look-ahead wants if set-ups were free.

    A product is due when waiting costs more than its lots do on average. Lots are made in that order,
    and early if they would not all fit when due, or if the total stock is short of what the look-ahead wants.
    """
    (newsvendor, wanted), position, use = levels, stock.position, plant.capacity_use
    rates, capacity = outlook.mean.mean(axis=0), float(capacities[0])
    costs = _priced_setups(plant, rates, float(capacities.mean()))
    is_new = plant.needs_setup(stock.setup)
    times = plant.setup_time * is_new

    def expected_cost(level: Floats) -> Floats:
        excess = level - needed
        return np.asarray(np.maximum(plant.holding * excess, -plant.shortage * excess).mean(axis=0))

    least = expected_cost(newsvendor)
    usual = np.minimum(
        np.sqrt(2 * costs * plant.holding * rates * plant.critical_ratio + least**2), least + costs
    )
    urgency = expected_cost(np.minimum(position, newsvendor)) - np.where(is_new, usual, least)
    full = _full_levels(plant, outlook, needed, newsvendor, costs)
    lots = (np.maximum(full, wanted) - position).clip(min=0)
    reorder = newsvendor - (usual - least) / plant.shortage - needed.std(axis=0) * (usual > least) / 2
    waits = np.where(urgency > 0, 0, (np.cumsum(outlook.mean, axis=0) < position - reorder).sum(axis=0) + 1)
    queue = np.lexsort(((position - reorder) / np.maximum(rates, 1e-12), waits, is_new))
    queue = queue[(lots > 0)[queue]]
    cycle = (full - newsvendor) * use
    loads = np.where(is_new & (waits > 0), cycle + use * rates, use * lots) + times
    if not plant.setup_carryover:
        loads = np.minimum(loads, capacities.max())
    # The work that must be done now, if each lot is to start when it is due.
    starts = np.cumsum(loads[queue])
    if plant.setup_carryover:  # the rest of a lot can follow later
        starts += (times + use * rates - loads)[queue]
    later = RELIABLE * np.cumsum(np.append(0, capacities[1:]))
    counts = (is_new & (waits < len(later)))[queue]
    work = (starts[counts] - later[waits[queue][counts]]).max(initial=0)
    if use @ (wanted - newsvendor) > 0.01 * use @ rates:
        work = max(work, use @ (wanted - position) + CYCLE_SHARE * cycle.sum() / 2)

    plan, used = np.zeros(len(use)), 0.0
    for n in queue.tolist():
        room = (capacity - used - times[n]) / use[n]
        if not is_new[n]:  # it needs its lot only by the time that it loses the set-up
            is_pressed = (urgency > PATIENCE * usual)[is_new].any()
            lot = max(
                wanted[n] - position[n],
                0 if is_pressed and lots[n] > room else min(lots[n], work / use[n]),
                0,
            )
        elif urgency[n] > 0 or used < work:
            lot = lots[n]
        else:
            break
        smallest = 0 if plant.setup_carryover else SMALLEST_LOT * min(lot, (capacity - times[n]) / use[n])
        if room > max(smallest, plant.whole_units * (1 - 1e-9)):
            plan[n] = min(lot, room)
            used += use[n] * plan[n] + times[n]
    return plan
