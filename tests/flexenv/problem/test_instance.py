import copy
import json
import math

import pytest

import flexenv
from flexenv import InputError, Instance, generate_instance, instance_names, load_instance

GOOD = {
    "capacity": 12,
    "products": [
        {
            "name": "A",
            "holding_cost": 1,
            "backorder_cost": 9,
            "demand": {"distribution": "poisson", "mean": 4},
        },
        {
            "name": "B",
            "holding_cost": 2,
            "backorder_cost": 5,
            "demand": {"distribution": "poisson", "mean": 5},
        },
    ],
}
POISSON = {"distribution": "poisson", "mean": 1}

FORMAT_1 = """
format_version = 1
name = "stored"
description = "Every field of format 1 but aligned"
capacity = 30
whole_units = true
correlation = [[1, 0.5], [0.5, 1]]
transitions = [[0.9, 0.1], [0.3, 0.7]]
state_names = ["calm", "rush"]

[[products]]
name = "A"
holding_cost = 1.2
backorder_cost = 20
demand = [{ distribution = "poisson", mean = 4 }, { distribution = "poisson", mean = 8 }]

[[products]]
name = "B"
holding_cost = 1
backorder_cost = 5
demand = { distribution = "empirical", values = [0, 10, 50], probabilities = [0.5, 0.25, 0.25], max = 30 }
"""


def changed(**fields):
    data = copy.deepcopy(GOOD)
    for key, value in fields.items():
        (data["products"][1] if key.startswith("b_") else data)[key.removeprefix("b_")] = value
    return data


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"capacity": 9}, r"capacity.*load 100\.0%"),
        ({"capacity": 6}, r"capacity.*load 150\.0%"),
        ({"capacity": True}, "capacity"),
        ({"capacity": 12.5, "whole_units": True}, "capacity.*whole"),
        ({"capasity": 3}, "'capasity'.*did you mean 'capacity'"),
        ({"b_holding_cost": 0}, r"products\[1\]\.holding_cost"),
        ({"b_holding_cost": math.nan}, r"products\[1\]\.holding_cost"),
        ({"b_backorder_cost": math.inf}, r"products\[1\]\.backorder_cost"),
        ({"b_holdingcost": 1}, "did you mean 'holding_cost'"),
        ({"b_name": "A"}, "'A' is used 2 times"),
        ({"b_demand": {"distribution": "poison", "mean": 1}}, "did you mean 'poisson'"),
        ({"b_demand": {"distribution": "gamma", "mean": 1}}, r"demand\.std: is missing"),
        ({"b_demand": {"distribution": "uniform", "low": 2, "high": 1}}, "high"),
        ({"b_demand": {"distribution": "negative_binomial", "mean": 4, "std": 1}}, "std must exceed"),
        (
            {"b_demand": {"distribution": "empirical", "values": [1, 2], "probabilities": [1]}},
            "1 entries for 2",
        ),
        ({"b_demand": []}, r"products\[1\]\.demand"),
        ({"products": []}, "products"),
        ({"correlation": 1.5}, "correlation"),
        ({"correlation": [[1, 0.5], [0.4, 1]]}, "symmetric"),
        ({"correlation": [[1]]}, "2 rows of 2"),
        ({"aligned": True}, "aligned needs empirical"),
        ({"transitions": [[0.5, 0.5], [0.5, 0.5]]}, "transitions"),
        ({"b_demand": [POISSON] * 2, "transitions": [[1, 0], [0.5, 0.5]]}, "can never follow"),
        ({"b_demand": [POISSON] * 2, "transitions": [[0.5, 0.6], [0.5, 0.5]]}, r"transitions\[0\]"),
        ({"format_version": 4}, "upgrade"),
    ],
)
def test_a_wrong_field_is_named(fields, message):
    with pytest.raises(InputError, match=message):
        load_instance(changed(**fields))


def test_correlations_that_no_demand_has_are_refused(make):
    products = [(1, 5, 1)] * 3
    assert make(9, *products, correlation=-0.5).correlation == -0.5
    with pytest.raises(InputError, match=r"-0\.5 to 1"):
        make(9, *products, correlation=-0.6)
    with pytest.raises(InputError, match="positive semidefinite"):
        make(9, *products, correlation=[[1, 0.9, -0.9], [0.9, 1, 0.9], [-0.9, 0.9, 1]])


def test_stability_is_judged_on_the_long_run(make):
    transitions = [[0.9, 0.1], [0.4, 0.6]]
    assert make(10, (1, 5, [5, 20]), transitions=transitions).load == pytest.approx(0.8)
    with pytest.raises(InputError, match=r"load 125\.0%"):
        make(10, (1, 5, [5, 20]))
    with pytest.raises(InputError, match="has 2 entries for 3"):
        make(10, (1, 5, [1, 2]), (1, 5, [1, 2, 3]))


@pytest.mark.parametrize("ending", ["toml", "json"])
@pytest.mark.parametrize("name", instance_names("core"))
def test_files_round_trip(name, ending, tmp_path):
    instance, path = load_instance(name), tmp_path / f"saved.{ending}"
    instance.save(path)
    assert load_instance(path) == instance
    with pytest.raises(InputError, match="exists"):
        instance.save(path)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_format_1_opens_whole(encoding, tmp_path):
    (path := tmp_path / "stored.toml").write_text(FORMAT_1, encoding=encoding, newline="\r\n")
    instance = load_instance(path)
    assert (instance.name, instance.state_names, instance.whole_units) == ("stored", ("calm", "rush"), True)
    assert instance.mean_demand == pytest.approx([0.75 * 4 + 0.25 * 8, 10])
    assert instance.correlation == ((1, 0.5), (0.5, 1))


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"capacity = ", "not valid TOML"), (b'{"a": 1, "a": 2}', "twice"), (b"\x80\x04\x95", "encoding")],
)
def test_an_unreadable_file_is_named(content, message, tmp_path):
    (path := tmp_path / "bad.toml").write_bytes(content)
    with pytest.raises(InputError, match=rf"bad\.toml.*{message}"):
        load_instance(path)


def test_the_fingerprint_follows_numbers_and_not_names():
    instance = Instance(**GOOD)
    assert load_instance(changed(name="x", b_name="y", capacity=12.0)).fingerprint == instance.fingerprint
    assert load_instance(changed(b_holding_cost=2.001)).fingerprint != instance.fingerprint


def test_the_catalogue_has_every_row_under_both_readings():
    assert [len(instance_names(suite)) for suite in ("stated", "printed", "core", "scale")] == [98, 98, 10, 5]
    assert all(0 < load_instance(name).load < 1 for name in instance_names("*/t*r*"))
    assert load_instance("stated/t9r7").mean_demand == pytest.approx([24, 12, 8])
    assert load_instance("printed/t8r1").holding_costs.tolist() == [1.2, 1, 0.8]
    with pytest.raises(InputError, match="did you mean 'stated/t9r7'"):
        load_instance("state/t9r7")


def test_released_instances_never_change(request):
    released = json.loads((request.path.parents[1] / "released.json").read_text())["fingerprints"]
    assert {name: load_instance(name).fingerprint for name in released} == released
    assert set(flexenv.ENVIRONMENTS.values()) <= set(released)


def test_the_generator_gives_what_is_asked():
    instance = generate_instance(17, load=0.83, variability=1.0, seed=4)
    assert (instance.num_products, instance.load) == (17, pytest.approx(0.83))
    assert all(2 / 3 - 0.01 <= p.demand.std / p.demand.mean <= 1.5 for p in instance.products)
    assert instance == generate_instance(17, load=0.83, variability=1.0, seed=4)
    assert instance.fingerprint != generate_instance(17, load=0.83, variability=1.0, seed=5).fingerprint
    with pytest.raises(InputError, match=r"products.*2,000"):
        generate_instance(10**9)
