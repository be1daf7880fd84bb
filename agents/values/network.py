"""The generalist's network. It corrects the prior's curves, and gives the vectors by which products interact.

Products share its weights and meet only in averages, so any number of them will do, in any order.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from flexenv.agents.modules import load_weights
from flexenv.agents.values.features import KNOT_FEATURES, PRODUCT_FEATURES, Features

HIDDEN = 16  # units in the value's hidden layer


class Outputs(NamedTuple):
    """In units of `Features.scale`."""

    curves: Tensor  # [not set up, or what being set up adds, state, product, knot]: added to the prior's
    vectors: Tensor  # [the same, hidden]
    weights: Tensor  # [state, hidden]
    gain: Tensor  # [state]: a factor on the congestion


class GeneralNetwork(nn.Module):
    """Untrained, it leaves the prior as it is."""

    def __init__(self, width: int) -> None:
        super().__init__()
        wide = 2 * width
        self.product = nn.Sequential(
            nn.Linear(PRODUCT_FEATURES, wide), nn.SiLU(), nn.Linear(wide, wide), nn.SiLU()
        )
        self.plant = nn.Sequential(nn.Linear(2 * wide, wide), nn.SiLU())
        self.joint = nn.Sequential(nn.Linear(2 * wide, wide), nn.SiLU(), nn.Linear(wide, 3 * width))
        self.first, self.second = (
            nn.Linear(KNOT_FEATURES, width, bias=False),
            nn.Linear(width, width, bias=False),
        )
        self.curve, self.vector = nn.Linear(width, 4), nn.Linear(width, 2 * HIDDEN, bias=False)
        self.hidden, self.strength = nn.Linear(wide, 2 * HIDDEN), nn.Linear(wide, HIDDEN + 1)
        for parameter in (*self.curve.parameters(), *self.strength.parameters()):
            nn.init.zeros_(parameter)
        inner: list[Any] = [self.product[0], self.product[2], self.plant[0], self.joint[0]]
        for layer in (*inner, self.first, self.second, self.vector):
            nn.init.kaiming_normal_(layer.weight, a=0.5)
        nn.init.normal_(self.hidden.bias, std=0.6)

    @classmethod
    def of(cls, width: int, weights: Mapping[str, Tensor]) -> "GeneralNetwork":
        with torch.random.fork_rng(devices=[]):  # a new network draws weights, which must not move training
            network = cls(width)
        load_weights(network, weights)
        return network

    def forward(self, features: Features, modes: int) -> Outputs:
        """`modes` is 2 with carry-over, and else 1."""
        products, share = self.product(features.products), features.value.square()
        pools = [(products * weights[..., None]).sum(1) for weights in (features.work_share, share)]
        plant = self.plant(torch.cat(pools, 1))
        joint = self.joint(torch.cat([products, plant[:, None].expand_as(products)], 2))
        first_bias, second_bias, gate = joint[:, :, None].chunk(3, -1)
        knots = silu(self.first(features.knots) + first_bias)
        knots = knots + silu(self.second(knots) + second_bias) * (1 + gate)

        added, stretch = self.curve(knots).movedim(-1, 0).unflatten(0, (2, 2))[:, :modes]
        curves = added * features.value[..., None]
        curves = torch.cat([curves[:1] + features.prior * stretch[:1].tanh() * 0.7, curves[1:]])
        direction, bias = self.hidden(plant)[:, None, None].chunk(2, -1)
        strength = self.strength(plant)
        weights, gain = strength[:, 1:] / 2, (2 * (strength[:, 0] / 2).tanh()).exp()
        vectors = knots @ self.vector.weight[: modes * HIDDEN].T * features.value[..., None, None]
        own = vectors[..., :HIDDEN] + direction * features.work[..., None]
        # The layer is centred on the usual stock and loses its tangent there, so the curves alone are right
        # to first order. First plans rely on that, and so do plants with too many products to search.
        own = own - features.usual[:, :, None] @ own
        vectors = torch.stack([own, vectors[..., HIDDEN:]]) if modes > 1 else own[None]
        tangent = weights[:, None, None] * bias / (bias.square() + 1).sqrt()
        curves = curves - (vectors * tangent).sum(-1)
        offset = torch.cat([bias[None] / products.shape[1], torch.zeros_like(bias)[None]])[:modes]
        return Outputs(curves, vectors + offset, weights, gain)
