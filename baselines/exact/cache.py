"""Solved optima on disk, by the instance's content. A file that cannot be read is solved again."""

import io
import json
import os
import warnings
import zipfile
import zlib
from dataclasses import asdict
from pathlib import Path

import numpy as np
import platformdirs

from flexenv.baselines.exact.table_policy import Optimum, TablePolicy
from flexenv.problem.model import Model
from flexenv.support.errors import InputError
from flexenv.support.files import write_atomic

FORMAT_VERSION = 1
UNREADABLE = (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile, zlib.error)


def _path(model: Model, step: float | None) -> Path:
    root = Path(os.environ.get("FLEXCAP_CACHE_DIR") or platformdirs.user_cache_path("flexcap"))
    return root / "optima" / f"{model.instance.fingerprint}-{step or 'auto'}-v{FORMAT_VERSION}.npz"


def read_optimum(model: Model, step: float | None) -> Optimum | None:
    try:
        with _path(model, step).open("rb") as file, np.load(file, allow_pickle=False) as stored:
            fields = json.loads(str(stored["optimum"]))
        return Optimum(**{**fields, "low": tuple(fields["low"]), "high": tuple(fields["high"])})
    except UNREADABLE:
        return None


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
    try:
        write_atomic(_path(policy.model, step), content.getvalue(), overwrite=True)
    except (OSError, InputError) as error:
        warnings.warn(f"the optimum was not cached ({error}); set FLEXCAP_CACHE_DIR", stacklevel=3)
