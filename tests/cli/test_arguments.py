import io
import sys

import pytest


@pytest.mark.parametrize("line", ["plot-map", "plot-load"])
def test_a_required_option_is_enforced(flexcap, line):
    """typer before 0.18 let these through with a current click."""
    code, _, error = flexcap(*line.split())
    assert (code, "Missing option '--out'" in error) == (2, True)


def test_files_are_utf8_in_an_ascii_locale(flexcap, make, tmp_path, monkeypatch):
    make(9, (1, 9, 2), name="Neë").save(tmp_path / "plant.json")
    monkeypatch.setattr(sys, "stdout", stdout := io.TextIOWrapper(io.BytesIO(), encoding="ascii"))
    flexcap("solve", tmp_path / "plant.json", "--format", "csv")
    stdout.flush()
    assert "Neë".encode() in stdout.buffer.getvalue()
