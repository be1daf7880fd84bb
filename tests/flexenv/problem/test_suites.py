import json
import re
from itertools import islice
from pathlib import Path

import numpy as np
import pytest

from flexenv import InputError, generate_instance, instance_names, load_instance
from flexenv.problem import real_sales
from flexenv.problem.catalogue import load_problem
from flexenv.problem.families import load_family
from flexenv.problem.held_out import plants_of_size

TESTS = Path(__file__).parents[2]
RELEASED = json.loads((TESTS / "flexenv" / "released.json").read_text())


@pytest.mark.parametrize(
    ("size", "count", "fewest", "most"), [("small", 40, 2, 4), ("medium", 24, 5, 12), ("large", 12, 20, 100)]
)
def test_unseen_has_its_sizes_and_is_pinned(size, count, fewest, most):
    names = instance_names(f"unseen/{size}")
    assert len(names) == count
    assert all(fewest <= load_instance(name).num_products <= most for name in names)
    assert set(names) <= set(RELEASED["fingerprints"])


def test_unseen_comes_from_the_test_split_alone():
    def first(split):
        return [each.fingerprint for each in islice(plants_of_size("medium", split), 3)]

    listed = [load_instance(name).fingerprint for name in instance_names("unseen/medium")]
    assert first("test") == listed[:3]
    assert not set(first("validation")) & set(listed)


def test_released_replays_never_change():
    names = instance_names("drift") + instance_names("real")
    assert {name: load_problem(name).fingerprint for name in names} == RELEASED["replays"]
    assert len(names) == 48 + 9


def test_released_families_never_change():
    for name, pinned in RELEASED["families"].items():
        assert [load_family(name).problem(seed).fingerprint for seed in range(len(pinned))] == pinned


def test_released_outlooks_never_change():
    """A replay's fingerprint leaves them out, but the costs that ship with it rest on them."""
    for name, pinned in RELEASED["outlook_means"].items():
        outlook = load_problem(name).outlook(14)
        assert [outlook.mean.mean(), outlook.std.mean()] == pytest.approx(pinned, rel=1e-4), name


@pytest.mark.parametrize(
    ("kind", "cycle", "load", "share"), [("lots", 4, 0.7, 0), ("tight", 3, 0.8, 0.4), ("carry", 5, 0.75, 0.4)]
)
def test_a_real_plant_is_of_its_kind(kind, cycle, load, share):
    replay = load_problem(f"real/bakery-{kind}-v1")
    plant, rate = replay.plant, replay.demand.mean(axis=0)
    cycles, spare = np.sqrt(2 * plant.setup_cost / (plant.holding * rate)), plant.capacity[0] - rate.sum()
    assert replay.demand.tolist() == real_sales.sales("bakery")[808:].tolist()
    assert cycles == pytest.approx([0.8 * cycle, 1.25 * cycle, cycle])
    assert rate.sum() / plant.capacity == pytest.approx(load)
    assert (plant.setup_time / cycles).sum() / spare == pytest.approx(share)
    assert plant.carryover == (kind == "carry")


def test_each_history_is_whole_and_has_its_credit():
    credits = (real_sales.DATA / "LICENSES.txt").read_text()
    shapes = {path.stem: real_sales.sales(path.stem).shape for path in real_sales.DATA.glob("*.csv")}
    assert shapes == {"yaz": (765, 7), "bakery": (1155, 3), "fuel": (644, 5)}
    assert all(f"{history}.csv" in credits for history in shapes)


def test_a_replay_is_refused_where_a_law_of_demand_is_needed():
    with pytest.raises(InputError, match="is a replay"):
        load_instance("drift/07-v1")
    with pytest.raises(InputError, match=r"did you mean .real/yaz-lots-v1"):
        load_problem("real/yaz-lots")


def test_a_file_with_other_numbers_cannot_borrow_a_catalogue_name(tmp_path):
    listed = load_instance("frontier/changeover-v1")
    (path := tmp_path / "copy.json").write_text(json.dumps(listed.to_dict() | {"capacity": 30}))
    assert load_instance(path).name == f"{listed.name}-edited-{load_instance(path).fingerprint[:6]}"
    assert load_instance(listed.to_dict()).name == listed.name


def test_generated_instances_that_differ_have_different_names():
    changes = [
        {},
        {"load": 0.7},
        {"load": 0.8},
        {"whole_units": True},
        {"shifts": [1, 0]},
        {"shifts": [2, 1]},
    ]
    names = [generate_instance(3, **each).name for each in changes]
    assert len(set(names)) == len(names)
    assert names[:3] == ["generated/n3-s0", "generated/n3-s0-load0.7", "generated/n3-s0-load0.8"]


def test_the_page_runs_and_names_every_field(tmp_path, monkeypatch):
    page = (TESTS.parent / "docs" / "suites.md").read_text(encoding="utf-8")
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", page, re.DOTALL))
    monkeypatch.chdir(tmp_path)
    exec(blocks["python"], {})
    Path("mine.toml").write_text(blocks["toml"])
    assert load_family("mine.toml").max_products == 6
    fields = {field for name in ("plants-v1", "drift-v1") for field, _ in load_family(name).ranges}
    assert fields <= set(re.findall(r"`(\w+)`", page))
