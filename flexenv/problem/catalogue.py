"""Named instances and replays, and the functions that turn a name, file or dict into one."""

import csv
import json
import os
from collections.abc import Mapping
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path
from typing import Any

from flexenv.problem.generator import generate_instance
from flexenv.problem.instance import Instance, marked_as_edited
from flexenv.problem.literature import literature_instance, literature_names
from flexenv.problem.replay import Replay
from flexenv.support.errors import InputError, suggest
from flexenv.support.files import read_mapping

InstanceLike = Instance | str | os.PathLike[str] | Mapping[str, Any]

DATA = Path(__file__).parent / "data"
DEFAULT_INSTANCE = "stated/t9r7"
READINGS = ("stated", "printed")
SCALE_SIZES = (3, 10, 30, 100, 1000)
UNSEEN_COUNTS = {"small": 40, "medium": 24, "large": 12}
DRIFT_COUNT = 48
REAL_HISTORIES, REAL_KINDS = ("yaz", "bakery", "fuel"), ("lots", "tight", "carry")
REPLAY_SUITES = ("drift", "real")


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


@cache
def _unseen() -> dict[str, dict[str, Any]]:
    with (DATA / "unseen.jsonl").open(encoding="utf-8") as file:
        return {fields["name"]: fields for fields in map(json.loads, file)}


def suites() -> dict[str, list[str]]:
    unseen = {
        f"unseen/{size}": [f"unseen/{size}-{number:02}-v1" for number in range(1, count + 1)]
        for size, count in UNSEEN_COUNTS.items()
    }
    return {
        "core": [DEFAULT_INSTANCE, "printed/t9r7", *_listed("core")],
        "frontier": list(_listed("frontier")),
        "literature": literature_names(),
        "scale": [f"scale/n{size}-v1" for size in SCALE_SIZES],
        **{reading: [f"{reading}/{row}" for row in paper_rows()] for reading in READINGS},
        "unseen": [name for names in unseen.values() for name in names],
        **unseen,
        "drift": [f"drift/{number:02}-v1" for number in range(1, DRIFT_COUNT + 1)],
        "real": [f"real/{history}-{kind}-v1" for history in REAL_HISTORIES for kind in REAL_KINDS],
    }


@cache
def _instances() -> dict[str, None]:
    """The names of all instances, as an ordered set."""
    known = suites()
    others = ("frontier", "literature", "scale", *READINGS, "unseen")
    return dict.fromkeys([*_listed("core"), *(name for suite in others for name in known[suite])])


@cache
def _replays() -> list[str]:
    return [name for suite in REPLAY_SUITES for name in suites()[suite]]


def instance_names(pattern: str = "*") -> list[str]:
    """List the catalogue.

    Args:
        pattern: A suite (core, frontier, literature, scale, stated, printed, unseen, unseen/small,
            unseen/medium, unseen/large, drift or real), or a shell pattern such as "*/t9r*". A pattern
            matches replays only if it starts with "drift/" or "real/".

    Returns:
        The names, which `load_problem` takes. `load_instance` takes all but those of replays.
    """
    known = suites()
    if pattern in known:
        return known[pattern]
    names = _replays() if pattern.partition("/")[0] in REPLAY_SUITES else _instances()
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
    if group == "unseen":
        return Instance(**_unseen()[name])
    if group == "scale":
        return generate_instance(int(member[1:].removesuffix("-v1"))).replace(name=name)
    fields: dict[str, Any] = dict(_listed(group)[name], name=name)
    if recipe := fields.pop("generate", None):
        return generate_instance(**recipe).replace(**fields)
    return Instance(**fields)


@cache
def _named_replay(name: str) -> Replay:
    # Imported here, so that loading an instance loads neither the forecaster nor the families' kernels.
    from flexenv.problem.held_out import drift_replay
    from flexenv.problem.real_sales import real_replay

    suite, _, member = name.removesuffix("-v1").partition("/")
    return drift_replay(name, int(member)) if suite == "drift" else real_replay(name, *member.split("-"))


def _under_own_name(instance: Instance) -> Instance:
    """Other numbers under a catalogue name would borrow its agents and its row in tables."""
    if instance.name not in _instances() or (original := _named(instance.name)) is instance:
        return instance
    return instance if instance.fingerprint == original.fingerprint else marked_as_edited(instance)


def load_instance(source: InstanceLike | Replay = DEFAULT_INSTANCE) -> Instance:
    """Load and validate an instance.

    Args:
        source: A catalogue name, the path of a TOML or JSON file, a dict of the same shape, or an `Instance`.

    Returns:
        The instance. If it has a catalogue name but other numbers, its name is marked as edited.

    Raises:
        InputError: The source cannot be read, or a field is wrong.
    """
    if isinstance(source, Instance):
        return _under_own_name(source)
    if isinstance(source, Mapping):
        return _under_own_name(Instance(**{str(key): value for key, value in source.items()}))
    if isinstance(source, Replay) or (isinstance(source, str) and source in _replays()):
        raise InputError(
            f"instance: {getattr(source, 'name', source)} is a replay, with one path of demand and no law; "
            "score it with evaluate or a leaderboard, or play it in FlexCapFamily-v0"
        )
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"instance: give a catalogue name, a path, a dict or an Instance, not {source!r:.60}"
        )
    if isinstance(source, str) and source in _instances():
        return _named(source)
    path = Path(source).expanduser()
    if not path.suffix and not os.path.isfile(path):
        hint = suggest(source, [*_instances(), *_replays()])
        raise InputError(f"instance: {str(source)!r} is neither in the catalogue nor a file; {hint}")
    fields = read_mapping(path)
    if "based_on" in fields:
        raise InputError(f"{path}: holds the ranges of a family, and not one instance; give it as family=")
    try:
        return _under_own_name(Instance(**{"name": path.stem, **fields}))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def load_problem(source: InstanceLike | Replay) -> Instance | Replay:
    """Load an instance or a replay.

    Args:
        source: What `load_instance` takes, a name from the suites `drift` and `real`, or a `Replay`.

    Returns:
        An `Instance`, whose demand follows a law, or a `Replay`, which has one path of demand.
    """
    if isinstance(source, Replay):
        return source
    return (
        _named_replay(source) if isinstance(source, str) and source in _replays() else load_instance(source)
    )
