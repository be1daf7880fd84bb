"""`PlantFeatures` and `PlantResidual` in torch, for plants without set-ups. A test holds them equal."""

from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from flexenv.agents.networks.features.paper import REACH as FEATURE_REACH
from flexenv.agents.networks.features.plant import NAMES, PlantFeatures, fixed_features
from flexenv.agents.networks.outputs.plant_residual import REACH
from flexenv.baselines.policies.plants.rule import Controls
from flexenv.baselines.policies.plants.rule_table import RuleRows
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats


def _soften(values: Tensor) -> Tensor:
    return FEATURE_REACH * values / (FEATURE_REACH + values.abs())


class Assessment(NamedTuple):
    position: Tensor  # [case, product], as is the next
    shortfall: Tensor
    features: Tensor  # [feature, product, case]


class SmoothRule:
    """Tensors are [case, product]. Plans are not rounded."""

    def __init__(self, model: Model, table: Floats, device: torch.device) -> None:
        def tensor(values: object) -> Tensor:
            return torch.tensor(np.array(values), dtype=torch.float32, device=device)

        self._model, self._table = model, tensor(table)
        self._use, self._mean, self._capacities = map(
            tensor, (model.use, model.long_run_mean, model.capacities)
        )
        self._projects = tensor((model.in_transit & model.loses_sales[:, None]).T)
        self._latest = [tensor(np.arange(model.depth) == model.lead_time[:, None] - k) for k in (1, 2)]
        self._fixed = tensor(fixed_features(model, table).transpose(0, 2, 1))
        used = np.isin(np.arange(PlantFeatures.count), PlantFeatures(model, table).used)
        self._used = tensor(used[:, None, None])

    def _rule(self, states: Tensor) -> Any:
        return RuleRows(cast(Any, self._table[states].unbind(1)))

    def assess(self, inventory: Tensor, pipeline: Tensor, states: Tensor) -> Assessment:
        rule, lost = self._rule(states), torch.zeros_like(inventory)
        balances = inventory[..., None] + (pipeline - rule.lead_demand[..., None]).cumsum(2)
        for projects, balance in zip(self._projects, balances.unbind(2), strict=True):
            if projects.any():
                left = balance + lost
                lost = lost + projects / 2 * (torch.hypot(left, rule.smoothing) - left)
        position, unit = inventory + pipeline.sum(2) + rule.lost_share * lost, rule.quantity_unit
        below_usual, below_floor = rule.usual_position - position, rule.floor - position
        shortfall = _soften((below_usual * rule.shortfall_weight).sum(1, keepdim=True)).expand_as(position)
        work = ((below_floor + rule.urgency_unit).relu() @ self._use)[:, None].expand_as(position)
        last, before = (((pipeline - self._mean[:, None]) * each).sum(2) / unit for each in self._latest)
        named = {
            "below_usual": below_usual / unit,
            "urgency": below_floor / rule.urgency_unit,
            "shortfall": shortfall,
            "pressing_work": 2 * work / self._model.mean_capacity - 1,
            "lost_sales": lost / unit / 2,
            "last_order": last,
            "order_before": before,
            "on_sale": (inventory + pipeline[..., :1].sum(2) - self._mean) / unit / 2,
        }
        absent = torch.zeros_like(position)
        features = [_soften(torch.stack([named.get(name, absent) for name in NAMES])), self._fixed[:, states]]
        return Assessment(position, shortfall, (self._used * torch.cat(features)).transpose(1, 2))

    def plans(self, seen: Assessment, outputs: Tensor, states: Tensor) -> Tensor:
        """`outputs` is [control, case, product], in [-1, 1]."""
        rule, capacity = self._rule(states), self._capacities[states, None]
        controls: Any = Controls(cast(Any, REACH * outputs))
        change = rule.quantity_unit * controls.request + rule.target_feedback * seen.shortfall
        wanted: Tensor = (torch.minimum(rule.target - seen.position, rule.cap) + change).relu()
        if bool(((wanted @ self._use)[:, None] <= capacity).all()):
            return wanted
        odds = controls.weight / 8
        low = torch.minimum((rule.floor - odds * rule.quantity_unit * 4 - seen.position).relu(), wanted)
        is_deep = (low @ self._use)[:, None] > capacity
        weights: Tensor = (
            torch.where(is_deep, rule.floor_weight, rule.weight) * ((1 + odds) / (1 - odds)) ** 4
        )
        kept, parts = low * ~is_deep, torch.where(is_deep, low, wanted - low)
        spare = capacity - (kept @ self._use)[:, None]

        def drop_among(served: Tensor) -> Tensor:
            excess = ((parts * served) @ self._use)[:, None] - spare
            return (excess / ((weights * served) @ self._use)[:, None].clamp(min=1e-20)).relu()

        with torch.no_grad():  # Newton's method finds who is served, and only its last step needs a gradient
            served = parts > 0
            while not torch.equal(fewer := served & (parts >= drop_among(served) * weights), served):
                served = fewer
        return kept + served * (parts - drop_among(served) * weights).relu()
