"""The options of `reset`: where an episode starts, and any history that it replays."""

import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from flexenv.problem.model import Model
from flexenv.problem.states import extras, quantities, stock_of
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import InputError, suggest

NEEDS = {"pipeline": "lead_time", "setup": "setup_carryover"}  # the plant field behind an option


class History(NamedTuple):
    """A block of demand for one env."""

    demand: Floats  # [product, period, 1]
    states: Ints  # [period, 1], with one more row: the state after the last period


class Start(NamedTuple):
    stock: Floats  # packed, [row, env]; or one column for all
    states: Ints
    history: History | None


def usual_start(model: Model) -> dict[str, Any]:
    """The defaults of the options."""
    rest = {name: values[0] for name, values in extras(model, model.initial[:, None]).items()}
    return {"inventory": model.start, "demand_state": 0, **rest}


def as_options(options: object) -> Mapping[str, Any]:
    if options is not None and not isinstance(options, Mapping):
        raise InputError(f"options: give a dict, such as {{'inventory': [...]}}, not {options!r:.60}")
    return options or {}


def read_options(model: Model, options: Mapping[str, Any], envs: int | None, also: tuple[str, ...]) -> Start:
    """Check the options of a batch of `envs`, or of a single env for None. `also` names the caller's own."""
    if not options:
        return Start(model.initial[:, None], np.zeros(1, np.int64), None)
    usual = usual_start(model)
    known = [*usual, *(("demand", "demand_states") if envs is None else ()), *also]
    if envs is not None and "demand" in options:
        raise InputError("demand: only the single env replays a history; use gym.make")
    for name in options:
        if name not in known:
            _report_unknown(model, name, known)
    given, shape = {**usual, **options}, (envs or 1, model.products)
    inventory = quantities("inventory", given["inventory"], model.whole_units)
    if inventory.shape not in (shape, shape[1:]):
        raise InputError(f"inventory: give {shape[1]} numbers, one a product, not shape {inventory.shape}")
    stock = stock_of(model, np.broadcast_to(inventory, shape), given.get("pipeline"), given.get("setup"))
    states = np.asarray(given["demand_state"])
    if not _are_states(model, states, (), shape[:1]):
        raise InputError(f"demand_state: give a whole number from 0 to {model.states - 1}, not {states}")
    if "demand" not in options:
        if envs is None and "demand_states" in options:
            _warn("reset ignores the option 'demand_states' unless you give 'demand' too")
        return Start(stock, states, None)
    history = _history(model, options, int(states.flat[0]))
    if "demand_state" in options and history.states[0, 0] != states.flat[0]:
        _warn("reset ignores the option 'demand_state', because 'demand_states' starts with another state")
    return Start(stock, states, history)


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=2)


def _report_unknown(model: Model, name: object, known: list[str]) -> None:
    """Other options only warn, since wrappers pass their own on to the env."""
    if name in NEEDS:
        hint = f"this instance has no {NEEDS[str(name)]}"
        if model.features:
            raise InputError(f"{name}: {hint}, so leave the option out")
    elif name == "instance":
        hint = "this env keeps its instance, so make another env, or use FlexCapFamily-v0"
    else:
        hint = near if (near := suggest(name, known)).endswith("?") else "it is unknown"
    _warn(f"reset ignores the option {name!r} ({hint}); the options here are {', '.join(known)}")


def _are_states(model: Model, states: Ints, *shapes: tuple[int, ...]) -> bool:
    is_shaped = states.dtype.kind in "iu" and states.shape in shapes
    return is_shaped and bool(((states >= 0) & (states < model.states)).all())


def _history(model: Model, options: Mapping[str, Any], first_state: int) -> History:
    demand = quantities("demand", options["demand"], model.whole_units)
    if demand.ndim != 2 or demand.shape[1] != model.products or not len(demand) or demand.min() < 0:
        raise InputError(f"demand: give rows of {model.products} quantities from 0 up, one row a period")
    following = model.transitions.argmax(axis=1)
    if "demand_states" in options:
        path = np.asarray(options["demand_states"])
    elif model.cycle < model.states:
        raise InputError("demand_states: this instance's states are random, so give one for each period")
    else:
        path = np.full(len(demand), first_state)
        for period in range(1, len(path)):
            path[period] = following[path[period - 1]]
    if not _are_states(model, path, (len(demand),)):
        raise InputError(f"demand_states: give {len(demand)} whole numbers from 0 to {model.states - 1}")
    path = np.append(path, following[path[-1]]).astype(np.int64)
    return History(np.ascontiguousarray(demand.T)[:, :, None].copy(), path[:, None].copy())
