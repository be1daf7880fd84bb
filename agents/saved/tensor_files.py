"""Tensors on disk as safetensors, which cannot run code, with a checksum that ties them to their run."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor

from flexenv.agents.saved.description import DESCRIPTION_FILE, AnyDescription
from flexenv.support.errors import InputError
from flexenv.support.files import check_writable, write_atomic

WEIGHTS_FILE = "weights.safetensors"
Tensors = Mapping[str, Tensor]
Row = dict[str, float]  # of a run's history: `steps`, `validation/cost` and more, as in progress.csv


def snapshot(tensors: Tensors) -> dict[str, Tensor]:
    return {name: tensor.detach().cpu().contiguous().clone() for name, tensor in tensors.items()}


def digest(description: AnyDescription, tensors: Tensors, notes: Any = None) -> str:
    text = json.dumps([description.identity, notes], sort_keys=True)
    return hashlib.sha256(text.encode() + safetensors.torch.save(dict(tensors))).hexdigest()[:16]


def write_tensors(path: Path, description: AnyDescription, tensors: Tensors, notes: Any = None) -> None:
    header = {"digest": digest(description, tensors, notes), "notes": notes}
    # One entry, because safetensors writes several in no fixed order.
    write_atomic(path, safetensors.torch.save(dict(tensors), {"flexcap": json.dumps(header)}), overwrite=True)


def read_tensors(path: Path, description: AnyDescription) -> tuple[dict[str, Tensor], Any]:
    """Return the tensors and the notes saved with them."""
    if not path.is_file():
        raise InputError(f"{path}: no such file; copy the run's whole folder, or train again")
    try:
        with safetensors.safe_open(path, "pt") as file:
            header, names = json.loads(file.metadata()["flexcap"]), file.keys()
            tensors = snapshot({name: file.get_tensor(name) for name in names})
        intact = header["digest"] == digest(description, tensors, header["notes"])
    except (safetensors.SafetensorError, ValueError, KeyError, TypeError):
        raise InputError(f"{path}: the file is damaged; restore it, or train again") from None
    if not intact:
        raise InputError(
            f"{path}: does not match its checksum, so it is damaged, belongs to another run, or "
            f"{DESCRIPTION_FILE} was edited; restore both files, or train again"
        )
    return tensors, header["notes"]


def write_agent(folder: Path, description: AnyDescription, weights: Tensors, *, overwrite: bool) -> None:
    check_writable(folder / WEIGHTS_FILE, overwrite=overwrite)
    write_atomic(folder / DESCRIPTION_FILE, description.to_json(), overwrite=overwrite)
    write_tensors(folder / WEIGHTS_FILE, description, weights)
