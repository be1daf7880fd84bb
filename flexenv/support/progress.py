"""Progress on stderr for work that turns out to be long. TQDM_DISABLE=1 turns it off."""

import os
import sys
import threading
from typing import NoReturn

from tqdm import tqdm

from flexenv.support.text import printable

# tqdm's defaults start a thread and a semaphore, which make forking and killing untidy.
tqdm.monitor_interval = 0
tqdm.set_lock(threading.RLock())


def progress(
    description: str, total: float | None = None, unit: str = "", delay: float = 2
) -> "tqdm[NoReturn]":
    """A bar to use in a `with` block. It appears after `delay` seconds, and sparingly in a log file."""
    on_terminal = sys.stderr is not None and sys.stderr.isatty()
    return tqdm(
        desc=printable(description),
        total=total,
        unit=f" {unit}",
        unit_scale=total is not None and total > 10_000,
        delay=delay if on_terminal else 5 * delay,
        mininterval=0.2 if on_terminal else 10,
        leave=False,
        dynamic_ncols=True,
    )


def announce(news: str) -> None:
    """A line of progress, above any bar."""
    if sys.stderr is not None and not os.environ.get("TQDM_DISABLE"):
        tqdm.write(printable(news), file=sys.stderr)
