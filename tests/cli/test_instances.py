import json


def test_it_lists_a_suite_or_a_pattern(flexcap):
    listed = json.loads(flexcap("instances", "core", "--format", "json")[1])
    assert [each["num_products"] for each in listed] == [3] * 8 + [10, 100]
    assert flexcap("instances", "printed/t9*")[1].count("printed/t9r") == 9


def test_a_misspelt_suite_gets_a_suggestion(flexcap):
    code, _, error = flexcap("instances", "cor")
    assert code == 2
    assert "core" in error
