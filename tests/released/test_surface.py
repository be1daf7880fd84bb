"""Programs written against a release keep working. The stored list may only grow."""

import json
import runpy
from pathlib import Path

import pytest

HERE = Path(__file__).parent
TOOLS = runpy.run_path(str(HERE / "surface.py"))
breaks, surface = TOOLS["breaks"], TOOLS["surface"]


def test_every_released_name_argument_and_flag_remains():
    now = surface()
    for release in ("006f27e", "3f927cb"):
        assert breaks(json.loads((HERE / release / "surface.json").read_text()), now) == [], release


@pytest.mark.parametrize(
    ("now", "problems"),
    [
        (["both: a", "both: b = 1", "both: d = 0", "name: e = 0", "name: c = None"], []),
        (["both: a = 0", "both: b = 1", "both: c = 2"], []),
        (["both: a", "both: d = 0", "both: b = 1", "name: c = 2"], ["b is gone or has moved"]),
        (["both: a", "name: b = 1", "name: c = 2"], ["b is gone or has moved"]),
        (["both: a", "both: b = 1"], ["c is gone or has moved"]),
        (["both: a", "both: b = 5", "name: c"], ["b had the default 1", "c had the default 2"]),
        (["both: a", "both: b = 1", "name: c = 2", "name: d"], ["d is new, and has no default"]),
        (None, ["cannot be called"]),
    ],
)
def test_a_changed_signature_is_judged_by_the_calls_that_it_breaks(now, problems):
    released = {"f": ["both: a", "both: b = 1", "name: c = 2"]}
    assert breaks(released, {"f": now, "g": []}) == [f"f: {problem}" for problem in problems]
    assert breaks(released, {}) == ["f is gone"]
