"""A real Dask scheduler and two worker processes, on 127.0.0.1 and without a dashboard."""

import json
import pickle
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import islice
from pathlib import Path

import psutil
import pytest

from flexenv import InputError
from flexenv.experiments.leaderboard import backends, run_leaderboard

LOCAL = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
ENTRANT = """
import os, pathlib, time
from flexenv import baselines

def policy(instance):
    while instance.name == "tight" and not os.path.exists("../go"):
        pathlib.Path(f"../stalled-{os.getppid()}").touch()
        time.sleep(0.05)
    return baselines.af(instance)
"""


def start_scheduler(start, wait_for):
    """In a folder where flexenv cannot be imported."""
    Path("bare").mkdir()
    Path("bare/flexenv.py").write_text("""raise ModuleNotFoundError("No module named 'flexenv'")""")
    file = Path("address.json").absolute()
    process = start(
        "distributed.cli.dask_scheduler", *LOCAL, "--port", 0, "--scheduler-file", file, cwd="bare"
    )
    wait_for(lambda: file.exists() and file.read_text().endswith("}"))
    return process, json.loads(file.read_text())["address"]


def test_a_cluster_that_loses_a_worker_gives_the_local_numbers(
    workplace, start, wait_for, samples, monkeypatch, no_figures
):
    pytest.importorskip("distributed")
    (scheduler, address), workers = start_scheduler(start, wait_for), {}
    for name in "ab":  # in folders of their own, where they can find neither the suite nor the entrant
        Path(name).mkdir()
        options = ("--nthreads", 1, "--no-nanny", "--local-directory", ".")
        worker = start("distributed.cli.dask_worker", address, *LOCAL, *options, cwd=name)
        workers[worker.pid] = worker
    Path("entrant.py").write_text(ENTRANT)

    def run(**settings):
        return run_leaderboard("suite", ["af", "priority"], ["entrant:policy"], scheduler=address, **settings)

    def stalled():
        return [int(marker.name.split("-")[1]) for marker in Path().glob("stalled-*")]

    with ThreadPoolExecutor() as background:
        try:
            job = background.submit(run, periods=1000, out="out")
            wait_for(lambda: job.done() or stalled())
            assert not job.done(), job.result()
            for process in (scheduler, *workers.values()):
                assert {each.laddr.ip for each in psutil.Process(process.pid).net_connections()} <= {
                    "127.0.0.1"
                }
            workers[stalled()[0]].kill()
            wait_for(lambda: job.done() or len(stalled()) == 2)
            Path("go").touch()
            found = samples(job.result(timeout=240).to_dict())
            local = samples(run_leaderboard("suite", ["af", "priority"], periods=1000).to_dict())
            assert found == local | {
                (name, "entrant:policy"): local[name, "af"] for name in ("loose", "tight")
            }

            with monkeypatch.context() as patch:
                patch.setattr(backends, "versions", lambda: {"numpy": "1.0"})
                with pytest.raises(InputError, match=r"numpy is 1\.0 here and 2"):
                    run()

            for name in ("go", *Path().glob("stalled-*")):
                Path(name).unlink()
            job = background.submit(run, periods=2000)
            wait_for(lambda: job.done() or stalled())
        finally:
            scheduler.kill()
        with pytest.raises(ConnectionError, match="the same command will resume"):
            job.result(timeout=240)


def test_finished_cells_are_not_kept_on_the_workers(monkeypatch):
    """Dask computes again whatever a lost worker held."""
    distributed = pytest.importorskip("distributed")
    monkeypatch.setattr(backends, "_Task", lambda packed, *_: pickle.loads(packed))
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with (
        distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp", **local) as cluster,
        closing(backends.run_on_cluster("abc", cluster.scheduler_address)) as finished,
    ):
        assert sorted(islice(finished, 3)) == [(0, "a"), (1, "b"), (2, "c")]
        deadline = time.monotonic() + 20
        while cluster.scheduler.tasks and time.monotonic() < deadline:
            time.sleep(0.02)
        assert not cluster.scheduler.tasks


def test_a_worker_without_flexcap_is_told_to_install_it(workplace, start, wait_for, flexcap):
    pytest.importorskip("distributed")
    _, address = start_scheduler(start, wait_for)
    start("distributed.cli.dask_worker", address, *LOCAL, "--no-nanny", "--local-directory", ".", cwd="bare")
    code, _, error = flexcap("leaderboard", "suite", "--policies", "af", "--scheduler", address, "--out", "o")
    assert code == 2
    assert "on a worker, No module named 'flexenv'; install flexcap on every worker" in error


def test_an_address_without_a_scheduler_is_refused(suite):
    pytest.importorskip("distributed")
    with pytest.raises(InputError, match="scheduler: cannot connect"):
        run_leaderboard(suite, ["af"], scheduler="nonsense://127.0.0.1:1")


def test_without_dask_the_error_names_the_extra(suite, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"\[cluster\]"):
        run_leaderboard(suite, ["af"], scheduler="tcp://127.0.0.1:1")
