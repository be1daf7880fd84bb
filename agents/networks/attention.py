"""One network for any plant: it reads observations of `FlexCapFamily-v0`, with attention over the products.

All products share its weights, and padding is never computed, so its work is linear in the real products.
"""

from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from flexenv.family import HORIZON, OUTLOOK_FEATURES, PRODUCT_FEATURES

INPUTS = len(PRODUCT_FEATURES) + HORIZON * (len(OUTLOOK_FEATURES) + 1)
HEADS, HEAD_WIDTH = 4, 8
LARGEST_SCORE = 5.0  # so that taking a product's own weight from the sum leaves enough digits
LARGEST_ACTION = 0.9  # beyond it lie the actions that make nothing, or fill the capacity
OUTLOOK_WEIGHT = 0.3  # its many numbers would drown the few that describe the stock


class _Block(nn.Module):
    """Each product attends to the others, by a learned query for each head, and updates itself."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.scores_and_values = nn.Linear(width, HEADS * (1 + HEAD_WIDTH))
        self.own, self.others = (
            nn.Linear(width, width),
            nn.Linear(HEADS * (1 + HEAD_WIDTH), width, bias=False),
        )

    def forward(self, rows: Tensor, case_of: Tensor, cases: int) -> Tensor:
        scores, values = self.scores_and_values(rows).split([HEADS, HEADS * HEAD_WIDTH], dim=1)
        weights = (LARGEST_SCORE * torch.tanh(scores / 2)).exp()
        terms = torch.cat([weights, weights.repeat(1, HEAD_WIDTH) * values], dim=1)
        others = (
            terms.new_zeros(cases, terms.shape[1]).index_add(0, case_of, terms).index_select(0, case_of)
            - terms
        )
        weight, weighted = others.split([HEADS, HEADS * HEAD_WIDTH], dim=1)  # type: ignore[no-untyped-call]
        total = 1 + weight  # a head may also attend to nothing
        heard = torch.cat([total.log() / 2, weighted / total.repeat(1, HEAD_WIDTH)], dim=1)
        return rows + silu(self.own(rows) + self.others(heard))


class ProductAttention(nn.Module):
    """Maps observations to each product's mean action [case, product], and each case's value [case, 1]."""

    def __init__(self, width: int = 64, blocks: int = 2) -> None:
        super().__init__()
        self.embed = nn.Linear(INPUTS, width)
        self.blocks = nn.ModuleList(_Block(width) for _ in range(blocks))
        self.hidden, self.outputs = nn.Linear(width, width), nn.Linear(width, 2)
        for parameter in self.outputs.parameters():
            nn.init.zeros_(parameter)

    def forward(self, observations: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        mask = observations["mask"]
        (cases, room), real = mask.shape, mask.flatten().nonzero()[:, 0]
        case_of = real // room
        outlook = observations["outlook"].flatten(0, 1).flatten(1).index_select(0, real)
        coming = torch.cat(
            [outlook - 0.5, observations["capacity"].clamp(max=4).index_select(0, case_of) - 1], dim=1
        )
        products = observations["products"].flatten(0, 1).index_select(0, real)
        rows = silu(self.embed(torch.cat([products, OUTLOOK_WEIGHT * coming], dim=1)))
        for block in self.blocks:
            rows = block(rows, case_of, cases)
        actions, values = self.outputs(silu(self.hidden(rows))).unbind(1)
        means = mask.new_zeros(cases * room).index_copy(0, real, LARGEST_ACTION * torch.tanh(actions / 2))
        value = mask.new_zeros(cases).index_add(0, case_of, values) / mask.sum(dim=1)
        return means.view(cases, room), value[:, None]
