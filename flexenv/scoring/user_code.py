"""Running a user's code: telling it from ours, saying where it failed, and making it repeatable."""

import os
import pickle
import random
import sys
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from flexenv.support.errors import InputError

MAX_MESSAGE = 400
_PACKAGES = ("", ".baselines", ".agents", ".experiments", ".planning", ".cli")


@cache
def package_folder(package: str) -> Path:
    spec = find_spec(package)
    assert spec is not None
    return Path(str(spec.origin)).parent


@cache
def _is_ours(file: str) -> bool:
    return any(Path(file).is_relative_to(package_folder(f"flexenv{part}")) for part in _PACKAGES)


@cache
def is_users_file(file: str) -> bool:
    """Neither ours, nor Python's, nor an installed package's."""
    path = Path(os.path.abspath(file))
    installed = {"site-packages", "dist-packages"} & set(path.parts) or file.startswith("<frozen")
    return not (installed or path.is_relative_to(sysconfig.get_path("stdlib")) or _is_ours(str(path)))


def describe_error(error: BaseException) -> str:
    """One line, which ends with the last of the user's lines that the error passed through."""
    if isinstance(error, InputError):
        return str(error)
    frames = [frame for frame in traceback.extract_tb(error.__traceback__) if is_users_file(frame.filename)]
    place = ""
    if frames:  # code that was sent to a worker has lost its file's name, but not its lines
        file = os.path.basename(frames[-1].filename)
        place = f" (in {frames[-1].name[:60]}, line {frames[-1].lineno}"
        place += ")" if file.startswith("<") else f" of {file[:60]})"
    return f"{type(error).__name__}: {error}"[: MAX_MESSAGE - len(place)] + place


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the global generators of Python, NumPy and torch, and put them back afterwards."""
    torch = sys.modules.get("torch")
    python_state, numpy_state = random.getstate(), np.random.get_state()
    torch_state = torch.get_rng_state() if torch else None
    random.seed(seed)
    np.random.seed(seed % 2**32)
    if torch:
        torch.manual_seed(seed)
    try:
        yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
        if torch:
            torch.set_rng_state(torch_state)


def generator_states() -> object:
    """Differs from an earlier value if anything has drawn from the global generators since."""
    torch, numpy_state = sys.modules.get("torch"), np.random.get_state()
    return random.getstate(), pickle.dumps(numpy_state), torch and torch.get_rng_state().numpy().tobytes()
