import pytest

from flexenv import InputError, generate_instance, load_instance


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_a_plant_round_trips_as_version_2(suffix, random_plant, tmp_path):
    for seed in range(6):
        instance = random_plant(seed)
        instance.save(path := tmp_path / f"{seed}.{suffix}")
        assert load_instance(path) == instance
        assert instance.to_dict()["format_version"] == 2


def test_fields_at_their_defaults_change_nothing(plant):
    plain = plant(5, dict(demand=3))
    spelt_out = plant(5, dict(demand=3, lead_time=0, setup_cost=0, capacity_use=1), setup_carryover=False)
    assert (spelt_out.to_dict(), spelt_out.fingerprint) == (plain.to_dict(), plain.fingerprint)
    assert (plain.features, plain.to_dict()["format_version"]) == ((), 1)


@pytest.mark.parametrize(
    ("capacity", "fields", "message"),
    [
        (9, dict(backorder_cost=1, lost_sale_cost=2), r"products\[0\]: .*remove one"),
        (9, dict(backorder_cost=None), r"products\[0\]: give backorder_cost .* both are missing"),
        (9, dict(lead_time=1.5), r"products\[0\].lead_time: .*whole number .*0 to 100"),
        (9, dict(lead_time=10**400), r"products\[0\].lead_time: .*0 to 100"),
        (9, dict(lead_time=True), "lead_time"),
        (9, dict(setup_cost=-1), r"products\[0\].setup_cost"),
        (9, dict(capacity_use=0), r"products\[0\].capacity_use"),
        ([9, 9], dict(demand=[{"distribution": "poisson", "mean": 1}] * 3), "capacity: has 2 entries for 3"),
        ([9] * 3, dict(demand=[{"distribution": "poisson", "mean": 1}] * 2), "demand: has 2 entries for 3"),
        ([], {}, "capacity: has 0 entries"),
        ([0, 0], dict(lost_sale_cost=1), "capacity: is 0 in every state"),
        ([9, 4], dict(setup_time=8.5), r"products\[0\].setup_time: .*at most 9"),
        (9, dict(lost_sale_cost=1, capacity_use=10), r"products\[0\].capacity_use"),
        ([9, 0, 0], {}, "backlog would grow"),
        (9, dict(setup_time=6), "backlog would grow"),
        (7, dict(capacity_use=2), "backlog would grow"),  # only three whole units fit
    ],
)
def test_bad_fields_are_named(capacity, fields, message, plant):
    with pytest.raises(InputError, match=message):
        plant(capacity, {"demand": 3, **fields})


def test_only_what_is_backordered_must_fit(plant):
    assert plant(4, dict(demand=3), dict(demand=5, lost_sale_cost=2)).load == pytest.approx(2)
    assert plant(9, dict(demand=3, setup_time=6), setup_carryover=True).load == pytest.approx(1 / 3)
    # Alone, each wastes a unit or two of capacity; one of each a period wastes none.
    pair = dict(demand=0.99, capacity_use=3), dict(demand=0.99, capacity_use=5)
    assert plant(8, *pair).load == pytest.approx(0.99)
    with pytest.raises(InputError, match="backlog would grow"):
        plant(9, dict(demand=0.2, capacity_use=3), dict(demand=1.05, capacity_use=5))
    # The product with the long set-up fits only if it keeps to the long shift.
    assert plant([20, 5], dict(demand=4.9, setup_time=10), dict(demand=2.4)).num_states == 2


def test_the_generator_makes_what_it_is_asked_for():
    instance = generate_instance(
        40,
        load=1.1,
        lead_time=3,
        lost_sales=0.5,
        setup_cost=50,
        setup_time=2,
        capacity_use=3,
        shifts=[1, 1, 0],
    )
    assert instance.load == pytest.approx(1.1)
    assert {product.lead_time for product in instance.products} == {0, 1, 2, 3}
    assert (instance.backorder_costs == 0).sum() == 20
    assert instance.capacity[2] == 0
    with pytest.raises(InputError, match="lost_sales"):
        generate_instance(3, lost_sales=2)
