"""Sending a user's code to a worker, and running it there so that it can be repeated."""

import pickle
import random
import sys
from contextlib import suppress
from typing import Any

import cloudpickle  # type: ignore[import-untyped]
import numpy as np

from flexenv.experiments.entrants import import_object
from flexenv.experiments.leaderboard.digests import is_users_module
from flexenv.support.errors import InputError


class _Import:
    def __init__(self, spec: str) -> None:
        self.spec = spec

    def __reduce__(self) -> tuple[Any, ...]:
        return import_object, (self.spec,)


def pack(name: str, candidate: object, spec: str | None = None) -> bytes:
    """Pickle the user's modules by value, so that a worker needs none of their files."""
    known = cloudpickle.list_registry_pickle_by_value()
    modules = {
        module
        for key, module in list(sys.modules.items())
        if getattr(module, "__name__", None) == key and key not in known and is_users_module(key)
    }
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(candidate))
    except Exception as error:
        if spec:
            return pickle.dumps(_Import(spec))
        raise InputError(
            f"agents: {name!r} cannot be sent to a worker process ({error}); "
            "give a function of `instance` that builds or loads it"
        ) from error
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)


def seed_globals(seed: int, payload: bytes) -> None:
    """Code that draws from the global generators then gives one result, whichever cells ran before it."""
    random.seed(seed)
    np.random.seed(seed % 2**32)
    if "torch" in sys.modules or b"torch" in payload:  # a function may import it only when called
        with suppress(ImportError):
            import torch

            torch.manual_seed(seed)
