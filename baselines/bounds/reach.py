"""The least value that production can reach from each point of a box."""

from collections.abc import Mapping

import numpy as np

from flexenv.support.compiled import Floats, Ints, kernel


@kernel
def _shifted_minimum(values: Floats, shape: Ints, moves: Ints) -> None:
    """In place, lower each entry of `values` [row, last axis] to the least of those one move further."""
    rows, length = values.shape
    last = len(shape) - 1
    place, copy = np.zeros(len(shape), np.int64), np.empty(length, values.dtype)
    for row in range(rows):
        here = values[row]
        if 0 < moves[last] < length:
            there = here[
                moves[last] :
            ]  # through a copy, since a loop over overlapping arrays is not vectorised
            for i in range(len(there)):
                copy[i] = there[i]
            for i in range(len(there)):
                here[i] = min(here[i], copy[i])
        span, carry = 1, 1
        for axis in range(last - 1, -1, -1):
            if 0 < moves[axis] < shape[axis] - place[axis]:
                there = values[row + moves[axis] * span]
                for i in range(length):
                    here[i] = min(here[i], there[i])
            span *= shape[axis]
            place[axis] += carry
            carry = int(place[axis] == shape[axis])
            place[axis] *= 1 - carry


def extend_reach(values: Floats, axes: Mapping[int, int], reached: int, steps: int) -> None:
    """In place, values[x] becomes the least of the original values[x + q] over q >= 0 with sum(q) <= steps.

    q moves along `axes`, which gives the cells in a step of each. `values` is contiguous, and already holds
    that least for `reached` steps. A larger plan has a part of at least reached / N, so strides can grow
    geometrically.
    """
    rows, shape = values.reshape(-1, values.shape[-1]), np.array(values.shape)
    moving = np.array([axes.get(axis, 0) for axis in range(values.ndim)])
    steps = min(steps, sum((values.shape[axis] - 1) // cells for axis, cells in axes.items()))
    while reached < steps:
        stride = min(reached // len(axes) + 1, steps - reached)
        _shifted_minimum(rows, shape, stride * moving)
        reached += stride


def _label_mask(cells: int) -> int:
    return (1 << cells.bit_length()) - 1


def label(values: Floats) -> Floats:
    """In place, write each entry's flat index in its lowest bits, so that a minimum says where it came from.

    The values must not be negative; ties then go to the earlier cell. They move by under 1e-7 of themselves.
    """
    bits = values.view(np.int64)
    bits &= ~_label_mask(values.size)
    bits |= np.arange(values.size, dtype=np.int32).reshape(values.shape)
    return values


def labels(values: Floats, cells: int) -> Ints:
    """The indices in entries of an array of `cells` that went through `label`."""
    return values.view(np.int64) & _label_mask(cells)
