"""Where cells run: in this process, in local workers, or in workers that a Dask cluster starts."""

import pickle
import queue
import sys
import threading
import uuid
from collections.abc import Generator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import ExitStack
from typing import Any

from flexenv.experiments.leaderboard.cells import Cell, Outcome, run_cell
from flexenv.experiments.leaderboard.digests import source_digest, versions
from flexenv.experiments.leaderboard.worker import Worker
from flexenv.support.compiled import thread_count
from flexenv.support.errors import InputError

CONNECT_SECONDS = 10
Finished = Generator[tuple[int, Outcome], None, None]  # each cell's position and outcome, as it ends

_dask_thread = threading.local()


def run_locally(cells: Sequence[Cell], workers: int | None) -> Finished:
    # A user's code always gets a process of its own: it may crash, print, or keep state between cells.
    if workers is None and all(cell.kind != "code" for cell in cells):
        yield from enumerate(map(run_cell, cells))
        return
    crew = [Worker() for _ in range(workers)] if workers else [Worker(thread_count())]
    idle: queue.SimpleQueue[Worker] = queue.SimpleQueue()

    def run(cell: Cell) -> Outcome:
        worker = idle.get()
        try:
            return worker.run(cell)
        finally:
            idle.put(worker)

    with ThreadPoolExecutor(len(crew)) as threads, ExitStack() as cleanup:
        for worker in crew:
            idle.put(worker)
            cleanup.callback(worker.close)
        cleanup.callback(threads.shutdown, wait=False, cancel_futures=True)
        positions = {threads.submit(run, cell): position for position, cell in enumerate(cells)}
        for future in as_completed(positions):
            yield positions[future], future.result()


def _software() -> dict[str, str]:
    """What a worker must share with the client to give its numbers. A build such as +cpu may differ."""
    releases = {name: version.partition("+")[0] for name, version in versions().items()}
    code = source_digest("flexenv", "flexenv.baselines", "flexenv.agents", "flexenv.experiments.leaderboard")
    return {**releases, "python": "{}.{}".format(*sys.version_info), "flexcap's code": code}


def _run_on_dask_worker(packed: bytes, software: dict[str, str], job: str) -> Outcome:
    for name, version in software.items():
        if (found := _software().get(name)) != version:
            raise InputError(
                f"scheduler: {name} is {version} here and {found} on a worker; install the same everywhere"
            )
    if getattr(_dask_thread, "job", None) != job:  # an earlier job's process may hold old imports
        if hasattr(_dask_thread, "worker"):
            _dask_thread.worker.close()
        _dask_thread.job, _dask_thread.worker = job, Worker()
    worker: Worker = _dask_thread.worker
    return worker.run(pickle.loads(packed))


class _Task:
    """Runs its cell when it is unpickled, so Dask carries only bytes.

    A function of ours would stop a scheduler that lacks flexcap, and silently drop a worker that does.
    """

    def __init__(self, *arguments: object) -> None:
        self._arguments = arguments

    def __reduce__(self) -> tuple[Any, tuple[object, ...]]:
        return _run_on_dask_worker, self._arguments


def run_on_cluster(cells: Sequence[Cell], address: str) -> Finished:
    try:
        import distributed
    except ImportError:
        raise InputError('scheduler: this needs Dask; run pip install "flexcap[cluster]"') from None
    dask: Any = distributed  # mostly without type hints
    try:
        client = dask.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"scheduler: cannot connect to {address} ({error}); give tcp://HOST:PORT") from None
    with client:
        if not client.nthreads():
            print("waiting for workers to join the scheduler", file=sys.stderr)
        job, software = uuid.uuid4().hex, _software()
        tasks = (pickle.dumps(_Task(pickle.dumps(cell), software, job)) for cell in cells)
        positions = {
            client.submit(pickle.loads, task, key=f"flexcap-{job}-{n}", priority=-n): n
            for n, task in enumerate(tasks)
        }
        for future in dask.as_completed(positions, loop=client.loop):
            position = positions.pop(future)
            try:
                outcome = future.result()
            except dask.KilledWorker:
                outcome = cells[position].outcome("error", "every worker that ran it died")
            except (CancelledError, OSError):
                raise ConnectionError(f"scheduler: lost {address}; the same command will resume") from None
            except ImportError as error:
                raise InputError(
                    f"scheduler: on a worker, {error}; install flexcap on every worker"
                ) from None
            future.release()  # or Dask would compute it again if its worker were lost
            yield position, outcome
