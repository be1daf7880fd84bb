"""`agent.json`: all that defines a training run, and so all that is needed to rebuild its network."""

import hashlib
import json
import platform
import shlex
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

from pydantic import ValidationError

import flexenv
from flexenv.agents.defaults import settings_for
from flexenv.agents.settings import SCHEMAS, SINCE_VERSION_2, FamilySettings, Settings
from flexenv.problem.families import Family, load_family
from flexenv.problem.instance import Instance
from flexenv.problem.model import model_of
from flexenv.support.errors import InputError, check_choice
from flexenv.support.files import check_format_version, read_mapping
from flexenv.support.schema import Record, explain

# An agent is written in the lowest version that can say it all. 3 adds families, and start=generalist.
FORMAT_VERSION = 3
DESCRIPTION_FILE = "agent.json"


def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("torch", "stable-baselines3", "gymnasium", "numpy")}
    return {"flexcap": flexenv.__version__, "python": platform.python_version(), **libraries}


class _Stored(Record):
    format_version: int
    algo: str
    seed: int
    command: str
    settings: dict[str, Any]
    versions: dict[str, str]


class _StoredOnInstance(_Stored):
    instance: dict[str, Any]


class _StoredOnFamilies(_Stored):
    families: list[dict[str, Any]]


class AnyDescription(ABC):
    """What runs on one instance and on families share."""

    algo: str
    seed: int
    settings: Settings
    versions: dict[str, str]

    @abstractmethod
    def _trained_on(self) -> tuple[str, str, Any]:
        """The field's name, a hash of what it holds, and that as it is stored."""

    @abstractmethod
    def _asked_with(self) -> tuple[str, str, dict[str, Any]]:
        """The flag that names it, the name, and the default settings there."""

    @property
    def identity(self) -> dict[str, Any]:
        """What two runs share if they are the same run."""
        name, fingerprint, _ = self._trained_on()
        return {name: fingerprint, "algo": self.algo, "seed": self.seed, **self.settings.stored()}

    @property
    def command(self) -> str:
        flag, subject, defaults = self._asked_with()
        words = ["flexcap", "train", flag, subject, "--algo", self.algo, "--seed", str(self.seed)]
        for name, value in self.settings:
            if value != defaults[name]:
                words += ["--set", f"{name}={str(value).lower()}"]
        return shlex.join(words)

    def settings_to_resume(self, algo: str) -> dict[str, Any]:
        """They hold in place of the defaults, which a later release may have changed."""
        return dict(self.settings) if algo in (self.algo, "auto") else {}

    def to_json(self) -> str:
        (name, _, subject), settings = self._trained_on(), self.settings.stored()
        is_new = name == "families" or self.settings.start == "generalist"
        stored = _Stored(
            format_version=3 if is_new else 2 if SINCE_VERSION_2.keys() & settings else 1,
            algo=self.algo,
            seed=self.seed,
            command=self.command,
            settings=settings,
            versions=self.versions,
        )
        return json.dumps(dict(stored) | {name: subject}, indent=1) + "\n"


@dataclass(frozen=True)
class Description(AnyDescription):
    algo: str
    seed: int
    settings: Settings
    instance: Instance
    versions: dict[str, str] = field(default_factory=_versions)

    def _trained_on(self) -> tuple[str, str, Any]:
        return "instance", self.instance.fingerprint, self.instance.to_dict()

    def _asked_with(self) -> tuple[str, str, dict[str, Any]]:
        model = model_of(self.instance)
        defaults = dict(settings_for(self.algo, model, {"start": self.settings.start}))
        return (
            "--instance",
            self.instance.name,
            defaults | {"start": settings_for(self.algo, model, {}).start},
        )

    @classmethod
    def read(cls, folder: Path) -> "Description":
        if not isinstance(description := read_description(folder), Description):
            raise InputError(f"{folder}: holds a run on families, and not on one instance")
        return description


@dataclass(frozen=True)
class FamilyDescription(AnyDescription):
    algo: str
    seed: int
    settings: FamilySettings
    families: tuple[Family, ...]
    versions: dict[str, str] = field(default_factory=_versions)

    @property
    def name(self) -> str:
        return ",".join(each.name for each in self.families)

    def _trained_on(self) -> tuple[str, str, Any]:
        ranges = [
            {"based_on": f"{each.kind}-v1", **each.ranges.model_dump(mode="json")} for each in self.families
        ]
        fingerprint = hashlib.sha256(json.dumps(ranges, sort_keys=True).encode()).hexdigest()[:16]
        named = [{"name": family.name, **each} for family, each in zip(self.families, ranges, strict=True)]
        return "families", fingerprint, named

    def _asked_with(self) -> tuple[str, str, dict[str, Any]]:
        return "--family", self.name, dict(FamilySettings())


def _description(data: dict[str, Any]) -> Description | FamilyDescription:
    if "families" in data:
        run = _StoredOnFamilies.model_validate(data)
        check_choice("algo", run.algo, ["pi"])
        settings, families = (
            FamilySettings.model_validate(run.settings),
            tuple(map(load_family, run.families)),
        )
        return FamilyDescription(run.algo, run.seed, settings, families, run.versions)
    stored = _StoredOnInstance.model_validate(data)
    check_choice("algo", stored.algo, SCHEMAS)
    own = SCHEMAS[stored.algo].model_validate(stored.settings)
    return Description(stored.algo, stored.seed, own, Instance(**stored.instance), stored.versions)


def read_description(folder: Path) -> Description | FamilyDescription:
    path = folder / DESCRIPTION_FILE
    if not path.exists():
        raise InputError(f"{folder}: holds no {DESCRIPTION_FILE}; give the folder of one training run")
    data = read_mapping(path)
    check_format_version(path, data.get("format_version"), FORMAT_VERSION)
    try:
        return _description(data)
    except (ValidationError, InputError) as error:
        problem = explain(error) if isinstance(error, ValidationError) else error
        raise InputError(f"{path}: {problem}") from None
