"""The prices at which a Lagrangian bound is highest, by cutting planes within a trust region."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from flexenv.baselines.bounds.own_program import Answer
from flexenv.baselines.bounds.resources import SETUP, carries_setup
from flexenv.baselines.bounds.value_iteration import negligible_cost
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats, thread_map
from flexenv.support.progress import progress


class Subproblem(Protocol):
    def solve(self, prices: Floats) -> Answer: ...


class PriceSearch:
    """`prices` [resource, demand state] are the best so far. Each subproblem stands for `copies` alike."""

    def __init__(
        self, model: Model, subproblems: Sequence[Subproblem], copies: Sequence[int], prices: Floats
    ) -> None:
        self.model, self.prices, self._subproblems, self._copies = (
            model,
            prices,
            subproblems,
            np.array(copies),
        )
        self._cuts: list[tuple[int, float, Floats]] = []  # a gain is at most a cost + usage @ prices

    def worth(self, prices: Floats) -> float:
        """Of the resources, in a period."""
        return float(prices.sum(axis=0) @ self.model.state_law)

    def total(self, gains: list[float], prices: Floats) -> float:
        return float(self._copies @ gains) - self.worth(prices)

    def _try(self, prices: Floats) -> float:
        answers: list[Answer] = thread_map(lambda program: program.solve(prices), self._subproblems)
        for place, (gain, usage, _) in enumerate(answers):
            self._cuts.append((place, gain - float((usage * prices).sum()), usage.ravel()))
        return self.total([answer.gain for answer in answers], prices)

    def _promising(self, radius: float, unit: float) -> tuple[Floats, float]:
        """The prices near the best so far at which the cuts allow the highest bound, and that bound."""
        from scipy import optimize, sparse

        own, costs, usages = map(np.array, zip(*self._cuts, strict=True))
        gains = sparse.coo_array((np.ones(len(own)), (np.arange(len(own)), own)))
        lowest = np.maximum(self.prices - radius, 0)
        if carries_setup(self.model):  # some product always has the set-up, so its price may be negative
            lowest[SETUP] = self.prices[SETUP] - radius
        limits = np.column_stack([lowest.ravel(), self.prices.ravel() + radius]) / unit
        found = optimize.linprog(  # type: ignore[call-overload]
            np.append(np.tile(self.model.state_law, len(self.prices)), -self._copies),
            sparse.hstack([sparse.coo_array(-usages), gains]),
            costs / unit,
            bounds=[*map(tuple, limits), *[(None, None)] * len(self._copies)],
        )
        if found.status != 0 or found.x is None or found.fun is None:  # any prices give a bound
            return self.prices, -np.inf
        prices = unit * found.x[: self.prices.size].reshape(self.prices.shape)
        return np.maximum(prices, lowest), -unit * found.fun

    def search(self, rounds: int, tolerance: float, first_move: float = 0.25) -> None:
        """`tolerance` and `first_move` are shares of the bound."""
        best = self._try(self.prices)
        unit = max(best, 1e6 * negligible_cost(self.model))
        radius = first_move * unit
        with progress("lower bound", unit="prices") as bar:
            for _ in range(rounds):
                prices, hope = self._promising(radius, unit)
                is_far = np.abs(prices - self.prices).max() > 0.99 * radius
                if hope - best <= tolerance * max(best, unit) * (0.1 if is_far else 1):
                    break
                gained = self._try(prices) - best
                radius *= 2 if is_far and gained > (hope - best) / 2 else 0.6 if gained < 0 else 1
                if gained > 0:
                    self.prices, best = prices, best + gained
                bar.update()
