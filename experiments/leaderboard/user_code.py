"""Sending a user's code to a worker, and running it there so that it can be repeated."""

import os
import pickle
import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from typing import Any

import cloudpickle  # type: ignore[import-untyped]
import numpy as np
import platformdirs

from flexenv.errors import InputError
from flexenv.experiments.entrants import import_object
from flexenv.experiments.leaderboard.digests import file_digest, is_users_file, is_users_module

_watching: list[dict[str, bool]] = []
_opened_by: dict[str, dict[str, bool]] = {}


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


def seed_globals(seed: int) -> None:
    """Code that draws from the global generators then gives one result, whichever cells ran before it."""
    random.seed(seed)
    np.random.seed(seed % 2**32)
    if torch := sys.modules.get("torch"):
        torch.manual_seed(seed)


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open" and _watching and not isinstance(arguments[0], int):
        path, only_read = os.fsdecode(arguments[0]), not arguments[2] & (os.O_WRONLY | os.O_RDWR)
        _watching[0].setdefault(path, only_read)


@cache
def _listen() -> None:
    sys.addaudithook(_on_event)


@contextmanager
def files_read(entrant: str) -> Iterator[dict[str, str | None]]:
    """Collect the digests of the user's files that the block reads, such as weights.

    Files that the entrant read in earlier cells count too, as it may have kept them in memory.
    """
    _listen()
    read: dict[str, str | None] = {}
    _watching.append(_opened_by.setdefault(entrant, {}))
    try:
        yield read
    finally:
        opened = _watching.pop()
    caches = (str(platformdirs.user_cache_path("flexcap")), os.environ.get("FLEXCAP_CACHE_DIR") or "/dev/")
    for path, only_read in opened.items():
        is_data = not path.startswith(("/proc/", "/sys/", "/dev/", *caches)) and "__pycache__" not in path
        with suppress(OSError):
            if (
                only_read
                and is_data
                and is_users_file(path)
                and (os.path.isfile(path) or not os.path.exists(path))
            ):
                read[path] = file_digest(path)
