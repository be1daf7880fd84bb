"""An instance in numbers: the arrays and tables that simulation and the solvers read."""

import math
from functools import cached_property, lru_cache

import numpy as np

from flexenv.demand import markov
from flexenv.demand.distributions import Empirical
from flexenv.demand.marginal import Marginal
from flexenv.demand.sampling import Sampler
from flexenv.problem.instance import Instance, marginals, transition_matrix
from flexenv.problem.loss import LossTable
from flexenv.support.compiled import Floats


class Model:
    """Arrays are indexed [state, product] or [product]. They are shared: never write to them."""

    def __init__(self, instance: Instance) -> None:
        self.instance = instance
        self.capacity = instance.capacity
        self.whole_units = instance.whole_units
        self.products, self.states = instance.num_products, instance.num_states
        self.holding, self.backorder = instance.holding_costs, instance.backorder_costs
        self.marginals = marginals(instance)
        self.transitions = transition_matrix(instance)
        self.state_law = markov.stationary_law(self.transitions)
        self.cycle = markov.period(self.transitions)
        self.correlation = (
            instance.correlation if np.any(instance.correlation) and self.products > 1 else None
        )
        self.rows = (
            [_aligned_rows(instance, state) for state in range(self.states)] if instance.aligned else []
        )
        self.independent = self.correlation is None and not self.rows

        self.mean = np.array([[law.mean for law in row] for row in self.marginals])
        self.std = np.sqrt([[law.variance for law in row] for row in self.marginals])
        self.newsvendor = np.array([self._newsvendor_levels(row) for row in self.marginals])
        self.long_run_mean = self.state_law @ self.mean
        self.slack = float(self.capacity - self.long_run_mean.sum())
        self.surplus = markov.expected_surplus(self.transitions, self.mean.sum(axis=1))
        self.total_variance = np.array([self._total_variance(state) for state in range(self.states)])

        std = np.sqrt(self.state_law @ (self.std**2 + (self.mean - self.long_run_mean) ** 2))
        # A natural unit for each product, which constant and zero demand need too.
        fallback = np.where(self.long_run_mean > 0, self.long_run_mean, self.capacity / self.products) / 20
        self.scale = np.maximum(std, np.maximum(fallback, 1.0 if self.whole_units else 0.0))
        self.start = self.units(self.state_law @ (self.newsvendor - self.mean))

    def __reduce__(self) -> tuple[object, tuple[Instance]]:
        return model_of, (self.instance,)  # the tables are large and quick to rebuild

    def _newsvendor_levels(self, row: list[Marginal]) -> list[float]:
        chances = self.holding / (self.holding + self.backorder)
        return [float(self.units(law.exceeded_with(p))) for law, p in zip(row, chances, strict=True)]

    def _total_variance(self, state: int) -> float:
        """Exact, except under a copula, where it takes the normals' correlation for the demands'."""
        std = self.std[state]
        if self.rows:
            return float(self.rows[state].sum(axis=0).var())
        if isinstance(self.correlation, tuple):
            return max(float(std @ np.array(self.correlation) @ std), 0.0)
        shared = self.correlation or 0.0
        return max(float((1 - shared) * std @ std + shared * std.sum() ** 2), 0.0)

    def has_same_plans(self, other: "Model") -> bool:
        """Whether a policy for either is feasible in both."""
        fields = ("capacity", "whole_units", "products", "states")
        return all(getattr(self, field) == getattr(other, field) for field in fields)

    def units(self, amounts: Floats) -> Floats:
        """Round, where the instance has whole units."""
        return np.rint(amounts) if self.whole_units else amounts

    @cached_property
    def variance_rate(self) -> float:
        """The growth per period of the variance of cumulative demand, changes of state included."""
        jumps = self.surplus - (self.transitions @ self.surplus)[:, None]
        return float(self.state_law @ (self.total_variance + (self.transitions * jumps**2).sum(axis=1)))

    @cached_property
    def relaxation(self) -> float:
        """Roughly the periods over which the total shortfall forgets its past."""
        return self.variance_rate / self.slack**2 + markov.mixing_time(self.transitions)

    @cached_property
    def shortfall_scale(self) -> float:
        """Roughly the mean total shortfall when there is one (Kingman's heavy-traffic limit)."""
        return self.variance_rate / (2 * self.slack)

    @cached_property
    def buffer(self) -> float:
        """Generously, the most stock above the newsvendor levels that a sensible policy builds."""
        tail = math.log1p(self.backorder.max() / self.holding.min())
        return float(
            1.5 * tail * self.shortfall_scale + np.ptp(self.surplus) + math.sqrt(self.total_variance.max())
        )

    @cached_property
    def sampler(self) -> Sampler:
        return Sampler(self.marginals, self.whole_units, self.transitions, self.correlation, self.rows)

    @cached_property
    def loss(self) -> LossTable:
        return LossTable.build(self.marginals, self.holding, self.backorder)


def _aligned_rows(instance: Instance, state: int) -> Floats:
    """Demand by product, then observed period."""
    demands = [product.demand_in(state) for product in instance.products]
    rows = np.array([np.minimum(d.values, d.cut) for d in demands if isinstance(d, Empirical)])
    return np.rint(rows) if instance.whole_units else rows


@lru_cache(maxsize=8)
def model_of(instance: Instance) -> Model:
    return Model(instance)
