"""Networks from a batch of states to a few numbers for each product, [output, product, case]."""

import torch
from torch import Tensor, nn
from torch.nn.functional import hardswish

from flexenv.agents.networks.bridge import call_compiled
from flexenv.agents.networks.features.paper import WHOLE_SYSTEM, Features
from flexenv.agents.networks.features.plant import PlantFeatures
from flexenv.agents.networks.outputs.rationing import CONTROLS
from flexenv.agents.settings import Settings
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats
from flexenv.support.errors import UnsupportedError


def _apply(layer: nn.Linear, columns: Tensor) -> Tensor:
    return torch.addmm(layer.bias[:, None], layer.weight, columns)


class Network(nn.Module):
    """It starts with all outputs at zero. Given a `rule`'s table, it reads a plant's features."""

    def __init__(self, model: Model, width: int, outputs: int, rule: Floats | None = None) -> None:
        super().__init__()
        self.products = model.products
        self.features = Features(model) if rule is None else PlantFeatures(model, rule)
        self.last = nn.Linear(width, outputs)
        nn.init.zeros_(self.last.weight)
        nn.init.zeros_(self.last.bias)

    def forward(self, inventory: Tensor, states: Tensor) -> Tensor:
        return self.from_features(call_compiled(self.features, states, inventory), states)

    def from_features(self, features: Tensor, states: Tensor) -> Tensor:
        raise NotImplementedError

    def _outputs(self, hidden: Tensor, states: Tensor) -> Tensor:
        return _apply(self.last, hidden).view(-1, self.products, len(states))


class SharedNetwork(Network):
    """All products use the same weights, and see each other through totals and a mean (as in Deep Sets).

    So its size is the same for every instance, and reordering the products only reorders the outputs.
    """

    def __init__(self, model: Model, width: int, outputs: int, rule: Floats | None = None) -> None:
        super().__init__(model, width, outputs, rule)
        self.first = nn.Linear(self.features.count, width)
        self.second = nn.Linear(width, width, bias=False)
        self.pooled = nn.Linear(width, width)

    def from_features(self, features: Tensor, states: Tensor) -> Tensor:
        shape = (-1, *features.shape[1:])
        hidden = hardswish(_apply(self.first, features.flatten(1)))
        others = _apply(self.pooled, hidden.view(shape).mean(1))
        hidden = hardswish((self.second.weight @ hidden).view(shape) + others[:, None])
        return self._outputs(hidden.flatten(1), states)


class PlainNetwork(Network):
    """A perceptron on all products' stock and the demand state, tied to one size of instance."""

    def __init__(self, model: Model, width: int, outputs: int, rule: Floats | None = None) -> None:
        if rule is not None:
            raise UnsupportedError("network: mlp sees no pipeline or set-up; on a plant use shared")
        super().__init__(model, width, outputs * model.products)
        self.own = nn.Linear(model.products, width)
        self.state = nn.Embedding(model.states, width)
        self.second = nn.Linear(width, width)
        nn.init.zeros_(self.state.weight)

    def from_features(self, features: Tensor, states: Tensor) -> Tensor:
        hidden = hardswish(_apply(self.own, features[0]) + self.state(states).T)
        return self._outputs(hardswish(_apply(self.second, hidden)), states)


NETWORKS: dict[str, type[Network]] = {"shared": SharedNetwork, "mlp": PlainNetwork}


class SplitCritic(nn.Module):
    """A state's value [1, 1, case]: a large part for total stock, and a small one for where that stock is.

    Capacity that is short stays short for many periods, while a poor split is soon mended. One network for
    both would credit some of the large part to single products, and so mislead every choice between them.
    """

    def __init__(self, model: Model, details: Network) -> None:
        super().__init__()
        self.details, self._details_weight = details, min(3 / (1 + model.relaxation), 1.0)
        self.total = nn.Sequential(
            nn.Linear(len(WHOLE_SYSTEM), 32), nn.SiLU(), nn.Linear(32, 32), nn.SiLU(), nn.Linear(32, 1)
        )

    def forward(self, inventory: Tensor, states: Tensor) -> Tensor:
        features = call_compiled(self.details.features, states, inventory)[WHOLE_SYSTEM, 0]
        value: Tensor = self.details(inventory, states).mean(1, keepdim=True) * self._details_weight
        total: Tensor = self.total(features.T).T
        return value + total


def actor_network(model: Model, settings: Settings, rule: Floats | None = None) -> Network:
    """The network whose outputs, through tanh, are an output layer's controls or the env's actions."""
    return NETWORKS[settings.network](model, settings.width, CONTROLS if settings.rationing else 1, rule)
