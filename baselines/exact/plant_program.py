"""The dynamic program of a plant, on a box of lattice points.

A product whose demand is backordered needs one axis, its inventory position: the cost of the period in which
an order arrives is charged when it is made. Lost sales with a lead time L need the stock that can be sold
now, and an axis for each of the L - 1 later arrivals. A table before production is indexed
[set-up, *arrivals, *stock]; after it, the new orders of those products come before the arrivals.
"""

import math
from collections.abc import Iterator
from functools import reduce
from itertools import combinations, groupby
from itertools import product as cartesian
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from flexenv.baselines.bounds.box import Box, interpolate_axes
from flexenv.baselines.bounds.joint import JointDemand, joint_samples
from flexenv.baselines.bounds.lattice import Group, level_costs, product_lattice, selling, shortages
from flexenv.baselines.bounds.reach import extend_reach, label, labels
from flexenv.baselines.bounds.tariff import carries_setup, has_setups
from flexenv.baselines.bounds.value_iteration import Gain, iterate, next_values
from flexenv.baselines.exact.checks import check_memory, too_large
from flexenv.baselines.exact.table_policy import piped_products
from flexenv.problem.dynamics import TIE
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats, Ints

MAX_WORK = 4 * 10**9  # comparisons in one sweep
SMALLEST_LOT = 1e-4  # in lattice steps: what a continuous plan makes only to take over the set-up
DAMPING = 0.2  # lots make the stock nearly periodic, and plain iteration with it


class Extent(NamedTuple):
    """What a program covers, in real units and by product."""

    box: Box
    orders: Floats  # the largest, where orders have axes
    steps: Floats

    def axes(self, model: Model) -> tuple[list[Floats], list[Floats]]:
        """The levels along each new order's axis, and along each axis of the state."""
        piped = piped_products(model)
        orders = Box(np.zeros(len(piped)), self.orders[piped]).levels(self.steps[piped])
        arrivals = [own for own, n in zip(orders, piped, strict=True) for _ in range(model.lead_time[n] - 1)]
        return orders, arrivals + self.box.levels(self.steps)


class _Move(NamedTuple):
    """One plan of the products outside the searched group, and the room that it leaves them."""

    steps: int
    share: float  # of one more step, which continuous units can use
    source: tuple[Any, ...]  # where the plan leads, in a table after production
    origin: tuple[Any, ...]  # the states that it does not take out of the box


class _Choice(NamedTuple):
    """All plans with the same new set-ups."""

    setup: int  # the product carried in
    new: Group
    window: tuple[slice, ...]  # keeps the orders of products that are not made at zero
    searched: list[int]  # axes whose steps take equal capacity, which one search covers together
    moves: list[_Move]


def backlog_penalties(model: Model, low: Floats) -> Floats:
    """Roughly the cost to come of one more unit of backlog at `low`, charged for what leaves the box."""
    spare = model.mean_capacity - (model.use * model.long_run_mean)[~model.loses_sales].sum()
    depth = np.maximum(model.levels.exposure.mean(axis=0) - low, 0)
    return np.asarray(model.backorder * (1 + model.use * depth / spare))


def check_extent(model: Model, extent: Extent) -> None:
    """Refuse tables that are too large, without making any."""
    sizes = Box(0 * extent.orders, extent.orders).shape(extent.steps)
    piped = [(sizes[n], int(model.lead_time[n])) for n in piped_products(model)]
    cells = extent.box.cells(extent.steps) * (model.products if carries_setup(model) else 1)
    before, after = (cells * math.prod(size ** (lead - less) for size, lead in piped) for less in (1, 0))
    check_memory(model, before, after, float(extent.steps.max()))


class PlantProgram:
    def __init__(self, model: Model, extent: Extent, start: "PlantProgram | None" = None) -> None:
        """`start` is a solved program of another extent, whose values are the first guess."""
        check_extent(model, extent)
        self.model, self.extent = model, extent
        self.is_exact = model.whole_units and bool((extent.steps == 1).all())
        self._piped, self._carries = piped_products(model), carries_setup(model)
        orders, self.levels = extent.axes(model)
        self._before = (model.products if self._carries else 1, *map(len, self.levels))
        self._after = (*map(len, orders), *self._before[1:])
        self.cells = model.states * self._before[0] * math.prod(self._after)
        first = len(self._after) - model.products
        self._order_axes = [
            self._piped.index(n) if n in self._piped else first + n for n in range(model.products)
        ]
        ends = np.cumsum([len(orders), *(model.lead_time[self._piped] - 1)])
        self._queues = {
            n: [*range(ends[i], ends[i + 1]), i] for i, n in enumerate(self._piped)
        }  # soonest first
        self._choices = {capacity: self._choices_at(capacity) for capacity in set(model.capacities.tolist())}
        self._check_work()

        states = range(model.states)
        self._demands = [self._demand(state) for state in states]
        self._costs = self._period_costs()
        self._arrived = self._after_arrival()
        self._covers = self._cover_tables([*orders, *self.levels])
        self.values: list[Floats] = [
            interpolate_axes(start.values[s], start.levels, self.levels) if start else np.zeros(self._before)
            for s in states
        ]

    def _check_work(self) -> None:
        work = 0
        for capacity in self.model.capacities.tolist():
            for choice in self._choices[capacity]:
                strides = {move.steps for move in choice.moves}
                passes = len(choice.searched) * (len(strides) + 3 * math.log1p(max(strides)))
                cells = np.broadcast_to(0, self._after)[choice.window].size
                work += round(passes * cells) + len(choice.moves) * math.prod(self._before[1:])
        if work > MAX_WORK:
            need = f"{work:.1e} comparisons a sweep, and the limit is {MAX_WORK:.0e}"
            raise too_large(self.model, math.prod(self._before), need)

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

    def _cover_tables(self, levels: list[Floats]) -> dict[int, Floats]:
        along = np.meshgrid(*levels, indexing="ij", sparse=True)
        return {
            n: sum((along[axis] for axis in self._queues.get(n, [])), along[n - self.model.products])
            / self.model.long_run_mean[n]
            for n in (selling(self.model) if self._carries else ())
        }

    def _choices_at(self, capacity: float) -> list[_Choice]:
        model, sold = self.model, selling(self.model)
        fixed = [n for n in sold if self._carries or model.setup_cost[n] or model.setup_time[n]]
        choices = []
        for new in (new for count in range(len(fixed) + 1) for new in combinations(fixed, count)):
            for setup in range(self._before[0]):
                free = [n for n in sold if n not in fixed or (self._carries and n == setup)]
                room = capacity - model.setup_time[list(new)].sum()
                if not set(new) & set(free) and (choice := self._choice(setup, new, free, room)):
                    choices.append(choice)
        return choices

    def _choice(self, setup: int, new: Group, free: list[int], room: float) -> _Choice | None:
        made, use = [*new, *free], self.model.use * self.extent.steps
        lots = {n: int(n in new and self.model.whole_units) for n in made}
        slop = 1e-9 * self.model.capacity
        room -= sum(use[n] * lots[n] for n in made)
        if room < (-slop if self.model.whole_units or not new else slop):
            return None
        counts = {
            n: min(self._after[self._order_axes[n]] - lots[n], int((room + slop) / use[n]) + 1) for n in made
        }
        # Whole orders are quicker to list than to search.
        eligible = [n for n in made if not (self.is_exact and n in self._piped)]
        alike = ([m for m in eligible if math.isclose(use[m], use[n], rel_tol=1e-12)] for n in eligible)
        if self.is_exact:
            group = max(alike, key=lambda members: math.prod(counts[n] for n in members), default=[])
        else:  # only this group can use part of a step, so it must be the one whose steps waste most
            group = max(alike, key=lambda members: use[members[0]], default=[])
        others = [n for n in made if n not in group]
        moves = []
        for plan in cartesian(*(range(counts[n]) for n in others)):
            if (left := room - use[others] @ plan) >= -slop:
                steps = int((left + slop) / use[group[0]]) if group else 0
                share = 0.0 if self.is_exact or not group else max(left / use[group[0]] - steps, 0.0)
                amounts = lots | {n: lots[n] + extra for n, extra in zip(others, plan, strict=True)}
                moves.append(_Move(steps, share * (share > 1e-9), *self._slices(amounts)))
        window = tuple(slice(None if n in made else 1) for n in self._piped)
        searched = [self._order_axes[n] for n in group]
        return (
            _Choice(setup, new, window, searched, sorted(moves, key=lambda move: move.steps))
            if moves
            else None
        )

    def _slices(self, amounts: dict[int, int]) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        shifts = [0 if n in self._piped else amounts.get(n, 0) for n in range(self.model.products)]
        source = (*(amounts.get(n, 0) for n in self._piped), ..., *(slice(shift, None) for shift in shifts))
        return source, (..., *(slice(-shift or None) for shift in shifts))

    def _to_go(self, state: int, ahead: Floats) -> Floats:
        """The cost of each state after production."""
        if self._arrived is not None:
            ahead = ahead.reshape(len(ahead), -1).take(self._arrived, axis=1)
        to_go = self._demands[state].expect(ahead)
        to_go += self._costs[state]
        return to_go

    def _with_last(self, to_go: Floats, new: Group) -> Floats:
        """The costs when, of these new set-ups, the one with the least cover stays."""
        values, least = to_go[new[0]], self._covers[new[0]]
        for n in new[1:]:
            is_last = self._covers[n] < least - TIE * np.abs(least)
            values, least = np.where(is_last, to_go[n], values), np.where(is_last, self._covers[n], least)
        return np.asarray(values)

    def _tables(self, state: int, to_go: Floats) -> Iterator[tuple[_Choice, Floats]]:
        """Each choice, with its own copy of the costs after production, its set-ups included."""
        for new, choices in groupby(self._choices[self.model.capacities[state]], lambda choice: choice.new):
            taken_over = self._with_last(to_go, new) if new and self._carries else None
            for choice in choices:
                values = to_go[choice.setup] if taken_over is None else taken_over
                yield choice, values[choice.window] + self.model.setup_cost[list(new)].sum()

    @staticmethod
    def _reached(choice: _Choice, table: Floats) -> Iterator[tuple[_Move, Floats, Floats]]:
        """For each move, the least cost that its whole steps reach, and that one more would."""
        reached = 0
        for steps, group in groupby(choice.moves, lambda move: move.steps):
            extend_reach(table, choice.searched, reached, steps)
            moves, further, reached = list(group), table, steps
            if any(move.share for move in moves):
                extend_reach(further := table.copy(), choice.searched, steps, steps + 1)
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
        damping = DAMPING * has_setups(self.model)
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
        return np.column_stack([targets[axis] - starts[axis] for axis in self._order_axes]).astype(float)
