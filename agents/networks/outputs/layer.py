"""What every output layer offers."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from types import MappingProxyType

from torch import Tensor

from flexenv.agents.networks.bridge import Array
from flexenv.problem.model import Model
from flexenv.scoring.plant_policy import PlantPolicy
from flexenv.stepping.spaces import Codec
from flexenv.support.compiled import Floats, Ints


class OutputLayer(ABC):
    """A map without weights from a network's outputs, its controls, to feasible plans."""

    baseline: PlantPolicy | None = None  # whose plans controls of 0 give, if the layer is a residual
    rule: Floats | None = None  # the table that a plant's features are measured against
    tensors: Mapping[str, Tensor] = MappingProxyType({})  # what a saved agent keeps of the layer

    @abstractmethod
    def plans(self, controls: Array, stock: Floats, states: Ints) -> Floats:
        """Plans [case, product], for packed stock [case, row].

        A row of `controls`, in [-1, 1], holds the first control of all products, then the second, and so on.
        """


class EnvActions(OutputLayer):
    """One control for each product, which is the environment's own `order_up_to` action."""

    def __init__(self, model: Model) -> None:
        self._codec = Codec(model)

    def plans(self, controls: Array, stock: Floats, states: Ints) -> Floats:
        return self._codec.plans(controls, stock, states)
