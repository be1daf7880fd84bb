"""Timing a job against a yardstick, or a process against the same in an earlier checkout."""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from speed_jobs import Job

HERE = Path(__file__).resolve().parent
OPTIONS = argparse.Namespace(release=None, short=False, busy=False)
COMMAND = ("-m", "flexenv.cli")


class Usage(NamedTuple):
    seconds: float
    megabytes: float
    output: str


def rate(job: Job) -> float:
    clock = time.process_time if OPTIONS.busy else time.perf_counter
    start = clock()
    return job() / (clock() - start)


def medians(ours: Job, yardstick: Job, rounds: int) -> tuple[float, float]:
    """Our median figure, and the median ratio of it to the yardstick's."""
    figures = [(ours(), yardstick()) for _ in range(rounds)]
    return statistics.median(a for a, _ in figures), statistics.median(a / b for a, b in figures)


def race(ours: Job, yardstick: Job, rounds: int = 9) -> tuple[float, float]:
    ours(), yardstick()  # to warm up
    return medians(partial(rate, ours), partial(rate, yardstick), rounds)


def show(measure: str, result: str, target: str = "", met: bool = True) -> None:
    verdict = f"target {target}: {'met' if met else 'MISSED'}" if target else ""
    print(f"{measure:<52} {result:<44} {verdict}", flush=True)


def process(*arguments: str, checkout: Path = HERE.parent, **variables: str) -> Usage:
    """A new Python process, in an empty folder and with no optimum solved, that may use every core."""
    kept = {
        name: value for name, value in os.environ.items() if OPTIONS.busy or not name.endswith("_THREADS")
    }
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as output:
        ours = {"PYTHONPATH": str(checkout), "FLEXCAP_CACHE_DIR": folder, "TQDM_DISABLE": "1"}
        start = time.perf_counter()
        child = subprocess.Popen(
            [sys.executable, *arguments], env=kept | ours | variables, cwd=folder, stdout=output
        )
        _, status, usage = os.wait4(child.pid, 0)
        seconds = usage.ru_utime + usage.ru_stime if OPTIONS.busy else time.perf_counter() - start
        if status:
            sys.exit(f"{arguments} failed in {checkout}")
        output.seek(0)
        return Usage(seconds, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10), output.read())


def against_release(
    measure: str, arguments: Sequence[str], warm_up: Sequence[str] = (), rounds: int = 1, target: float = 1.1
) -> list[str]:
    """Time a process here and in the release, and return their outputs. Without `warm_up`, from cold."""
    checkouts, runs = [HERE.parent, *filter(None, [OPTIONS.release])], []
    for checkout in checkouts if warm_up else ():
        process(*warm_up, checkout=checkout)
    for checkout in checkouts * rounds:
        with tempfile.TemporaryDirectory() as empty:
            runs.append(
                process(*arguments, checkout=checkout, **{} if warm_up else {"NUMBA_CACHE_DIR": empty})
            )
    ours, *theirs = (
        statistics.median(run.seconds for run in runs[place :: len(checkouts)])
        for place in range(len(checkouts))
    )
    result = f"{ours:.1f} s, {runs[0].megabytes:.0f} MB"
    if theirs:
        show(
            measure,
            f"{result}, {ours / theirs[0]:.2f} x {theirs[0]:.1f} s",
            f"{target} x",
            ours <= target * theirs[0],
        )
    else:
        show(measure, result)
    return [run.output for run in runs]
