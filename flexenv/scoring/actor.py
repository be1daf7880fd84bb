"""Calling a model's `predict` period after period."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from flexenv.scoring.layers import Normaliser
from flexenv.scoring.rows import as_array
from flexenv.scoring.training import Trained
from flexenv.scoring.user_code import call_reset
from flexenv.support.errors import InputError


def _keywords(predict: Callable[..., Any]) -> tuple[set[str], bool]:
    """The names that it takes, and whether it takes any other."""
    try:
        parameters = inspect.signature(predict).parameters.values()
    except (TypeError, ValueError):
        return {"deterministic"}, False
    return {each.name for each in parameters}, any(each.kind is each.VAR_KEYWORD for each in parameters)


class Actor:
    """Asks `predict` for actions, and hands its state back the next period."""

    def __init__(
        self, trained: Trained, normalisers: Sequence[Normaliser], shape: tuple[int, ...] | None
    ) -> None:
        self._trained, self._normalisers, self._shape = trained, normalisers, shape
        self._names, self._takes_any = _keywords(trained.predict)
        self._state, self._rows = None, 0
        self.takes_masks = trained.takes_masks

    def reset(self) -> None:
        self._state, self._rows = None, 0
        call_reset(self._trained.reset)

    def __call__(self, observations: Any, starts: Any, masks: Any = None) -> Any:
        if len(starts) != self._rows:  # other rows are other chains
            self._state, self._rows, starts = None, len(starts), np.ones(len(starts), bool)
        for normaliser in self._normalisers:
            observations = normaliser.apply(observations)
        offered = {"deterministic": True, "state": self._state, "episode_start": starts}
        if masks is not None:
            offered["action_masks"] = masks
        wanted = set(self._names)
        if self._takes_any:
            wanted |= (
                {"deterministic"} if self._state is None else {"deterministic", "state", "episode_start"}
            )
        result = self._trained.predict(
            observations, **{name: offered[name] for name in offered.keys() & wanted}
        )
        actions, self._state = (*result, None)[:2] if isinstance(result, tuple | list) else (result, None)
        actions, shape = np.asarray(as_array(actions)), (len(starts), *(self._shape or ()))
        if actions.shape != shape or actions.dtype.kind not in "fiub" or not np.isfinite(actions).all():
            raise InputError(f"policy: predict() must return finite actions of shape {shape}")
        return actions
