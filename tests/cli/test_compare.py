import csv
import io
import json
import subprocess
import sys

import pytest

from flexenv import evaluate
from flexenv.baselines import af

QUICK = ("--policies", "af", "--periods", 30_000)
MINE = """
import numpy as np

def idle(inventory):
    return np.zeros_like(inventory)

def greedy(inventory):
    return np.full_like(inventory, 100)

def broken(inventory):
    return 1 / 0

def built(instance):
    from flexenv.baselines import af
    return af(instance)
"""


@pytest.fixture
def mine(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (path := tmp_path / "my_policies.py").write_text(MINE)
    return path


def test_json_has_the_evaluators_figures(flexcap):
    code, out, _ = flexcap("compare", *QUICK, "--seed", 3, "--format", "json")
    result, score = json.loads(out), evaluate(af(), seed=3, periods=30_000)
    [policy] = result["policies"]
    assert (code, result["instance"], result["format_version"]) == (0, "stated/t9r7", 1)
    assert (policy["name"], policy["cost"], policy["half_width"]) == ("af", score.cost, score.half_width)
    assert policy["gap"] == score.cost / result["lower_bound"] - 1


def test_users_policies_are_scored_and_an_unstable_one_is_shown_so(flexcap, mine):
    _, out, _ = flexcap("compare", *QUICK, f"--agent={mine}:idle", f"--agent={mine}:built", "--format", "csv")
    costs = {row["policy"].split(":")[-1]: row["cost"] for row in csv.DictReader(io.StringIO(out))}
    assert costs["idle"] == "unstable"
    assert float(costs["built"]) == pytest.approx(float(costs["af"]))


@pytest.mark.parametrize(
    ("name", "message"),
    [("greedy", "infeasible plan"), ("broken", "ZeroDivisionError"), ("absent", "cannot load")],
)
def test_a_faulty_policy_is_explained(flexcap, mine, name, message):
    code, out, error = flexcap("compare", "--policies", "", "--agent", f"{mine}:{name}")
    assert (code, out) == (2, "")
    assert message in error


def test_a_faulty_policy_costs_one_row_and_its_line_is_named(flexcap, mine):
    code, out, error = flexcap("compare", *QUICK, "--agent", f"{mine}:broken", "--format", "json")
    result = json.loads(out)
    assert (code, [policy["name"] for policy in result["policies"]]) == (2, ["af"])
    [failure] = result["failures"]
    assert failure["status"] == "error"
    for text in (failure["message"], error):
        assert "division by zero (in broken, line 11 of my_policies.py)" in text


def test_an_optimum_out_of_reach_costs_one_row(flexcap):
    code, out, _ = flexcap("compare", "core/n10-v1", "--policies", "optimal,af", "--periods", 1)
    rows = {line.split()[0]: line for line in out.splitlines() if line}
    assert (code, rows["optimal"].split()) == (0, ["optimal", "n/a"])
    assert "±" in rows["af"]
    assert "GB" in rows["optimal:"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["stated/t9r77"], "stated/t9r7"),
        (["missing.toml"], "no such file"),
        (["--policies", "serch"], "search"),
        (["--policies", ""], "at least one"),
        (["--format", "xml"], "format"),
        (["core/n10-v1", "--policies", "optimal"], "GB"),
    ],
)
def test_bad_input_names_the_fix(flexcap, arguments, message):
    code, out, error = flexcap("compare", *arguments)
    assert (code, out) == (2, "")
    assert message in error


@pytest.mark.parametrize(
    ("arguments", "absent"), [(["--help"], "numba"), (["compare", *map(str, QUICK)], "torch")]
)
def test_heavy_libraries_load_only_where_they_are_used(arguments, absent):
    command = [sys.executable, "-X", "importtime", "-m", "flexenv.cli", *arguments]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {line.rpartition("|")[2].strip() for line in log.splitlines()}
    assert "typer" in loaded
    assert absent not in loaded


def test_a_table_survives_an_ascii_terminal(monkeypatch, flexcap):
    monkeypatch.setattr(
        sys, "stdout", terminal := io.TextIOWrapper(io.BytesIO(), "ascii", write_through=True)
    )
    assert flexcap("compare", *QUICK)[0] == 0
    assert b"lower bound" in terminal.buffer.getvalue()
