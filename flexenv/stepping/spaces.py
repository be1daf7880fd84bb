"""What observations and actions mean: the maps between them and stock and plans in real units.

docs/environment.md gives the formulas. They are part of the environment's version.
"""

import inspect
from typing import Any

import numpy as np
from gymnasium.spaces import Box, Space
from numpy.typing import NDArray

from flexenv.problem.dynamics import whole_part
from flexenv.problem.model import Model
from flexenv.stepping import plant_spaces
from flexenv.stepping.plant_spaces import BOUND, squash
from flexenv.support.compiled import Float32s, Floats, Ints, inline_kernel, kernel, vector_kernel
from flexenv.support.errors import check_choice

ACTION_MODES = ("order_up_to", "quantity")
WINDOW = 2.0  # the slope of the target in the action at zero, in units of the product's scale
# Rows of the table of settings, which kernels take as one array because each argument costs time.
CENTRE, SCALE, WIDTH, HEADROOM, HOLDING, BACKORDER, CAPACITY, WHOLE_UNITS, QUANTITY_MODE = range(9)
NEWSVENDOR = 9  # the first of a row for each demand state


@inline_kernel
def _offset(action: float, width: float, reach: float) -> float:
    """Linear with slope `width` near zero, and `reach` at an action of 1."""
    return action * (width + (reach - width) * action * action)


@inline_kernel
def _request(action: float, need: float, width: float, headroom: float) -> float:
    return max(need + _offset(action, width, headroom if action > 0 else max(width, need)), 0.0)


@vector_kernel
def write_plans(
    settings: Floats, actions: Floats, inventory: Floats, states: Ints, plans: Floats, work: Floats
) -> None:
    """Turn actions [case, product] into feasible plans [product, case]. `work` is [2, case] scratch."""
    products, cases = inventory.shape
    capacity, whole_units = settings[CAPACITY, 0], settings[WHOLE_UNITS, 0] > 0
    quantity_mode, one_state = settings[QUANTITY_MODE, 0] > 0, len(settings) == NEWSVENDOR + 1
    for i in range(cases):
        work[0, i] = work[1, i] = 0.0
    for n in range(products):
        width, headroom, level = settings[WIDTH, n], settings[HEADROOM, n], settings[NEWSVENDOR, n]
        for i in range(cases):
            plans[n, i] = actions[i, n]
        for i in range(cases):
            action = min(max(plans[n, i], -1.0), 1.0)
            need = min(
                (level if one_state else settings[np.uint64(NEWSVENDOR + states[i]), n]) - inventory[n, i],
                capacity,
            )
            wanted = (action + 1) / 2 * capacity if quantity_mode else _request(action, need, width, headroom)
            wanted = np.rint(wanted) if whole_units else wanted
            urgent = wanted if quantity_mode else min(wanted, max(need, 0.0))
            plans[n, i] = wanted
            work[0, i] += urgent
            work[1, i] += wanted - urgent
    # Stock up to the newsvendor levels is served first; stock above them shares what is left.
    for i in range(cases):
        urgent, further = work[0, i], work[1, i]
        work[0, i] = capacity / max(urgent, capacity)
        work[1, i] = min(max(capacity - urgent, 0.0) / max(further, 1e-300), 1.0)
    for n in range(products):
        level = settings[NEWSVENDOR, n]
        for i in range(cases):
            need = min(
                (level if one_state else settings[np.uint64(NEWSVENDOR + states[i]), n]) - inventory[n, i],
                capacity,
            )
            urgent = plans[n, i] if quantity_mode else min(plans[n, i], max(need, 0.0))
            plans[n, i] = urgent * work[0, i] + (plans[n, i] - urgent) * work[1, i]
    if whole_units:
        for i in range(cases):
            work[0, i] = 0.0
        for n in range(products):
            for i in range(cases):
                amount = plans[n, i]
                plans[n, i] = whole_part(work[0, i], amount, 0.5)
                work[0, i] += amount


@vector_kernel
def write_observations(
    settings: Floats, inventory: Floats, states: Ints, observations: Float32s, work: Floats
) -> None:
    products, cases = inventory.shape
    for n in range(products):
        centre, scale = settings[CENTRE, n], settings[SCALE, n]
        for i in range(cases):
            work[0, i] = squash(inventory[n, i] - centre, scale)
        for i in range(cases):
            observations[i, n] = work[0, i]
    for state in range(observations.shape[1] - products):
        for i in range(cases):
            observations[i, products + state] = states[i] == state


@kernel
def _plans(settings: Floats, actions: Floats, inventory: Floats, states: Ints) -> Floats:
    plans = np.empty(inventory.shape)
    write_plans(settings, actions, inventory, states, plans, np.empty((2, len(states))))
    return plans


def _columns(rows: Floats) -> Floats:
    return np.ascontiguousarray(rows.T, dtype=float)


def _unsquash(observed: Floats) -> Floats:
    return np.asarray(BOUND * observed / np.maximum(BOUND - np.abs(observed), 1e-7))


class Codec:
    """Translates batches, one case a row, between real units and the environment's spaces.

    A row of `inventory` holds the whole of a system's stock: see `dynamics`.
    """

    def __new__(cls, model: Model | None = None, action_mode: str = "order_up_to") -> "Codec":
        return super().__new__(PlantCodec if model and model.features else cls)

    def __init__(self, model: Model, action_mode: str = "order_up_to") -> None:
        check_choice("action_mode", action_mode, ACTION_MODES)
        self.products, self._model = model.products, model
        flags = model.states if model.states > 1 else 0
        sizes = [model.products, flags, model.lead_time.sum(), model.products * model.carryover]
        self.observation_size, self._sizes = int(sum(sizes)), sizes
        self.settings = self._settings(model, action_mode)

    def _settings(self, model: Model, action_mode: str) -> Floats:
        settings = np.empty((NEWSVENDOR + model.states, model.products))
        settings[CENTRE], settings[SCALE] = model.start, model.scale
        settings[WIDTH] = WINDOW * model.scale
        settings[HEADROOM] = WINDOW * model.scale + model.buffer
        settings[HOLDING], settings[BACKORDER] = model.holding, model.backorder
        settings[CAPACITY], settings[WHOLE_UNITS] = model.capacity, model.whole_units
        settings[QUANTITY_MODE] = action_mode == "quantity"
        settings[NEWSVENDOR:] = model.newsvendor
        return settings

    def observation_space(self) -> Space[Any]:
        low, high = np.repeat(np.array([[-BOUND, 0, 0, 0], [BOUND, 1, BOUND, 1]], np.float32), self._sizes, 1)
        return Box(low, high)

    def action_space(self) -> Space[Any]:
        return Box(-1.0, 1.0, (self.products,), np.float32)

    def observations(self, inventory: Floats, states: Ints) -> Float32s:
        # In NumPy, so that the first reset has nothing to compile.
        observations = np.empty((len(inventory), self.observation_size), np.float32)
        stock, flags = observations[:, : self.products], observations[:, self.products :]
        stock[:] = inspect.unwrap(squash)(inventory - self.settings[CENTRE], self.settings[SCALE])
        flags[:] = np.reshape(states, (-1, 1)) == np.arange(flags.shape[1])
        return observations

    def plans(self, actions: NDArray[np.floating], inventory: Floats, states: Ints) -> Floats:
        return _plans(
            self.settings,
            np.array(actions, float, order="C"),
            _columns(inventory),
            np.array(states, np.int64),
        ).T

    def states(self, observations: NDArray[np.floating]) -> tuple[Floats, Ints]:
        """The inverse of `observations`, as far as float32 allows."""
        stock, flags = np.split(observations.astype(float), [self.products], axis=1)
        inventory = self.settings[CENTRE] + self.settings[SCALE] * _unsquash(stock)
        states = flags.argmax(axis=1) if flags.size else np.zeros(len(stock), np.int64)
        return np.rint(inventory) if self.settings[WHOLE_UNITS, 0] else inventory, states

    def actions(self, plans: Floats, inventory: Floats, states: Ints) -> Float32s:
        """The inverse of `plans`, for feasible plans that stay under the ceiling."""
        capacity, width = self.settings[CAPACITY], self.settings[WIDTH]
        if self.settings[QUANTITY_MODE, 0]:
            actions = 2 * plans / capacity - 1
        else:
            need = np.minimum(self.settings[NEWSVENDOR + states] - inventory, capacity)
            reach = np.where(plans > need, self.settings[HEADROOM], np.maximum(width, need))
            # The real root of _offset(action) = plans - need, in the form that survives a tiny cubic term.
            stretch = np.sqrt(3 * np.maximum(reach / width - 1, 1e-20))
            actions = 2 / stretch * np.sinh(np.arcsinh(1.5 * stretch * (plans - need) / width) / 3)
        return np.asarray(np.where(plans > 0, np.clip(actions, -1, 1), -1), dtype=np.float32)


class PlantCodec(Codec):
    """What `Codec` gives for an instance that uses any plant field."""

    def _settings(self, model: Model, action_mode: str) -> Floats:
        return plant_spaces.plant_settings(model, action_mode == "quantity")

    def observations(self, inventory: Floats, states: Ints) -> Float32s:
        return plant_spaces.plant_observations(
            self._model.plant.table,
            self.settings,
            _columns(inventory),
            np.array(states, np.int64),
            self.observation_size,
        )

    def plans(self, actions: NDArray[np.floating], inventory: Floats, states: Ints) -> Floats:
        rows, stock = np.array(actions, float, order="C"), _columns(inventory)
        return plant_spaces.plant_plans(
            self._model.plant.table, self.settings, rows, stock, np.array(states, np.int64)
        ).T

    def states(self, observations: NDArray[np.floating]) -> tuple[Floats, Ints]:
        model, (centre, scale, batch) = self._model, self.settings[: plant_spaces.BATCH + 1]
        stock, flags, on_order, setup = np.split(
            observations.astype(float), np.cumsum(self._sizes[:-1]), axis=1
        )
        rows = np.zeros((len(stock), len(model.initial)))
        rows[:, : self.products] = np.maximum(
            centre + scale * _unsquash(stock), np.where(model.loses_sales, 0, -np.inf)
        )
        rows[:, self.products + np.flatnonzero(model.in_transit)] = batch.repeat(model.lead_time) * _unsquash(
            on_order
        )
        if model.carryover:
            rows[:, -1] = np.where(setup.any(axis=1), setup.argmax(axis=1), -1)
        return model.units(rows), flags.argmax(axis=1) if flags.size else np.zeros(len(stock), np.int64)

    def actions(self, plans: Floats, inventory: Floats, states: Ints) -> Float32s:
        rows, stock = np.array(plans, float, order="C"), _columns(inventory)
        return plant_spaces.plant_actions(
            self._model.plant.table, self.settings, rows, stock, np.array(states, np.int64)
        )
