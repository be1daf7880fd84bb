"""`agent.json`: all that defines a training run, and so all that is needed to rebuild its network."""

import json
import platform
import shlex
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path
from typing import Any

from pydantic import ValidationError

import flexenv
from flexenv.agents.defaults import settings_for
from flexenv.agents.settings import SCHEMAS, SINCE_VERSION_2, Settings
from flexenv.problem.instance import Instance
from flexenv.problem.model import model_of
from flexenv.support.errors import InputError, check_choice
from flexenv.support.files import check_format_version, read_mapping
from flexenv.support.schema import Record, explain

FORMAT_VERSION = 2  # an agent that needs none of its settings is still written as version 1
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
    instance: dict[str, Any]


@dataclass(frozen=True)
class Description:
    algo: str
    seed: int
    settings: Settings
    instance: Instance
    versions: dict[str, str] = field(default_factory=_versions)

    @property
    def identity(self) -> dict[str, Any]:
        """What two runs share if they are the same run."""
        return {
            "instance": self.instance.fingerprint,
            "algo": self.algo,
            "seed": self.seed,
            **self.settings.stored(),
        }

    @property
    def command(self) -> str:
        model = model_of(self.instance)
        defaults = dict(settings_for(self.algo, model, {"start": self.settings.start}))
        defaults["start"] = settings_for(self.algo, model, {}).start
        words = [
            "flexcap",
            "train",
            "--instance",
            self.instance.name,
            "--algo",
            self.algo,
            "--seed",
            str(self.seed),
        ]
        for name, value in self.settings:
            if value != defaults[name]:
                words += ["--set", f"{name}={str(value).lower()}"]
        return shlex.join(words)

    def settings_to_resume(self, algo: str) -> dict[str, Any]:
        """They hold in place of the defaults, which a later release may have changed."""
        return dict(self.settings) if algo in (self.algo, "auto") else {}

    def to_json(self) -> str:
        stored = _Stored(
            format_version=FORMAT_VERSION if SINCE_VERSION_2.keys() & self.settings.stored() else 1,
            algo=self.algo,
            seed=self.seed,
            command=self.command,
            settings=self.settings.stored(),
            versions=self.versions,
            instance=self.instance.to_dict(),
        )
        return json.dumps(dict(stored), indent=1) + "\n"

    @classmethod
    def read(cls, folder: Path) -> "Description":
        path = folder / DESCRIPTION_FILE
        if not path.exists():
            raise InputError(f"{folder}: holds no {DESCRIPTION_FILE}; give the folder of one training run")
        data = read_mapping(path)
        check_format_version(path, data.get("format_version"), FORMAT_VERSION)
        try:
            stored = _Stored.model_validate(data)
            check_choice("algo", stored.algo, SCHEMAS)
            settings = SCHEMAS[stored.algo].model_validate(stored.settings)
            return cls(stored.algo, stored.seed, settings, Instance(**stored.instance), stored.versions)
        except (ValidationError, InputError) as error:
            problem = explain(error) if isinstance(error, ValidationError) else error
            raise InputError(f"{path}: {problem}") from None
