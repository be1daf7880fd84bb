"""A trained network as a policy."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from numpy.typing import ArrayLike

from flexenv.agents.modules import load_weights, one_thread
from flexenv.agents.networks.architectures import actor_network
from flexenv.agents.networks.outputs.choice import LAYER_TENSORS, fitted_residual, output_layer
from flexenv.agents.networks.outputs.layer import OutputLayer
from flexenv.agents.networks.outputs.plant_residual import PlantResidual
from flexenv.agents.saved.description import Description
from flexenv.agents.saved.tensor_files import Row, Tensors, digest, snapshot, write_agent
from flexenv.agents.search.policy import SearchPolicy
from flexenv.agents.values.fitted import FittedNetwork
from flexenv.agents.values.network import GeneralNetwork
from flexenv.agents.values.policy import value_policy
from flexenv.demand.sampling import Block
from flexenv.problem.instance import Instance
from flexenv.problem.model import Model, model_of
from flexenv.scoring.plant_policy import PlantPolicy
from flexenv.scoring.policy import as_stock
from flexenv.support.compiled import Floats
from flexenv.support.errors import InputError, UnsupportedError

CHUNK = 4096  # cases x products in one pass, which then stays in the processor's cache


class Agent:
    """An agent that was trained on one instance. `train` and `load_agent` make them.

    Args:
        description: Of its training run.
        weights: Its network's, and the tables of any baseline that it builds on.
        instance: The one to plan; by default the one it was trained on.
        history: The run's checkpoints, as in progress.csv.
    """

    def __init__(
        self,
        description: Description,
        weights: Tensors,
        instance: Instance | None = None,
        history: Sequence[Row] = (),
    ) -> None:
        self.description, self.history = description, list(history)
        self.instance = instance or description.instance
        settings, home = description.settings, description.instance
        self._is_away = self.instance.fingerprint != home.fingerprint
        if self._is_away and settings.network != "shared":
            raise InputError(
                f"agent: its {settings.network} network runs only on {home.name}, where it was trained, "
                f"not on {self.instance.name}; give that instance, or train with the shared network"
            )
        if self._is_away and description.algo == "pi":
            raise UnsupportedError(
                f"agent: pi learned the values of {home.name}, which do not hold on {self.instance.name}; "
                "train it there, or use generalist"
            )
        self._model, self._weights = model_of(self.instance), snapshot(weights)
        self._compiled: PlantPolicy | None = None
        if settings.start == "generalist":
            self._compiled = value_policy("pi", self._model, GeneralNetwork.of(settings.width, self._weights))
            return
        self._layer = layer = self._output_layer()
        own = self._weights
        with torch.random.fork_rng(devices=[]):  # a new network draws weights, which must not move training
            self._network: torch.nn.Module
            if description.algo == "pi" and isinstance(layer, PlantResidual):
                self._network = FittedNetwork(self._model, settings.width, layer, own.get("span"))
            else:
                self._network = actor_network(self._model, settings, layer.rule)
        load_weights(self._network, {name: each for name, each in own.items() if name not in LAYER_TENSORS})
        if isinstance(self._network, FittedNetwork):
            with torch.no_grad():
                self._compiled = SearchPolicy("pi", self._model, self._network.tabulate().search)

    def _output_layer(self) -> OutputLayer:
        """On another instance the baseline is fitted anew."""
        start, home = self.description.settings.start, self.description.instance
        if start != "rule" and not home.features:  # its network sees no pipeline or set-up
            self._model.require(f"an agent for the paper's model, trained on {home.name}")
        if self._is_away and start != "scratch":
            only_rule = home.features and not self._model.features  # a plant's network reads the rule
            return fitted_residual(self._model, "rule" if only_rule else start, self.description.seed)
        return output_layer(self._model, self.description.settings, self.description.seed, self._weights)

    @property
    def label(self) -> str:
        """The name for tables."""
        home = self.description.instance.name
        return self.description.algo + (f" (trained on {home})" if self._is_away else "")

    @property
    def digest(self) -> str:
        """A hash of the weights, the settings, the seed and the instance it was trained on."""
        return digest(self.description, self._weights)

    def __repr__(self) -> str:
        return f"Agent({self.label!r}, for {self.instance.name!r})"

    def suits(self, model: Model) -> bool:
        """Whether `roll` plays this model.

        Args:
            model: The one that is to be scored.
        """
        return self._compiled is not None and self._compiled.suits(model)

    def roll(self, stock: Floats, block: Block, /) -> Floats:
        """Play a model that the agent `suits`, and return the stock that met demand.

        Args:
            stock: Packed, [row, chain]. It is moved on in place.
            block: The demand of some periods.
        """
        assert self._compiled is not None
        return self._compiled.roll(stock, block)

    def __call__(
        self,
        inventory: ArrayLike,
        demand_state: ArrayLike | None = None,
        /,
        pipeline: ArrayLike | None = None,
        setup: ArrayLike | None = None,
    ) -> Floats:
        if self._compiled:
            return self._compiled(inventory, demand_state, pipeline, setup)
        stock, states = as_stock(self._model, inventory, demand_state, pipeline, setup)
        with one_thread(), torch.inference_mode():
            cases = -(-CHUNK // self._model.products)
            chunks = torch.split(torch.from_numpy(stock.astype(np.float32)), cases, 1)
            their_states = torch.split(torch.from_numpy(states), cases)
            controls = torch.cat(list(map(self._network, chunks, their_states)), 2)
            plans = self._layer.plans(controls.tanh().flatten(0, 1).numpy().T, stock.T, states)
        return plans if np.ndim(inventory) > 1 else plans[0]

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the two files that `load_agent` reads.

        Args:
            folder: It is made if need be.
            overwrite: Replace an agent that is there.
        """
        write_agent(Path(folder), self.description, self._weights, overwrite=overwrite)
