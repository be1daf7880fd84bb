"""Short hashes of what a stored result rests on, which are the same in every process."""

import hashlib
import json
import sys
from contextlib import suppress
from functools import cache, lru_cache
from importlib import metadata
from pathlib import Path

import numpy as np

import flexenv
from flexenv.problem.replay import Replay
from flexenv.scoring.user_code import package_folder

LIBRARIES = ("numpy", "scipy", "numba", "gymnasium", "torch", "stable-baselines3")


def digest(*parts: object) -> str:
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]


def file_digest(path: str) -> str | None:
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:16]
    except OSError:
        return None


@lru_cache(maxsize=256)
def forecasts_digest(replay: Replay) -> str:
    """What its fingerprint leaves out."""
    outlooks = filter(None, (replay.forecasts, replay.smoothed))
    parts = (np.ascontiguousarray(part) for each in outlooks for part in (each.mean, each.std, each.capacity))
    return digest(replay.season, [hashlib.sha256(part.data).hexdigest() for part in parts])


def folder_digest(folder: Path) -> str:
    return digest([file_digest(str(file)) for file in sorted(folder.rglob("*")) if file.is_file()])


@cache
def source_digest(*packages: str) -> str:
    """A checkout changes between releases, so the version alone would not do."""
    folders = [package_folder(package) for package in packages]
    files = [
        file for folder in folders for kind in ("py", "json") for file in sorted(folder.rglob(f"*.{kind}"))
    ]
    return digest([file.read_text(encoding="utf-8") for file in files])


@cache
def versions() -> dict[str, str]:
    found = {"flexcap": flexenv.__version__, "python": sys.version.split()[0]}
    for library in LIBRARIES:
        with suppress(metadata.PackageNotFoundError):
            found[library] = metadata.version(library)
    return found
