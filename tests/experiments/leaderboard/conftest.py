import json
import subprocess
import sys
import time

import numpy as np
import pytest

from flexenv import Instance
from flexenv.experiments.leaderboard import folder, load_leaderboard


@pytest.fixture
def no_figures(monkeypatch):
    """Drawing takes longer than the tiny suites do."""
    monkeypatch.setattr(folder, "FIGURE_FILES", [])


@pytest.fixture(scope="session")
def suite():
    products = [
        {
            "name": name,
            "holding_cost": h,
            "backorder_cost": b,
            "demand": {"distribution": "poisson", "mean": 3},
        }
        for name, h, b in (("A", 1, 9), ("B", 0.5, 3))
    ]
    return [
        Instance(name=name, capacity=capacity, whole_units=True, products=products)
        for name, capacity in (("loose", 40), ("tight", 8))
    ]


@pytest.fixture
def workplace(tmp_path, monkeypatch, suite):
    """A user's folder, with the suite in it, whose modules are forgotten after the test."""
    (tmp_path / "suite").mkdir()
    for instance in suite:
        (tmp_path / "suite" / f"{instance.name}.json").write_text(json.dumps(instance.to_dict()))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield tmp_path
    for file in tmp_path.glob("*.py"):
        sys.modules.pop(file.stem, None)


@pytest.fixture
def start():
    """Start `python -m ...`; whatever still runs at the test's end is killed."""
    processes = []

    def run(*arguments, **options):
        processes.append(subprocess.Popen([sys.executable, "-m", *map(str, arguments)], **options))
        return processes[-1]

    yield run
    for process in processes:
        with process:
            process.kill()


@pytest.fixture(scope="session")
def wait_for():
    def wait(condition):
        deadline = time.monotonic() + 240
        while not (found := condition()):
            assert time.monotonic() < deadline
            time.sleep(0.02)
        return found

    return wait


@pytest.fixture(scope="session")
def samples():
    """Every run's raw numbers in a results document, without its timings."""
    return lambda document: {
        (result["instance"], policy["name"]): [run["samples"] for run in policy["runs"]]
        for result in document["results"]
        for policy in result["policies"]
    }


def _run(seed, costs):
    run = {"source": "made up", "seed": seed, "digest": "0"}
    if isinstance(costs, str):
        return {**run, "status": costs}
    cost = float(np.mean(costs))
    figures = {"cost": cost, "half_width": 0, "holding_cost": cost, "backorder_cost": 0}
    return {**run, "status": "ok", **figures, "samples": list(costs)}


@pytest.fixture
def made_up(tmp_path):
    """A leaderboard from {entrant: [instance][run]}, a run being its chains' costs or a status."""

    def make(costs, bound=100, **settings):
        results = [
            {
                "instance": f"i{position}",
                "fingerprint": str(position),
                "lower_bound": bound,
                "policies": [
                    {"name": name, "runs": [_run(*run) for run in enumerate(runs)]}
                    for name, runs in zip(costs, column, strict=True)
                ],
            }
            for position, column in enumerate(zip(*costs.values(), strict=True))
        ]
        entrants = [{"name": name, "kind": "code", "digest": "0"} for name in costs]
        header = {"format_version": 1, "command": "", "versions": {}, "seed": 0, "periods": None, **settings}
        (tmp_path / "made_up.json").write_text(
            json.dumps({**header, "entrants": entrants, "results": results})
        )
        return load_leaderboard(tmp_path / "made_up.json")

    return make
