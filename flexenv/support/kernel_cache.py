"""Machine code kept between runs, in place of numba's own cache.

That one misses changes to kernels called across files, stops at a damaged index or a full disk, and lets two
processes give one file name to different code. Here a file's name is a hash of all that its code depends on,
and whatever cannot be read or written is compiled instead.
"""

import hashlib
import pickle
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import numba
import numpy as np

from flexenv.support.errors import InputError
from flexenv.support.files import user_cache_folder, write_atomic

HASH_BYTES = hashlib.sha256().digest_size
# These shape the code of every kernel.
FOLDER = Path(__file__).parent
CODE_GENERATORS = ("compiled.py", "inlining.py", "kernel_cache.py", "named_rows.py")


def _folder() -> Path:
    return Path(numba.config.CACHE_DIR or user_cache_folder() / "compiled")


def where_kept() -> str:
    try:
        _folder().mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=_folder(), buffering=0) as file:
            file.write(b"room")
    except OSError:
        return f"It will do so in every run, since it cannot write to {_folder()}; set NUMBA_CACHE_DIR."
    return "Later runs will not need to."


def _file_digest(file: str | Path) -> str:
    try:
        return hashlib.sha256(Path(file).read_bytes()).hexdigest()
    except OSError:
        return ""


@cache
def _generator_digests(folder: Path) -> list[str]:
    return [_file_digest(folder / name) for name in CODE_GENERATORS]


def _constant(value: Any) -> object:
    """What numba would build into the code of a kernel that names this global, or None."""
    if isinstance(value, np.ndarray):
        return value.tobytes()
    if isinstance(value, tuple):
        return [_constant(each) for each in value]
    if isinstance(value, type):
        members = getattr(value, "__members__", None)
        return getattr(value, "_fields", None) or (repr(members) if members else None)
    if hasattr(value, "py_func"):
        return getattr(value, "digest", None)
    return value if isinstance(value, int | float | np.number) else None


def kernel_digest(function: FunctionType, options: object) -> str:
    """A hash of a kernel's source file, and of the kernels, constants and rows that the file imports by name.

    Take it as the kernel is defined, so that an edit made while the program runs does not count.
    """
    named = [(name, _constant(value)) for name, value in function.__globals__.items()]
    enclosed = [_constant(cell.cell_contents) for cell in function.__closure__ or ()]
    code = function.__code__
    source = _file_digest(code.co_filename) or (code.co_code, code.co_consts, code.co_names)
    ours = sys.modules["flexenv"].__version__, _generator_digests(FOLDER)
    inputs = function.__module__, function.__qualname__, source, options, enclosed, ours
    return hashlib.sha256(
        repr((inputs, [each for each in named if each[1] is not None])).encode()
    ).hexdigest()


class KernelCache:
    """What a numba dispatcher asks of its cache. Only for use under `USE_INTERNALS`."""

    cache_path = None

    def __init__(self, function: FunctionType, digest: str) -> None:
        self._name, self.digest = f"{function.__module__}.{function.__qualname__}", digest

    def flush(self) -> None:
        """Nothing is ever stale, since other code has another name."""

    def _path(self, signature: Any, codegen: Any) -> Path:
        settings = numba.config.BOUNDSCHECK, int(numba.config.OPT)
        tools = sys.version, numba.__version__, np.__version__, codegen.magic_tuple(), settings
        fields = [getattr(argument, "fields", None) for argument in signature]
        key = hashlib.sha256(repr((self.digest, tools, signature, fields)).encode()).hexdigest()[:24]
        return _folder() / f"{self._name.replace('.<locals>', '')}-{key}"

    def load_overload(self, signature: Any, context: Any) -> Any:
        from numba.core.compiler import CompileResult

        context.refresh()
        with suppress(OSError):
            content = self._path(signature, context.codegen()).read_bytes()
            if hashlib.sha256(content[HASH_BYTES:]).digest() == content[:HASH_BYTES]:
                return CompileResult._rebuild(context, *pickle.loads(content[HASH_BYTES:]))  # noqa: SLF001
        return None

    def save_overload(self, signature: Any, result: Any) -> None:
        from numba.core import serialize

        if result.library.has_dynamic_globals:  # it holds addresses of this process
            return
        code = serialize.dumps(result._reduce())  # noqa: SLF001
        with suppress(OSError, InputError):
            write_atomic(
                self._path(signature, result.codegen), hashlib.sha256(code).digest() + code, overwrite=True
            )
