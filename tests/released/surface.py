"""The public names, their arguments and the commands' flags, as data; and what one such list has lost."""

import ast
import inspect
import textwrap
from importlib import import_module
from unittest import mock

import typer

PACKAGES = (
    "",
    ".baselines",
    ".agents",
    ".experiments",
    ".experiments.leaderboard",
    ".experiments.history",
    ".planning",
)
OTHER_NAMES = {
    "flexenv": ["ENVIRONMENTS"],
    "flexenv.baselines": ["TablePolicy"],
    "flexenv.cli": ["main"],
    "flexenv.env": ["FlexCapEnv"],
    "flexenv.vector": ["FlexCapVectorEnv"],
    "flexenv.instance": ["Product"],
    "flexenv.experiments.tables": ["Table"],
}
SPECIAL_METHODS = ("__call__", "__getitem__", "__len__")


def _arguments(function):
    """As "by: name = default", where `by` says whether it may be given by position, by name or both."""
    found = []
    for each in inspect.signature(function).parameters.values():
        by = ("position", "both", "*", "name", "**")[each.kind]
        default = repr(each.default) if isinstance(each.default, str | int | float | None) else "..."
        if each.name.startswith("_"):
            return None  # only we can call it
        if each.name != "self":
            found.append(f"{by}: {each.name}" + f" = {default}" * (each.default is not each.empty))
    return found


def _members(cls):
    members = {}
    for base in reversed([base for base in cls.__mro__ if base.__module__.startswith("flexenv")]):
        tree = ast.walk(ast.parse(textwrap.dedent(inspect.getsource(base))))
        assigned = [
            node.attr
            for node in tree
            if isinstance(node, ast.Attribute)
            and isinstance(node.ctx, ast.Store)
            and ast.unparse(node.value) == "self"
        ]
        members |= dict.fromkeys([*assigned, *inspect.get_annotations(base), *vars(base)])
    return {
        name: _arguments(member) if inspect.isfunction(member := getattr(cls, name, None)) else None
        for name in members
        if (name in SPECIAL_METHODS or not name.startswith("_")) and name != "model_config"
    }


def _names():
    homes = {f"flexenv{part}": list(import_module(f"flexenv{part}").__all__) for part in PACKAGES}
    for module, names in OTHER_NAMES.items():
        homes[module] = homes.get(module, []) + names
    found = {}
    for module, names in homes.items():
        for name in names:
            thing, path = getattr(import_module(module), name), f"{module}.{name}"
            if inspect.isfunction(thing):
                found[path] = _arguments(thing)
            elif inspect.isclass(thing):
                if hasattr(thing, "model_rebuild"):  # until then, pydantic shows no fields
                    thing.model_rebuild()
                found[path] = None if issubclass(thing, Exception) else _arguments(thing)
                found |= {f"{path}.{member}": value for member, value in _members(thing).items()}
                found |= {f"{path} is a {base.__name__}": None for base in _caught_as(thing)}
            else:
                found[path] = None
                if isinstance(thing, tuple | dict):
                    found |= {f"{path} has {each}": None for each in thing}
    return found


def _caught_as(cls):
    return cls.__mro__[1:-2] if issubclass(cls, Exception) else ()


def _commands():
    with mock.patch.object(typer.Typer, "__call__", autospec=True) as run:
        import_module("flexenv.cli").main([])
    root = typer.main.get_command(run.call_args.args[0])
    found = {}
    for name, command in {"": root, **root.commands}.items():
        path = f"flexcap {name}".strip()
        found[path] = []
        for each in command.params:
            optional = " = ..." * (not each.required)
            if each.param_type_name == "argument":
                found[path].append(f"position: {each.name}{optional}")
                continue
            for flag in (*each.opts, *each.secondary_opts):
                found[path].append(f"name: {flag}{' VALUE' * (not each.is_flag)}{optional}")
                if each.multiple:
                    found[f"{path} {flag} may be repeated"] = None
    return found


def surface():
    """Each name, with its arguments if it takes any."""
    return _names() | _commands()


def _parse(arguments):
    parts = [argument.replace(": ", " = ", 1).split(" = ", 2) for argument in arguments]
    return [(by, name, default[0] if default else None) for by, name, *default in parts]


def _broken_calls(old, new):
    old, new = _parse(old), _parse(new)
    in_order = (each for each in new if each[0] in ("position", "both"))
    by_name = {each[1]: each for each in new if each[0] in ("name", "both")}
    matched = []
    for by, name, default in old:
        if by in ("*", "**"):
            match = next((each for each in new if each[0] == by), None)
        elif by == "name":
            match = by_name.get(name)
        else:
            match = next(in_order, None)
            match = match if by == "position" or match == by_name.get(name) else None
        matched.append(match)
        if match is None:
            yield f"{name} is gone or has moved"
        # None may stand for a default that is chosen later.
        elif default is not None and match[2] not in (default, "None"):
            yield f"{name} had the default {default}"
    for each in new:
        if each not in matched and each[2] is None and each[0] not in ("*", "**"):
            yield f"{each[1]} is new, and has no default"


def breaks(old, new):
    """What a program written against `old` would trip over in `new`."""
    found = [f"{name} is gone" for name in old if name not in new]
    for name in old.keys() & new.keys():
        if old[name] is not None:
            problems = ["cannot be called"] if new[name] is None else _broken_calls(old[name], new[name])
            found += [f"{name}: {problem}" for problem in problems]
    return sorted(found)
