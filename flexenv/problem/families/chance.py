"""Random choices for the drawing kernels.

A stream is an array of one key, which each choice moves on. The numbers are our own hashes, so a seed gives
the same plant under every version of NumPy.
"""

import math

import numpy as np

from flexenv.demand.streams import GOLDEN, random_bits, uniform
from flexenv.support.compiled import Floats, Keys, inline_kernel

_POWERS_OF_TEN = 10.0 ** np.arange(23)
_QUARTER = np.uint64(0xFFFF)


@inline_kernel
def fraction(stream: Keys) -> float:
    """Uniform from 0 to 1."""
    stream[0] += GOLDEN
    return uniform(stream[0], 0)


@inline_kernel
def happens(stream: Keys, probability: float) -> bool:
    return fraction(stream) < probability


@inline_kernel
def between(stream: Keys, low: float, high: float) -> float:
    return low + (high - low) * fraction(stream)


@inline_kernel
def whole_between(stream: Keys, low: int, high: int) -> int:
    """Both ends are included."""
    return low + int((high + 1 - low) * fraction(stream))


@inline_kernel
def along(ends: Floats, place: float) -> float:
    """The point of a range at `place`, from 0 to 1, on a logarithmic scale."""
    return float(ends[0] * (ends[1] / ends[0]) ** place)


@inline_kernel
def log_uniform(stream: Keys, ends: Floats) -> float:
    return along(ends, fraction(stream))


@inline_kernel
def whole_log_uniform(stream: Keys, ends: Floats) -> int:
    return int(min(ends[0] * ((ends[1] + 1) / ends[0]) ** fraction(stream), ends[1]))


@inline_kernel
def near(stream: Keys, typical: float, diversity: float) -> float:
    """A product's place in a range: its plant's `typical` place, mixed with one of its own."""
    return typical + diversity * (fraction(stream) - typical)


@inline_kernel
def bell(stream: Keys) -> float:
    """Nearly standard normal, at the price of one hash: the sum of its four quarters."""
    stream[0] += GOLDEN
    bits, total = random_bits(stream[0], 0), 0
    for quarter in range(4):
        total += np.int64((bits >> np.uint64(16 * quarter)) & _QUARTER)  # type: ignore[assignment]
    return (total / 0xFFFF - 2) * math.sqrt(3)


@inline_kernel
def rounded(value: float) -> float:
    """To four digits. That keeps files readable, and hides the last bit, in which machines' `exp` differ."""
    if value <= 0:
        return 0.0
    decimals = min(3 - math.floor(math.log10(value)), len(_POWERS_OF_TEN) - 1)
    power = _POWERS_OF_TEN[min(abs(decimals), len(_POWERS_OF_TEN) - 1)]
    return float(np.rint(value * power) / power if decimals > 0 else np.rint(value / power) * power)


@inline_kernel
def amount(value: float, whole_units: float) -> float:
    return float(np.rint(value)) if whole_units else rounded(value)
