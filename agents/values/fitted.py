"""The values of `pi` when it starts from a fitted baseline. They hold on that one plant alone.

The search starts from the baseline's plans, and leaves them as they are below the tables.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from flexenv.agents.networks.features.plant import fixed_features
from flexenv.agents.networks.outputs.plant_residual import PlantResidual
from flexenv.agents.search.first_plans import Start
from flexenv.agents.search.policy import ROUNDS, Search
from flexenv.agents.search.tables import Congestion, Grid, Values
from flexenv.agents.values.tabulation import Tabulation
from flexenv.baselines.policies.plants.ranking import RankingPolicy
from flexenv.baselines.policies.plants.rule import RulePolicy
from flexenv.baselines.policies.plants.rule_table import by_state
from flexenv.demand.streams import Purpose, stream_keys
from flexenv.problem.loss import expected_costs
from flexenv.problem.model import Model
from flexenv.scoring.rollout import Chains, warm_up_periods
from flexenv.support.compiled import Floats, Ints

MOST_KNOTS, FEWEST_KNOTS, ROWS = 72, 40, 6000
CORRECTION = 0.1  # the size of what is learned on top of priced values, against the whole
MANY = 12  # products
BENDS = 8  # of the features along a product's stock


def _visited(model: Model, residual: PlantResidual) -> tuple[Floats, Floats]:
    """Each product's range of stock under the baseline, with room on both sides."""
    chains = Chains(model, stream_keys(0, Purpose.FITTING, max(512 // model.products, 16)))
    policy, table = residual.baseline, residual.rule
    for block in chains.blocks(warm_up_periods(model)):
        policy.roll(chains.stock, block)
    rule, seen = RulePolicy("", model, table), []
    for _ in range(200):
        policy.roll(chains.stock, next(chains.blocks(1)))
        seen.append(rule.status(chains.stock, chains.states).position)
    low, high = np.quantile(seen, [1e-3, 1 - 1e-3], axis=(0, 2))
    margin = by_state(table).urgency_unit[0]
    return np.maximum(low - 2 * margin, np.where(model.loses_sales, 0, -np.inf)), high + 2 * margin + (
        high - low
    ) / 8


def _priced_curves(model: Model, residual: PlantResidual) -> Callable[[Floats], Floats] | None:
    """Among many products one's curve is lost in the others' noise, so `lookahead`'s are the first guess."""
    baseline = residual.baseline
    if model.products > MANY and isinstance(baseline, RankingPolicy) and baseline.has_curves:
        return baseline.curves
    return None


class FittedNetwork(nn.Module):
    rounds: Tensor  # of search; none until the values are worth following

    def __init__(self, model: Model, width: int, residual: PlantResidual, span: Tensor | None = None) -> None:
        """`span` is a saved network's: the range of stock that its tables cover."""
        super().__init__()
        span = torch.tensor(np.array(_visited(model, residual))) if span is None else span
        self.register_buffer("span", span)
        self._model, self._residual, table = model, residual, residual.rule
        fixed = fixed_features(model, table)
        # Products that are alike in all that matters share their rows.
        traits = np.vstack(
            [
                fixed.transpose(0, 2, 1).reshape(-1, model.products),
                model.plant.table,
                model.std,
                model.newsvendor,
            ]
        )
        _, firsts, kinds = np.unique(traits, axis=1, return_index=True, return_inverse=True)
        low, high = span.numpy()[:, firsts]
        priced = _priced_curves(model, residual)
        knots = min(max(ROWS // (len(firsts) * model.states), FEWEST_KNOTS), MOST_KNOTS)
        spacing = (high - low) / (knots - 1)
        if model.whole_units:
            low, spacing = np.floor(low), np.where(spacing < 1, 1, spacing)
            knots = min(knots, int(((high - low) / spacing).max()) + 2)
        stock, kinds = low[:, None] + spacing[:, None] * np.arange(knots), kinds.ravel()
        self._knots, self._shape = knots, (model.states, *stock.shape)
        self._grid = Grid.pack(
            (model.states, model.products),
            low=low[kinds],
            density=1 / spacing[kinds],
            first_row=np.arange(model.states)[:, None] * stock.size + kinds * knots,
            stride=by_state(table).quantity_unit[0],
            top=low[kinds] + (knots - 1) / (1 / spacing[kinds]),
        )
        self._rule = RulePolicy("", model, table)

        along, pace = ((stock.T - low) / (high - low)).T, by_state(table).urgency_unit[0, firsts]
        above = (stock - model.levels.exposure[:, firsts, None]) / pace[:, None]
        columns = [
            4 * along - 2,
            *(np.tanh(BENDS * along - bend - 0.5) / 2 for bend in range(BENDS)),
            *(np.tanh(above - shift) for shift in (-1.0, 0.0, 1.0)),
            *fixed[:, firsts].transpose(0, 2, 1)[..., None],
        ]
        self._inputs = torch.tensor(
            np.stack([np.broadcast_to(each, self._shape).ravel() for each in columns], 1)
        ).float()
        scales = (
            model.holding[firsts] * ((high - low) / 5) ** 2 / pace * (1 if priced is None else CORRECTION)
        )
        self._scales = torch.tensor(np.broadcast_to(scales[:, None], self._shape).ravel()).float()
        self.scale = float(np.sqrt((scales[kinds] ** 2).mean()))
        self._costs = np.append(
            self._period_costs(stock[kinds])[:, firsts], np.zeros(self._scales.numel() * model.carryover)
        )

        self._prior = torch.zeros(len(self._costs))
        if priced is not None:
            curves = priced(stock[kinds])[:, :, firsts]
            curves[1:] -= curves[:1]
            self._prior = torch.tensor(curves.ravel() - self._costs).float()

        self.first, self.second = nn.Linear(len(columns), 2 * width), nn.Linear(2 * width, 2 * width)
        self.last, self.weights = nn.Linear(2 * width, 2 * (1 + width)), nn.Parameter(torch.zeros(width))
        if priced is not None:
            nn.init.zeros_(self.last.weight[:: 1 + width])
        self.register_buffer("rounds", torch.zeros((), dtype=torch.int64))

    def _period_costs(self, stock: Floats) -> Floats:
        """[state, product, knot]: exact without a lead time, and otherwise a first guess."""
        model, stretch = self._model, np.sqrt(self._model.lead_time + 1.0)[:, None]
        levels = model.mean[..., None] + (stock - model.levels.exposure[..., None]) / stretch
        costs = np.array(
            [
                expected_costs(model.loss, each, np.full(self._knots, state))[0]
                for state, each in enumerate(levels)
            ]
        )
        return np.asarray(stretch * costs)

    def follow_values(self) -> None:
        self.rounds.fill_(ROUNDS)

    def _start(self, stock: Floats, states: Ints) -> Start:
        status, plans = self._rule.status(stock, states), self._residual.baseline.plans(stock, states)
        is_valued = (status.position >= self._grid.low[0, :, None]).all(axis=0)
        return Start(status.position, status.urgency, np.ascontiguousarray(plans), is_valued.astype(float))

    def tabulate(self) -> Tabulation:
        model, outputs = self._model, self.last(silu(self.second(silu(self.first(self._inputs)))))
        halves = outputs.view(len(outputs), 2, -1).transpose(0, 1)[: 1 + model.carryover]
        vectors = (halves[..., 1:] * (3 / model.products**0.5)).flatten(0, 1)
        curves = (halves[..., 0] * self._scales).flatten() + self._prior
        weights, ones = self.weights.expand(model.states, -1), np.ones(model.states)
        values = Values(
            grid=self._grid.table,
            core=self._knots,
            tail=0,
            carry_rows=len(self._inputs) * model.carryover,
            curves=curves.detach().numpy() + self._costs,
            period_costs=self._costs,
            works=np.zeros_like(self._costs),
            vectors=np.ascontiguousarray(vectors.detach().numpy()),
            weights=np.ascontiguousarray((weights * self.scale).detach().numpy()),
            congestion=Congestion(np.zeros((model.states, 2)), 0 * ones, ones, 0),
        )
        search, gain = Search(model.plant, values, self._start, int(self.rounds)), torch.ones(model.states)
        return Tabulation(search, curves / self.scale, vectors, weights, gain, self.scale * ones, self.scale)
