"""The network that fills `ValuedSearch`'s tables.

Products share its weights, so any number of them will do.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import embedding_bag, silu

from flexenv.agents.networks.plant_features import fixed_features
from flexenv.agents.networks.steering import Steering
from flexenv.agents.networks.value_moves import FIRST_ROW, LOW, PER_KNOT, Values
from flexenv.agents.networks.valued_search import ROUNDS, ValuedSearch
from flexenv.baselines.policies.plants import rule
from flexenv.baselines.policies.plants.ranking import RankingPolicy
from flexenv.demand.streams import Purpose, stream_keys
from flexenv.problem.loss import expected_costs
from flexenv.problem.model import Model
from flexenv.scoring.rollout import Chains, warm_up_periods
from flexenv.support.compiled import Floats, Ints

MOST_KNOTS, FEWEST_KNOTS, ROWS = 72, 40, 6000
CORRECTION = 0.1  # the size of what is learned on top of priced values, against the whole
MANY = 12  # products
BENDS = 8  # of the features along a product's stock


def _visited(model: Model, steering: Steering) -> tuple[Floats, Floats]:
    """Each product's range of stock under the baseline, with room on both sides."""
    chains = Chains(model, stream_keys(0, Purpose.FITTING, max(512 // model.products, 16)))
    policy, table = steering.baseline, steering.rule
    for block in chains.blocks(warm_up_periods(model)):
        policy.roll(chains.stock, block)
    view, seen = np.empty((4, model.products, len(chains.keys))), []
    for _ in range(200):
        policy.roll(chains.stock, next(chains.blocks(1)))
        rule.look(model.plant.table, table, chains.stock, chains.states, view)
        seen.append(view[rule.STOCK].copy())
    low, high = np.quantile(seen, [1e-3, 1 - 1e-3], axis=(0, 2))
    margin = table[0, rule.PACE]
    return np.maximum(low - 2 * margin, np.where(model.loses_sales, 0, -np.inf)), high + 2 * margin + (
        high - low
    ) / 8


def _priced_curves(model: Model, steering: Steering) -> Callable[[Floats], Floats] | None:
    """Among many products one's curve is lost in the others' noise, so `lookahead`'s are the first guess."""
    baseline = steering.baseline
    if model.products > MANY and isinstance(baseline, RankingPolicy) and baseline.has_curves:
        return baseline.curves
    return None


class ValueNetwork(nn.Module):
    rounds: Tensor  # of search; none until the values are worth following

    def __init__(self, model: Model, width: int, steering: Steering, span: Tensor | None = None) -> None:
        """`span` is a saved network's: the range of stock that its tables cover."""
        super().__init__()
        span = torch.tensor(np.array(_visited(model, steering))) if span is None else span
        self.register_buffer("span", span)
        self._model, self._steering, table = model, steering, steering.rule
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
        priced = _priced_curves(model, steering)
        knots = min(max(ROWS // (len(firsts) * model.states), FEWEST_KNOTS), MOST_KNOTS)
        spacing = (high - low) / (knots - 1)
        if model.whole_units:
            low, spacing = np.floor(low), np.where(spacing < 1, 1, spacing)
            knots = min(knots, int(((high - low) / spacing).max()) + 2)
        stock, kinds = low[:, None] + spacing[:, None] * np.arange(knots), kinds.ravel()
        self._grid, self._knots = np.array([low[kinds], 1 / spacing[kinds], kinds * knots]), knots
        self._shape = model.states, *stock.shape

        along, pace = ((stock.T - low) / (high - low)).T, table[0, rule.PACE, firsts]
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

    def tables(self) -> Tensor:
        """[row, 1 + hidden]: the learned curve, and the vector."""
        outputs = self.last(silu(self.second(silu(self.first(self._inputs)))))
        halves = outputs.view(len(outputs), 2, -1).transpose(0, 1)[: 1 + self._model.carryover]
        vectors = halves[..., 1:] * (3 / self._model.products**0.5)
        curves = halves[..., :1] * self._scales[:, None] + self._prior.view(len(halves), -1, 1)
        return torch.cat([curves, vectors], 2).flatten(0, 1)

    def rows(self, stock: Floats, states: Ints, last: Ints) -> tuple[Tensor, Tensor, Floats]:
        """For stock [case, product]: rows of the tables, their weights, and the value's known part."""
        along = np.clip((stock - self._grid[LOW]) * self._grid[PER_KNOT], 0, self._knots - 1.0001)
        rows = (
            states[:, None] * self._shape[1] * self._knots + self._grid[FIRST_ROW] + np.floor(along)
        ).astype(np.int64)
        shares = along % 1
        if self._model.carryover:
            kept = np.arange(len(last)), last
            rows, shares = (
                np.column_stack([rows, rows[kept] + len(self._inputs)]),
                np.column_stack([shares, shares[kept]]),
            )
        rows, weights = np.hstack([rows, rows + 1]), np.hstack([1 - shares, shares])
        return (
            torch.from_numpy(rows),
            torch.from_numpy(weights).float(),
            (self._costs[rows] * weights).sum(axis=1),
        )

    def forward(self, rows: Tensor, weights: Tensor) -> Tensor:
        """The learned part of the value."""
        sums = embedding_bag(rows, self.tables(), per_sample_weights=weights, mode="sum")
        return sums[:, 0] + (sums[:, 1:].square() + 1).sqrt() @ self.weights * self.scale

    def follow_values(self) -> None:
        self.rounds.fill_(ROUNDS)

    @torch.no_grad()
    def policy(self) -> ValuedSearch:
        tables, rows = self.tables().numpy(), len(self._inputs)
        curves, weights = np.column_stack([tables[:, 0], self._costs]), (self.weights * self.scale).numpy()
        values = Values(
            self._grid,
            self._knots,
            rows // self._model.states,
            rows * self._model.carryover,
            curves,
            tables[:, 1:].copy(),
            weights,
        )
        return ValuedSearch(self._model, self._steering, values, int(self.rounds))
