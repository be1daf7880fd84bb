"""Compiling loops with numba, caching them between runs, and running them on several cores."""

import hashlib
import os
import sys
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
import platformdirs
from numpy.typing import NDArray

from flexenv.support.errors import InputError

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Keys = NDArray[np.uint64]

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")

_this_thread = threading.local()


@cache
def _source_digest(module_name: str) -> str:
    """Hash a module's source and that of every module whose kernels it imports."""
    module = sys.modules[module_name]
    kernels = [value for value in vars(module).values() if numba.extending.is_jitted(value)]
    imported = sorted({kernel.py_func.__module__ for kernel in kernels} - {module_name})
    source = Path(str(module.__file__)).read_text(encoding="utf-8")
    return hashlib.sha256("".join([source, *map(_source_digest, imported)]).encode()).hexdigest()[:16]


def _compile(function: Function, **options: Any) -> Function:
    # numba misses changes to kernels called across files, so the cache folder is named after them all.
    chosen = numba.config.CACHE_DIR
    root = Path(chosen) if chosen else platformdirs.user_cache_path("flexcap") / "compiled"
    numba.config.CACHE_DIR = str(root / _source_digest(function.__module__))
    options.update(nogil=True, error_model="numpy")
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder is writable
        return cast(Function, numba.njit(**options)(function))
    finally:
        numba.config.CACHE_DIR = chosen


def kernel(function: Function) -> Function:
    return _compile(function)


def inline_kernel(function: Function) -> Function:
    """For helpers of inner loops: a real call would count references to each array argument."""
    return _compile(function, forceinline=True, _nrt=False)


def summing_kernel(function: Function) -> Function:
    """An inline kernel whose sums may be reordered, so that they vectorise."""
    return _compile(function, forceinline=True, _nrt=False, fastmath={"reassoc", "nsz"})


def thread_count() -> int:
    """FLEXCAP_THREADS, or else the cores this process may use."""
    if chosen := os.environ.get("FLEXCAP_THREADS"):
        if not chosen.isdecimal() or int(chosen) < 1:
            raise InputError(f"FLEXCAP_THREADS: give a whole number from 1, not {chosen!r}")
        return int(chosen)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def thread_map(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Map in order over threads. They end with the call, so a later fork is safe.

    A job that calls this again gets only its share of the cores.
    """
    jobs, cores = list(items), getattr(_this_thread, "cores", 0) or thread_count()
    if (threads := min(cores, len(jobs))) < 2:
        return [function(job) for job in jobs]
    pool = ThreadPoolExecutor(threads, initializer=lambda: setattr(_this_thread, "cores", cores // threads))
    try:
        return list(pool.map(function, jobs))
    finally:
        pool.shutdown(cancel_futures=True)
