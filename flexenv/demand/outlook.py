"""What is known of the coming periods."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from flexenv.support.compiled import Floats


@dataclass(frozen=True, eq=False)
class Outlook:
    """Demand and capacity in the coming periods, the first of which is this one.

    Leading axes, if any, run over states or cases, and `outlook[index]` picks among them.

    Attributes:
        mean: Expected demand, [..., period, product].
        std: The standard deviation of each period's demand, given what is known now; shaped like `mean`.
        capacity: Expected capacity, [..., period]. This period's is certain.
    """

    mean: Floats
    std: Floats
    capacity: Floats

    def __getitem__(self, index: Any) -> "Outlook":
        return Outlook(self.mean[index], self.std[index], self.capacity[index])

    @property
    def horizon(self) -> int:
        return int(self.capacity.shape[-1])

    def over(self, horizon: int, season: int = 1) -> "Outlook":
        """Cut short, or carried on by repeating its last `season` periods."""
        periods, season = np.arange(horizon), min(season, self.horizon)
        periods[self.horizon :] = self.horizon - season + (periods[self.horizon :] - self.horizon) % season
        return Outlook(
            self.mean.take(periods, -2), self.std.take(periods, -2), self.capacity.take(periods, -1)
        )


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
