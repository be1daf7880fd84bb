import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from flexenv import load_instance

EXAMPLES = Path(__file__).parents[2] / "examples"
SALES = EXAMPLES / "sales.csv"
ASSUMED = ("--capacity", 185, "--holding-cost", 1, "--backorder-cost", 9)


def test_fit_writes_an_instance_and_says_what_it_read(flexcap, tmp_path):
    out = tmp_path / "shop.toml"
    code, text, _ = flexcap(
        "fit", SALES, "--capacity", 185, "--costs", EXAMPLES / "sales_costs.csv", "--out", out
    )
    assert code == 0
    for line in (
        "Layout: wide",
        "left out: none",
        "364 days",
        "Gaps: none",
        "Season: weekday",
        "load is 82.1%",
    ):
        assert line in text
    assert load_instance(out).backorder_costs.tolist() == [4, 2, 3, 15]


def test_json_has_the_periods_and_means(flexcap):
    code, text, _ = flexcap("fit", SALES, *ASSUMED, "--products", "cake, baguette", "--format", "json")
    means = pd.read_csv(SALES, comment="#")[["cake", "baguette"]].mean().to_dict()
    result = json.loads(text)
    assert (code, result["format_version"], result["periods"]) == (0, 1, 364)
    assert {product["name"]: product["mean"] for product in result["products"]} == pytest.approx(means)


def test_an_existing_file_is_kept_unless_asked(flexcap, tmp_path):
    (out := tmp_path / "shop.json").write_text("mine")
    assert flexcap("fit", SALES, *ASSUMED, "--out", out)[0] == 2
    assert out.read_text() == "mine"
    assert flexcap("fit", SALES, *ASSUMED, "--out", out, "--overwrite")[0] == 0
    assert load_instance(out).capacity == 185


def test_names_stay_text_and_warnings_go_to_stderr(flexcap, tmp_path):
    (path := tmp_path / "odd.csv").write_text("=cmd(),\x1b[2Jb\n1,2\n3,\n4,5\n")
    code, text, remarks = flexcap("fit", path, *ASSUMED, "--format", "csv")
    assert code == 0
    assert [line.split(",")[0] for line in text.splitlines()] == ["product", "'=cmd()", r"\x1b[2Jb"]
    assert "warning: 1 empty or marked cell" in remarks
    assert "Layout: wide" in remarks
    assert "\x1b" not in remarks


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((SALES, "--capacity", 185), "--holding-cost"),
        ((SALES, *ASSUMED[2:]), "--utilization"),
        ((SALES, *ASSUMED, "--holding-cost", "1,5"), "like 1.5"),
        ((SALES, *ASSUMED, "--out", "shop.csv"), ".toml or .json"),
        ((SALES, *ASSUMED, "--layout", "tall"), "layout: unknown"),
        ((SALES, *ASSUMED, "--encoding", "rot13"), "encoding: "),
        ((SALES, *ASSUMED, "--start", "1/2/2025"), "start: give a date"),
        (("absent.csv", *ASSUMED), "absent.csv: no such file"),
    ],
)
def test_wrong_arguments(flexcap, arguments, message):
    code, text, error = flexcap("fit", *arguments)
    assert (code, text) == (2, "")
    assert message in error


def test_help_loads_no_heavy_library():
    script = (
        "import sys, flexenv.cli.fit, flexenv.cli.plan, flexenv.cli.backtest\n"
        "assert not {'pandas', 'scipy', 'numba', 'matplotlib'} & set(sys.modules)\n"
        "import flexenv.planning\n"
        "assert 'torch' not in sys.modules"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0


def test_a_service_level_stands_in_for_shortage_costs(flexcap):
    arguments = "fit", SALES, "--capacity", 250, "--holding-cost", 1, "--products", "cake,baguette"
    levels = "--service-level", "cake=90%,baguette=0.99"
    cake, baguette = json.loads(flexcap(*arguments, *levels, "--format", "json")[1])["products"]
    assert (cake["service_level"], baguette["service_level"]) == (0.9, 0.99)
    assert 1 <= cake["backorder_cost"] < baguette["backorder_cost"]
