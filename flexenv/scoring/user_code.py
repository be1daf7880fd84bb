"""Running a user's code: telling it from ours, saying where it failed, and making it repeatable."""

import inspect
import os
import pickle
import random
import sys
import sysconfig
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from flexenv.support.errors import InputError

MAX_MESSAGE = 400
_PACKAGES = ("", ".baselines", ".agents", ".experiments", ".planning", ".cli")


class PolicyWarning(UserWarning):
    """A score rests on an assumption about the policy that could not be checked."""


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


class DeclinedError(InputError, NotImplementedError):
    """A user's code raised `NotImplementedError`, to say that it cannot run on an instance."""


@contextmanager
def blaming(source: str) -> Iterator[None]:
    """With a `source`, whatever the user's code raises becomes one line that the command line can print."""
    try:
        yield
    except (Exception, SystemExit) as error:
        if not source or isinstance(error, InputError):
            raise
        kind = DeclinedError if isinstance(error, NotImplementedError) else InputError
        raise kind(f"agent: {source} raised {describe_error(error)}") from error


def drop_our_frames(error: BaseException) -> None:
    """Start its traceback at the user's own code, if it passed through any."""
    entry = error.__traceback__
    while entry and not is_users_file(entry.tb_frame.f_code.co_filename):
        entry = entry.tb_next
    error.__traceback__ = entry or error.__traceback__


def warn(message: str) -> None:
    """At the caller's line, so that Python shows it once."""
    files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(inspect.currentframe()))
    levels = (level for level, file in enumerate(files, 1) if not _is_ours(file) and "contextlib" not in file)
    warnings.warn(message, PolicyWarning, stacklevel=next(levels, 1))


@contextmanager
def policy_warnings() -> Iterator[list[str]]:
    """Collect our warnings about a policy, instead of showing them. Others show as ever."""
    found: list[str] = []
    with warnings.catch_warnings():
        warnings.simplefilter("always", PolicyWarning)
        show = warnings.showwarning

        def collect(message: Warning | str, category: type[Warning], *place: Any, **rest: Any) -> None:
            if category is not PolicyWarning:
                show(message, category, *place, **rest)
            elif str(message) not in found:
                found.append(str(message))

        warnings.showwarning = collect
        yield found


def call_reset(hook: object) -> None:
    if not callable(hook):
        return
    try:
        inspect.signature(hook).bind()
    except (TypeError, ValueError):
        warn("this policy's reset takes arguments, so it is not called when the chains restart")
    else:
        hook()


def load_torch_for(code: object) -> None:
    """A function that imports torch only when it is called would find its generator unseeded."""
    parts = (code, *(getattr(code, name, None) for name in ("__init__", "__call__", "predict")))
    names = {name for part in parts for name in getattr(getattr(part, "__code__", None), "co_names", ())}
    if {name.partition(".")[0] for name in names} & {"torch", "stable_baselines3", "sb3_contrib"}:
        with suppress(ImportError):
            import_module("torch")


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
