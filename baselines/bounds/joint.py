"""The joint law of demand on a lattice, and the expected value of a table after it."""

import math
from functools import lru_cache, reduce
from itertools import product as cartesian
from typing import Any

import numpy as np
from scipy import fft

from flexenv.baselines.bounds.lattice import Lattice, copula_samples
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats, thread_count

DENSE_LIMIT = 1500  # points on an axis, beyond which transforms beat dense matrices
BAND = 64  # rows of a matrix that are applied together, to the columns that they reach


@lru_cache(maxsize=1)
def joint_samples(model: Model, state: int) -> Floats:
    """Dependent demands [product, draw], scaled to their exact means."""
    samples = model.rows[state] if model.rows else np.hstack(list(copula_samples(model, state)))
    return np.asarray(samples * (model.mean[state] / np.maximum(samples.mean(axis=1), 1e-300))[:, None])


def _matrix(masses: Floats, size: int) -> Floats:
    matrix, levels = np.zeros((size, size)), np.arange(size)
    for demand, mass in enumerate(masses):
        matrix[levels, np.maximum(levels - demand, 0)] += mass
    return matrix


def _along_axis(matrix: Floats, values: Floats, axis: int) -> Floats:
    """`matrix` is lower triangular, so each band of rows skips the columns beyond it."""
    size = len(matrix)
    stacked = values.reshape(-1, size, math.prod(values.shape[axis:][1:]))
    result = np.empty_like(stacked)
    for start in range(0, size, BAND):
        rows, reached = slice(start, start + BAND), slice(start + BAND)
        if axis == -1:
            np.matmul(stacked[:, reached, 0], matrix[rows, reached].T, out=result[:, rows, 0])
        else:
            np.matmul(matrix[rows, reached], stacked[:, reached], out=result[:, rows])
    return result.reshape(values.shape)


def scattered(samples: Floats, shape: tuple[int, ...]) -> tuple[Lattice, Floats]:
    """The laws of the total and of all axes, from samples [axis, draw] in lattice steps."""
    below, share = np.divmod(samples, 1)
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


class JointDemand:
    """Demand that would leave the box at the bottom of an axis ends on its lowest point."""

    def __init__(self, demand: list[Lattice] | Floats, shape: tuple[int, ...]) -> None:
        """`demand` holds independent laws, or samples [axis, draw] in lattice steps."""
        self._matrices: list[Floats] = []
        if isinstance(demand, list):
            self.total = Lattice(
                sum(part.first for part in demand), reduce(np.convolve, (part.masses for part in demand))
            )
            axes: list[Any] = [
                np.bincount(np.minimum(part.first + np.arange(len(part.masses)), size - 1), part.masses)
                for part, size in zip(demand, shape, strict=True)
            ]
            if max(shape) <= DENSE_LIMIT:
                self._matrices = [_matrix(masses, size) for masses, size in zip(axes, shape, strict=True)]
                return
            joint = reduce(np.multiply.outer, axes)
        else:
            self.total, joint = scattered(demand, shape)
        self._padding = [(size - 1, 0) for size in joint.shape]
        self._sizes = [
            fft.next_fast_len(a + b - 1, real=True) for a, b in zip(shape, joint.shape, strict=True)
        ]
        self._window: Any = (..., *(slice(b - 1, b - 1 + a) for a, b in zip(shape, joint.shape, strict=True)))
        self._spectrum = fft.rfftn(joint, self._sizes)

    def expect(self, values: Floats) -> Floats:
        """A new array. The box is the last axes of `values`, and any others are carried along."""
        if self._matrices:
            for axis, matrix in enumerate(self._matrices, -len(self._matrices)):
                values = _along_axis(matrix.astype(values.dtype, copy=False), values, axis)
            return values
        padding = [(0, 0)] * (values.ndim - len(self._padding)) + self._padding
        with fft.set_workers(thread_count()):
            spectrum = fft.rfftn(np.pad(values, padding, mode="edge"), self._sizes)
            spectrum *= self._spectrum
            return np.ascontiguousarray(fft.irfftn(spectrum, self._sizes, overwrite_x=True)[self._window])
