import json
import pickle
from collections import Counter

import numpy as np
import pytest

from flexenv import InputError, TooLargeError
from flexenv.problem.families import SPLITS, is_family, load_family

SEEDS = np.arange(2000)


@pytest.fixture(scope="module")
def plants():
    return load_family("plants-v1").draw(SEEDS)


@pytest.fixture(scope="module")
def drift():
    return load_family("drift-v1").draw(SEEDS[:400])


def loads(plants):
    return (plants.rate * plants.use).sum(axis=1) / (plants.capacity * plants.state_law).sum(axis=1)


@pytest.mark.parametrize("name", ["plants-v1", "drift-v1"])
def test_a_member_depends_on_its_seed_and_split_alone(name):
    family = load_family(name)
    prints = [family.problem(seed, split).fingerprint for split in SPLITS for seed in range(15)]
    assert len(set(prints)) == len(prints)
    assert pickle.loads(pickle.dumps(family)).problem(3).fingerprint == prints[3]
    assert family.problem(2**62 + 3).fingerprint not in prints


def test_a_batch_holds_the_plants_that_are_drawn_one_by_one(plants):
    for seed in range(0, 2000, 40):
        instance = load_family().problem(seed)  # which also passes the validation of any instance
        assert instance.mean_demand == pytest.approx(plants.rate[seed, : plants.products[seed]], rel=1e-4)
        assert instance.load == pytest.approx(loads(plants)[seed], rel=1e-4)


def test_the_stated_law_of_states_is_the_stationary_one(plants):
    assert np.einsum("cs,cst->ct", plants.state_law, plants.transitions) == pytest.approx(plants.state_law)
    assert plants.state_law.sum(axis=1) == pytest.approx(1)


def test_only_lost_sales_allow_a_load_above_the_range(plants):
    backordered = loads(plants._replace(rate=plants.rate * (1 - plants.loses_sales)))
    assert backordered.max() < 0.972 < 1.2 < loads(plants).max() < 1.251
    assert loads(plants).min() > 0.349


def test_the_family_holds_every_field_and_the_papers_model(plants):
    fields = {
        "setups": (plants.setup_cost + plants.setup_time).any(axis=1),
        "lead_times": plants.lead_time.any(axis=1),
        "lost_sales": plants.loses_sales.any(axis=1),
        "batches": (plants.min_batch + plants.batch_multiple).any(axis=1),
        "whole_units": plants.whole_units > 0,
    }
    for field, used in fields.items():
        assert used.mean() == pytest.approx(getattr(load_family().ranges, field), abs=0.05), field
    counts = Counter(sum(fields[field] for field in fields if field != "whole_units").tolist())
    assert min(counts[0], counts[4]) > 100
    assert set(plants.products) == set(range(2, 13))


def test_ranges_and_shares_bind():
    family = load_family(products=[13, 15], load=0.8, setups=0, lost_sales=0, lead_times=1, holding_cost=2)
    plants = family.draw(SEEDS[:200])
    assert set(plants.products) == {13, 14, 15}
    assert loads(plants) == pytest.approx(0.8, rel=1e-3)
    assert plants.lead_time.any(axis=1).all()
    assert not plants.setup_cost.any()
    assert set(plants.holding.ravel()) == {0, 2}
    assert family.name.startswith("plants-v1-edited-")


def test_a_drifting_forecast_is_smoothed_from_the_past_alone(drift):
    errors = drift.demand[:, :-1, 0] / drift.pattern[:, :199, 0] - drift.level[:, :-1, 0]
    weights = np.sqrt(drift.growth[:, :1])
    assert np.diff(drift.level[:, :, 0]) == pytest.approx(weights * errors, abs=1e-9)


def test_a_drifting_forecast_is_fair_and_beats_the_usual_rate(drift):
    rate, pattern = drift.plants.rate[:, :1], drift.pattern[:, :200, 0]
    sold, forecast = drift.demand[:, :, 0] / rate, drift.level[:, :, 0] * pattern / rate
    assert (sold - forecast).mean() == pytest.approx(0, abs=0.01)
    assert np.median((sold - forecast).std(axis=1) / np.sqrt(((sold - pattern) ** 2).mean(axis=1))) < 0.95
    stated = np.sqrt(((drift.error[:, :, 0] * pattern / rate) ** 2).mean(axis=1))
    assert np.median((sold - forecast).std(axis=1) / stated) == pytest.approx(1, abs=0.1)


def test_drift_has_spells_above_capacity_but_can_clear_its_backlog(drift):
    work = np.einsum("ctn,cn->ct", drift.demand, drift.plants.use * (1 - drift.plants.loses_sales))
    capacity = drift.capacity[:, :200]
    assert (work.sum(axis=1) / capacity.sum(axis=1)).max() < 0.901
    fortnights = (work - capacity)[:, :196].reshape(len(work), -1, 14).sum(axis=2)
    assert 0.2 < (fortnights > 0).any(axis=1).mean() < 0.8


def test_a_file_gives_the_family_that_its_fields_do(tmp_path):
    fields = {"based_on": "drift-v1", "products": 3, "periods": 50}
    (path := tmp_path / "mine.json").write_text(json.dumps(fields))
    replay = load_family(path).problem(1)
    assert is_family(path)
    assert not is_family({"capacity": 3, "products": []})
    assert (replay.name, replay.demand.shape) == ("mine/train-1", (50, 3))
    assert replay.fingerprint == load_family("drift-v1", products=3, periods=50).problem(1).fingerprint


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("# nothing", "no fields"),
        ("prodcts = 3", "prodcts.*products"),
        ("products = [6, 3]", r"products: .*\[3, 6\]"),
        ("products = 2.5", "products: .*whole"),
        ("products = 501", "products: .*500"),
        ("load = [80, 95]", "load: .*0.995"),
        ("load = nan", "load: "),
        ("load = [0.5, 0.6, 0.7]", "load: "),
        ("setups = [0, 1]", "setups: .*share"),
        ("trends = 1", "trends: .*drift-v1"),
        ("based_on = 'real-v1'", "based_on: "),
        ("based_on = ['drift-v1']", "based_on: "),
        ("based_on = 'drift-v1'\nhorizon = 3", "horizon: .*lead time"),
        ("seasons = 0.7\nregimes = 0.7", "seasons and regimes: "),
        ("format_version = 2", "format_version .*upgrade"),
        ("capacity = 5", "one instance"),
    ],
)
def test_a_bad_file_names_its_field(text, message, tmp_path):
    (path := tmp_path / "bad.toml").write_text(text)
    with pytest.raises(InputError, match=f"bad.toml: .*{message}"):
        load_family(path)


def test_what_cannot_be_drawn_is_refused():
    jammed = {"setups": 1, "setup_times": 1, "carryover": 0, "setup_rotation": 100, "lost_sales": 0}
    with pytest.raises(InputError, match="setup_rotation"):
        load_family(load=0.9, products=2, **jammed).problem(0)
    with pytest.raises(TooLargeError, match="GB"):
        load_family("drift-v1", products=500, periods=10_000).draw(SEEDS)
    with pytest.raises(InputError, match="seeds"):
        load_family().draw([-1])
