"""The dynamic program of the paper's model on a box of lattice points, with one axis for each group.

Stock moves freely within a group of products. So one product a group is the problem itself, and larger
groups give a lower bound.

The value of a state is written as the relaxed problem's value of its total stock, plus a remainder that
only reflects imbalance. Iteration runs on the remainder. Demand that leaves the box keeps its true effect
on the total, so a small box errs by part of the imbalance cost and never falls below the lower bound.
"""

import math
from collections.abc import Callable
from functools import reduce
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray

from flexenv.baselines.bounds.joint import JointDemand, joint_samples
from flexenv.baselines.bounds.lattice import Group, independent_total, selling
from flexenv.baselines.bounds.myopic import myopic_split
from flexenv.baselines.bounds.pooled import bound_of
from flexenv.baselines.bounds.reach import extend_reach, label, labels
from flexenv.baselines.bounds.value_iteration import (
    Gain,
    RelaxedProblem,
    backlog_depth,
    iterate,
    negligible_cost,
    next_values,
)
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import ConvergenceError

MAX_WIDENINGS = 20


class Box(NamedTuple):
    """Each axis's lowest and highest stock, in real units."""

    low: Floats
    high: Floats

    def corner(self, step: float | Floats) -> Ints:
        return np.floor(self.low / step + 1e-9).astype(np.int64)

    def shape(self, step: float | Floats) -> tuple[int, ...]:
        return tuple((np.ceil(self.high / step - 1e-9).astype(np.int64) - self.corner(step) + 1).tolist())

    def cells(self, step: float | Floats) -> int:
        return math.prod(self.shape(step))

    def levels(self, step: float | Floats) -> list[Floats]:
        axes = zip(np.broadcast_to(step, len(self.low)), self.corner(step), self.shape(step), strict=True)
        return [own * np.arange(first, first + size, dtype=float) for own, first, size in axes]

    def step_for(self, cells: int) -> float:
        """The step that makes about this many cells."""
        widths = (self.high - self.low)[self.high > self.low]
        return float(np.exp((np.log(widths).sum() - math.log(cells)) / max(len(widths), 1)))


def dividing_step(model: Model, wanted: float) -> float:
    """A step near `wanted` that divides the capacity and, where it can, a unit."""
    if wanted < 0.3 and model.capacity.is_integer():
        return 1 / math.ceil(1 / wanted)
    return model.capacity / math.ceil(model.capacity / wanted)


def interpolate_axes(values: Floats, old: list[Floats], new: list[Floats]) -> Floats:
    """Carry a table from one lattice to another. These are its last axes."""
    for axis, (known, wanted) in enumerate(zip(old, new, strict=True), values.ndim - len(old)):
        below, share = np.divmod(np.interp(wanted, known, np.arange(len(known))), 1)
        lower = values.take(below.astype(int), axis)
        values = values.take(below.astype(int) + 1, axis, mode="clip")
        values -= lower
        values *= share.astype(values.dtype).reshape(-1, *[1] * (values.ndim - axis - 1))
        values += lower
    return values


def likely_box(model: Model, groups: list[Group]) -> Box:
    """A first guess, in which the cheapest groups to delay and to hold take most of the total's swings."""
    members = np.array([np.isin(range(model.products), group) for group in groups]) & (
        model.long_run_mean > 0
    )
    peaks = np.array([[float(law.exceeded_with(5e-3)) for law in row] for row in model.marginals]).max(axis=0)
    burst = np.sqrt(members @ (peaks - model.long_run_mean) ** 2)
    share = members @ model.long_run_mean / max(model.long_run_mean.sum(), 1e-300)

    def taken(costs: Floats) -> Floats:
        least = np.where(members, costs, np.inf).min(axis=1)
        is_cheapest = least == least.min()
        return np.where(share > 0, np.maximum(is_cheapest / is_cheapest.sum(), share / 2), 0)

    swing = float(np.ptp(model.surplus))
    low = -(4 * model.shortfall_scale + swing) * taken(model.backorder) - burst - members @ model.scale / 4
    extra = max(max(bound_of(model).total_base_stocks) - model.newsvendor.sum(axis=1).max(), 0)
    high = (members @ model.newsvendor.T).max(axis=1) + extra * taken(model.holding)
    return Box(low, high + np.sqrt(members @ model.scale**2))


class BoxProblem:
    def __init__(
        self, model: Model, groups: list[Group], box: Box, step: float, start: "BoxProblem | None" = None
    ) -> None:
        """`start` is a solved problem on another box or lattice, whose values are the first guess."""
        self.model, self.groups, self.box, self.step = model, groups, box, step
        self.shape, self.levels = box.shape(step), box.levels(step)
        self.capacity = round(model.capacity / step)
        states = range(model.states)
        self._demands = [self._demand(state) for state in states]
        self._costs = [
            [myopic_split(model, s, group).cost(own) for group, own in zip(groups, self.levels, strict=True)]
            for s in states
        ]

        lowest = int(box.corner(step).sum())
        bottom = min(lowest, 0) - math.ceil(backlog_depth(model) / step)
        costs = [self._cheapest_splits(s, bottom, lowest + sum(self.shape) - len(groups)) for s in states]
        relaxed = RelaxedProblem(model, costs, [demand.total for demand in self._demands], self.capacity)
        worth = [np.zeros(len(costs[0])) for _ in states]
        self.relaxed_gain, _ = relaxed.solve(worth, 1e-6)
        self._worth = [values[lowest - bottom :] for values in worth]
        self._worth_after = [
            relaxed.after_demand(s, next_values(model, worth, s))[lowest - bottom :] for s in states
        ]
        self.values: list[Floats] = [
            np.zeros(self.shape)
            if start is None
            else interpolate_axes(start.values[s], start.levels, self.levels)
            for s in states
        ]

    def _demand(self, state: int) -> JointDemand:
        model, step = self.model, self.step
        if model.independent:
            exact = model.whole_units and step == 1
            return JointDemand(
                [independent_total(model, state, step, exact, g) for g in self.groups], self.shape
            )
        samples = joint_samples(model, state)
        return JointDemand(np.array([samples[list(g)].sum(axis=0) for g in self.groups]) / step, self.shape)

    def _cheapest_splits(self, state: int, bottom: int, top: int) -> Floats:
        """F1 on the lattice from `bottom` to `top`: by convexity, take the cheapest increments first."""
        model = self.model
        reach = top - bottom + math.ceil(model.newsvendor[state].sum() / self.step) + len(self.shape)
        levels = self.step * np.arange(-reach, reach + 1, dtype=float)
        groups = [group for group in self.groups if group[0] in selling(model)]
        costs = np.array([myopic_split(model, state, group).cost(levels) for group in groups])
        splits = costs[:, 0].sum() + np.append(0, np.sort(np.diff(costs), axis=None).cumsum())
        return np.asarray(splits[bottom + reach * len(costs) :][: top - bottom + 1])

    def _by_total(self, values: Floats) -> Floats:
        return as_strided(values, self.shape, values.strides * len(self.shape), writeable=False)

    def _to_go(self, state: int, ahead: Floats) -> Floats:
        """The cost of each stock after production."""
        to_go = self._demands[state].expect(ahead).astype(float, copy=False)
        first, *others = self._costs[state]
        rest = reduce(np.add.outer, others, np.zeros(()))
        worth = self._by_total(self._worth_after[state])
        for rows in np.array_split(np.arange(len(first)), min(len(first), 1 + to_go.size // 2**16)):
            part = slice(rows[0], rows[-1] + 1)  # one that stays in the processor's cache
            to_go[part] += np.add.outer(first[part], rest) + worth[part]
        return to_go

    def _backup(self, state: int, ahead: Floats) -> Floats:
        to_go = self._to_go(state, ahead)
        extend_reach(to_go, dict.fromkeys(range(to_go.ndim), 1), 0, self.capacity)
        to_go -= self._by_total(self._worth[state])
        return to_go.astype(ahead.dtype, copy=False)

    def drift(self, values: list[Floats], changes: list[Floats], tolerance: float) -> list[Floats]:
        """How much further `values` would move, if their last sweep had made these `changes`."""
        before = [own - change for own, change in zip(values, changes, strict=True)]
        defects = [own - self._backup(s, next_values(self.model, before, s)) for s, own in enumerate(values)]
        solved = [own.copy() for own in values]
        iterate(
            self.model, lambda s, ahead: self._backup(s, ahead) + defects[s], solved, tolerance, "correction"
        )
        return [after - own for after, own in zip(solved, values, strict=True)]

    def solve(self, tolerance: float, coarse: "BoxProblem | None" = None) -> Gain:
        """The cost of imbalance: what these groups add to the relaxed problem on this same lattice.

        A `coarse` problem removes the smooth part of the error, which sweeps are slowest at (multigrid).
        """

        def correct(changes: list[Floats]) -> None:
            assert coarse is not None
            few, moved = (
                [interpolate_axes(own, self.levels, coarse.levels).astype(float) for own in tables]
                for tables in (self.values, changes)
            )
            for own, drift in zip(self.values, coarse.drift(few, moved, tolerance / 4), strict=True):
                own += interpolate_axes((drift - drift.mean()).astype(own.dtype), coarse.levels, self.levels)

        name = "optimum" if len(self.groups) == self.model.products else "lower bound"
        largest = max(np.abs(values).max() for values in self.values)
        # Single precision speeds the expectation, where the first guess shows its rounding to be harmless.
        is_coarse = 0 < 2e-6 * largest < tolerance * self.relaxed_gain.cost
        self.values = [
            values.astype(np.float32 if is_coarse else float, copy=False) for values in self.values
        ]
        description = f"{name} ({math.prod(self.shape) * self.model.states:,} states)"
        is_cheap = coarse is not None and 6 * math.prod(coarse.shape) <= math.prod(self.shape)
        gain = iterate(
            self.model,
            self._backup,
            self.values,
            tolerance,
            description,
            0,
            correct if is_cheap and self.model.cycle == 1 else None,
        )
        return Gain(max(gain.cost - self.relaxed_gain.cost, 0.0), gain.error + self.relaxed_gain.error)

    def plans(self) -> NDArray[np.unsignedinteger]:
        """The best production in lattice steps, indexed [demand state, *stock, product]."""
        plans = np.empty(
            (self.model.states, *self.shape, len(self.shape)),
            np.uint16 if max(self.shape) < 2**16 else np.uint32,
        )
        for state in range(self.model.states):
            to_go = self._to_go(state, next_values(self.model, self.values, state))
            to_go -= to_go.min()
            label(to_go)
            extend_reach(to_go, dict.fromkeys(range(to_go.ndim), 1), 0, self.capacity)
            targets = labels(to_go, to_go.size).astype(np.int32)
            for axis, own in reversed(list(enumerate(np.indices(self.shape, np.int32, sparse=True)))):
                ahead = targets // self.shape[axis]
                plans[state, ..., axis], targets = targets - ahead * self.shape[axis] - own, ahead
        return plans


def _widened(box: Box, face: int) -> Box:
    """Faces 0 to N - 1 are the axes' lower ends; face N is all their upper ends."""
    width, axes = box.high - box.low, np.arange(len(box.low))
    return Box(box.low - 0.35 * width * (axes == face), box.high + 0.1 * width * (face == len(axes)))


def settle_box(
    problem: BoxProblem, tolerance: float, check: Callable[[Box], object] = id
) -> tuple[BoxProblem, Gain]:
    """Solve, and widen each face until none moves the cost by a third of `tolerance`, as a share of it.

    `check` sees each box before it is tried, and may refuse it.
    """
    cost, faces = problem.solve(tolerance / 8).cost, len(problem.groups) + 1
    changes: dict[int, float] = {}
    for face in islice(cycle(range(faces)), MAX_WIDENINGS * faces):
        check(box := _widened(problem.box, face))
        wider = BoxProblem(problem.model, problem.groups, box, problem.step, problem)
        wider_cost, span = wider.solve(tolerance / 8)
        changes[face] = abs(wider_cost - cost)
        if changes[face] > tolerance / 3 * (problem.relaxed_gain.cost + cost) + negligible_cost(
            problem.model
        ):
            problem, cost, changes = wider, wider_cost, {}
        elif len(changes) == faces:
            return problem, Gain(cost, 1.5 * sum(changes.values()) + span)
    raise ConvergenceError(f"optimal: the cost still moves after widening the box {MAX_WIDENINGS} times")
