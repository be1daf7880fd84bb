"""All that the API reference shows says what it does, and explains each of its arguments."""

import dataclasses
import inspect
import pkgutil
import re
import runpy
from pathlib import Path

import pytest

pytest.importorskip("mkdocs")
REFERENCE = runpy.run_path(Path(__file__).parents[1] / "docs" / "hooks.py")["reference"]()


def is_ours(member):
    return inspect.isfunction(member) and member.__module__.startswith("flexenv")


def callables(name, thing):
    """(name, function, docstring) for a function, or for a class's constructor and public methods."""
    if not inspect.isclass(thing):
        if callable(thing) and is_ours(inspect.unwrap(thing)):
            yield name, thing, inspect.getdoc(thing)
        return
    if is_ours(thing.__init__) and not dataclasses.is_dataclass(thing):
        yield name, thing.__init__, f"{inspect.getdoc(thing) or ''}\n\n{inspect.getdoc(thing.__init__)}"
    documented = [base for base in thing.__mro__ if not base.__module__.startswith("flexenv")]
    documented += [base for base in thing.__mro__[1:] if base.__module__ == "flexenv.scoring.plant_policy"]
    for key, member in vars(thing).items():
        if any(hasattr(base, key) for base in documented):  # Gymnasium's, SB3's and the scorer's interfaces
            continue
        if not key.startswith("_") and is_ours(function := getattr(member, "__func__", member)):
            yield f"{name}.{key}", function, inspect.getdoc(getattr(thing, key))


def fault(function, docstring):
    if not docstring:
        return "no docstring"
    sections = "".join(re.findall(r"(?m)^Args:\n((?:(?: .*)?(?:\n|$))+)", docstring))
    explained = re.findall(r"(?m)^ {4}\**(\w+)(?: \(.*?\))?:\s+\S", sections)
    missing = [
        each for each in inspect.signature(function).parameters if each not in ("self", "cls", *explained)
    ]
    return f"Args lacks {', '.join(missing)}" if missing else ""


def test_a_gap_is_found():
    def plan(stock, *, seed=0, **options): ...

    assert fault(plan, None) == "no docstring"
    assert fault(plan, "Args:\n    stock: On hand.\n\nReturns:\n    seed: No.") == "Args lacks seed, options"
    assert not fault(
        plan, "Plan.\n\nArgs:\n    stock: On\n        hand.\n    seed: Any.\n    **options: More."
    )


@pytest.mark.parametrize("page", REFERENCE)
def test_each_argument_is_explained(page):
    faults = [
        f"{name} ({function.__module__}): {found}"
        for public in REFERENCE[page]
        for name, function, docstring in callables(public, pkgutil.resolve_name(public))
        if (found := fault(function, docstring))
    ]
    assert not faults, "\n".join(["", *faults])
