"""Fits that are made once: kept in the user's cache, and for the catalogue's instances in the package.

A cached fit is named by the instance's numbers, the baseline, the seed and a hash of the code that fits it.
A file that cannot be read is fitted again.
"""

import hashlib
import io
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from importlib import import_module
from pathlib import Path

import numpy as np

from flexenv.baselines.bounds.stored import cache_folder, write_cache
from flexenv.demand.streams import check_seed
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats
from flexenv.support.files import write_atomic

Fit = Mapping[str, Floats]

FORMAT_VERSION = 1
SHIPPED = Path(__file__).with_name("shipped")  # seed 0; benchmarks/tuned_fits.py writes it
UNREADABLE = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, zlib.error)
REMEMBERED = 32  # fits in memory, for when the cache cannot be written
_FITTING_CODE = "baselines.policies", "baselines.bounds", "demand", "plant", "problem", "scoring"

_recent: dict[Path, Fit] = {}
_recording: ContextVar[dict[str, Fit] | None] = ContextVar("recording", default=None)


@cache
def _code_digest() -> str:
    folders = (Path(import_module(f"flexenv.{name}").__path__[0]) for name in _FITTING_CODE)
    sources = (path for folder in folders for path in sorted(folder.rglob("*.py")))
    return hashlib.sha256(b"".join(map(Path.read_bytes, sources))).hexdigest()[:12]


def _read(path: Path, name: str) -> Fit:
    """Empty if the file has no such fit."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
            keys = stored.files if stored["format_version"] == FORMAT_VERSION else ()
            return {key.removeprefix(f"{name}."): stored[key] for key in keys if key.startswith(f"{name}.")}
    except UNREADABLE:
        return {}


def _packed(fits: Mapping[str, Fit]) -> bytes:
    content = io.BytesIO()
    arrays = {f"{name}.{key}": array for name, fit in fits.items() for key, array in fit.items()}
    np.savez_compressed(content, format_version=FORMAT_VERSION, **arrays)  # type: ignore[arg-type]
    return content.getvalue()


def _shipped_path(model: Model) -> Path:
    return SHIPPED / f"{model.instance.fingerprint}.npz"


def stored_fit(model: Model, name: str, seed: int, fit: Callable[[], Fit]) -> Fit:
    """The arrays that `fit` returns, which is called only if they are stored nowhere."""
    key = f"{model.instance.fingerprint}-{name}-{check_seed(seed)}-{_code_digest()}"
    path, recording = cache_folder() / "fits" / f"{key}.npz", _recording.get()
    found = _read(_shipped_path(model), name) if seed == 0 and recording is None else {}
    if not found:
        if not (found := _recent.get(path) or _read(path, name)):
            found = fit()
            write_cache(path, _packed({name: found}), "fit")
        _recent[path] = found
        for old in list(_recent)[:-REMEMBERED]:
            _recent.pop(old, None)
    if recording is not None:
        recording[name] = found
    return {key: array.copy() for key, array in found.items()}


@contextmanager
def shipping(model: Model) -> Iterator[None]:
    """Fit anew inside this block, with seed 0, and replace what the package holds for the instance."""
    fits: dict[str, Fit] = {}
    token = _recording.set(fits)
    try:
        yield
    finally:
        _recording.reset(token)
    write_atomic(_shipped_path(model), _packed(fits), overwrite=True)
