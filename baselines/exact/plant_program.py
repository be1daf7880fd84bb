"""The dynamic program of a plant, on a box of lattice points.

A product whose demand is backordered needs one axis, its inventory position: the cost of the period in which
an order arrives is charged when it is made. Lost sales with a lead time L need the stock that can be sold
now, and an axis for each of the L - 1 later arrivals. `choices.py` gives the order of the axes.
"""

import math
from collections.abc import Iterator
from functools import reduce
from itertools import groupby

import numpy as np
from numpy.typing import NDArray

from flexenv.baselines.bounds.box import interpolate_axes
from flexenv.baselines.bounds.joint import JointDemand, joint_samples
from flexenv.baselines.bounds.lattice import Group, level_costs, product_lattice, shortages
from flexenv.baselines.bounds.reach import extend_reach, label, labels
from flexenv.baselines.bounds.resources import carries_setup, setups_matter
from flexenv.baselines.bounds.value_iteration import Gain, iterate, next_values
from flexenv.baselines.exact.checks import check_memory, too_large
from flexenv.baselines.exact.choices import Choice, Choices, Extent, Move
from flexenv.plant.plant import Plant
from flexenv.plant.setups import claim_setup
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats, Ints, filling_kernel

MAX_WORK = 4 * 10**9  # comparisons in one sweep
SMALLEST_LOT = 1e-4  # in lattice steps: what a continuous plan makes only to take over the set-up
DAMPING = 0.2  # lots make the stock nearly periodic, and plain iteration with it


def backlog_penalties(model: Model, low: Floats) -> Floats:
    """Roughly the cost to come of one more unit of backlog at `low`, charged for what leaves the box."""
    plant, waits = model.plant, ~model.plant.loses_sales
    spare = model.mean_capacity - (plant.use * model.long_run_mean)[waits].sum()
    depth = np.maximum(model.levels.exposure.mean(axis=0) - low, 0)
    return np.asarray(waits * plant.shortage * (1 + plant.use * depth / spare))


def check_extent(model: Model, extent: Extent) -> None:
    """Refuse tables that are too large, without making any."""
    check_memory(model, *extent.cells(model), float(extent.steps.max()))


def checked_choices(model: Model, extent: Extent) -> Choices:
    """The plans to search, unless the tables or a sweep over them would be too large."""
    check_extent(model, extent)
    choices = Choices(model, extent)
    if (comparisons := choices.work()[0]) > MAX_WORK:
        need = f"{comparisons:.1e} comparisons a sweep, and the limit is {MAX_WORK:.0e}"
        raise too_large(model, math.prod(choices.before), need)
    return choices


@filling_kernel
def _write_keepers(plant: Plant, new: Ints, positions: Floats, keepers: Ints) -> None:
    """Who keeps the set-up, given the `positions` [new set-up, cell] after production."""
    for cell in range(len(keepers)):
        keeper, least = -1, np.inf
        for place in range(len(new)):
            keeper, least = claim_setup(plant, new[place], positions[place, cell], keeper, least)
        keepers[cell] = keeper


class PlantProgram:
    def __init__(self, model: Model, extent: Extent, start: "PlantProgram | None" = None) -> None:
        """`start` is a solved program of another extent, whose values are the first guess."""
        self.model, self.extent, self._choices = model, extent, checked_choices(model, extent)
        self._before, self._after, self._piped = (
            self._choices.before,
            self._choices.after,
            self._choices.piped,
        )
        orders, self.levels = extent.axes(model)
        self.cells = model.states * extent.cells(model)[1]
        ends = np.cumsum([len(orders), *(model.plant.lead_time[self._piped] - 1)])
        # The axes of each product's orders under way, soonest first.
        self._queues = {n: [*range(ends[i], ends[i + 1]), i] for i, n in enumerate(self._piped)}

        states = range(model.states)
        self._demands = [self._demand(state) for state in states]
        self._costs = self._period_costs()
        self._arrived = self._after_arrival()
        self._keepers = self._keeper_tables([*orders, *self.levels]) if carries_setup(model) else {}
        self.values: list[Floats] = [
            interpolate_axes(start.values[s], start.levels, self.levels) if start else np.zeros(self._before)
            for s in states
        ]

    def _demand(self, state: int) -> JointDemand:
        model, steps = self.model, self.extent.steps
        shape = self._after[-model.products :]
        if not model.independent:
            return JointDemand(joint_samples(model, state) / steps[:, None], shape)
        return JointDemand(
            [product_lattice(model, state, n, step).trimmed() for n, step in enumerate(steps)], shape
        )

    def _period_costs(self) -> list[Floats]:
        """By demand state, over the stock after production."""
        model, stocks = self.model, self.levels[-self.model.products :]
        penalties = backlog_penalties(model, self.extent.box.low)
        costs = [
            level_costs(model, n, levels, self.extent.steps[n])
            + penalties[n] * np.array([shortages(row[n], levels - levels[0]) for row in model.marginals])
            for n, levels in enumerate(stocks)
        ]
        return [reduce(np.add.outer, [own[state] for own in costs]) for state in range(model.states)]

    def _after_arrival(self) -> Ints | None:
        """The next state's cell, from the orders under way and the stock that demand has left."""
        if not self._piped:
            return None
        place = np.indices(self._after, sparse=True)
        stocks = list(place[-self.model.products :])
        for n, queue in self._queues.items():
            stocks[n] = stocks[n] + place[queue[0]]
        arrivals = [place[axis] for queue in self._queues.values() for axis in queue[1:]]
        return np.asarray(np.ravel_multi_index((*arrivals, *stocks), self._before[1:], mode="clip"))

    def _keeper_tables(self, levels: list[Floats]) -> dict[Group, NDArray[np.int8]]:
        """For each set of new set-ups, who keeps the set-up in each cell after production."""
        model, along, tables = self.model, np.meshgrid(*levels, indexing="ij", sparse=True), {}
        for new in {each.new for s in range(model.states) for each in self._choices.in_state(s) if each.new}:
            own = (sum((along[a] for a in self._queues.get(n, [])), along[n - model.products]) for n in new)
            positions = np.array(np.broadcast_arrays(*own))
            keepers = np.empty(positions.shape[1:], np.int64)
            _write_keepers(model.plant, np.array(new), positions.reshape(len(new), -1), keepers.reshape(-1))
            tables[new] = keepers.astype(np.int8)
        return tables

    def _to_go(self, state: int, ahead: Floats) -> Floats:
        """The cost of each state after production, [set-up afterwards, ...]."""
        if self._arrived is not None:
            ahead = ahead.reshape(len(ahead), -1).take(self._arrived, axis=1)
        to_go = self._demands[state].expect(ahead)
        to_go += self._costs[state]
        return to_go

    def _tables(self, state: int, to_go: Floats) -> Iterator[tuple[Choice, Floats]]:
        """Each choice, with its own copy of the costs after production, its set-ups included."""
        for new, choices in groupby(self._choices.in_state(state), lambda choice: choice.new):
            taken_over = None
            for n in new if self._keepers else ():
                is_keeper = self._keepers[new] == n
                taken_over = to_go[n] if taken_over is None else np.where(is_keeper, to_go[n], taken_over)
            for choice in choices:
                values = to_go[choice.setup] if taken_over is None else taken_over
                yield choice, values[choice.window] + self.model.plant.setup_cost[list(new)].sum()

    @staticmethod
    def _reached(choice: Choice, table: Floats) -> Iterator[tuple[Move, Floats, Floats]]:
        """For each move, the least cost that its whole increments reach, and that one more would."""
        reached = 0
        for increments, group in groupby(choice.moves, lambda move: move.increments):
            extend_reach(table, choice.searched, reached, increments)
            moves, further, reached = list(group), table, increments
            if any(move.share for move in moves):
                extend_reach(further := table.copy(), choice.searched, increments, increments + 1)
            for move in moves:
                yield move, table[move.source], further[move.source]

    def _backup(self, state: int, ahead: Floats) -> Floats:
        best = np.full(self._before, np.inf)
        for choice, table in self._tables(state, self._to_go(state, ahead)):
            for move, near, far in self._reached(choice, table):
                own = best[choice.setup][move.origin]
                np.minimum(own, near + move.share * (far - near) if move.share else near, out=own)
        return best

    def solve(self, tolerance: float) -> Gain:
        description = f"optimum ({math.prod(self._before) * self.model.states:,} states)"
        damping = DAMPING * (setups_matter(self.model) or self.model.plant.has_batches)
        return iterate(self.model, self._backup, self.values, tolerance, description, damping)

    def plans(self) -> NDArray[np.float32]:
        """The best production in lattice steps, as [demand state, set-up, *arrivals, *stock, product]."""
        plans = np.zeros((self.model.states, *self._before, self.model.products), np.float32)
        for state in range(self.model.states):
            to_go = self._to_go(state, next_values(self.model, self.values, state))
            best = np.full(self._before, np.inf)
            for choice, table in self._tables(state, to_go - to_go.min()):
                least = SMALLEST_LOT * np.isin(range(self.model.products), choice.new)
                for move, near, far in self._reached(choice, label(table)):
                    own, cost = best[choice.setup][move.origin], near + move.share * (far - near)
                    better = np.nonzero(cost < own)
                    own[better] = cost[better]
                    plan = self._plan(near[better], table.shape, better)
                    if move.share:
                        plan += move.share * (self._plan(far[better], table.shape, better) - plan)
                    plans[state, choice.setup][(*move.origin, slice(None))][better] = np.maximum(plan, least)
        return plans

    def _plan(self, found: Floats, shape: tuple[int, ...], origins: tuple[Ints, ...]) -> Floats:
        """The quantities [case, product] that lead from these states to the cells in their labels."""
        targets = np.unravel_index(labels(found, math.prod(shape)), shape)
        starts = [0] * len(self._piped) + list(origins)
        return np.column_stack([targets[axis] - starts[axis] for axis in self._choices.order_axes]).astype(
            float
        )
