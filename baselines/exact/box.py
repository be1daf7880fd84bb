"""The full dynamic program, on a box of lattice points.

The value of a state is written as the relaxed problem's value of its total stock, plus a remainder that
only reflects imbalance. Iteration runs on the remainder. Demand that leaves the box keeps its true effect
on the total, so a small box errs by part of the imbalance cost and never falls below the lower bound.
"""

import math
from collections.abc import Iterable
from functools import reduce
from itertools import product as cartesian
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import NDArray
from scipy import fft

from flexenv.baselines.bounds.lattice import Lattice, copula_samples, product_costs, product_lattice
from flexenv.baselines.bounds.value_iteration import Gain, RelaxedProblem, backlog_depth, iterate, next_values
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats, Ints, kernel, thread_count

Int32s = NDArray[np.int32]


class Box(NamedTuple):
    """Each product's lowest and highest stock, in real units."""

    low: Floats
    high: Floats

    def corner(self, step: float) -> Ints:
        return np.floor(self.low / step + 1e-9).astype(np.int64)

    def shape(self, step: float) -> tuple[int, ...]:
        return tuple((np.ceil(self.high / step - 1e-9).astype(np.int64) - self.corner(step) + 1).tolist())

    def cells(self, step: float) -> int:
        return math.prod(self.shape(step))


@kernel
def _shifted_minimum(values: Floats, sources: Int32s, shape: Ints, stride: int) -> None:
    """In place, lower each entry to the least of those `stride` further along one axis.

    `values` is [row, last axis]. Unless it is empty, `sources` follows where each minimum came from.
    """
    rows, length = values.shape
    tracked = len(sources) > 0
    for row in range(rows):
        span = 1
        for axis in range(len(shape) - 1, -1, -1):
            if axis == len(shape) - 1:
                other, offset = row, min(stride, length)
            else:
                inside = row // span % shape[axis] + stride < shape[axis]
                other, offset = (row + stride * span, 0) if inside else (row, length)
                span *= shape[axis]
            here, there = values[row], values[other, offset:]
            if tracked:
                for i in range(len(there)):
                    if there[i] < here[i]:
                        here[i], sources[row, i] = there[i], sources[other, offset + i]
            else:
                for i in range(len(there)):
                    here[i] = min(here[i], there[i])


def minimise_over_plans(values: Floats, capacity: int, *, track: bool = False) -> Int32s:
    """In place, values[x] becomes the least of values[x + q] over q >= 0 with sum(q) <= capacity.

    A plan larger than `reached` has a part of at least reached / N, so strides can grow geometrically.
    """
    rows = values.reshape(-1, values.shape[-1])
    sources = np.arange(values.size if track else 0, dtype=np.int32).reshape(-1, values.shape[-1])
    reached, capacity = 0, min(capacity, sum(values.shape))
    while reached < capacity:
        stride = min(reached // values.ndim + 1, capacity - reached)
        _shifted_minimum(rows, sources, np.array(values.shape), stride)
        reached += stride
    return sources.ravel()


def _along_axes(matrices: Iterable[Floats], values: Floats) -> Floats:
    """Apply one matrix to each axis. Each product moves its axis to the back, so no copy is needed."""
    for matrix in matrices:
        values = (values.reshape(len(values), -1).T @ matrix.T).reshape(*values.shape[1:], len(matrix))
    return values


def _interpolate_axes(values: Floats, old: list[Floats], new: list[Floats]) -> Floats:
    for axis, (known, wanted) in enumerate(zip(old, new, strict=True)):
        below, share = np.divmod(np.interp(wanted, known, np.arange(len(known))), 1)
        share = share.reshape(-1, *[1] * (values.ndim - axis - 1))
        lower = values.take(below.astype(int), axis)
        values = lower + share * (values.take(below.astype(int) + 1, axis, mode="clip") - lower)
    return values


class _Demand:
    """One demand state's joint law: its total, and the expectation of values after it."""

    DENSE_LIMIT = 1500  # points on an axis, beyond which transforms beat dense matrices

    def __init__(self, model: Model, state: int, step: float, shape: tuple[int, ...]) -> None:
        self._matrices: list[Floats] = []
        if model.independent:
            parts = [product_lattice(model, state, n, step).trimmed() for n in range(model.products)]
            self.total = Lattice(
                sum(part.first for part in parts), reduce(np.convolve, (p.masses for p in parts))
            )
            # Beyond an axis's length, all demand ends on its lowest point.
            axes: list[Any] = [
                np.bincount(np.minimum(p.first + np.arange(len(p.masses)), size - 1), p.masses)
                for p, size in zip(parts, shape, strict=True)
            ]
            if max(shape) <= self.DENSE_LIMIT:
                self._matrices = [
                    self._matrix(masses, size) for masses, size in zip(axes, shape, strict=True)
                ]
                return
            joint = reduce(np.multiply.outer, axes)
        else:
            self.total, joint = self._sampled(model, state, step, shape)
        self._padding = [(size - 1, 0) for size in joint.shape]
        self._sizes = [
            fft.next_fast_len(a + b - 1, real=True) for a, b in zip(shape, joint.shape, strict=True)
        ]
        self._window = tuple(slice(b - 1, b - 1 + a) for a, b in zip(shape, joint.shape, strict=True))
        self._spectrum = fft.rfftn(joint, self._sizes)

    @staticmethod
    def _matrix(masses: Floats, size: int) -> Floats:
        matrix, levels = np.zeros((size, size)), np.arange(size)
        for demand, mass in enumerate(masses):
            matrix[levels, np.maximum(levels - demand, 0)] += mass
        return matrix

    @staticmethod
    def _sampled(model: Model, state: int, step: float, shape: tuple[int, ...]) -> tuple[Lattice, Floats]:
        samples = model.rows[state] if model.rows else np.hstack(list(copula_samples(model, state)))
        samples = samples * (model.mean[state] / np.maximum(samples.mean(axis=1), 1e-300))[:, None]
        below, share = np.divmod(samples / step, 1)
        lowest = below.astype(np.int64)
        sizes = np.minimum(lowest.max(axis=1) + 2, shape)
        total, joint = np.zeros(lowest.sum(axis=0).max() + len(shape) + 1), np.zeros(sizes.prod())
        for corner in cartesian((0, 1), repeat=len(shape)):
            up = np.array(corner)[:, None]
            weights = np.where(up, share, 1 - share).prod(axis=0) / samples.shape[1]
            total += np.bincount((lowest + up).sum(axis=0), weights, len(total))
            joint += np.bincount(
                np.ravel_multi_index(tuple(lowest + up), sizes, mode="clip"), weights, len(joint)
            )
        return Lattice(0, total).trimmed(), joint.reshape(sizes)

    def expect(self, values: Floats) -> Floats:
        if self._matrices:
            return _along_axes(self._matrices, values)
        with fft.set_workers(thread_count()):
            spectrum = fft.rfftn(np.pad(values, self._padding, mode="edge"), self._sizes)
            spectrum *= self._spectrum
            return np.ascontiguousarray(fft.irfftn(spectrum, self._sizes, overwrite_x=True)[self._window])


class BoxProblem:
    def __init__(self, model: Model, box: Box, step: float, start: "BoxProblem | None" = None) -> None:
        """`start` is a solved problem on another box or lattice, whose values are the first guess."""
        self.model, self.step, self.corner, self.shape = model, step, box.corner(step), box.shape(step)
        self.capacity = round(model.capacity / step)
        self.levels = [
            step * np.arange(low, low + size, dtype=float)
            for low, size in zip(self.corner, self.shape, strict=True)
        ]
        states = range(model.states)
        self.values: list[Floats] = [
            np.zeros(self.shape)
            if start is None
            else _interpolate_axes(start.values[s], start.levels, self.levels)
            for s in states
        ]
        self._demands = [_Demand(model, state, step, self.shape) for state in states]
        self._costs = [product_costs(model, state, self.levels) for state in states]

        lowest, highest = int(self.corner.sum()), int(self.corner.sum()) + sum(self.shape) - len(self.shape)
        bottom = min(lowest, 0) - math.ceil(backlog_depth(model) / step)
        costs = [self._cheapest_splits(state, bottom, highest) for state in states]
        relaxed = RelaxedProblem(model, costs, [demand.total for demand in self._demands], self.capacity)
        worth = [np.zeros(len(costs[0])) for _ in states]
        self.relaxed_gain, _ = relaxed.solve(worth, 1e-6)

        def by_total(values: Floats) -> Floats:
            return as_strided(
                values[lowest - bottom :], self.shape, values.strides * len(self.shape), writeable=False
            )

        self._worth = [by_total(values) for values in worth]
        self._worth_after = [by_total(relaxed.after_demand(s, next_values(model, worth, s))) for s in states]

    def _cheapest_splits(self, state: int, bottom: int, top: int) -> Floats:
        """F1 on the lattice from `bottom` to `top`: by convexity, take the cheapest increments first."""
        reach = top - bottom + math.ceil(self.model.newsvendor[state].sum() / self.step) + len(self.shape)
        levels = self.step * np.arange(-reach, reach + 1, dtype=float)
        costs = np.array(product_costs(self.model, state, [levels] * len(self.shape)))
        splits = costs[:, 0].sum() + np.append(0, np.sort(np.diff(costs), axis=None).cumsum())
        return np.asarray(splits[bottom + reach * len(costs) :][: top - bottom + 1])

    def _to_go(self, state: int, ahead: Floats) -> Floats:
        """The cost of each stock after production."""
        to_go = self._demands[state].expect(ahead)
        *first, last = self._costs[state]
        to_go += reduce(np.add.outer, first, np.zeros(()))[..., None]
        to_go += last
        to_go += self._worth_after[state]
        return to_go

    def _backup(self, state: int, ahead: Floats) -> Floats:
        to_go = self._to_go(state, ahead)
        minimise_over_plans(to_go, self.capacity)
        to_go -= self._worth[state]
        return to_go

    def solve(self, tolerance: float) -> Gain:
        """The cost of imbalance: what the optimum adds to the relaxed problem on this same lattice."""
        description = f"optimum ({math.prod(self.shape) * self.model.states:,} states)"
        gain = iterate(self.model, self._backup, self.values, tolerance, description)
        return Gain(max(gain.cost - self.relaxed_gain.cost, 0.0), gain.error + self.relaxed_gain.error)

    def plans(self) -> Int32s:
        """The best production in lattice steps, indexed [demand state, *stock, product]."""
        plans = np.empty((self.model.states, *self.shape, len(self.shape)), np.int32)
        for state in range(self.model.states):
            to_go = self._to_go(state, next_values(self.model, self.values, state))
            targets = minimise_over_plans(to_go, self.capacity, track=True).reshape(self.shape)
            for axis, own in enumerate(np.indices(self.shape, np.int32, sparse=True)):
                plans[state, ..., axis] = (
                    targets // math.prod(self.shape[axis + 1 :]) % self.shape[axis] - own
                )
        return plans
