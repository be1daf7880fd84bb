"""Sending a user's code to a worker."""

import inspect
import pickle
import sys
from types import ModuleType
from typing import Any

import cloudpickle  # type: ignore[import-untyped]

from flexenv.experiments.entrants import import_object
from flexenv.experiments.leaderboard.digests import digest
from flexenv.scoring.layers import is_a
from flexenv.scoring.training import trained_under
from flexenv.scoring.user_code import is_users_file
from flexenv.support.errors import InputError

TEXT_MARK = "text-"  # sets a hash of source text apart from the hashes in release 0.1's results


def acting_part(candidate: Any) -> Any:
    """An SB3 model also holds envs and buffers. Only what they say of its training travels."""
    return trained_under(candidate) if is_a(candidate, "BaseAlgorithm") else candidate


def text_digest(candidate: Any, source: str) -> str:
    """Of the function's or class's own text. It tells entrants apart in a merge, and never saves a run."""
    code = candidate if inspect.isroutine(candidate) or inspect.isclass(candidate) else type(candidate)
    try:
        text = inspect.getsource(code) if is_users_file(inspect.getfile(code)) else code.__name__
    except (OSError, TypeError):
        text = code.__name__
    return TEXT_MARK + digest(source, text)


def users_modules() -> list[ModuleType]:
    def is_users(name: str, module: ModuleType) -> bool:
        file = getattr(module, "__dict__", {}).get("__file__")
        is_source = isinstance(file, str) and file.endswith(".py") and is_users_file(file)
        return is_source and getattr(module, "__name__", None) == name

    return [module for name, module in list(sys.modules.items()) if is_users(name, module)]


class _Import:
    def __init__(self, spec: str) -> None:
        self.spec = spec

    def __reduce__(self) -> tuple[Any, ...]:
        return import_object, (self.spec,)


def pack(name: str, candidate: object, spec: str | None = None) -> bytes:
    """Pickle the user's modules by value, so that a worker needs none of their files."""
    known = cloudpickle.list_registry_pickle_by_value()
    modules = [module for module in users_modules() if module.__name__ not in known]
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
