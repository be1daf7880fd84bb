"""Networks from a batch of states to a few numbers for each product, [output, product, case]."""

import torch
from torch import Tensor, nn
from torch.nn.functional import hardswish

from flexenv.agents.bridge import call_compiled
from flexenv.agents.features import FEATURES, Features
from flexenv.agents.rationing import CONTROLS
from flexenv.agents.settings import Settings
from flexenv.model import Model


def _apply(layer: nn.Linear, columns: Tensor) -> Tensor:
    return torch.addmm(layer.bias[:, None], layer.weight, columns)


class Network(nn.Module):
    """It starts with all outputs at zero."""

    def __init__(self, model: Model, width: int, outputs: int) -> None:
        super().__init__()
        self.features = Features(model)
        self.last = nn.Linear(width, outputs)
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)


class SharedNetwork(Network):
    """All products use the same weights, and see each other through totals and a mean (as in Deep Sets).

    So its size is the same for every instance, and reordering the products only reorders the outputs.
    """

    def __init__(self, model: Model, width: int, outputs: int) -> None:
        super().__init__(model, width, outputs)
        self.first = nn.Linear(FEATURES, width)
        self.second = nn.Linear(width, width, bias=False)
        self.pooled = nn.Linear(width, width)

    def forward(self, inventory: Tensor, states: Tensor) -> Tensor:
        shape = (-1, *inventory.shape)
        hidden = hardswish(_apply(self.first, call_compiled(self.features, states, inventory).flatten(1)))
        others = _apply(self.pooled, hidden.view(shape).mean(1))
        hidden = hardswish((self.second.weight @ hidden).view(shape) + others[:, None])
        return _apply(self.last, hidden.flatten(1)).view(shape)


class PlainNetwork(Network):
    """A perceptron on all products' stock and the demand state, tied to one size of instance."""

    def __init__(self, model: Model, width: int, outputs: int) -> None:
        super().__init__(model, width, outputs * model.products)
        self.own = nn.Linear(model.products, width)
        self.state = nn.Embedding(model.states, width)
        self.second = nn.Linear(width, width)
        nn.init.zeros_(self.state.weight)

    def forward(self, inventory: Tensor, states: Tensor) -> Tensor:
        hidden = hardswish(
            _apply(self.own, call_compiled(self.features, states, inventory)[0]) + self.state(states).T
        )
        return _apply(self.last, hardswish(_apply(self.second, hidden))).view(-1, *inventory.shape)


NETWORKS: dict[str, type[Network]] = {"shared": SharedNetwork, "mlp": PlainNetwork}


def actor_network(model: Model, settings: Settings) -> Network:
    """The network whose outputs, through tanh, are the controls of rationing or else the env's actions."""
    return NETWORKS[settings.network](model, settings.width, CONTROLS if settings.rationing else 1)
