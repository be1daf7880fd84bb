"""Compiling loops with numba, caching them between runs, and running them on several cores."""

import gc
import os
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import wraps
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

from flexenv.support.errors import InputError
from flexenv.support.inlining import inline_as
from flexenv.support.kernel_cache import KernelCache, where_kept
from flexenv.support.progress import announce

Floats = NDArray[np.float64]
Float32s = NDArray[np.float32]
Ints = NDArray[np.int64]
Keys = NDArray[np.uint64]

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")

OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
PATIENCE = 1.0  # seconds of compiling that need no explanation

_this_thread = threading.local()


class _Waiting(event.Listener):  # type: ignore[misc]
    """Says why the user waits, and pauses the garbage collector, which would add a tenth to it.

    numba compiles under one lock, so these calls nest and never overlap.
    """

    depth, seconds, since, collecting, has_spoken = 0, 0.0, 0.0, True, False

    def on_start(self, happening: Any) -> None:
        if self.depth == 0:
            if not happening.data["dispatcher"].py_func.__module__.startswith("flexenv."):
                return
            self.since, self.collecting = time.monotonic(), gc.isenabled()
            gc.disable()
        self.depth += 1

    def on_end(self, happening: Any) -> None:
        if self.depth == 0:
            return
        self.depth, now = self.depth - 1, time.monotonic()
        self.seconds, self.since = self.seconds + now - self.since, now
        if self.depth == 0 and self.collecting:
            gc.enable()
        if self.seconds > PATIENCE and not self.has_spoken:
            self.has_spoken = True
            announce(f"FlexCap is compiling, which takes some seconds. {where_kept()}")


WAITING = _Waiting()
event.register("numba:compile", WAITING)


def _compile(function: Any, options: dict[str, Any]) -> Any:
    dispatcher = numba.njit(**options)(function)
    dispatcher._cache = cache = KernelCache(function, options)  # noqa: SLF001
    dispatcher.digest = cache.digest
    return dispatcher


def _inline(function: Function, apart: bool = False, **more: Any) -> Function:
    options = OPTIONS | {"forceinline": True, "_nrt": False} | more
    from_python = _compile(function, options)
    helper: Any = wraps(function)(lambda *arguments, **named: from_python(*arguments, **named))
    helper.py_func, helper.digest = function, from_python.digest
    inline_as(helper, function, options, apart)
    return cast(Function, helper)


def kernel(function: Function) -> Function:
    return cast(Function, _compile(function, OPTIONS))


def filling_kernel(function: Function) -> Function:
    """A kernel that makes no arrays and returns none, which is quicker both to compile and to call."""
    return cast(Function, _compile(function, OPTIONS | {"_nrt": False}))


def brief_kernel(function: Function) -> Function:
    """A filling kernel that takes microseconds, and so keeps Python's lock and saves handing it over."""
    return cast(Function, _compile(function, OPTIONS | {"_nrt": False, "nogil": False}))


def inline_kernel(function: Function) -> Function:
    """For helpers of inner loops: a real call would count references to each array argument."""
    return _inline(function)


def vector_kernel(function: Function) -> Function:
    """An inline kernel whose loops vectorise, on a promise: what it writes overlaps no other argument."""
    return _inline(function, apart=True)


def summing_kernel(function: Function) -> Function:
    """An inline kernel whose sums may be reordered, so that they vectorise."""
    return _inline(function, fastmath={"reassoc": True, "nsz": True})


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
