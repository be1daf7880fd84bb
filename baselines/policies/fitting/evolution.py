"""Fitting by simulation without derivatives: an evolution strategy.

Set-ups make the cost a step function of a policy's parameters on any one path of demand. Its average over
Gaussian changes of them is smooth, and pairs of opposite changes estimate that average's gradient.
"""

import math
from collections.abc import Callable, Iterable
from itertools import product as cartesian
from typing import NamedTuple

import numpy as np

from flexenv.baselines.policies.fitting.trials import CONTROL_VARIATES, Trials, trial_periods
from flexenv.demand.streams import Purpose
from flexenv.problem.model import Model
from flexenv.scoring.rollout import Roller
from flexenv.support.compiled import Floats
from flexenv.support.progress import progress

FEW = 3  # parameters, whose neighbours can all be tried
FEWEST_STEPS = 40
RATES = 0.225, 0.02  # the step size falls geometrically from the first to the second
PAIRS = 12

Rollers = Callable[[Floats], Iterable[Roller]]  # the policy at each of the points [point, parameter]


class Smoothing(NamedTuple):
    spreads: tuple[float, float]  # of the changes, at first and at last
    averaged: float  # the last share of the steps, whose points are averaged


# Wide changes cross the steps in a rule's cost. They would shift the best point of a smoother policy.
WIDE, NARROW = Smoothing((0.25, 0.08), 0.35), Smoothing((0.12, 0.04), 0.2)


class Evolution:
    """Adam on the smoothed cost, from parameters of 0. A change of 1 is large.

    Args:
        model: The plant and its demand.
        rollers: Gives the policies to try.
        size: The number of parameters.
        seed: Of the demand and the changes.
        work: The product-periods to simulate, in all.
        smoothing: How far the changes reach.
    """

    def __init__(
        self, model: Model, rollers: Rollers, size: int, seed: int, work: float, smoothing: Smoothing = WIDE
    ) -> None:
        self._smoothing = smoothing
        self._model, self._rollers, self._seed = model, rollers, seed
        runs = work / (2 * trial_periods(model) * model.products)  # pairs times chains times steps
        steps = min(60 + 6 * size, 300)
        # A policy takes time to set up, so it runs on several chains if the work allows.
        self._pairs = min(max(size, 6), PAIRS)
        chains = min(max(round(runs / steps / self._pairs), min(math.ceil(16 / model.products), 4)), 512)
        self.steps = min(max(math.ceil(runs / chains / self._pairs), FEWEST_STEPS), steps)
        self._trials = Trials(model, seed, Purpose.FITTING, chains)
        self._random = np.random.default_rng(int(self._trials.chains.keys[0]))
        self._step, (self._centre, self.point, self._momentum, self._power) = 0, np.zeros((4, size))
        self._moments = np.zeros((1 + CONTROL_VARIATES,) * 2)  # of past pairs' differences

    def _gains(self, changes: Floats) -> Floats:
        """How much cheaper each change [pair, parameter] is than its opposite, in typical differences.

        The two of a pair soon fall out of step, and then demand's surprises favour one of them. Past pairs
        tell how much of a difference the control variates explain.
        """
        means = self._trials.means(self._rollers(self._centre + np.concatenate([changes, -changes])))
        differences, moments = means[len(changes) :] - means[: len(changes)], self._moments
        gains = differences[:, 0] - differences[:, 1:] @ np.linalg.lstsq(moments[1:, 1:], moments[1:, 0])[0]
        # One change that ruins the policy must not drown the rest.
        typical = 1.5 * np.median(np.abs(gains)) + 1e-9 * np.median(means[:, 0]) + 1e-300
        kept = differences / np.maximum(np.abs(gains) / 2.5, typical)[:, None]
        self._moments = 0.98 * moments + kept.T @ kept
        return np.asarray(np.clip(gains / typical, -2.5, 2.5))

    def run(self, share: float = 1.0, name: str = "fitting") -> Floats:
        """Go on until this share of the steps is taken, and return the average of the last points."""
        first, last = self._step, math.ceil(share * self.steps)
        unaveraged = max(last * (1 - self._smoothing.averaged), first)
        with progress(name, last - first, "steps") as bar:
            for step in range(first + 1, last + 1):
                spread, rate = (
                    a * (b / a) ** (step / self.steps) for a, b in (self._smoothing.spreads, RATES)
                )
                changes = self._random.standard_normal((self._pairs, len(self.point)))
                direction = self._gains(spread * changes) @ changes
                self._momentum += 0.3 * (direction - self._momentum)
                self._power += max(0.05, 1 / step) * (direction**2 - self._power)
                self._centre += rate * self._momentum / (np.sqrt(self._power) + 1e-12)
                self.point = self.point + (self._centre - self.point) / max(step - unaveraged, 1)
                bar.update()
        self._step = last
        if last == self.steps and len(self.point) <= FEW:
            self._polish()
        return self.point

    def _polish(self) -> None:
        """Step to the best neighbour on long runs, as smoothing and short runs both shift the best point."""
        model, chains = self._model, max(128 // self._model.products, 4)
        trials = Trials(model, self._seed, Purpose.FITTING, chains, 8 * trial_periods(model))
        moves = np.array(list(cartesian((0, -1, 1), repeat=len(self.point))))
        for size in (0.45, 0.25):
            for _ in range(20):
                best = int(trials.costs(self._rollers(self.point + size * moves)).argmin())
                self.point = self.point + size * moves[best]
                if best == 0:
                    break
