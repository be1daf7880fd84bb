import json
import re
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest
from safetensors.numpy import save_file

from flexenv import InputError
from flexenv.experiments.entrants import import_object
from flexenv.experiments.leaderboard import run_leaderboard
from flexenv.experiments.leaderboard.cells import Cell
from flexenv.experiments.leaderboard.store import Store

pytestmark = pytest.mark.usefixtures("no_figures", "workplace")

STALLING = """
import os, pathlib, time
from flexenv import baselines

def policy(instance):
    while instance.name == "tight" and not os.path.exists("go"):
        pathlib.Path(f"stalled-{os.getpid()}").touch()
        time.sleep(0.05)
    return baselines.af(instance)
"""

CHANGING = """
import glob, importlib, os
import numpy as np
from safetensors.numpy import load_file
import helper

LEVEL = {level}
LOADED = np.loadtxt("level.txt")

def up_to(level):
    return lambda inventory: np.clip(level - inventory, 0, 20)

def unchanged(instance): return up_to(5)
def constant(instance): return up_to({level})
def variable(instance): return up_to(LEVEL)
def imported(instance): return up_to(helper.LEVEL)
def imported_late(instance): return up_to(importlib.import_module("late").LEVEL)
def read_early(instance): return up_to(LOADED)
def read_late(instance): return up_to(np.loadtxt("level.txt"))
def weights(instance): return up_to(load_file(instance.name + ".safetensors")["level"])
def newest_checkpoint(instance): return up_to(np.load(sorted(glob.glob("checkpoint-*.npy"))[-1]))
def if_it_exists(instance): return up_to(15 if os.path.exists("checkpoint-15.npy") else 5)
def environment(instance): return up_to(int(os.environ["LEVEL"]))
"""


def counts(capfd):
    return tuple(map(int, re.search(r"(\d+) stored, (\d+) to run", capfd.readouterr().err).groups()))


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_after_a_kill_only_the_missing_cell_runs(stop, start, wait_for, samples, capfd):
    Path("stalling.py").write_text(STALLING)
    arguments = "leaderboard suite --policies af --agent stalling:policy --periods 1000 --out out"
    # A shell's background jobs inherit an ignored SIGINT.
    restore = lambda: signal.signal(signal.SIGINT, signal.default_int_handler)  # noqa: E731
    process = start("flexenv.cli", *arguments.split(), stderr=subprocess.PIPE, preexec_fn=restore)
    [marker] = wait_for(lambda: list(Path().glob("stalled-*")))
    worker = psutil.Process(int(marker.name.split("-")[1]))
    wait_for(lambda: len(list(Path("out/cells").glob("*.json"))) == 5)
    process.send_signal(stop)
    assert b"Traceback" not in process.communicate()[1]  # which ends only when the worker has gone too
    wait_for(lambda: not worker.is_running() or worker.status() == psutil.STATUS_ZOMBIE)
    if stop == signal.SIGINT:
        return

    Path("go").touch()
    resumed = run_leaderboard("suite", ["af"], ["stalling:policy"], periods=1000, out="out")
    assert counts(capfd) == (5, 1)
    unbroken = samples(run_leaderboard("suite", ["af"], periods=1000).to_dict())
    for (instance, _), found in samples(resumed.to_dict()).items():
        assert found == unbroken[instance, "af"]


def test_no_kind_of_change_to_an_entrant_is_served_from_an_old_cell(monkeypatch, capfd):
    names = re.findall(r"def (\w+)\(instance\)", CHANGING)

    def write(level):
        Path("changing.py").write_text(CHANGING.format(level=level))
        for module in ("helper", "late"):
            Path(f"{module}.py").write_text(f"LEVEL = {level}")
        Path("level.txt").write_text(str(level))
        save_file({"level": np.array([level])}, "loose.safetensors")
        np.save(f"checkpoint-{level:02}.npy", level)
        monkeypatch.setenv("LEVEL", str(level))

    def costs(**options):
        for module in ("changing", "helper"):
            sys.modules.pop(module, None)
        agents = [f"{name}=changing:{name}" for name in names]
        board = run_leaderboard("suite/loose.json", [], agents, periods=1000, out="out", **options)
        return {policy["name"]: policy["cost"] for policy in board.to_dict()["results"][0]["policies"]}

    write(5)
    [before] = set(costs().values())
    assert counts(capfd) == (0, 12)
    write(15)
    assert set(costs(reuse=True).values()) == {before}
    assert re.findall(r"reused: (\w+) on loose", capfd.readouterr().err) == names
    after = costs()
    assert counts(capfd) == (1, 11)
    assert after.pop("unchanged") == before
    assert after == pytest.approx(dict.fromkeys(after, 1.5 * 12), rel=1e-4)


def test_an_unfinished_run_resumes_only_its_own_cells_and_only_while_nothing_changed(suite):
    Path("mine.py").write_text("policy = abs")
    import_object("mine:policy")
    imported = Cell(suite[0], "code", "mine:policy", payload=b"1")
    given = replace(imported, source="<object 1>")

    def stored(*cells):
        store = Store(Path("cells"), reuse=False)
        return [store.read(cell) is not None for cell in cells]

    def run():
        store = Store(Path("cells"), reuse=False)
        for cell in (imported, given):
            store.write(cell, cell.outcome("unstable"))
        return store

    run()
    assert stored(imported, given, replace(given, payload=b"other weights")) == [True, True, False]
    Path("imported_later.py").touch()
    assert stored(imported, given) == [False, False]
    run().finish()
    assert stored(imported) == stored(imported) == [False]  # the second resumes a run that scored nothing


def test_a_changed_setting_instance_or_library_runs_again(suite, capfd, monkeypatch):
    def run(instance=suite[1], **settings):
        run_leaderboard(instance, ["af"], **{"periods": 1000, "out": "out", **settings})
        return counts(capfd)

    assert run() == (0, 2)
    assert run() == (2, 0)
    assert run(seed=1) == run(periods=50_000) == (0, 2)
    assert run(suite[1].replace(capacity=9)) == (0, 2)
    monkeypatch.setattr("flexenv.experiments.leaderboard.cells.versions", lambda: {"numpy": "99"})
    assert run() == (0, 2)


def test_damaged_cells_and_errors_run_again(suite, capfd):
    expected = run_leaderboard(suite, ["af"], periods=1000, out="out").table("costs")
    damaged, failed, *_ = Path("out/cells").iterdir()
    damaged.write_text(damaged.read_text()[:50])
    failed.write_text(re.sub('"status":"\\w+"', '"status":"error"', failed.read_text()))
    capfd.readouterr()
    assert run_leaderboard(suite, ["af"], periods=1000, out="out").table("costs") == expected
    assert counts(capfd) == (2, 2)


def test_earlier_results_move_aside_unless_overwritten(suite):
    for seed, overwrite in ((0, False), (0, False), (1, False), (2, True)):
        run_leaderboard(suite, ["af"], seed=seed, periods=1000, out="out", overwrite=overwrite)
    files = [*Path("out").glob("previous/*/results.json"), Path("out/results.json")]
    assert [json.loads(file.read_text())["seed"] for file in files] == [0, 2]


def test_a_folder_with_other_results_is_refused_before_any_work(suite):
    Path("results.json").write_text('{"mine": 1}')
    with pytest.raises(InputError, match=r"results\.json exists"):
        run_leaderboard(suite, ["af"], out=".")
    assert Path("results.json").read_text() == '{"mine": 1}'
    assert not Path("cells").exists()
