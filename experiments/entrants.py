"""Turning `--agent` into a policy: a saved run, a shipped agent, or the user's own `module:name`."""

import inspect
import os
import re
import sys
from importlib import import_module
from operator import attrgetter
from typing import Any

from flexenv.errors import InputError
from flexenv.instance import Instance
from flexenv.policy import Policy, as_policy


def is_import(spec: str) -> bool:
    return bool(re.fullmatch(r"[\w./\\-]+:[\w.]+", spec)) and not os.path.isdir(spec)


def import_object(spec: str) -> Any:
    """Import `module:name` or `path/to/file.py:name`; the working folder is searched too."""
    location, name = spec.rsplit(":", 1)
    folder, module = os.path.split(location.removesuffix(".py"))
    if (folder := os.path.abspath(folder)) not in sys.path:
        sys.path.insert(0, folder)
    try:
        return attrgetter(name)(import_module(module))
    except Exception as error:  # the user's module may raise anything
        raise InputError(f"agent: cannot load {spec}: {type(error).__name__}: {error}") from error


def _is_factory(candidate: Any) -> bool:
    try:
        return next(iter(inspect.signature(candidate).parameters), None) == "instance"
    except (TypeError, ValueError):
        return False


def policy_for(candidate: Any, instance: Instance) -> Policy:
    """Take a policy, a model with `predict`, or a function or class that makes either from an `instance`."""
    return as_policy(candidate(instance) if _is_factory(candidate) else candidate, instance)


def resolve_agent(spec: str, instance: Instance) -> tuple[str, Policy]:
    """Return the name for tables, and the policy."""
    if not is_import(spec):
        from flexenv.agents import load_agent

        agent = load_agent(spec, instance)
        return agent.label, agent

    def guarded(function: Any, *arguments: Any) -> Any:
        try:
            return function(*arguments)
        except InputError:
            raise
        except Exception as error:
            place = inspect.trace()[-1]
            where = f"{os.path.basename(place.filename)}, line {place.lineno}"
            raise InputError(f"agent: {spec} raised {type(error).__name__}: {error} ({where})") from error

    policy = guarded(policy_for, import_object(spec), instance)
    return spec, lambda inventory, demand_state: guarded(policy, inventory, demand_state)
