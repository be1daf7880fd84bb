"""A plant with one path of demand, which is scored by playing it."""

import hashlib
from functools import cached_property

import numpy as np

from flexenv.demand.outlook import Outlook
from flexenv.plant.plant import Plant
from flexenv.problem.problem import Problem
from flexenv.support.compiled import Floats


class Replay(Problem):
    """Its state is the period, so `plant.capacity` has a number for each.

    Args:
        name: For tables and messages.
        plant: The costs and limits.
        demand: What is sold, [period, product]. No policy may read it.
        forecasts: The outlook before each period.
        initial: The first packed stock, [row].
        warm_up: The first periods, which are played but not scored.
        season: The periods after which the end of an outlook repeats, for a policy that looks further.
        smoothed: For real sales, the outlooks of simple exponential smoothing, which `smoothing` reads.
    """

    def __init__(
        self,
        name: str,
        plant: Plant,
        demand: Floats,
        forecasts: Outlook,
        initial: Floats,
        warm_up: int = 0,
        season: int = 1,
        smoothed: Outlook | None = None,
    ) -> None:
        self.name, self.plant, self.demand, self.forecasts = name, plant, demand, forecasts
        self.initial, self.warm_up, self.season, self.smoothed = initial, warm_up, season, smoothed
        self.states, self.products = demand.shape
        self.features = plant.features

    def __repr__(self) -> str:
        return f"Replay({self.name!r}, {self.products} products, {self.states} periods)"

    @cached_property
    def fingerprint(self) -> str:
        """A hash of its numbers. It leaves out the forecasts, whose last digits differ between machines."""
        parts = self.plant.table, self.demand, self.initial, [self.warm_up]
        text = " ".join(f"{value:.9g}" for part in parts for value in np.ravel(part).tolist())
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    @property
    def num_products(self) -> int:
        """As an `Instance` has it."""
        return self.products

    def outlook(self, horizon: int) -> Outlook:
        return self.forecasts.over(horizon, self.season)
