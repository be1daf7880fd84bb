"""Giving a batch of states to a policy that was written for one."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import wraps
from typing import Any

import numpy as np

from flexenv.demand.outlook import Outlook
from flexenv.plant.plant import Plant
from flexenv.scoring.training import trained_under
from flexenv.support.errors import InputError


def as_array(values: Any) -> Any:
    """A torch tensor, with or without a gradient, becomes an array; anything else stays as it is."""
    return values.detach().cpu().numpy() if hasattr(values, "detach") else values


def _row_of(values: Any, row: int | slice) -> Any:
    if isinstance(values, Plant):  # all rows share it
        return values
    return values[row] if isinstance(values, Outlook) else values[row].copy()


def _looped(function: Callable[..., Any]) -> Callable[..., Any]:
    wants_batch: bool | None = None  # of one row; settled by the first call

    @wraps(function)
    def each_row(*arguments: Any, **named: Any) -> Any:
        nonlocal wants_batch

        def answer(row: int | slice) -> Any:
            picked = {name: _row_of(values, row) for name, values in named.items()}
            return np.asarray(as_array(function(*(values[row].copy() for values in arguments), **picked)))

        first = next(iter([*arguments, *named.values()]))
        if np.ndim(first) == 1:
            return function(*arguments, **named)
        if wants_batch is None:
            wants_batch = True
            with suppress(Exception):
                wants_batch = answer(0).ndim != 1
            if wants_batch:
                try:
                    wants_batch = answer(slice(1)).ndim > 0
                except Exception:  # it takes neither, and its own error for one state says more
                    wants_batch = False
        rows = range(len(first))
        return np.array([answer(slice(row, row + 1))[0] if wants_batch else answer(row) for row in rows])

    return each_row


def row_by_row(policy: Any) -> Any:
    """Adapt a function, or a model with `predict`, that takes one state. It is then called once a row.

    Args:
        policy: It must keep no memory, which the rows would share.

    Returns:
        What `evaluate` and `as_policy` take.
    """
    remembers = InputError("row_by_row: the rows would share this policy's memory; give each row its own")
    if inspect.isclass(policy) or not (callable(policy) or hasattr(policy, "predict")):
        raise InputError(f"row_by_row: give a function of one state, not {policy!r:.60}")
    if hasattr(policy, "reset"):
        raise remembers
    if not hasattr(policy, "predict"):
        return _looped(policy)

    def act(observation: Any, **masks: Any) -> Any:
        action, state = policy.predict(observation, deterministic=True, **masks)
        if state is not None:
            raise remembers
        return action

    def act_masked(observation: Any, action_masks: Any = None) -> Any:
        return act(observation, action_masks=action_masks)

    trained = trained_under(policy)
    return replace(trained, predict=_looped(act_masked if trained.takes_masks else lambda seen: act(seen)))
