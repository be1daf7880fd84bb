"""What is known of the coming periods."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from flexenv.demand.forecast_errors import ForecastErrors, normal_errors
from flexenv.support.compiled import Floats


@dataclass(frozen=True, eq=False)
class Outlook:
    """Demand and capacity in the coming periods, the first of which is this one.

    Leading axes, if any, run over states or cases, and `outlook[index]` picks among them.

    Attributes:
        mean: Expected demand, [..., period, product].
        std: The standard deviation of each period's demand, given what is known now; shaped like `mean`.
        capacity: Expected capacity, [..., period]. This period's is certain.
        errors: A forecaster's past `ForecastErrors`, in an array over any leading axes; or None.
    """

    mean: Floats
    std: Floats
    capacity: Floats
    errors: Any = None

    @classmethod
    def stack(cls, outlooks: Sequence["Outlook"]) -> "Outlook":
        """Join outlooks along a new first axis."""
        mean, std, capacity, errors = (
            np.array([getattr(each, part) for each in outlooks])
            for part in ("mean", "std", "capacity", "errors")
        )
        return cls(mean, std, capacity, errors)

    def __getitem__(self, index: Any) -> "Outlook":
        errors = None if self.errors is None else np.asarray(self.errors, dtype=object)[index]
        return Outlook(self.mean[index], self.std[index], self.capacity[index], errors)

    @property
    def horizon(self) -> int:
        return int(self.capacity.shape[-1])

    def over(self, horizon: int, season: int = 1) -> "Outlook":
        """Cut short, or carried on by repeating its last `season` periods."""
        if horizon == self.horizon:
            return self
        periods, season = np.arange(horizon), min(season, self.horizon)
        periods[self.horizon :] = self.horizon - season + (periods[self.horizon :] - self.horizon) % season
        mean, std = self.mean.take(periods, -2), self.std.take(periods, -2)
        return Outlook(mean, std, self.capacity.take(periods, -1), self.errors)

    def with_errors(self, periods: int) -> "Outlook":
        """One outlook, with errors for just this many periods: its own if they reach so far, else normal."""
        own = self.errors
        if own is None or own.samples.shape[1] < periods:
            return replace(self, errors=normal_errors(periods, self.mean.shape[-1]))
        return replace(self, errors=ForecastErrors(own.samples[:, :periods], own.spread))

    @property
    def scale(self) -> Floats:
        """Of one outlook with errors: demand is `mean` plus this times a sample of them."""
        return np.asarray(self.std / self.errors.spread)

    def paths(self) -> Floats:
        """Of one outlook with errors: samples of demand, [sample, period, product]."""
        periods = self.errors.samples.shape[1]
        return np.asarray((self.mean[:periods] + self.scale[:periods] * self.errors.samples).clip(min=0))


def markov_outlook(transitions: Floats, mean: Floats, std: Floats, capacity: Floats, horizon: int) -> Outlook:
    """The exact outlook from each state of a Markov chain, whose demand is indexed [state, product]."""
    chances = np.empty((len(transitions), horizon, len(transitions)))
    chances[:, 0] = np.eye(len(transitions))
    for ahead in range(1, horizon):
        chances[:, ahead] = chances[:, ahead - 1] @ transitions
    # Centred, so that a large steady mean costs the variance no digits.
    centred = mean - mean[0]
    between = (chances @ centred**2 - (chances @ centred) ** 2).clip(min=0)
    return Outlook(chances @ mean, np.sqrt(chances @ std**2 + between), chances @ capacity)
