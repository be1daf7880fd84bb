"""A trained `generalist-ppo` on disk, and as a policy for one problem."""

import hashlib
import json
import os
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import safetensors.torch
import torch
from pydantic import ValidationError

from flexenv.agents.networks.attention import ProductAttention
from flexenv.agents.ppo_settings import Settings
from flexenv.family.codec import HANDLED_FIELDS, FamilyCodec, observed_rows, planned, problem_from
from flexenv.family.spaces import as_dict
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike
from flexenv.problem.problem import Problem
from flexenv.scoring.plant_policy import PlantPolicy
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import InputError
from flexenv.support.files import check_format_version, write_atomic

NAME = "generalist-ppo"
FORMAT_VERSION = 1
WEIGHTS_FILE, CHECKPOINT_FILE = "generalist-ppo.safetensors", "checkpoint.safetensors"
SHIPPED = Path(__file__).parents[1] / "shipped" / NAME


class Saved(NamedTuple):
    """One safetensors file, which cannot run code. Its header has the settings and the learning curve."""

    settings: Settings
    curve: list[dict[str, float]]
    tensors: dict[str, torch.Tensor]

    @property
    def digest(self) -> str:
        content = self.settings.model_dump_json().encode() + safetensors.torch.save(self.tensors)
        return hashlib.sha256(content).hexdigest()[:16]

    def write(self, path: Path) -> None:
        header = {
            "format_version": FORMAT_VERSION,
            "digest": self.digest,
            "settings": self.settings.model_dump(),
            "curve": self.curve,
        }
        write_atomic(
            path, safetensors.torch.save(self.tensors, {"flexcap": json.dumps(header)}), overwrite=True
        )

    @classmethod
    def read(cls, path: Path) -> Self:
        if not path.is_file():
            raise InputError(f"{path}: no such file; copy the run's whole folder, or train again")
        try:
            with safetensors.safe_open(path, "pt") as file:
                header, names = json.loads(file.metadata()["flexcap"]), file.keys()
                check_format_version(path, header["format_version"], FORMAT_VERSION)
                tensors = {name: file.get_tensor(name).clone() for name in names}
            saved = cls(Settings.model_validate(header["settings"]), header["curve"], tensors)
            if saved.digest == header["digest"]:
                return saved
        except (safetensors.SafetensorError, json.JSONDecodeError, ValidationError, KeyError, TypeError):
            pass
        raise InputError(f"{path}: the file is damaged; restore it, or train again")


class GeneralistPPO(PlantPolicy):
    """It sees just the problem's own products, so it has room for any number."""

    handles = HANDLED_FIELDS
    label = NAME

    def __init__(self, problem: Problem, saved: Saved) -> None:
        super().__init__(NAME, problem)
        self.digest, self.curve, self._codec = (
            saved.digest,
            saved.curve,
            FamilyCodec(problem, problem.products),
        )
        with torch.device("meta"):  # drawing first weights would move the caller's random numbers
            self._network = ProductAttention(saved.settings.width, saved.settings.blocks)
        self._network.load_state_dict(saved.tensors, assign=True)

    def plans(self, stock: Floats, states: Ints) -> Floats:
        states = np.ascontiguousarray(states, np.int64)
        seen = as_dict(observed_rows(self._codec, stock, states))
        with torch.inference_mode():
            actions = self._network({key: torch.from_numpy(each) for key, each in seen.items()})[0]
        return planned(self._codec, actions.numpy(), stock, states)


def is_generalist_ppo(source: str | os.PathLike[str]) -> bool:
    """Whether this names the shipped agent, or the folder of a run."""
    return source == NAME or os.path.isfile(Path(source) / WEIGHTS_FILE)


def load_generalist_ppo(
    source: str | os.PathLike[str] = NAME, problem: InstanceLike | Problem | None = None
) -> GeneralistPPO:
    """The shipped agent or a run's, as a policy for an instance or a replay."""
    saved = Saved.read((SHIPPED if source == NAME else Path(source)) / WEIGHTS_FILE)
    return GeneralistPPO(problem_from(DEFAULT_INSTANCE if problem is None else problem), saved)
