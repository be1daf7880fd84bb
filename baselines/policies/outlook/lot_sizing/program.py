"""Capacitated lot sizing in its facility-location form: in which period is each slice made?

The first periods have their own set-ups and capacity. Later ones are pooled in ever longer blocks, where a
unit bears its share of an economic lot's set-up and stock. What is never made stays short.
"""

import numpy as np

from flexenv.baselines.bounds.linear_program import ABSENT, LinearProgram
from flexenv.baselines.policies.outlook.base import least_batches
from flexenv.baselines.policies.outlook.lot_sizing.requirements import Requirements
from flexenv.baselines.policies.outlook.lot_sizing.settings import Settings
from flexenv.baselines.policies.outlook.lot_sizing.slices import slice_up
from flexenv.baselines.policies.outlook.lots import cycle_lengths
from flexenv.demand.outlook import Outlook
from flexenv.plant.plant import Plant
from flexenv.plant.quantities import smallest_batch
from flexenv.plant.stock import Stock
from flexenv.support.compiled import Floats, Ints

BLOCK_GROWTH = 1.35
SHORTEST_SHUTDOWN, MOST_SHUTDOWNS = 3, 3
LONGEST_LOT = 1.5  # economic cycles; slices that are due later still are tied to a set-up only as a sum
IDLE_RUN = 1e-5  # a token cost, so that no run starts for nothing
FIRST_RUN = 0.05  # of a period's demand: a set-up is carried over only if something is made


def _block_starts(first: int, capacity: Floats) -> Ints:
    """Blocks grow longer, and one starts where each of the next shutdowns begins or ends."""
    edges = np.flatnonzero(np.diff(capacity == 0, prepend=False, append=False)).reshape(-1, 2)
    shutdowns = edges[np.diff(edges)[:, 0] >= SHORTEST_SHUTDOWN][:MOST_SHUTDOWNS].ravel()
    starts = []
    while first < len(capacity):
        starts.append(first)
        first = min([max(round(first * BLOCK_GROWTH), first + 1), *shutdowns[shutdowns > first]])
    return np.array(starts, int)


class LotSizing(LinearProgram):
    """The program for one stock and one outlook.

    Attributes:
        made: The share of a slice that is made in a detailed period, [product, slice, period].
        runs: 1 if a product starts a run, [product, period]. That takes a set-up unless it is set up now.
        whole: The variables that must be whole numbers.
    """

    def __init__(self, plant: Plant, outlook: Outlook, stock: Stock, settings: Settings) -> None:
        super().__init__("milp")
        horizon = outlook.horizon - plant.depth
        self.plant, self.settings, self.periods = plant, settings, np.arange(min(settings.detailed, horizon))
        self.blocks = _block_starts(len(self.periods), outlook.capacity[:horizon])
        ends = np.unique(np.concatenate([self.periods, self.blocks - 1, [horizon - 1]]))
        self.slices = slice_up(plant, Requirements.of(plant, outlook, stock, settings), ends)
        self.rates = outlook.mean.mean(axis=0)
        self.cycles = cycle_lengths(plant, self.rates, float(outlook.capacity.mean())).clip(max=horizon)
        # A reserve beyond the spare capacity would look like an overload without end, and pile up stock.
        needed = self.rates @ plant.use + (self.rates > 0) / self.cycles.clip(min=1) @ plant.setup_time
        spare = max(1 - needed / max(outlook.capacity.mean(), 1e-300), 0.0)
        reserve = min(settings.reserve, settings.spare_reserve * spare)
        self.capacity = outlook.capacity[:horizon] * np.append(1, np.full(horizon - 1, 1 - reserve))
        self.least = np.array([smallest_batch(plant, n) for n in range(plant.products)])
        self.is_kept = np.arange(plant.products) == (stock.setup[0] if plant.carryover else -1)
        # The solver's tolerances are absolute, so quantities, work and money are scaled to about 1.
        unit = np.maximum(self.rates + outlook.std[0], self.slices.size.sum(axis=1) / (10 * horizon))
        self.unit = np.where(unit > 0, unit, unit.max() or 1)
        self.work, self.money = np.median(plant.use * self.unit), np.median(plant.holding * self.unit)
        self._assign_slices(float(outlook.capacity.max()))
        self._start_runs(outlook.capacity[self.periods])
        self.carried = self._carry_setups() if plant.carryover else np.full(self.runs.shape, ABSENT)
        self._need_runs()
        counts = self._fill_batches()
        whole = np.concatenate(
            [each[:, : settings.whole].ravel() for each in (self.runs, counts, self.carried)]
        )
        self.whole = whole[whole != ABSENT]

    def _assign_slices(self, most_capacity: float) -> None:
        """Each slice is made in a detailed period, in a block, or never."""
        plant, (size, _, span, sold, cost), is_open = self.plant, self.slices, self.capacity > 0
        lot = np.maximum(self.cycles * self.rates, 1e-9 * self.unit)
        if not plant.carryover:
            lot = np.minimum(
                lot, np.maximum((most_capacity - plant.setup_time) / plant.use, 1e-9 * self.unit)
            )
        lot = np.maximum(lot, self.least)
        lasts = (lot / np.maximum(self.rates, 1e-300)).clip(1, len(is_open))
        waits = (lasts[:, None] - span).clip(min=0) / 2  # a slice's cost counts the wait within its span
        unit_cost = (plant.setup_cost / lot)[:, None] + plant.holding[:, None] * waits
        of_lots = (unit_cost * sold)[:, :, None]
        in_blocks = (
            np.minimum.reduceat(np.where(is_open, cost[:, :, :-1], np.inf), self.blocks, axis=2) + of_lots
        )
        # A backlog must be made some day, or long cycles would not pay within the horizon.
        never = (
            cost[:, :, -1:]
            + of_lots * (~plant.loses_sales & is_open[len(self.periods) :].any())[:, None, None]
        )
        now, exists = cost[:, :, self.periods], size[:, :, None] > 0
        may_pay = (now < never) | (least_batches(plant) > 0)[:, None, None]
        base = cost.min(axis=2, keepdims=True)
        self.made = self.variables((now - base) / self.money, 1, exists & is_open[self.periods] & may_pay)
        later = self.variables((in_blocks - base) / self.money, 1, exists & (in_blocks < never))
        once = self.equal(1, exists)
        for shares in (self.made, later, self.variables((never - base) / self.money, 1, exists)):
            self.add(once, shares)
        room = self.at_most(np.add.reduceat(self.capacity, self.blocks) / self.work)
        self.add(room, later, ((plant.use + plant.setup_time / lot)[:, None] * size / self.work)[:, :, None])

    def _add_quantities(self, constraints: Ints, factor: Floats) -> None:
        """Add what is made, times `factor` [product], to `constraints` [product, period]."""
        self.add(constraints[:, None], self.made, (factor[:, None] * self.slices.size)[:, :, None])

    def _start_runs(self, full_capacity: Floats) -> None:
        plant, capacity = self.plant, self.capacity[self.periods]
        self.is_new = ~(self.is_kept[:, None] & (self.periods == 0))
        has_setup = (plant.setup_cost + plant.setup_time > 0) | plant.carryover
        self.in_runs = (has_setup[:, None] & self.is_new) | (least_batches(plant) > 0)[:, None]
        time = plant.setup_time[:, None] * self.is_new
        self.most = (capacity - time).clip(min=0) / plant.use[:, None]
        fits = (full_capacity > time) & (
            full_capacity * (1 + 1e-9) >= time + (self.least * plant.use)[:, None]
        )
        cost = plant.setup_cost[:, None] * self.is_new / self.money + IDLE_RUN
        self.runs = self.variables(cost, 1, self.in_runs & fits)
        load = np.broadcast_to(self.at_most(capacity / self.work), self.runs.shape)
        self._add_quantities(load, plant.use / self.work)
        self.add(load, self.runs, time / self.work)

    def _carry_setups(self) -> Ints:
        """[product, period]: 1 if it is still set up at the start, from the second period on.

        That is one of those that were set up in the period before or, if none was, the one that stayed.
        """
        zeros, setups = np.zeros(self.runs.shape), np.where(self.is_new, self.runs, ABSENT)[:, :-1]
        carried = self.variables(zeros, 1, self.periods > 0)
        stays = self.variables(zeros, 1, self.is_kept[:, None] | (self.periods > 0))[:, :-1]
        self.add(self.at_most(np.ones(len(self.periods))), carried)
        source = self.at_most(zeros[:, 1:])
        self.add(source, carried[:, 1:])
        self.add(source, setups, -1)
        self.add(source, stays, -1)
        was_carried = self.at_most(zeros[:, 2:])
        self.add(was_carried, stays[:, 1:])
        self.add(was_carried, carried[:, 1:-1], -1)
        any_stays, summed = self.variables(zeros[0, 1:], 1), self.equal(zeros[0, 1:])
        self.add(summed, stays)
        self.add(summed, any_stays, -1)
        undisturbed = self.at_most(1, setups != ABSENT)
        self.add(undisturbed, setups)
        self.add(undisturbed, any_stays)
        return carried

    def _need_runs(self) -> None:
        """Nothing is made without a run. Saying so slice by slice makes the relaxation nearly whole."""
        plant, size, due = self.plant, self.slices.size, self.slices.due
        total = size.sum(axis=1, keepdims=True)
        together = self.at_most(0, self.in_runs)
        self._add_quantities(together, 1 / self.unit)
        self.add(together, self.runs, -np.minimum(self.most, total) / self.unit[:, None])
        most_if_carried = np.minimum(self.capacity[self.periods] / plant.use[:, None], total)
        self.add(together, self.carried, -most_if_carried / self.unit[:, None])

        is_soon = (size > 0)[:, :, None] & (
            due[:, :, None] <= self.periods + LONGEST_LOT * self.cycles[:, None, None]
        )
        if plant.carryover:
            is_soon[:] = is_soon[:, :, -1:]
        is_tied = is_soon & (self.in_runs[:, None] | plant.carryover)
        each = self.at_most(1.0 * ~self.is_new[:, None] * plant.carryover, is_tied)
        self.add(each, self.made)
        self.add(each, np.where(self.is_new, self.runs, ABSENT)[:, None], -1)
        if plant.carryover:  # what a slice has not used of a set-up passes to the next period
            unused = self.variables(0, 1, is_tied[:, :, 1:])
            self.add(each[:, :, :-1], unused)
            self.add(each[:, :, 1:], unused, -1)
            passed = self.at_most(0, is_tied[:, :, 1:])
            self.add(passed, unused)
            self.add(passed, self.carried[:, None, 1:], -1)

    def _fill_batches(self) -> Ints:
        """A run makes at least a batch. Returns the numbers of multiples, [product, period]."""
        plant = self.plant
        first_run = np.minimum(FIRST_RUN * self.unit, self.most[:, 0] / 2) * plant.carryover * ~self.is_kept
        is_batched = least_batches(plant) > 0
        self.smallest = np.where(self.least > 0, self.least, first_run) * (is_batched | plant.carryover)
        matters = is_batched[:, None] | (plant.carryover & (self.periods == 0))
        enough = self.at_most(0, (self.runs != ABSENT) & matters)
        self._add_quantities(enough, -1 / self.unit)
        self.add(enough, self.runs, (self.smallest / self.unit)[:, None])
        in_steps = (plant.batch_multiple > 0)[:, None] & (self.periods < self.settings.whole)
        counts, stepped = self.variables(0, where=in_steps), self.equal(0, in_steps)
        self._add_quantities(stepped, 1 / self.unit)
        self.add(stepped, counts, -(plant.batch_multiple / self.unit)[:, None])
        return counts

    def first_plan(self, values: Floats) -> Floats:
        """This period's quantities in a solution, without what the solver's tolerances let through."""
        plant, is_run = self.plant, values[self.runs[:, 0]] > 0.5
        plan = (values[self.made[:, :, 0]] * self.slices.size).sum(axis=1)
        plan *= (plan > 1e-6 * self.unit) & (is_run | ~self.in_runs[:, 0])
        floor = self.smallest * is_run
        extra = (plan - floor).clip(min=0)
        room = self.capacity[0] - floor @ plant.use - (is_run & self.is_new[:, 0]) @ plant.setup_time
        return np.asarray(floor + extra * (max(room, 0) / max(extra @ plant.use, room, 1e-300)))
