"""Named instances, and the one function that turns a name, file or dict into an `Instance`."""

import csv
import os
from collections.abc import Mapping
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path
from typing import Any

from flexenv.problem.generator import generate_instance
from flexenv.problem.instance import Instance
from flexenv.problem.literature import literature_instance, literature_names
from flexenv.support.errors import InputError, suggest
from flexenv.support.files import read_mapping

InstanceLike = Instance | str | os.PathLike[str] | Mapping[str, Any]

DATA = Path(__file__).parent / "data"
DEFAULT_INSTANCE = "stated/t9r7"
READINGS = ("stated", "printed")
SCALE_SIZES = (3, 10, 30, 100, 1000)


@cache
def paper_rows() -> dict[str, dict[str, str]]:
    """The parameters and printed costs of Janakiraman, Nagarajan and Veeraraghavan's Tables 1-9."""
    with (DATA / "paper.csv").open(encoding="utf-8") as file:
        return {row["name"]: row for row in csv.DictReader(file)}


def _paper_instance(reading: str, row_name: str) -> Instance:
    """docs/paper.md gives the evidence for each change that the `printed` reading makes."""
    row = paper_rows()[row_name]
    table, number = map(int, row_name[1:].split("r"))
    rates, holding, backorder = ([float(row[f"{column}{n}"]) for n in "123"] for column in ("rate", "h", "b"))
    capacity = float(row["capacity"])
    if reading == "stated":
        demands = [{"distribution": "erlang", "k": int(row["k"]), "rate": rate} for rate in rates]
    else:
        capacity = 52 if table == 1 else capacity
        rates = rates[::-1] if 4 <= table <= 8 else rates
        holding = [1.2, 1, 0.8] if table == 8 else holding
        demands = [{"distribution": "exponential", "mean": 12 / rate, "max": 60} for rate in rates]
    return Instance(
        name=f"{reading}/{row_name}",
        description=f"The paper's Table {table}, row {number}, as {reading}",
        capacity=capacity,
        whole_units=reading == "printed",
        products=[
            {"name": name, "holding_cost": h, "backorder_cost": b, "demand": demand}
            for name, h, b, demand in zip("ABC", holding, backorder, demands, strict=True)
        ],
    )


@cache
def _listed(suite: str) -> dict[str, dict[str, Any]]:
    return read_mapping(DATA / f"{suite}.toml")


def suites() -> dict[str, list[str]]:
    return {
        "core": [DEFAULT_INSTANCE, "printed/t9r7", *_listed("core")],
        "frontier": list(_listed("frontier")),
        "literature": literature_names(),
        "scale": [f"scale/n{size}-v1" for size in SCALE_SIZES],
        **{reading: [f"{reading}/{row}" for row in paper_rows()] for reading in READINGS},
    }


def instance_names(pattern: str = "*") -> list[str]:
    """The names in a suite (core, frontier, literature, scale, stated, printed), or matching a pattern."""
    known = suites()
    if pattern in known:
        return known[pattern]
    names = [
        *_listed("core"),
        *(name for suite in ("frontier", "literature", "scale", *READINGS) for name in known[suite]),
    ]
    if matches := [name for name in names if fnmatchcase(name, pattern)]:
        return matches
    raise InputError(f"suite: nothing matches {pattern!r}; {suggest(pattern, [*known, *names])}")


@cache
def _named(name: str) -> Instance:
    group, _, member = name.partition("/")
    if group in READINGS:
        return _paper_instance(group, member)
    if group == "literature":
        return literature_instance(name)
    if group == "scale":
        return generate_instance(int(member[1:].removesuffix("-v1"))).replace(name=name)
    fields: dict[str, Any] = dict(_listed(group)[name], name=name)
    if recipe := fields.pop("generate", None):
        return generate_instance(**recipe).replace(**fields)
    return Instance(**fields)


def load_instance(source: InstanceLike = DEFAULT_INSTANCE) -> Instance:
    """Take a catalogue name, the path of a TOML or JSON file, a dict of the same shape, or an `Instance`."""
    if isinstance(source, Instance):
        return source
    if isinstance(source, Mapping):
        return Instance(**{str(key): value for key, value in source.items()})
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"instance: give a catalogue name, a path, a dict or an Instance, not {source!r:.60}"
        )
    if source in instance_names():
        return _named(str(source))
    path = Path(source).expanduser()
    if not path.suffix and not os.path.isfile(path):
        hint = suggest(source, instance_names())
        raise InputError(f"instance: {str(source)!r} is neither in the catalogue nor a file; {hint}")
    fields = read_mapping(path)
    try:
        return Instance(**{"name": path.stem, **fields})
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
