import json
from pathlib import Path

import pytest

SALES = Path(__file__).parents[2] / "examples" / "sales.csv"
COMMAND = ("backtest", SALES, "--utilization", 0.8, "--holding-cost", 1, "--backorder-cost", 9)


def test_one_seed_gives_one_result_above_perfect_foresight(flexcap):
    first, second = (flexcap(*COMMAND, "--policies", "af", "--format", "json") for _ in range(2))
    assert first[:2] == second[:2]
    result = json.loads(first[1])
    assert (result["fit"]["periods"], result["replay"]["periods"]) == (254, 110)
    assert 0 < result["perfect_foresight"]["cost"] < result["policies"][0]["cost"]


def test_the_table_ranks_policies_and_the_replay_is_drawn(flexcap, tmp_path):
    (rule := tmp_path / "idle_rule.py").write_text("def act(stock):\n    return 0 * stock\n")
    picture = tmp_path / "replay.svg"
    code, text, remarks = flexcap(*COMMAND, "--policies", "af", "--agent", f"{rule}:act", "--plot", picture)
    best, idle, foresight = text.splitlines()[4:7]
    assert (code, best[:3], foresight[:9]) == (0, "af ", "(perfect ")
    assert idle.endswith("unstable")
    assert "unfair advantage" in remarks
    assert "capacity" in picture.read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("--split", "2020-01-01"), "at least two"),
        (("--policies", "best"), "policies: unknown"),
        (("--policies", ""), "at least one"),
        (("--plot", SALES), ".png"),
    ],
)
def test_wrong_arguments(flexcap, arguments, message):
    code, text, error = flexcap(*COMMAND, *arguments)
    assert (code, text) == (2, "")
    assert message in error
