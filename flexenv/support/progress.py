"""Progress on stderr for work that turns out to be long. TQDM_DISABLE=1 turns it off."""

import os
import sys
import threading
import time
from typing import Any, NoReturn

from tqdm import tqdm

from flexenv.support.text import printable

LOG_INTERVAL = 10  # seconds between a job's lines in a log


class _Bar(tqdm):  # type: ignore[type-arg]
    """tqdm's defaults start a thread and a semaphore, which make forking and killing untidy."""

    monitor_interval = 0


_Bar.set_lock(threading.RLock())


class _Lines(_Bar):
    """For a file or a pipe: whole lines, with no carriage returns or cursor codes."""

    _last_line = 0.0

    def display(self, msg: str | None = None, pos: int | None = None) -> Any:
        now = time.time()
        if msg is None and now >= max(self.start_t + (self.delay or 0), self._last_line + LOG_INTERVAL):
            self._last_line = now
            print(self, file=self.fp, flush=True)
        return False

    def clear(self, nolock: bool = False) -> None:
        pass


def progress(
    description: str, total: float | None = None, unit: str = "", delay: float = 2
) -> "tqdm[NoReturn]":
    """A bar to use in a `with` block. It appears after `delay` seconds, and as sparse lines in a log file."""
    shared: dict[str, Any] = {
        "desc": printable(description),
        "total": total,
        "unit": f" {unit}",
        "unit_scale": total is not None and total > 10_000,
        "leave": False,
    }
    if sys.stderr is None:
        return _Bar(disable=True)
    if sys.stderr.isatty():
        return _Bar(delay=delay, mininterval=0.2, dynamic_ncols=True, **shared)
    return _Lines(delay=max(5 * delay, 1e-3), mininterval=LOG_INTERVAL, ncols=0, **shared)


def announce(news: str) -> None:
    """A line of progress, above any bar."""
    if sys.stderr is not None and not os.environ.get("TQDM_DISABLE"):
        _Bar.write(printable(news), file=sys.stderr)
