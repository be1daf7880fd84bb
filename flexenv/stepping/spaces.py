"""What observations and actions mean: the maps between them and stock and plans in real units.

docs/environment.md gives the formulas. They are part of the environment's version.
"""

from typing import Any

import numpy as np
from gymnasium.spaces import Box, Space
from numpy.typing import NDArray

from flexenv.problem.dynamics import whole_part
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats, Ints, inline_kernel, kernel
from flexenv.support.errors import check_choice

Float32s = NDArray[np.float32]

ACTION_MODES = ("order_up_to", "quantity")
BOUND = 10.0  # of an observation of stock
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


@inline_kernel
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


@inline_kernel
def write_observations(
    settings: Floats, inventory: Floats, states: Ints, observations: Float32s, work: Floats
) -> None:
    products, cases = inventory.shape
    for n in range(products):
        centre, scale = settings[CENTRE, n], settings[SCALE, n]
        for i in range(cases):
            distance = inventory[n, i] - centre
            work[0, i] = BOUND * distance / (BOUND * scale + abs(distance))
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


@kernel
def _observations(settings: Floats, inventory: Floats, states: Ints, size: int) -> Float32s:
    observations = np.empty((len(states), size), np.float32)
    write_observations(settings, inventory, states, observations, np.empty((1, len(states))))
    return observations


def _columns(rows: Floats) -> Floats:
    return np.ascontiguousarray(rows.T, dtype=float)


class Codec:
    """Translates batches, one case a row, between real units and the environment's spaces."""

    def __init__(self, model: Model, action_mode: str = "order_up_to") -> None:
        check_choice("action_mode", action_mode, ACTION_MODES)
        self.products = model.products
        self.observation_size = model.products + (model.states if model.states > 1 else 0)
        self.settings = np.empty((NEWSVENDOR + model.states, model.products))
        self.settings[CENTRE], self.settings[SCALE] = model.start, model.scale
        self.settings[WIDTH] = WINDOW * model.scale
        self.settings[HEADROOM] = WINDOW * model.scale + model.buffer
        self.settings[HOLDING], self.settings[BACKORDER] = model.holding, model.backorder
        self.settings[CAPACITY], self.settings[WHOLE_UNITS] = model.capacity, model.whole_units
        self.settings[QUANTITY_MODE] = action_mode == "quantity"
        self.settings[NEWSVENDOR:] = model.newsvendor

    def observation_space(self) -> Space[Any]:
        is_stock = np.arange(self.observation_size) < self.products
        return Box(
            np.where(is_stock, -BOUND, 0).astype(np.float32), np.where(is_stock, BOUND, 1).astype(np.float32)
        )

    def action_space(self) -> Space[Any]:
        return Box(-1.0, 1.0, (self.products,), np.float32)

    def observations(self, inventory: Floats, states: Ints) -> Float32s:
        return _observations(
            self.settings, _columns(inventory), np.array(states, np.int64), self.observation_size
        )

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
        distance = BOUND * stock / np.maximum(BOUND - np.abs(stock), 1e-7)
        inventory = self.settings[CENTRE] + self.settings[SCALE] * distance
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
