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
from numpy.typing import NDArray

from flexenv.support.errors import InputError
from flexenv.support.inlining import inline_as
from flexenv.support.internals import INTERPRETED, USE_INTERNALS
from flexenv.support.kernel_cache import KernelCache, kernel_digest, where_kept
from flexenv.support.progress import announce

Floats = NDArray[np.float64]
Float32s = NDArray[np.float32]
Ints = NDArray[np.int64]
Keys = NDArray[np.uint64]

Function = TypeVar("Function", bound=Callable[..., Any])
Item = TypeVar("Item")
Result = TypeVar("Result")

OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
PUBLIC_OPTIONS = ("nogil", "error_model", "fastmath")
PATIENCE = 1.0  # seconds of compiling that need no explanation

_this_thread = threading.local()


class _Waiting:
    """Says why the user waits, and pauses the garbage collector, which would add a tenth to it.

    It is attached to each of our kernels, so it never sees anyone else's code.
    """

    seconds, has_spoken = 0.0, False

    def watch(self, dispatcher: Any) -> None:
        compile_for = dispatcher.compile

        def watched(signature: Any) -> Any:
            is_outermost, collecting = not getattr(_this_thread, "compiling", False), gc.isenabled()
            if is_outermost:
                _this_thread.compiling, _this_thread.since = True, time.thread_time()
                gc.disable()
            misses = dispatcher.stats.cache_misses.total()
            try:
                return compile_for(signature)
            finally:
                if dispatcher.stats.cache_misses.total() > misses:
                    self._count_time()
                if is_outermost:
                    _this_thread.compiling = False
                    if collecting:
                        gc.enable()

        dispatcher.compile = watched

    def _count_time(self) -> None:
        now = time.thread_time()
        self.seconds, _this_thread.since = self.seconds + now - _this_thread.since, now
        if self.seconds > PATIENCE and not self.has_spoken:
            self.has_spoken = True
            untested = (
                f"numba {numba.__version__} is not a version that it knows, so it also runs more slowly."
            )
            news = where_kept() if USE_INTERNALS else untested
            announce(f"FlexCap is compiling, which takes some seconds. {news}")


WAITING = _Waiting()


def _interpreted(function: Any) -> Any:
    """Under NUMBA_DISABLE_JIT=1. Hashes overflow on purpose, and compiled code never warns of it."""

    @wraps(function)
    def quietly(*arguments: Any, **named: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(*arguments, **named)

    return quietly


def _plainly_compiled(function: Any, options: dict[str, Any], digest: str) -> Any:
    public = {name: options[name] for name in PUBLIC_OPTIONS if name in options}
    # numba names its cache files after the function, and would not notice a change in another file.
    function.__qualname__ += f"_{digest[:16]}"
    try:
        return numba.njit(cache=True, **public)(function)
    except RuntimeError:  # it found no folder to write to
        return numba.njit(**public)(function)


def _compile(function: Any, options: dict[str, Any]) -> Any:
    if INTERPRETED:
        return _interpreted(function)
    digest = kernel_digest(function, options)
    if USE_INTERNALS:
        dispatcher = numba.njit(**options)(function)
        dispatcher._cache = KernelCache(function, digest)  # noqa: SLF001
    else:
        dispatcher = _plainly_compiled(function, options, digest)
    dispatcher.digest = digest
    WAITING.watch(dispatcher)
    return dispatcher


def _inline(function: Function, apart: bool = False, **more: Any) -> Function:
    options = OPTIONS | {"forceinline": True, "_nrt": False} | more
    from_python = _compile(function, options)
    if not USE_INTERNALS:
        return cast(Function, from_python)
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
