"""What observations and actions mean: the maps between them and stock and plans in real units.

docs/environment.md gives the formulas. They are part of the environment's version.
"""

import inspect
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Discrete, Space
from numpy.typing import NDArray

from flexenv.plant.stock import Stock
from flexenv.problem.model import Model
from flexenv.stepping.enumeration import PlanList
from flexenv.stepping.paper_spaces import paper_actions, paper_plans
from flexenv.stepping.plant_spaces import plant_actions, plant_observations, plant_plans
from flexenv.stepping.tables import BOUND, Tables, pack_tables, squash, unpack_tables, unsquash
from flexenv.support.compiled import Float32s, Floats, Ints
from flexenv.support.errors import InputError, check_choice

ACTION_MODES = ("order_up_to", "quantity", "discrete")


def _columns(rows: Floats) -> Floats:
    return np.ascontiguousarray(rows.T, dtype=float)


class Codec:
    """Translates batches, one case a row, between real units and the environment's spaces.

    A row of `stock` is the whole of one system's packed stock (see `plant/stock.py`).
    """

    def __new__(cls, model: Model | None = None, action_mode: str = "order_up_to") -> "Codec":
        return super().__new__(DiscreteCodec if action_mode == "discrete" else cls)

    def __init__(self, model: Model, action_mode: str = "order_up_to") -> None:
        check_choice("action_mode", action_mode, ACTION_MODES)
        plant = model.plant
        self.products, self._model, self._is_plant = plant.products, model, bool(model.features)
        flags = model.states if model.states > 1 else 0
        # Of an observation's parts: inventory, the demand state, the pipeline and the set-up.
        self._sizes = [plant.products, flags, int(plant.lead_time.sum()), plant.products * plant.carryover]
        self.observation_size = sum(self._sizes)
        self.packed_tables = pack_tables(model, quantity_mode=action_mode != "order_up_to")
        self._tables: Tables = inspect.unwrap(unpack_tables)(self.packed_tables)

    def observation_space(self) -> Space[Any]:
        low, high = np.repeat(np.array([[-BOUND, 0, 0, 0], [BOUND, 1, BOUND, 1]], np.float32), self._sizes, 1)
        return Box(low, high)

    def action_space(self) -> Space[Any]:
        return Box(-1.0, 1.0, (self.products,), np.float32)

    def observations(self, stock: Floats, states: Ints) -> Float32s:
        if self._is_plant:
            states = np.array(states, np.int64)
            return plant_observations(self.packed_tables, _columns(stock), states, self.observation_size)
        # In NumPy, so that the first reset has nothing to compile.
        observations, scales = np.empty((len(stock), self.observation_size), np.float32), self._tables.scales
        inventory, flags = observations[:, : self.products], observations[:, self.products :]
        inventory[:] = inspect.unwrap(squash)(stock - scales.centre, scales.scale)
        flags[:] = np.reshape(states, (-1, 1)) == np.arange(flags.shape[1])
        return observations

    def states(self, observations: NDArray[np.floating]) -> tuple[Floats, Ints]:
        """The inverse of `observations`, as far as float32 allows."""
        plant, scales = self._model.plant, self._tables.scales
        seen, flags, on_order, setup = np.split(
            observations.astype(float), np.cumsum(self._sizes[:-1]), axis=1
        )
        states = flags.argmax(axis=1) if flags.size else np.zeros(len(seen), np.int64)
        inventory = scales.centre + scales.scale * unsquash(seen)
        if not self._is_plant:
            return self._model.units(inventory), states
        rows = np.zeros((plant.stock_rows, len(seen)))
        stock = Stock.of(plant, rows)
        stock.inventory[:] = np.maximum(inventory, np.where(plant.loses_sales, 0, -np.inf)).T
        stock.pipeline[plant.in_transit] = (scales.usual_order.repeat(plant.lead_time) * unsquash(on_order)).T
        if plant.carryover:
            stock.setup[:] = np.where(setup.any(axis=1), setup.argmax(axis=1), -1)
        return self._model.units(np.ascontiguousarray(rows.T)), states

    def plans(self, actions: NDArray[Any], stock: Floats, states: Ints) -> Floats:
        """The feasible plans that any finite actions ask for."""
        actions, states = np.array(actions, float, order="C"), np.array(states, np.int64)
        make_plans = plant_plans if self._is_plant else paper_plans
        return make_plans(self.packed_tables, actions, _columns(stock), states).T

    def actions(self, plans: Floats, stock: Floats, states: Ints) -> NDArray[Any]:
        """The inverse of `plans`, for feasible plans that stay under the ceiling."""
        return self._precise_actions(plans, stock, states).astype(np.float32)

    def _precise_actions(self, plans: Floats, stock: Floats, states: Ints) -> Floats:
        if not self._is_plant:
            return paper_actions(self._tables, plans, stock, states)
        plans, states = np.array(plans, float, order="C"), np.array(states, np.int64)
        return plant_actions(self.packed_tables, plans, _columns(stock), states)


class DiscreteCodec(Codec):
    """What `Codec(model, "discrete")` gives: an action is a place in the list of all plans."""

    def __init__(self, model: Model, action_mode: str = "discrete") -> None:
        self.listed = PlanList(model)
        super().__init__(model, action_mode)

    def action_space(self) -> Space[Any]:
        return Discrete(len(self.listed.plans))

    def as_quantities(self, actions: Any, stock: Floats, states: Ints) -> Floats:
        """The same requests in the mode `quantity`, which cuts a plan that does not fit."""
        numbers, count = np.ravel(actions), len(self.listed.plans)
        if numbers.dtype.kind not in "iu" or ((numbers < 0) | (numbers >= count)).any():
            raise InputError(f"action: give whole numbers from 0 to {count - 1}, not {actions!r:.60}")
        return self._precise_actions(self.listed.plans[numbers], stock, states)

    def plans(self, actions: NDArray[Any], stock: Floats, states: Ints) -> Floats:
        return super().plans(self.as_quantities(actions, stock, states), stock, states)

    def actions(self, plans: Floats, stock: Floats, states: Ints) -> NDArray[Any]:
        return self.listed.find(plans)

    def masks(self, stock: Floats, states: Ints) -> NDArray[np.bool_]:
        """Whether each action's plan is feasible as it stands, [case, action]."""
        return self.listed.masks(_columns(stock), np.asarray(states))
