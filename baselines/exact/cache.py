"""Solved optima on disk, by the instance's content. A file that cannot be read is solved again."""

import io
import json
import zipfile
import zlib
from dataclasses import asdict
from pathlib import Path

import numpy as np
from pydantic import TypeAdapter

from flexenv.baselines.bounds.stored import cache_folder, shipped, write_cache
from flexenv.baselines.exact.table_policy import Optimum, TablePolicy
from flexenv.problem.model import Model

FORMAT_VERSION = 2  # version 1 may hold plans that exceed a small capacity beside a huge one
UNREADABLE = (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error)
_OPTIMUM = TypeAdapter(Optimum)


def _path(model: Model, step: float | None) -> Path:
    return cache_folder() / "optima" / f"{model.instance.fingerprint}-{step or 'auto'}-v{FORMAT_VERSION}.npz"


def read_optimum(model: Model, step: float | None) -> Optimum | None:
    try:
        with _path(model, step).open("rb") as file, np.load(file, allow_pickle=False) as stored:
            return _OPTIMUM.validate_python(json.loads(str(stored["optimum"])))
    except UNREADABLE:
        return None


def shipped_optimum(model: Model) -> Optimum | None:
    fields = shipped(model, "optimum")
    return _OPTIMUM.validate_python(fields) if fields else None


def read_policy(model: Model, step: float | None) -> TablePolicy | None:
    if (optimum := read_optimum(model, step)) is None:
        return None
    try:
        with np.load(_path(model, step), allow_pickle=False) as stored:
            return TablePolicy(model, stored["table"], optimum)
    except UNREADABLE:
        return None


def write_policy(policy: TablePolicy, step: float | None) -> None:
    content = io.BytesIO()
    np.savez_compressed(
        content, format_version=FORMAT_VERSION, optimum=json.dumps(asdict(policy.optimum)), table=policy.table
    )
    write_cache(_path(policy.model, step), content.getvalue(), "optimum")
