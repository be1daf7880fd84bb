"""A process that runs cells for its parent, and ends when the parent does.

multiprocessing would run a user's script again in each child, and loses a whole pool to one crash.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
from contextlib import suppress

from flexenv.experiments.leaderboard.cells import Cell, Outcome, run_cell

ATTEMPTS = 2
_SERVE = f"from {__name__} import serve; serve()"


class Worker:
    def __init__(self, threads: int = 1) -> None:
        self._threads, self._closed = threads, False
        self._process: subprocess.Popen[bytes] | None = None

    def _start(self) -> subprocess.Popen[bytes]:
        environment = {
            "FLEXCAP_THREADS": str(self._threads),
            **os.environ,
            # Threads would change the order of a library's sums, and so the numbers.
            **dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"),
            "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
            "TQDM_DISABLE": "1",
        }
        # In a session of its own, or on Windows a process group, it leaves Ctrl-C to the parent.
        return subprocess.Popen(
            [sys.executable, "-P", "-u", "-c", _SERVE],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=environment,
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )

    def run(self, cell: Cell) -> Outcome:
        """A process that dies is replaced, and the cell tried again."""
        exit_code = None
        for _ in range(ATTEMPTS):
            if self._closed:
                break
            self._process = process = self._process or self._start()
            assert process.stdin
            assert process.stdout
            try:
                pickle.dump(cell, process.stdin)
                process.stdin.flush()
                return Outcome.model_validate(pickle.load(process.stdout))
            except (OSError, EOFError, ValueError, pickle.UnpicklingError):
                exit_code = self._stop()
        return cell.outcome("error", f"its process died twice, with exit code {exit_code}")

    def _stop(self) -> int | None:
        process, self._process = self._process, None
        if process is None:
            return None
        with suppress(OSError), process:
            process.kill()
        return process.wait()

    def close(self) -> None:
        self._closed = True
        self._stop()


def serve() -> None:
    # The pipes move aside, so that an entrant's print() or input() cannot disturb them.
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    cells: queue.SimpleQueue[Cell] = queue.SimpleQueue()

    def receive() -> None:
        try:
            while True:
                cells.put(pickle.load(requests))
        finally:
            os._exit(1)

    threading.Thread(target=receive, daemon=True).start()
    while True:
        pickle.dump(run_cell(cells.get()), replies)
        replies.flush()
