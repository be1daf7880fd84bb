"""One product's demand in one state, in the numerical form that everything else reads.

A continuous distribution is its quantile function, linear between knots: 32 to each halving of the
tail probability, out to 2**-41 on both sides, scaled so that the mean is exact. Quantiles are then
right to about 1e-4 standard deviations. The sampler, the expected cost, the bound and the optimum
all read these same knots, so they agree with each other far more closely than that.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]

KNOT_BITS = 5
OCTAVES = 40
HALF = OCTAVES << KNOT_BITS
_octave, _step = np.divmod(np.arange(HALF + 1), 2**KNOT_BITS)
TAILS: Floats = np.ldexp(1 + _step / 2**KNOT_BITS, _octave - OCTAVES - 1)  # rising to 0.5
SURVIVAL: Floats = np.concatenate([1 - TAILS, TAILS[-2::-1]])  # at each knot of a quantile table
EXACT_UNITS = 8192  # whole units above the minimum; further out, rounding is too fine to matter


@dataclass(frozen=True, eq=False)
class Marginal:
    """P(demand > value) falls linearly from knot to knot; a value given twice is an atom.

    `table` holds the quantiles at SURVIVAL, before cutting and rounding; a discrete law has none.
    """

    values: Floats
    survival: Floats
    table: Floats | None = None

    @classmethod
    def discrete(cls, values: NDArray[Any], weights: NDArray[Any]) -> "Marginal":
        support, position = np.unique(values[weights > 0], return_inverse=True)
        mass = np.bincount(position, weights[weights > 0])
        at_least = np.append(np.cumsum(mass[::-1])[::-1], 0.0)
        return cls(np.repeat(support.astype(float), 2), np.repeat(at_least / at_least[0], 2)[1:-1])

    @classmethod
    def continuous(cls, table: Floats, mean: float, cut: float, whole_units: bool) -> "Marginal":
        survival = np.concatenate([[1.0], SURVIVAL[1:-1], [0.0]])
        table = table[0] + (table - table[0]) * (mean - table[0]) / (cls(table, survival).mean - table[0])
        low, high = np.clip(table[[0, -1]], 0, cut)
        if whole_units:
            low, high = np.rint(low), np.rint(high)
            units = np.arange(low, min(high, low + EXACT_UNITS) + 1)
            beyond = np.interp(units + 0.5, table, survival)
            inside = (table > units[-1] + 0.5) & (table < high)
            start, start_survival = np.repeat(units, 2), np.append(1.0, np.repeat(beyond, 2)[:-1])
            if units[-1] == high:
                return cls(start, np.append(start_survival[:-1], 0.0), table)
        else:
            inside = (table > low) & (table < high)
            start, start_survival = np.array([low, low]), np.array([1.0, np.interp(low, table, survival)])
        values = np.concatenate([start, table[inside], [high, high]])
        end_survival = [np.interp(high, table, survival), 0.0]
        return cls(values, np.concatenate([start_survival, survival[inside], end_survival]), table)

    @cached_property
    def mean(self) -> float:
        above_low = self.values - self.values[0]
        return float(self.values[0] - np.diff(self.survival) @ (above_low[:-1] + above_low[1:]) / 2)

    @cached_property
    def variance(self) -> float:
        left, right = self.values[:-1] - self.mean, self.values[1:] - self.mean
        return float(-np.diff(self.survival) @ (left**2 + left * right + right**2) / 3)

    def exceeded_with(self, probability: Floats | float) -> Floats:
        """The level that demand exceeds with this probability; the highest, where several do."""
        wanted = np.clip(np.asarray(probability) * (1 - 1e-12), 0, 1)  # so that rounding breaks no tie
        knot = np.clip(np.searchsorted(-self.survival, -wanted, side="right"), 1, len(self.values) - 1)
        fall = self.survival[knot - 1] - self.survival[knot]
        share = np.clip((self.survival[knot - 1] - wanted) / np.where(fall > 0, fall, np.inf), 0, 1)
        return np.asarray(self.values[knot - 1] + share * (self.values[knot] - self.values[knot - 1]))

    def pieces(self) -> Floats:
        """Rows of (value, E(demand - value)+, P(demand > value), density to the next value)."""
        width = np.append(np.diff(self.values), np.inf)
        area = width[:-1] * (self.survival[:-1] + self.survival[1:]) / 2
        excess = np.append(np.cumsum(area[::-1])[::-1], 0.0)
        fall = np.append(-np.diff(self.survival), 0.0)
        keep = width > 0
        return np.column_stack(
            [self.values[keep], excess[keep], self.survival[keep], fall[keep] / width[keep]]
        )
