"""The knots at which a function of stock is tabulated: an even core, and cells that double beyond it."""

from typing import NamedTuple

import numpy as np

from flexenv.support.compiled import Floats, inline_kernel


class Axis(NamedTuple):
    """With no tail a function is flat outside the core; otherwise its last cells go on without end."""

    low: float  # the core's first knot
    density: float  # knots per unit, in the core
    core: int
    tail: int  # knots on each side of the core


class Place(NamedTuple):
    knot: int  # the one below
    share: float  # of the way to the next
    density: float  # 1 over the distance to the next


def knots(low: Floats, step: Floats, core: int, tail: int) -> Floats:
    """All knots, along a new last axis."""
    beyond = 2.0 ** np.arange(2, tail + 2) - 2
    steps = np.concatenate([-beyond[::-1], np.arange(core), core - 1 + beyond])
    return np.asarray(low[..., None] + step[..., None] * steps)


@inline_kernel
def locate(axis: Axis, stock: float) -> Place:
    along = (stock - axis.low) * axis.density
    if axis.tail == 0:
        along = min(max(along, 0.0), axis.core - 1.0001)
    if 0 <= along < axis.core - 1:
        return Place(axis.tail + int(along), along - int(along), axis.density)
    beyond, cell, width = -along if along < 0 else along - (axis.core - 1), 0, 2.0
    while beyond >= width and cell < axis.tail - 1:
        beyond, cell, width = beyond - width, cell + 1, 2 * width
    if along < 0:
        return Place(axis.tail - 1 - cell, 1 - beyond / width, axis.density / width)
    return Place(axis.tail + axis.core - 1 + cell, beyond / width, axis.density / width)


@inline_kernel
def read(curve: Floats, place: Place) -> float:
    knot = np.uint64(place.knot)  # unsigned, which saves numba's check for a negative index
    return float(curve[knot] + place.share * (curve[knot + np.uint64(1)] - curve[knot]))


@inline_kernel
def slope(curve: Floats, place: Place) -> float:
    return float((curve[place.knot + 1] - curve[place.knot]) * place.density)
