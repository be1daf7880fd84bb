import pytest


@pytest.mark.parametrize("line", ["plot-map", "plot-load", "leaderboard core"])
def test_a_required_option_is_enforced(flexcap, line):
    """typer before 0.18 let these through with a current click."""
    code, _, error = flexcap(*line.split())
    assert (code, "Missing option '--out'" in error) == (2, True)
