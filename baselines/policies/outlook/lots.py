"""Production in lots, where set-ups cost money or time, or batches are large."""

import numpy as np
from scipy import special

from flexenv.baselines.policies.outlook.base import least_batches
from flexenv.demand.forecast_errors import quantiles
from flexenv.demand.outlook import Outlook
from flexenv.plant.plant import Plant
from flexenv.plant.quantities import allowed_above, allowed_below, capacity_for, smallest_batch
from flexenv.support.compiled import Floats, Ints, kernel
from flexenv.support.named_rows import NamedRows, row

SETUP_SHARE = 0.6  # of the spare capacity that set-ups may take; the rest absorbs surges
CYCLE_SHARE = 0.5  # of the stock that lots leave on average, which is no buffer
SMALLEST_LOT = 0.5  # of a full one, for which a set-up is still paid
RELIABLE = 0.9  # the share of later capacity that is counted on
PATIENCE = 3  # a long run is cut short once waiting costs another product this many times its usual cost
DAILY = 1.5  # a product whose lots last fewer periods than this is made in every one


def _priced_setups(plant: Plant, rates: Floats, capacity: float) -> Floats:
    """Set-up costs, plus the least price on set-up time at which economic lots fit the capacity."""
    if not plant.setup_time.any():
        return plant.setup_cost
    spare = SETUP_SHARE * max(capacity - float(plant.use @ rates), 0.05 * capacity)
    holding = np.maximum(plant.holding * rates, 1e-300)
    prices = np.append(0, np.geomspace(1e-3, 1e4, 200) * holding.sum())
    costs = plant.setup_cost + prices[:, None] * (plant.setup_time / plant.setup_time.sum())
    cycles = np.sqrt(np.minimum(2 * costs, 1e6 * holding) / holding).clip(min=_batch_cycles(plant, rates))
    too_slow = (plant.setup_time / cycles).sum(axis=1) > spare
    return np.asarray(costs[min(np.count_nonzero(too_slow), len(costs) - 1)])


def _batch_cycles(plant: Plant, rates: Floats) -> Floats:
    return (least_batches(plant) / np.maximum(rates, 1e-12)).clip(min=1)


def cycle_lengths(plant: Plant, rates: Floats, capacity: float) -> Floats:
    """The periods between a product's economic lots."""
    costs = _priced_setups(plant, rates, capacity)
    return np.asarray(
        np.sqrt(2 * costs / np.maximum(plant.holding * rates, 1e-12)).clip(min=_batch_cycles(plant, rates))
    )


def _full_levels(plant: Plant, outlook: Outlook, needed: Floats, costs: Floats) -> Floats:
    """The position after a lot that lasts for the periods with the least mean cost (Silver and Meal).

    It is minus infinity for a lot of one period, whose level is the newsvendor's.
    """
    periods, products = np.arange(outlook.horizon - plant.depth)[:, None], np.arange(len(costs))
    mean, scale = (each[periods + plant.lead_time, products] for each in (outlook.mean, outlook.scale))
    lasts = ((costs + plant.holding * np.cumsum(periods * mean, axis=0)) / (periods + 1)).argmin(axis=0)
    extra, variance = (np.cumsum(each * (periods > 0), axis=0)[lasts, products] for each in (mean, scale**2))
    std = np.sqrt(needed.var(axis=0) + variance * outlook.errors.samples[:, 0].var(axis=0))
    safety = std * special.ndtri(np.maximum(1 - (lasts + 1) * (1 - plant.critical_ratio), 0.5))
    return np.where(lasts > 0, needed.mean(axis=0) + extra + safety, -np.inf)


class _NewsvendorCost:
    """The mean cost of holding and shortage at any position, over samples of what is needed."""

    def __init__(self, plant: Plant, needed: Floats) -> None:
        self.plant, self.levels = plant, np.sort(needed, axis=0)
        held = np.arange(1, len(needed) + 1)[:, None] * self.levels - np.cumsum(self.levels, axis=0)
        held /= len(needed)
        self.costs = (plant.holding + plant.shortage) * held + plant.shortage * (
            needed.mean(axis=0) - self.levels
        )

    def __call__(self, levels: Floats) -> Floats:
        """Both are [case, product]."""
        costs = np.array(
            [np.interp(*each) for each in zip(levels.T, self.levels.T, self.costs.T, strict=True)]
        )
        below, above = (self.levels[0] - levels).clip(min=0), (levels - self.levels[-1]).clip(min=0)
        return np.asarray(costs.T + self.plant.shortage * below + self.plant.holding * above)


class _Lots(NamedRows):
    """Each product's next lot. Rows are [case, product], and hold floats."""

    size = row()
    needed_now = row()  # up to the newsvendor's level
    urgent = row()  # up to the mean need, if a set-up for just that would pay
    break_even = row()  # the units of a certain shortage that pay for a set-up
    wanted_now = row()  # up to the level that builds ahead
    spare = row()  # the position above the reorder point
    wait = row()  # periods until it is due
    is_new = row()  # it needs a set-up
    is_daily = row()
    is_pressed = row()  # waiting has grown dear for it
    least_batch = row()


@kernel
def _share_out(plant: Plant, lots: _Lots, queues: Ints, works: Floats, capacity: float) -> Floats:
    """Where lots compete, each first gets what it needs now, and then the rest as far as that fits.

    No safety stock is made with capacity that another product's certain shortage needs. Lots that are not yet
    due are made while less than `works` [case] of the capacity is taken.
    """
    plans, rests = np.zeros(queues.shape), np.zeros(queues.shape)
    for i in range(len(queues)):
        used, promised, reserved, is_pressed = 0.0, 0.0, 0.0, False
        for n in queues[i]:
            is_pressed |= lots.is_pressed[i, n] > 0
            reserved += capacity_for(plant, n, lots.urgent[i, n], -1 if lots.is_new[i, n] else n)
        for n in queues[i]:
            size, use, batch, is_due = (
                lots.size[i, n],
                plant.use[n],
                lots.least_batch[i, n],
                lots.wait[i, n] == 0,
            )
            if size <= 0:
                continue
            time = plant.setup_time[n] * lots.is_new[i, n]
            room, urgent = (capacity - used - time) / use, lots.urgent[i, n]
            reserved -= capacity_for(plant, n, urgent, -1 if lots.is_new[i, n] else n)
            if not lots.is_new[i, n]:  # it needs its lot only by the time that it loses the set-up
                is_cut_short = is_pressed and size > room
                size = max(lots.wanted_now[i, n], 0.0 if is_cut_short else min(size, works[i] / use), 0.0)
                if size < batch / 2 and not is_due:
                    continue
            elif not is_due and used + promised >= works[i] * (1 - 1e-9):
                break
            first, smallest = size, 0.0
            if not plant.carryover:
                if not is_due:  # a lot is no smaller for being early, and takes nothing from those due
                    size, room = size + max(lots.spare[i, n], 0.0), room - promised / use
                least = SMALLEST_LOT * min(size, (capacity - time) / use)
                first, smallest = max(lots.needed_now[i, n], least), 0.0 if lots.is_daily[i, n] else least
            if urgent:
                smallest = min(smallest, lots.break_even[i, n])
                first = (
                    min(first, max(urgent, room - reserved / use)) if reserved > 1e-9 * capacity else first
                )
            if room > max(smallest, smallest_batch(plant, n) * (1 - 1e-9)):
                if batch:
                    first, room = allowed_above(plant, n, first), allowed_below(plant, n, room)
                    size = max(size, min(first, room))
                plans[i, n] = min(first, room)
                rests[i, n] = size - plans[i, n]
                used, promised = used + use * plans[i, n] + time, promised + use * rests[i, n]
        share = min(max(capacity - used, 0.0) / max(promised, 1e-200), 1.0)
        for n in range(plant.products):
            plans[i, n] += share * rests[i, n]
    return plans


class LotRule:
    """Lots for one outlook. A lot is due when waiting costs more than the product's lots do on average.

    Lots are made as they fall due. They are made early if they would not all fit then, or if the total stock
    is short of what later periods need.
    """

    def __init__(self, plant: Plant, outlook: Outlook, needed: Floats) -> None:
        """`needed` [sample, product] is the position that meets demand until today's lot has arrived."""
        self.plant, self.outlook, self.rates = plant, outlook, outlook.mean.mean(axis=0)
        self.setup_costs = _priced_setups(plant, self.rates, float(outlook.capacity.mean()))
        self.full = _full_levels(plant, outlook, needed, self.setup_costs)
        self.cost, self.noise = _NewsvendorCost(plant, needed), needed.std(axis=0)
        self.mean_need = needed.mean(axis=0)
        self.critical_level = quantiles(needed, plant.critical_ratio[None])[0]
        self.batches, self.batch_cost = least_batches(plant), np.zeros(plant.products)
        if plant.has_batches:  # at the best reorder point, a period costs the same with a batch as without
            points = self.critical_level - np.linspace(0, 1, 65)[:, None] * self.batches
            costs = np.maximum(self.cost(points), self.cost(points + self.batches))
            self.batch_cost = costs.min(axis=0) * (self.batches > 0)

    def _next_lots(self, position: Floats, setup: Floats, newsvendor: Floats, wanted: Floats) -> _Lots:
        plant, rates, costs = self.plant, self.rates, self.setup_costs
        is_new = np.arange(plant.products) != (setup[:, None] if plant.carryover else -1)
        # Before closed periods, the newsvendor's level covers them too.
        shift = (newsvendor - self.critical_level).clip(min=0) * (self.outlook.capacity[1] == 0)
        least, now = self.cost(newsvendor - shift), self.cost(np.minimum(position, newsvendor) - shift)
        of_lots = 2 * costs * plant.holding * rates * plant.critical_ratio
        usual = np.maximum(np.minimum(np.sqrt(of_lots + least**2), least + costs), self.batch_cost)
        is_due = now > np.where(is_new, usual, np.maximum(least, self.batch_cost))
        spare = position - (newsvendor - (usual - least) / plant.shortage - self.noise * (usual > least) / 2)
        covered = (np.cumsum(self.outlook.mean, axis=0) < spare[:, None]).sum(axis=1)
        lasts_a_period = (2 * costs < DAILY**2 * plant.holding * rates) & (self.batches <= DAILY * rates)
        size = (np.maximum(self.full, wanted) - position).clip(min=0)
        is_urgent = is_due & (now - self.cost(self.mean_need[None]) > costs * is_new)
        return _Lots.pack(
            position.shape,
            size=np.maximum(size, self.batches),
            needed_now=newsvendor - position,
            urgent=(np.minimum(self.mean_need + shift, newsvendor) - position).clip(min=0) * is_urgent,
            break_even=costs / plant.shortage,
            wanted_now=wanted - position,
            spare=spare,
            wait=np.where(is_due, 0, covered + 1),
            is_new=is_new,
            is_daily=is_due & lasts_a_period,
            is_pressed=is_new & (now > PATIENCE * usual),
            least_batch=self.batches,
        )

    def _work_now(self, lots: _Lots, queues: Ints, cycle_stock: Floats) -> Floats:
        """[case]: the capacity to use now, if each lot in the queue is to be in time."""
        plant, capacities, periods = self.plant, self.outlook.capacity, self.outlook.horizon
        arrivals = np.minimum(np.arange(periods)[:, None] + plant.lead_time, periods - 1)
        served = np.take_along_axis(self.outlook.mean, arrivals, 0) * plant.use
        waits, times = np.minimum(lots.wait, periods - 1).astype(np.int64), plant.setup_time * lots.is_new
        when_due = cycle_stock + served[waits, np.arange(plant.products)]
        loads = np.where(lots.is_new * lots.wait > 0, when_due, plant.use * lots.size) + times
        loads = (loads if plant.carryover else np.minimum(loads, capacities.max())) * (lots.size > 0)
        cases, done = np.arange(len(queues))[:, None], np.empty(loads.shape)
        done[cases, queues] = np.cumsum(loads[cases, queues], axis=1)
        if plant.carryover:  # a lot need only have started
            done += times + plant.use * np.maximum(self.rates, self.batches) - loads
        free = capacities - lots.is_daily @ (served + plant.setup_time).T
        later = np.cumsum(RELIABLE * free.clip(min=0) * (np.arange(periods) > 0), axis=1)
        counts = (lots.is_new > 0) & (lots.wait < periods) & (lots.size > 0)
        return np.asarray(((done - later[cases, waits]) * counts).max(axis=1, initial=0))

    def quantities(self, position: Floats, setup: Floats, newsvendor: Floats, wanted: Floats) -> Floats:
        """All but `setup` are [case, product]. `wanted` are the levels if set-ups were free."""
        use, lots = self.plant.use, self._next_lots(position, setup, newsvendor, wanted)
        queues = np.lexsort((lots.spare / np.maximum(self.rates, 1e-12), lots.wait, lots.is_new))
        cycle_stock = np.maximum(self.full - newsvendor, self.batches - self.rates).clip(min=0) * use
        works = self._work_now(lots, queues, cycle_stock)
        builds_ahead = (wanted - newsvendor) @ use > 0.01 * use @ self.rates
        missing = (wanted - position) @ use + CYCLE_SHARE * cycle_stock.sum(axis=1) / 2
        works = np.maximum(works, missing * builds_ahead)
        return _share_out(
            self.plant, lots, np.ascontiguousarray(queues), works, float(self.outlook.capacity[0])
        )
