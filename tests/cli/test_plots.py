import json

import pytest
from PIL import Image


@pytest.fixture
def small(make, tmp_path):
    make(5, (2, 20, 2), (1, 4, 2), whole_units=True, name="$a_b$").save(path := tmp_path / "small.toml")
    return path


def test_a_map_is_drawn_and_not_overwritten_unasked(flexcap, small, tmp_path):
    arguments = ("plot-map", small, "--policies", "af,optimal", "--out", tmp_path / "map.png")
    assert flexcap(*arguments)[0] == 0
    with Image.open(tmp_path / "map.png") as picture:
        assert len(picture.getcolors(2**24)) > 100
    code, _, error = flexcap(*arguments)
    assert code == 2
    assert "--overwrite" in error


def test_cost_rises_with_load(flexcap, small, tmp_path):
    options = ("--policies", "af", "--loads", "0.5,0.8,0.99", "--periods", 30_000, "--format", "json")
    results = json.loads(flexcap("plot-load", small, *options, "--out", tmp_path / "load.pdf")[1])
    assert [result["load"] for result in results] == pytest.approx([4 / 8, 4 / 5])  # whole capacities
    assert results[0]["policies"][0]["cost"] < results[1]["policies"][0]["cost"]
    assert (tmp_path / "load.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("arguments", "field"),
    [
        (["plot-load", "--loads", "0.5,1.2"], "loads"),
        (["plot-load", "--loads", "high"], "loads"),
        (["plot-load", "--loads", "0.9999"], "capacity"),
        (["plot-map", "--products", "A,A"], "products"),
        (["plot-map", "--products", "A,Z"], "products"),
        (["plot-map", "--demand-state", 1], "demand_state"),
    ],
)
def test_bad_input_names_the_field_and_writes_nothing(flexcap, tmp_path, arguments, field):
    code, _, error = flexcap(*arguments, "--out", tmp_path / "picture.png")
    assert code == 2
    assert error.startswith(f"error: {field}")
    assert not list(tmp_path.iterdir())
