import pytest
from scipy import optimize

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
    spelt_out = plant(
        5,
        dict(demand=3, lead_time=0, min_batch=0, batch_multiple=0, setup_cost=0, capacity_use=1),
        setup_carryover=False,
    )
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
        (9, dict(min_batch=-1), r"products\[0\].min_batch"),
        (9, dict(min_batch=2.5), r"products\[0\].min_batch: 2.5 is not a whole number"),
        (9, dict(batch_multiple=0.5), r"products\[0\].batch_multiple: 0.5 is not a whole number"),
        (9, dict(name="Jam", min_batch=8, setup_time=2), r"\].min_batch: .*'Jam', 8 units, takes 10"),
        (9, dict(min_batch=9, batch_multiple=4), r"products\[0\].min_batch: .*12 units"),
        (9, dict(batch_multiple=5, capacity_use=2), r"products\[0\].batch_multiple: .*takes 10"),
        (5, dict(batch_multiple=3), "batch_multiple.* backlog would grow"),
        ([6, 5, 5], dict(min_batch=6), "min_batch.* backlog would grow"),
        (9, dict(setup_carryover=True), r"products\[0\]: setup_carryover .*whole instance.*above the first"),
        (9, dict(demand={"distribution": "poisson", "mean": 1, "whole_units": True}), "whole instance"),
        (9, dict(demand={"distribution": "poisson", "mean": 1, "lead_time": 1}), "field of each product"),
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


def test_batches_are_features_and_need_version_3(plant, tmp_path):
    instance = plant(9, dict(demand=3, min_batch=5), dict(demand=1, batch_multiple=2))
    assert (instance.features, instance.to_dict()["format_version"]) == (("min_batch", "batch_multiple"), 3)
    instance.save(path := tmp_path / "batches.toml")
    assert load_instance(path) == instance
    with pytest.raises(InputError, match="min_batch is a field of each product"):
        instance.replace(min_batch=2)


@pytest.mark.parametrize("whole_units", [True, False])
def test_batches_of_two_products_may_fill_what_each_leaves_over(whole_units, plant):
    def pair(first, second):
        products = dict(demand=first, batch_multiple=3), dict(demand=second, batch_multiple=5)
        return plant(8, *products, whole_units=whole_units)

    # The plans are (6, 0) and (3, 5), so beside 4 of the second there is room for 3.6 of the first.
    assert pair(3.55, 4).num_products == 2
    with pytest.raises(InputError, match="backlog would grow"):
        pair(3.65, 4)


def test_a_solver_that_gives_up_decides_nothing(plant, monkeypatch):
    pair = dict(demand=0.99, capacity_use=3), dict(demand=0.99, capacity_use=5)
    failed = optimize.OptimizeResult(status=4, x=None, fun=None, mip_dual_bound=None, message="stuck")
    monkeypatch.setattr(optimize, "milp", lambda *args, **options: failed)
    assert plant(8, *pair).num_products == 2  # finding no mixed plan does not show that there is none
    monkeypatch.setattr(optimize, "linprog", lambda *args, **options: failed)
    with pytest.raises(InputError, match=r"capacity: could not tell .*stuck"):
        plant(8, *pair)


def test_a_copy_with_other_numbers_is_marked_as_edited():
    listed = load_instance("frontier/changeover-v1")
    edited, twice = listed.replace(capacity=30), listed.replace(capacity=30).replace(capacity=31)
    assert edited.name == f"frontier/changeover-v1-edited-{edited.fingerprint[:6]}"
    assert twice.name == f"frontier/changeover-v1-edited-{twice.fingerprint[:6]}" != edited.name
    assert listed.replace(description="the same numbers").name == listed.name
    assert listed.replace(name="mine", capacity=30).replace(capacity=31).name == "mine"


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
