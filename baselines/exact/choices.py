"""A plant's lattice, and the feasible plans on it, arranged so that whole tables can be searched at once.

A table before production is indexed [set-up, *arrivals, *stock]. After production, the new orders of the
products that have arrival axes come first, and the set-up is left out. Plans that make the same products form
a `Choice`. Within it, products whose increments take equal capacity are searched together by running minima,
and each plan of the others is listed as a `Move`.
"""

import math
from collections.abc import Iterator
from itertools import combinations
from itertools import product as cartesian
from typing import Any, NamedTuple

import numpy as np

from flexenv.baselines.bounds.box import Box
from flexenv.baselines.bounds.lattice import Group, selling
from flexenv.baselines.bounds.resources import carries_setup
from flexenv.baselines.exact.table_policy import piped_products
from flexenv.plant.quantities import ROUNDING, capacity_for, smallest_batch, step_of
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats

Index = tuple[Any, ...]


class Extent(NamedTuple):
    """What a program covers, in real units and by product."""

    box: Box
    orders: Floats  # the largest, where orders have axes
    steps: Floats

    def axes(self, model: Model) -> tuple[list[Floats], list[Floats]]:
        """The levels along each new order's axis, and along each axis of the state."""
        piped, lead_time = piped_products(model), model.plant.lead_time
        orders = Box(np.zeros(len(piped)), self.orders[piped]).levels(self.steps[piped])
        arrivals = [own for own, n in zip(orders, piped, strict=True) for _ in range(lead_time[n] - 1)]
        return orders, arrivals + self.box.levels(self.steps)

    def cells(self, model: Model) -> tuple[int, int]:
        """In one demand state, before and after production, each for every set-up."""
        sizes = Box(0 * self.orders, self.orders).shape(self.steps)
        piped = [(sizes[n], int(model.plant.lead_time[n])) for n in piped_products(model)]
        stocks = self.box.cells(self.steps) * (model.products if carries_setup(model) else 1)
        before = stocks * math.prod(size ** (lead - 1) for size, lead in piped)
        return before, before * math.prod(size for size, _ in piped)


class Move(NamedTuple):
    """One plan of the listed products, and the room that it leaves the searched ones."""

    increments: int
    share: float  # of one more increment, which continuous quantities can use
    source: Index  # where the plan leads, in a table after production
    origin: Index  # the states that it does not take out of the box


class Choice(NamedTuple):
    """All plans with the same set-ups, and the same minimum batches to meet."""

    setup: int  # the product carried in
    new: Group
    window: tuple[slice, ...]  # keeps the orders of products that are not made at zero
    searched: dict[int, int]  # for each axis, the lattice steps in an increment
    moves: list[Move]


class _Sizes(NamedTuple):
    """The quantities that one product may make, in lattice steps."""

    smallest: int  # 0 if there is no least quantity
    increment: int
    is_divisible: bool  # whether it may make part of a step
    has_minimum: bool  # whether the smallest quantity is more than an increment

    @classmethod
    def of(cls, model: Model, product: int, step: float) -> "_Sizes":
        smallest, multiple = smallest_batch(model.plant, product), step_of(model.plant, product)
        return cls(
            smallest=math.ceil(smallest / step - ROUNDING),
            increment=max(round(multiple / step), 1),
            is_divisible=multiple < step * (1 - ROUNDING),
            has_minimum=smallest > multiple,
        )


class Choices:
    """The shapes of the tables, and the choices at each capacity."""

    def __init__(self, model: Model, extent: Extent) -> None:
        self.model, self.steps, self.piped = model, extent.steps, piped_products(model)
        orders, levels = extent.axes(model)
        self.before = (model.products if carries_setup(model) else 1, *map(len, levels))
        self.after = (*map(len, orders), *self.before[1:])
        first_stock = len(self.after) - model.products
        self.order_axes = [
            self.piped.index(n) if n in self.piped else first_stock + n for n in range(model.products)
        ]
        self._sizes = [_Sizes.of(model, n, step) for n, step in enumerate(extent.steps)]
        self._by_capacity = {each: list(self._at(each)) for each in set(model.plant.capacity.tolist())}

    def in_state(self, state: int) -> list[Choice]:
        """Those with the same new set-ups stand together."""
        return self._by_capacity[self.model.plant.capacity[state]]

    def work(self) -> tuple[int, int]:
        """The comparisons in a sweep over all demand states, and the array operations that make them."""
        comparisons = operations = 0
        for state in range(self.model.states):
            for choice in self.in_state(state):
                reaches = {move.increments for move in choice.moves}
                passes = len(choice.searched) * (len(reaches) + 3 * math.log1p(max(reaches)))
                cells = np.broadcast_to(0, self.after)[choice.window].size
                comparisons += round(passes * cells) + len(choice.moves) * math.prod(self.before[1:])
                operations += round(passes) + len(choice.moves)
        return comparisons, operations

    def _at(self, capacity: float) -> Iterator[Choice]:
        plant, sold, carries = self.model.plant, selling(self.model), carries_setup(self.model)
        switched = [
            n
            for n in sold
            if carries or plant.setup_cost[n] or plant.setup_time[n] or self._sizes[n].has_minimum
        ]
        for new in (new for count in range(len(switched) + 1) for new in combinations(switched, count)):
            for setup in range(self.before[0]):
                kept, free = setup if carries else -1, [n for n in sold if n not in switched]
                if kept in new:
                    continue
                starts = [new]
                if kept in sold and self._sizes[kept].has_minimum:
                    starts.append((*new, kept))
                elif kept in sold:
                    free.append(kept)
                for started in starts:
                    least = {n: self._sizes[n].smallest for n in started} | dict.fromkeys(free, 0)
                    # A continuous quantity may be as small as one likes, and still needs its set-up.
                    amounts = {n: max(least[n] * self.steps[n], 1e-200) for n in started}
                    room = capacity - sum(capacity_for(plant, n, amounts[n], kept) for n in started)
                    needs_room = any(least[n] == 0 for n in started)
                    if choice := self._choice(setup, new, least, room, needs_room):
                        yield choice

    def _choice(
        self, setup: int, new: Group, least: dict[int, int], room: float, needs_room: bool
    ) -> Choice | None:
        """`least` holds the steps that each product makes at least, and `room` is what that leaves."""
        increment = [sizes.increment for sizes in self._sizes]
        use = self.model.plant.use * self.steps * increment
        fitting = {n: (self.after[self.order_axes[n]] - 1 - least[n]) // increment[n] for n in least}
        slop = ROUNDING * sum(use[n] * max(fitting[n], 1) for n in least)
        slop = min(slop, ROUNDING * 1e5 * use.min())
        if room < (slop if needs_room else -slop) or min(fitting.values(), default=0) < 0:
            return None
        counts = {n: min(fitting[n], int((room + slop) / use[n])) + 1 for n in least}
        searched = self._searched(counts, use)
        listed, moves = [n for n in least if n not in searched], []
        for plan in cartesian(*(range(counts[n]) for n in listed)):
            if (left := room - use[listed] @ plan) < -slop:
                continue
            increments, share = 0, 0.0
            if searched:
                unit, most = use[searched[0]], sum(fitting[n] for n in searched)
                increments = min(int((left + slop) / unit), most)
                if (
                    increments < most
                    and self._sizes[searched[0]].is_divisible
                    and left > increments * unit + slop
                ):
                    share = left / unit - increments
            amounts = least | {
                n: least[n] + increment[n] * more for n, more in zip(listed, plan, strict=True)
            }
            moves.append(Move(increments, share, *self._slices(amounts)))
        window = tuple(slice(None if n in least else 1) for n in self.piped)
        axes = {self.order_axes[n]: increment[n] for n in searched}
        return Choice(setup, new, window, axes, sorted(moves, key=lambda move: move.increments))

    def _searched(self, counts: dict[int, int], use: Floats) -> list[int]:
        divisible = [n for n in counts if self._sizes[n].is_divisible]
        # Whole orders are quicker to list than to search.
        eligible = divisible or [n for n in counts if n not in self.piped]
        alike = ([m for m in eligible if math.isclose(use[m], use[n], rel_tol=1e-12)] for n in eligible)
        if (
            divisible
        ):  # only the searched can use part of a step, so they must be those whose steps waste most
            return max(alike, key=lambda members: use[members[0]])
        return max(alike, key=lambda members: math.prod(counts[n] for n in members), default=[])

    def _slices(self, amounts: dict[int, int]) -> tuple[Index, Index]:
        shifts = [0 if n in self.piped else amounts.get(n, 0) for n in range(self.model.products)]
        source = (*(amounts.get(n, 0) for n in self.piped), ..., *(slice(shift, None) for shift in shifts))
        return source, (..., *(slice(-shift or None) for shift in shifts))
