"""A real Dask scheduler and two worker processes, on 127.0.0.1 and without a dashboard."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor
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


def test_a_cluster_that_loses_a_worker_gives_the_local_numbers(
    workplace, start, wait_for, samples, monkeypatch, no_figures
):
    pytest.importorskip("distributed")
    scheduler = start(
        "distributed.cli.dask_scheduler", *LOCAL, "--port", 0, "--scheduler-file", "address.json"
    )
    file = Path("address.json")
    wait_for(lambda: file.exists() and file.read_text().endswith("}"))
    address, workers = json.loads(file.read_text())["address"], {}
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


def test_an_address_without_a_scheduler_is_refused(suite):
    pytest.importorskip("distributed")
    with pytest.raises(InputError, match="scheduler: cannot connect"):
        run_leaderboard(suite, ["af"], scheduler="nonsense://127.0.0.1:1")


def test_without_dask_the_error_names_the_extra(suite, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"\[cluster\]"):
        run_leaderboard(suite, ["af"], scheduler="tcp://127.0.0.1:1")
