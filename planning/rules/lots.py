"""Production in lots, where set-ups cost money or time."""

import numpy as np
from scipy import special

from flexenv.planning.forecasting.outlook import Outlook, quantiles
from flexenv.planning.rules.plant import Plant, Stock
from flexenv.support.compiled import Floats, Ints

SETUP_SHARE = 0.6  # of the spare capacity that set-ups may take; the rest absorbs surges
CYCLE_SHARE = 0.5  # of the stock that lots leave on average, which is no buffer
SMALLEST_LOT = 0.5  # of a full one, for which a set-up is still paid
RELIABLE = 0.9  # the share of later capacity that is counted on
PATIENCE = 3  # a long run is cut short once waiting costs another product this many times its usual cost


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


class _Lots:
    """Each product's next lot. It is due when waiting costs more than the product's lots do on average."""

    def __init__(
        self,
        plant: Plant,
        outlook: Outlook,
        stock: Stock,
        capacities: Floats,
        needed: Floats,
        newsvendor: Floats,
    ) -> None:
        self.plant, self.outlook, self.capacities = plant, outlook, capacities
        self.rates, position = outlook.mean.mean(axis=0), stock.position
        self.is_new = plant.needs_setup(stock.setup)
        self.times = plant.setup_time * self.is_new
        costs = _priced_setups(plant, self.rates, float(capacities.mean()))
        self.full = _full_levels(plant, outlook, needed, newsvendor, costs)
        self.cycle_stock = (self.full - newsvendor) * plant.capacity_use
        if capacities[1] == 0:  # the newsvendor's level covers the closed periods too
            needed = needed + (newsvendor - quantiles(needed, plant.critical_ratio[None])[0]).clip(min=0)
        least, now = (
            np.maximum(plant.holding * (level - needed), plant.shortage * (needed - level)).mean(axis=0)
            for level in (newsvendor, np.minimum(position, newsvendor))
        )
        of_lots = 2 * costs * plant.holding * self.rates * plant.critical_ratio
        usual = np.minimum(np.sqrt(of_lots + least**2), least + costs)
        self.is_due = now > np.where(self.is_new, usual, least)
        self.is_pressed = bool((now > PATIENCE * usual)[self.is_new].any())
        self.is_daily = self.is_due & (2 * costs < 1.5**2 * plant.holding * self.rates)
        reorder = newsvendor - (usual - least) / plant.shortage - needed.std(axis=0) * (usual > least) / 2
        self.spare = position - reorder
        self.waits = np.where(self.is_due, 0, (np.cumsum(outlook.mean, axis=0) < self.spare).sum(axis=0) + 1)
        self.queue = np.lexsort((self.spare / np.maximum(self.rates, 1e-12), self.waits, self.is_new))

    def work_now(self, sizes: Floats, queue: Ints) -> float:
        """The capacity to use now, if each lot in the queue is to be in time."""
        plant, use, waits, periods = self.plant, self.plant.capacity_use, self.waits, len(self.capacities)
        arrivals = np.minimum(np.arange(periods)[:, None] + plant.lead_time, periods - 1)
        served = np.take_along_axis(self.outlook.mean, arrivals, 0) * use
        when_due = self.cycle_stock + served[np.minimum(waits, periods - 1), np.arange(len(use))]
        loads = np.where(self.is_new & (waits > 0), when_due, use * sizes) + self.times
        if plant.setup_carryover:  # a lot need only have started
            done = np.cumsum(loads[queue]) + (self.times + use * self.rates - loads)[queue]
        else:
            done = np.cumsum(np.minimum(loads, self.capacities.max())[queue])
        free = self.capacities[1:] - (served[1:] + plant.setup_time) @ self.is_daily
        later = np.cumsum(np.append(0, RELIABLE * free.clip(min=0)))
        counts = (self.is_new & (waits < periods))[queue]
        return float((done[counts] - later[waits[queue][counts]]).max(initial=0))


def in_lots(
    plant: Plant,
    outlook: Outlook,
    stock: Stock,
    capacities: Floats,
    needed: Floats,
    levels: tuple[Floats, Floats],
) -> Floats:
    """`levels` are the newsvendor's, and those that the look-ahead wants if set-ups were free.

    Lots are made as they fall due. They are made early if they would not all fit then, or if the total stock
    is short of what the look-ahead wants.
    """
    (newsvendor, wanted), position = levels, stock.position
    use, capacity = plant.capacity_use, float(capacities[0])
    lots = _Lots(plant, outlook, stock, capacities, needed, newsvendor)
    sizes = (np.maximum(lots.full, wanted) - position).clip(min=0)
    queue = lots.queue[sizes[lots.queue] > 0]
    work = lots.work_now(sizes, queue)
    if use @ (wanted - newsvendor) > 0.01 * use @ lots.rates:
        work = max(work, float(use @ (wanted - position)) + CYCLE_SHARE * lots.cycle_stock.sum() / 2)

    # Where lots compete, each first gets what it needs now, and then the rest as far as that fits.
    plan, used, rest = np.zeros(len(use)), 0.0, np.zeros(len(use))
    for n in queue.tolist():
        room, size = (capacity - used - lots.times[n]) / use[n], sizes[n]
        if not lots.is_new[n]:  # it needs its lot only by the time that it loses the set-up
            is_cut_short = lots.is_pressed and size > room
            size = max(wanted[n] - position[n], 0 if is_cut_short else min(size, work / use[n]), 0)
        elif not lots.is_due[n] and used + use @ rest >= work:
            break
        first, smallest = size, 0.0
        if not plant.setup_carryover:
            if not lots.is_due[n]:  # a lot is no smaller for being early, and takes nothing from those due
                size, room = size + max(lots.spare[n], 0), room - use @ rest / use[n]
            least = SMALLEST_LOT * min(size, (capacity - lots.times[n]) / use[n])
            first, smallest = max(newsvendor[n] - position[n], least), 0 if lots.is_daily[n] else least
        if room > max(smallest, plant.whole_units * (1 - 1e-9), 0):
            plan[n] = min(first, room)
            used, rest[n] = used + use[n] * plan[n] + lots.times[n], size - plan[n]
    return np.asarray(plan + rest * min(max(capacity - used, 0) / max(float(use @ rest), 1e-300), 1))
