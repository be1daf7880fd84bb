"""Turning `--agent` into a policy: a saved run, a shipped agent, or the user's own `module:name`."""

import hashlib
import os
import re
import sys
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from functools import cache
from importlib import import_module
from importlib.machinery import ModuleSpec, SourceFileLoader
from importlib.util import module_from_spec, spec_from_loader
from operator import attrgetter
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, NamedTuple, cast

from flexenv import baselines
from flexenv.problem.instance import Instance
from flexenv.problem.replay import Replay
from flexenv.scoring.adapters import as_problem, policy_on
from flexenv.scoring.player import Player
from flexenv.scoring.policy import Policy
from flexenv.scoring.user_code import blaming, describe_error, policy_warnings
from flexenv.support.errors import ConvergenceError, InputError, TooLargeError, UnsupportedError
from flexenv.support.text import printable


class Failure(NamedTuple):
    """Why an entrant has no score."""

    status: Literal["unavailable", "unstable", "error"]
    message: str


def failure_of(error: BaseException, *, is_baseline: bool) -> Failure:
    declined = isinstance(error, TooLargeError | UnsupportedError | NotImplementedError)
    if declined or (is_baseline and isinstance(error, InputError | ConvergenceError)):
        return Failure("unavailable", str(error))
    if isinstance(error, ConvergenceError):
        return Failure("unstable", str(error))
    return Failure("error", describe_error(error))


def is_import(spec: str) -> bool:
    return bool(re.fullmatch(r"([\w./\\-]+|.+\.py):[\w.]+", spec)) and not os.path.isdir(spec)


def _import_file(path: Path) -> ModuleType:
    """Under its own name, unless another module has that: two users' files may both be policy.py."""
    name = path.stem
    if name in sys.modules:
        if getattr(sys.modules[name], "__file__", None) == str(path):
            return sys.modules[name]
        name += "_" + hashlib.sha256(bytes(path)).hexdigest()[:8]
    if name not in sys.modules:
        loader = SourceFileLoader(name, str(path))
        sys.modules[name] = module_from_spec(cast(ModuleSpec, spec_from_loader(name, loader)))
        try:
            loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def import_object(spec: str) -> Any:
    """Import `module:name` or `path/to/file.py:name`; the working folder is searched first."""
    location, name = spec.rsplit(":", 1)
    path = Path(os.path.abspath(os.path.expanduser(location.removesuffix(".py") + ".py")))
    if location.endswith(".py") and not path.is_file():
        raise InputError(f"agent: cannot load {spec}: there is no file {location}")
    if str(path.parent) not in sys.path:
        sys.path.insert(0, str(path.parent))
    try:
        return attrgetter(name)(_import_file(path) if path.is_file() else import_module(path.stem))
    except Exception as error:  # the user's module may raise anything
        raise InputError(f"agent: cannot load {spec}: {describe_error(error)}") from error


def policy_for(
    candidate: Any, instance: Instance | Replay, seed: int = 0, *, is_assumed: bool = False
) -> Policy:
    """Take a policy, a model with `predict`, or a function or class that makes either from an `instance`."""
    return policy_on(candidate, as_problem(instance), seed, is_assumed=is_assumed)


def default_baselines(problem: Instance | Replay) -> tuple[str, ...]:
    return ("forecast", "smoothing") if isinstance(problem, Replay) else baselines.default_names(problem)


def fallback_note(*policies: object) -> str:
    """Why one of our agents gave way to a rule, or nothing. Read it after scoring."""
    ours = (each for each in policies if type(each).__module__.startswith("flexenv."))
    return next((str(note) for each in ours if (note := getattr(each, "note", ""))), "")


def resolve_agent(spec: str, instance: Instance | Replay, *, is_assumed: bool = False) -> tuple[str, Any]:
    """Return the name for tables, and what `policy_for` makes the policy from."""
    if not is_import(spec):
        from flexenv.agents import load_agent

        agent = load_agent(spec, instance)
        return agent.label, agent
    candidate = import_object(spec)

    def make(instance: Instance | Replay, seed: int = 0) -> Policy:
        with blaming(spec), policy_warnings() as doubts:
            policy = policy_for(candidate, instance, seed, is_assumed=is_assumed)
        for doubt in doubts:
            _say_once(f"warning: {spec}: {doubt}")
        return replace(policy, source=spec) if isinstance(policy, Player) else policy

    return spec, make


@cache
def _say_once(line: str) -> None:
    print(printable(line), file=sys.stderr)


def resolve_agents(
    specs: Iterable[str], instance: Instance | Replay, *, is_assumed: bool = False
) -> dict[str, Any]:
    """Policies by their names for tables; agents with one name are told apart by their source."""
    resolved = {spec: resolve_agent(spec, instance, is_assumed=is_assumed) for spec in specs}
    uses = Counter(label for label, _ in resolved.values())
    return {
        label if uses[label] == 1 else f"{label} ({spec})": policy
        for spec, (label, policy) in resolved.items()
    }
