"""What the evaluator returns."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from flexenv.support.errors import InputError


class Estimate(NamedTuple):
    mean: float
    half_width: float  # of the 95% interval


def estimate(samples: ArrayLike) -> Estimate:
    """Student's interval for the mean of independent samples."""
    values = np.asarray(samples, dtype=float)
    error = values.std(ddof=1) / math.sqrt(len(values))
    return Estimate(float(values.mean()), float(special.stdtrit(len(values) - 1, 0.975) * error))


@dataclass(frozen=True)
class Score:
    """A policy's long-run average cost per period.

    An unstable policy has an infinite `cost`, NaN in the other figures, and no samples.
    """

    cost: float
    half_width: float  # of the 95% interval
    holding_cost: float
    backorder_cost: float
    fill_rates: tuple[float, ...]  # each product's share of demand met from stock at once
    periods: int  # scored, over all chains
    warm_up: int  # left out at the start of each chain
    samples: tuple[float, ...] = field(repr=False)  # each independent chain's estimate of the cost
    demand_id: str = field(repr=False)  # scores with the same id met the same demand
    setup_cost: float = 0.0
    lost_sale_cost: float = 0.0
    instability: str = ""  # the evidence against an unstable policy

    @property
    def stable(self) -> bool:
        return math.isfinite(self.cost)

    def difference(self, other: "Score") -> Estimate:
        """This cost minus the other's, paired on their common demand.

        Args:
            other: A score on the same instance, with the same seed.
        """
        if self.demand_id != other.demand_id:
            raise InputError("difference: score both policies with the same instance, seed and periods")
        if not (self.stable and other.stable):
            return Estimate(self.cost - other.cost, math.nan)
        return estimate(np.subtract(self.samples, other.samples))

    def __str__(self) -> str:
        return f"{self.cost:.6g} ± {self.half_width:.2g}" if self.stable else "unstable"
