"""Giving a user's function the parts of the state, the plant and the outlook that it names."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from flexenv.demand.outlook import Outlook
from flexenv.plant.plant import Plant
from flexenv.problem.problem import Problem
from flexenv.problem.states import as_batch, extras
from flexenv.scoring.probes import Batch, Decide
from flexenv.support.compiled import Floats, Ints

STATE_PARTS = ("pipeline", "setup")
KNOWLEDGE = ("plant", "outlook")
PERIODS_BEYOND_LEAD_TIME = 21  # that the outlook covers


def parameters_of(candidate: Any) -> Mapping[str, inspect.Parameter]:
    try:
        return inspect.signature(candidate).parameters
    except (TypeError, ValueError):
        return {}


def knowledge_wanted(function: Any) -> list[str]:
    """Which of `plant` and `outlook` it names. With a default other than None, one is a setting."""
    later = list(parameters_of(function).values())[1:]
    return [
        each.name
        for each in later
        if each.name in KNOWLEDGE and (each.default is each.empty or each.default is None)
    ]


def _takes_state(parameters: Mapping[str, inspect.Parameter]) -> bool:
    """Whether the second argument is the demand state."""
    if len(parameters) < 2 or (second := list(parameters.values())[1]).name in (*STATE_PARTS, *KNOWLEDGE):
        return False
    # A second argument with a default is more likely a setting, unless its name says otherwise.
    positional = second.kind not in (second.KEYWORD_ONLY, second.VAR_KEYWORD)
    return positional and (second.default is second.empty or "state" in second.name)


def _parts_wanted(parameters: Mapping[str, inspect.Parameter], problem: Problem) -> list[str]:
    present = extras(problem, problem.initial[:, None]).keys()
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    # On an instance without it, an argument with a default is more likely a setting.
    return [
        name
        for name in STATE_PARTS
        if (name in present and takes_any)
        or (name in parameters and (name in present or parameters[name].default is inspect.Parameter.empty))
    ]


def _read_only(plant: Plant) -> Plant:
    table = plant.table.copy()
    table.flags.writeable = False
    return Plant(table)


def _outlook_in(outlooks: Outlook, states: Ints) -> Outlook:
    """Read-only. Cases that share a state share its arrays, which saves most of the copying."""
    first = states.flat[0]
    picked = outlooks[first if (states == first).all() else states]
    return Outlook(
        np.broadcast_to(picked.mean, states.shape + outlooks.mean.shape[1:]),
        np.broadcast_to(picked.std, states.shape + outlooks.std.shape[1:]),
        np.broadcast_to(picked.capacity, states.shape + outlooks.capacity.shape[1:]),
    )


def by_name(function: Callable[..., Floats], problem: Problem) -> Decide:
    """Call a function with the inventory, and with whatever else it asks for."""
    parameters, wanted = parameters_of(function), knowledge_wanted(function)
    parts, by_position = _parts_wanted(parameters, problem), _takes_state(parameters)
    fixed = {"plant": _read_only(problem.plant)} if "plant" in wanted else {}
    by_keyword = ["demand_state"] if "demand_state" in parameters and not by_position else []
    horizon = problem.plant.depth + PERIODS_BEYOND_LEAD_TIME
    outlooks = problem.outlook(horizon) if "outlook" in wanted else None

    def decide(batch: Batch) -> Floats:
        inventory, states = batch["inventory"], batch.get("demand_state")
        keywords: dict[str, Any] = dict.fromkeys(by_keyword, states) | fixed
        if parts:
            shape = np.shape(inventory)
            if not batch.keys() >= set(parts):
                batch = {"pipeline": np.zeros((*shape, 0)), "setup": np.full(shape[:-1], -1), **batch}
            keywords |= {name: batch[name] for name in parts}
        if outlooks:
            known = as_batch(problem, inventory, None)[1] if states is None else states
            shape = np.shape(inventory)[:-1]
            keywords["outlook"] = _outlook_in(outlooks, np.resize(known, shape))
        return function(inventory, states, **keywords) if by_position else function(inventory, **keywords)

    return decide
