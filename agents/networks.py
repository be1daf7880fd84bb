"""Networks from a batch of states to a few numbers for each product, [case, product, output]."""

from torch import Tensor, nn
from torch.nn.functional import silu

from flexenv.agents.features import FIXED_FEATURES, STOCK_FEATURES, Features
from flexenv.agents.rationing import CONTROLS
from flexenv.agents.settings import Settings
from flexenv.model import Model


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
        self.fixed = nn.Linear(FIXED_FEATURES, width)
        self.own = nn.Linear(1, width, bias=False)
        self.totals = nn.Linear(STOCK_FEATURES - 1, width, bias=False)
        self.second = nn.Linear(width, width, bias=False)
        self.pooled = nn.Linear(width, width)
        self.own.weight.data *= 0.2

    def forward(self, inventory: Tensor, states: Tensor) -> Tensor:
        own, totals = self.features(inventory, states)
        fixed = self.fixed(self.features.fixed)
        fixed = fixed if len(fixed) == 1 else fixed.index_select(0, states)
        hidden = silu(self.own(own[..., None]) + (fixed + self.totals(totals)[:, None]))
        hidden = silu(self.second(hidden) + self.pooled(hidden.mean(1, keepdim=True)))
        outputs: Tensor = self.last(hidden)
        return outputs


class PlainNetwork(Network):
    """A perceptron on all products' stock and the demand state, tied to one size of instance."""

    def __init__(self, model: Model, width: int, outputs: int) -> None:
        super().__init__(model, width, outputs * model.products)
        self.own = nn.Linear(model.products, width)
        self.state = nn.Embedding(model.states, width)
        self.second = nn.Linear(width, width)
        nn.init.zeros_(self.state.weight)

    def forward(self, inventory: Tensor, states: Tensor) -> Tensor:
        hidden = silu(self.own(self.features(inventory, states)[0]) + self.state(states))
        outputs: Tensor = self.last(silu(self.second(hidden)))
        return outputs.view(*inventory.shape, -1)


NETWORKS: dict[str, type[Network]] = {"shared": SharedNetwork, "mlp": PlainNetwork}


def actor_network(model: Model, settings: Settings) -> Network:
    """The network whose outputs, through tanh, are the controls of rationing or else the env's actions."""
    return NETWORKS[settings.network](model, settings.width, CONTROLS if settings.rationing else 1)
