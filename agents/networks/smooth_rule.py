"""`PlantFeatures` and `Steering` in torch, for plants without set-ups. A test holds them equal."""

import numpy as np
import torch
from torch import Tensor

from flexenv.agents.networks.features import REACH as FEATURE_REACH
from flexenv.agents.networks.plant_features import CARRY, QUEUE, PlantFeatures, fixed_features
from flexenv.agents.networks.steering import REACH
from flexenv.baselines.policies.plants import rule
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats


def _soften(values: Tensor) -> Tensor:
    return FEATURE_REACH * values / (FEATURE_REACH + values.abs())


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
        self._used = tensor(np.isin(np.arange(PlantFeatures.count), PlantFeatures(model, table).used))[
            :, None, None
        ]

    def look(self, inventory: Tensor, pipeline: Tensor, states: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The rule's stock and pressure, and the features [feature, product, case]."""
        table, loss = self._table[states].unbind(1), torch.zeros_like(inventory)
        arrivals = (inventory[..., None] + (pipeline - table[rule.LEAD_DEMAND][..., None]).cumsum(2)).unbind(
            2
        )
        for projects, net in zip(self._projects, arrivals, strict=True):
            if projects.any():
                left = net + loss
                loss = loss + projects / 2 * (torch.hypot(left, table[rule.SMOOTH]) - left)
        stock = inventory + pipeline.sum(2) + table[rule.BLEND] * loss
        step, middle, near = table[rule.STEP], table[rule.MIDDLE] - stock, table[rule.FLOOR] - stock
        pressure = _soften((middle * table[rule.PER_POOL]).sum(1, keepdim=True)).expand_as(stock)
        short = ((near + table[rule.PACE]).relu() @ self._use)[:, None].expand_as(stock)
        orders = [((pipeline - self._mean[:, None]) * latest).sum(2) / step for latest in self._latest]
        arriving = (inventory + pipeline[..., :1].sum(2) - self._mean) / step / 2
        softened = _soften(
            torch.stack(
                [
                    middle / step,
                    near / table[rule.PACE],
                    2 * short / self._model.mean_capacity - 1,
                    loss / step / 2,
                    *orders,
                    arriving,
                ]
            )
        )
        absent = stock.new_zeros((QUEUE + CARRY, *stock.shape))
        parts = [
            softened[:2],
            _soften(pressure)[None],
            softened[2:3],
            absent,
            softened[3:],
            self._fixed[:, states],
        ]
        return stock, pressure, (self._used * torch.cat(parts)).transpose(1, 2)

    def plans(self, stock: Tensor, pressure: Tensor, controls: Tensor, states: Tensor) -> Tensor:
        """`controls` is [control, case, product], in [-1, 1]."""
        table, capacity = self._table[states].unbind(1), self._capacities[states, None]
        change = table[rule.STEP] * REACH * controls[rule.SHIFT] + table[rule.LIFT] * pressure
        wanted = (torch.minimum(table[rule.TARGET] - stock, table[rule.CAP]) + change).relu()
        if bool(((wanted @ self._use)[:, None] <= capacity).all()):
            return wanted
        odds = REACH / 8 * controls[rule.YIELD]
        low = torch.minimum((table[rule.FLOOR] - odds * table[rule.STEP] * 4 - stock).relu(), wanted)
        is_deep = (low @ self._use)[:, None] > capacity
        weights = (
            torch.where(is_deep, table[rule.FLOOR_WEIGHT], table[rule.WEIGHT])
            * ((1 + odds) / (1 - odds)) ** 4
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
