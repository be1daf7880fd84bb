import pytest

from flexenv import InputError
from flexenv.baselines import af
from flexenv.experiments import compare


def test_gaps_are_to_the_bound_until_the_optimum_is_known(make):
    instance = make(4, (1, 11, 2), (0.5, 2, 1.3), whole_units=True)
    before = compare(instance, ["af"], periods=50_000)
    assert "gap to bound" in str(before)
    assert before.to_dict()["policies"][0]["gap_to_optimum"] is None
    compare(instance, ["optimal"], periods=1)
    after = compare(instance, ["af"], periods=50_000)
    assert "gap to optimum" in str(after)
    [policy] = after.to_dict()["policies"]
    assert policy["gap_to_optimum"] == policy["cost"] / after.optimum.cost - 1 < policy["gap"]


def test_the_best_and_its_ties_are_bold():
    result = compare(policies=["af", "priority"], agents={"twin": af()}, periods=50_000)
    rows = [row for row in result.table().render("markdown").splitlines() if "**" in row]
    assert {row.split()[1] for row in rows} == {"af", "twin"}


def test_a_cost_of_zero_has_no_gap(make):
    result = compare(make(4, (1, 9, {"distribution": "gamma", "mean": 3, "std": 0})), ["af"], periods=1)
    assert result.to_dict()["policies"][0]["gap"] is None
    assert "nan" not in str(result)


def test_an_agent_cannot_take_a_baselines_name():
    with pytest.raises(InputError, match="baseline's name"):
        compare(policies=["af"], agents={"af": af()})
