import json

import pytest

from flexenv.baselines import best_bound, known_optimum
from flexenv.baselines.bounds import stored
from flexenv.experiments import pairing, solving


@pytest.fixture
def package(tmp_path, monkeypatch):
    """An empty stand-in for the package's files, and an empty cache."""
    for module, name, field in ((stored, "shipped", "instances"), (pairing, "samples", "samples")):
        (tmp_path / name).write_text(json.dumps({"format_version": 1, field: {}}))
        monkeypatch.setattr(module, "SHIPPED", tmp_path / name)
    monkeypatch.setenv("FLEXCAP_CACHE_DIR", str(tmp_path / "cache"))
    stored.all_shipped.cache_clear()
    yield tmp_path / "shipped"
    stored.all_shipped.cache_clear()


def test_shipped_results_are_read_without_a_solve_and_replaced_when_the_instance_changes(
    flexcap, plant, package, tmp_path, monkeypatch
):
    small, large = (
        plant(100, {"demand": 10, "setup_cost": 64}),
        plant(99, *[{"demand": 5, "setup_cost": 9}] * 9),
    )
    files = [tmp_path / "small.json", tmp_path / "large.json"]
    small.replace(name="small").save(files[0])
    large.replace(name="large").save(files[1])
    code, out, err = flexcap("solve", *files, "--ship", "--format", "json")
    first, second = json.loads(out)
    assert (code, second["optimum"]) == (0, None)
    assert first["optimum"] == pytest.approx(35.022, abs=5e-4)
    assert "large needs at least" in err

    with monkeypatch.context() as patch:
        patch.setenv("FLEXCAP_CACHE_DIR", str(tmp_path / "another"))
        patch.setattr(solving, "solve", None)
        assert known_optimum(small).cost == first["optimum"]
        assert best_bound(large).cost == second["best_bound"]
        assert "35.02" in flexcap("solve", *files, "--ship")[1]

    changed = small.replace(name="small", capacity=90)
    changed.save(files[0], overwrite=True)
    flexcap("solve", files[0], "--ship")
    assert set(json.loads(package.read_text())["instances"]) == {changed.fingerprint, large.fingerprint}
