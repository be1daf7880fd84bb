"""An instance in numbers: the arrays and tables that simulation and the solvers read."""

import math
from functools import cached_property, lru_cache

import numpy as np

from flexenv.demand import markov
from flexenv.demand.distributions import Empirical
from flexenv.demand.marginal import Marginal
from flexenv.demand.outlook import Outlook, markov_outlook
from flexenv.demand.sampling import Sampler
from flexenv.plant.plant import Plant
from flexenv.plant.stock import pack
from flexenv.problem.instance import (
    Instance,
    column,
    marginals,
    mean_capacity,
    transition_matrix,
    utilisation,
)
from flexenv.problem.levels import Levels, textbook_levels
from flexenv.problem.loss import LossTable, expected_costs
from flexenv.problem.problem import Problem
from flexenv.support.compiled import Floats, Ints

MAX_ORDER_CYCLE = 500.0  # for sizing runs; the evaluator lengthens one that a slower product unsettles
NAMED_ALIKE = "lead_time", "setup_cost", "setup_time", "min_batch", "batch_multiple"  # in files and a `Plant`


class Model(Problem):
    """A plant and a law of demand. Arrays are shared, and [state, product] or [product]; never write to them.

    `capacity` is the largest of `capacities`. `shortage` is the cost of a unit backordered or lost.
    """

    def __init__(self, instance: Instance) -> None:
        self.instance, self.name, self.features = instance, instance.name, instance.features
        self.capacities, self.mean_capacity = instance.capacities, mean_capacity(instance)
        self.capacity = float(self.capacities.max())
        self.whole_units = instance.whole_units
        self.products, self.states = instance.num_products, instance.num_states
        self.holding, self.backorder = instance.holding_costs, instance.backorder_costs
        self.lost_sale = column(instance, "lost_sale_cost")
        self.loses_sales, self.shortage = self.lost_sale > 0, self.backorder + self.lost_sale
        self.use, self.lead_time = column(instance, "capacity_use"), column(instance, "lead_time").astype(int)
        self.setup_cost, self.setup_time = column(instance, "setup_cost"), column(instance, "setup_time")
        self.carryover, self.depth = instance.setup_carryover, int(self.lead_time.max())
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
        self.plant = plant = Plant.of(
            holding=self.holding,
            shortage=self.shortage,
            rate=self.long_run_mean,
            capacity=self.capacities,
            whole_units=self.whole_units,
            loses_sales=self.loses_sales,
            use=self.use,
            carryover=self.carryover,
            **{field: column(instance, field) for field in NAMED_ALIKE},
        )
        self.in_transit, self.has_setups, self.level_rows = (
            plant.in_transit,
            plant.has_setups,
            plant.level_rows,
        )
        self.slack = float(self.mean_capacity - (self.long_run_mean * self.use).sum())
        work = (self.mean * self.use).sum(axis=1) + (self.capacity - self.capacities)
        self.surplus = markov.expected_surplus(self.transitions, work)
        self.total_variance = self._variances(np.ones(self.products))

        std = np.sqrt(self.state_law @ (self.std**2 + (self.mean - self.long_run_mean) ** 2))
        # A natural unit for each product, which constant and zero demand need too.
        fallback = np.where(self.long_run_mean > 0, self.long_run_mean, self.capacity / self.products) / 20
        self.scale = np.maximum(std, np.maximum(fallback, 1.0 if self.whole_units else 0.0))

    def __reduce__(self) -> tuple[object, tuple[Instance]]:
        return model_of, (self.instance,)  # the tables are large and quick to rebuild

    def _newsvendor_levels(self, row: list[Marginal]) -> list[float]:
        chances = self.holding / (self.holding + self.shortage)
        return [float(self.units(law.exceeded_with(p))) for law, p in zip(row, chances, strict=True)]

    def _variances(self, weights: Floats) -> Floats:
        return np.array([self._variance(state, weights) for state in range(self.states)])

    def _variance(self, state: int, weights: Floats) -> float:
        """Of a weighted sum of demands. Under a copula it takes the normals' correlation for theirs."""
        std = self.std[state] * weights
        if self.rows:
            return float((self.rows[state] * weights[:, None]).sum(axis=0).var())
        if isinstance(self.correlation, tuple):
            return max(float(std @ np.array(self.correlation) @ std), 0.0)
        shared = self.correlation or 0.0
        return max(float((1 - shared) * std @ std + shared * std.sum() ** 2), 0.0)

    def has_same_plans(self, other: "Model") -> bool:
        """Whether a policy for either is feasible in both."""
        free = dict(holding=0, shortage=0, setup_cost=0, rate=0)
        mine, theirs = self.plant.replace(**free), other.plant.replace(**free)
        return np.array_equal(mine.table, theirs.table) and self.has_setups == other.has_setups

    def outlook(self, horizon: int) -> Outlook:
        return markov_outlook(self.transitions, self.mean, self.std, self.capacities, horizon)

    @cached_property
    def levels(self) -> Levels:
        return textbook_levels(self)

    @cached_property
    def start(self) -> Floats:
        """The inventory that episodes start with."""
        if not self.features:
            return self.units(self.state_law @ (self.newsvendor - self.mean))
        levels = self.levels
        start = self.units(self.state_law @ (levels.target - levels.exposure) - levels.lot / 2)
        return np.where(self.loses_sales, start.clip(min=0), start)

    @cached_property
    def initial(self) -> Floats:  # type: ignore[override]
        """All rows of the first state: mean demand is on its way, and the first product is set up."""
        pipeline = self.in_transit * self.units(self.long_run_mean)[:, None]
        return pack(self.plant, self.start, pipeline, setup=0)

    def expected_costs(self, levels: Floats, states: Ints) -> Floats:
        """Each case's expected cost for the period, set-ups included, from `advance`'s levels [row, case]."""
        costs: Floats = expected_costs(self.loss, levels[: self.products], states)[0].sum(axis=0)
        return costs + levels[-1] if self.has_setups else costs

    def units(self, amounts: Floats) -> Floats:
        """Round, where the instance has whole units."""
        return np.rint(amounts) if self.whole_units else amounts

    @cached_property
    def variance_rate(self) -> float:
        """The growth per period of the variance of cumulative work, changes of state included."""
        jumps = self.surplus - (self.transitions @ self.surplus)[:, None]
        return float(self.state_law @ (self._variances(self.use) + (self.transitions * jumps**2).sum(axis=1)))

    @cached_property
    def margin(self) -> float:
        """The rate at which a shortfall of capacity is worked off: in the paper's model, the slack."""
        if not self.features:
            return self.slack
        margin = self.mean_capacity * (1 - utilisation(self.instance))
        if not self.loses_sales.any():
            return margin
        # Near full load, stock wanders over a range that the cost of a lost sale limits.
        limited = math.sqrt(self.variance_rate / max((self.lost_sale / self.holding).max(), 1))
        return min(margin, max(abs(self.slack), limited, 1e-3 * self.mean_capacity))

    @cached_property
    def order_cycle(self) -> float:
        """Roughly the longest time between a product's set-ups."""
        cycles = self.levels.lot / np.maximum(self.long_run_mean, 1e-300) if self.has_setups else np.zeros(1)
        return min(float(cycles.max()), MAX_ORDER_CYCLE)

    @cached_property
    def relaxation(self) -> float:
        """Roughly the periods over which the system forgets its past."""
        queue = self.variance_rate / self.margin**2
        return queue + markov.mixing_time(self.transitions) + self.depth + self.order_cycle

    @cached_property
    def shortfall_scale(self) -> float:
        """Roughly the mean total shortfall when there is one (Kingman's heavy-traffic limit)."""
        return self.variance_rate / (2 * self.margin)

    @cached_property
    def buffer(self) -> float:
        """Generously, the most stock above the newsvendor levels that a sensible policy builds."""
        tail = math.log1p(self.shortage.max() / self.holding.min())
        return float(
            1.5 * tail * self.shortfall_scale + np.ptp(self.surplus) + math.sqrt(self.total_variance.max())
        )

    @cached_property
    def sampler(self) -> Sampler:
        return Sampler(self.marginals, self.whole_units, self.transitions, self.correlation, self.rows)

    @cached_property
    def loss(self) -> LossTable:
        return LossTable.build(self.marginals, self.holding, self.shortage)


def _aligned_rows(instance: Instance, state: int) -> Floats:
    """Demand by product, then observed period."""
    demands = [product.demand_in(state) for product in instance.products]
    rows = np.array([np.minimum(d.values, d.cut) for d in demands if isinstance(d, Empirical)])
    return np.rint(rows) if instance.whole_units else rows


@lru_cache(maxsize=8)
def model_of(instance: Instance) -> Model:
    return Model(instance)
