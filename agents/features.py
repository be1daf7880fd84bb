"""What a network sees of each product. No feature has a unit, and none grows with the number of products."""

import math

import numpy as np
import torch
from torch import Tensor, nn

from flexenv import markov
from flexenv.compiled import Floats
from flexenv.model import Model
from flexenv.spaces import BOUND

FIXED_FEATURES = 15
STOCK_FEATURES = 5


def constant(values: object) -> Tensor:
    return torch.tensor(np.array(values), dtype=torch.float32)


def total_scale(model: Model) -> float:
    """The spread of one period's total demand, were the products independent."""
    return math.hypot(*model.scale)


def _cost_features(costs: Floats) -> list[Floats]:
    # Spare stock and backlog gather in the very cheapest products, so these must stand out.
    cheaper = np.searchsorted(np.sort(costs), costs)
    return [np.log(costs / costs.min()), 2 / (1 + cheaper) - 1]


def fixed_features(model: Model) -> Floats:
    """Indexed [state, product, feature]."""
    spread, scale = total_scale(model), model.scale
    surplus = np.column_stack([markov.expected_surplus(model.transitions, mean) for mean in model.mean.T])
    columns = [
        *_cost_features(model.holding),
        *_cost_features(model.backorder),
        np.log(model.backorder / model.holding) - 2,
        np.log(scale / scale.mean()),
        np.log1p(model.long_run_mean / scale) - 1,
        (model.newsvendor - model.mean) / scale - 1,
        (model.mean - model.long_run_mean) / scale,
        (model.transitions @ model.newsvendor - model.newsvendor) / scale,
        np.arcsinh(model.transitions @ surplus / scale),
        np.arcsinh(model.transitions @ model.surplus / spread)[:, None],
        np.arcsinh((model.mean.sum(axis=1) - model.long_run_mean.sum()) / spread)[:, None],
        np.arcsinh(model.slack / spread) - 0.5,
        np.arcsinh(model.shortfall_scale / spread) - 0.5,
    ]
    return np.stack([np.broadcast_to(column, model.mean.shape) for column in columns], axis=-1).clip(-8, 8)


class Features(nn.Module):
    """The instance's part of a network. It has no weights and is never saved."""

    fixed: Tensor
    newsvendor: Tensor
    mean: Tensor
    scale: Tensor
    start: Tensor
    spreads: Tensor

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.capacity, spread = model.capacity, total_scale(model)
        tables = {
            "fixed": fixed_features(model),
            "spreads": [spread, 2 * (spread + model.shortfall_scale), spread, spread],
            **{name: getattr(model, name) for name in ("newsvendor", "mean", "scale", "start")},
        }
        for name, table in tables.items():
            self.register_buffer(name, constant(table), persistent=False)

    def forward(self, inventory: Tensor, states: Tensor) -> tuple[Tensor, Tensor]:
        """Each product's own stock [case, product], and the totals [case, STOCK_FEATURES - 1]."""
        excess = inventory - self.newsvendor[states]
        spare, above = excess.sum(1) + self.capacity, excess.relu().sum(1)
        totals = torch.stack([spare, spare, spare - above, above], 1) / self.spreads
        return _soften((excess + self.mean[states]) / self.scale), _soften(totals)

    def decode(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        """Inventory and demand states from the environment's observations, as `Codec.states` finds them."""
        stock, flags = observations.tensor_split([len(self.scale)], 1)
        inventory = self.start + self.scale * BOUND * stock / (BOUND - stock.abs()).clamp(min=1e-6)
        return inventory, flags.argmax(1) if flags.numel() else stock.new_zeros(len(stock), dtype=torch.long)


def _soften(values: Tensor) -> Tensor:
    """Bounded, so that a backlog deeper than any in training still gets a sensible plan."""
    return 4 * nn.functional.softsign(values / 4)
