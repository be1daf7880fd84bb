import json
import shlex
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_it_writes_everything_and_a_reviewer_can_run_the_recorded_command(flexcap):
    settings = ["--periods", "1000", "--seed", "4", "--format", "json"]
    code, out, err = flexcap("leaderboard", "stated/t1r[12]", "--policies", "AF", "--out", "out", *settings)
    assert code == 0
    assert "4 to run" in err
    tables = [
        f"{name}.{kind}" for name in ("summary", "gaps", "costs", "details") for kind in ("csv", "md", "tex")
    ]
    figures = [f"{name}.{kind}" for name in ("profile", "intervals") for kind in ("pdf", "png")]
    assert {path.name for path in Path("out").iterdir()} == {"results.json", "cells", *tables, *figures}
    document = json.loads(Path("out/results.json").read_text())
    assert json.loads(out) == document
    assert {"flexcap", "numpy", "python"} <= document["versions"].keys()

    compared = json.loads(flexcap("compare", "stated/t1r2", "--policies", "af", *settings)[1])
    result = document["results"][1]
    for key in ("instance", "fingerprint", "seed", "lower_bound"):
        assert result[key] == compared[key]
    for key in ("name", "cost", "half_width", "gap"):
        assert result["policies"][0][key] == compared["policies"][0][key]

    Path("reviewer").mkdir()
    command = [sys.executable, "-X", "importtime", "-m", "flexenv.cli", *shlex.split(document["command"])[1:]]
    log = subprocess.run(command, cwd="reviewer", check=True, capture_output=True, text=True).stderr
    imported = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert imported & {"numpy", "torch"} == {"numpy"}
    for name in ("costs.csv", "gaps.tex", "profile.pdf"):
        assert Path("reviewer/out", name).read_bytes() == Path("out", name).read_bytes()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("cor", "did you mean 'core'"),
        ("empty", "has no .toml or .json files"),
        ("missing.toml", "no such file"),
        ("core --policies tunde", "did you mean 'tuned'"),
        ("core --agent nowhere:policy", "cannot load nowhere:policy"),
        ("core --agent runs/none", "is not a folder"),
        ("core --train pop", "train: unknown value"),
        ("core --workers 0", "workers: give a whole number from 1"),
        ("core --seeds 0", "seeds: give a whole number from 1"),
        ("core --table gap", "did you mean 'gaps'"),
        ("core --format tex", "did you mean 'latex'"),
        ("core --out file", "cannot write in"),
        ("empty --out empty", "the suite's own folder"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(flexcap, arguments, message):
    Path("empty").mkdir()
    Path("file").touch()
    code, out, err = flexcap("leaderboard", "--out", "out", *arguments.split())
    assert (code, out) == (2, "")
    assert message in err
    assert not Path("out").exists()
