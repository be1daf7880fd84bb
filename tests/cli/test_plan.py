import json

import pytest


@pytest.fixture
def shop(make, tmp_path):
    make(20, (1, 9, 10), (2, 6, 4), whole_units=True).save(path := tmp_path / "shop.toml")
    return path


def test_the_default_policy_rations_the_capacity(flexcap, shop):
    code, text, _ = flexcap("plan", shop, "--inventory", "-30,-5", "--format", "json")
    result = json.loads(text)
    assert (code, result["policy"], result["capacity_used"]) == (0, "tuned", 20)
    assert [(product["name"], product["production"]) for product in result["products"]] == [
        ("P1", 20),
        ("P2", 0),
    ]


def test_a_users_policy_plans(flexcap, shop, tmp_path):
    (path := tmp_path / "refill_rule.py").write_text("def act(stock):\n    return (8 - stock).clip(0, 10)\n")
    code, text, _ = flexcap("plan", shop, "--inventory", "P1=5,P2=1", "--agent", f"{path}:act")
    assert code == 0
    assert "Capacity used: 10 of 20 (50%)" in text


def test_a_sweep_prints_and_draws(flexcap, shop, tmp_path):
    picture = tmp_path / "capacity.png"
    code, text, _ = flexcap("plan", shop, "--policy", "af", "--sweep", "18:22:4", "--plot", picture)
    assert code == 0
    assert [line.split()[0] for line in text.splitlines()[4:7]] == ["18", "20", "22"]
    assert "From 20 to 22, one more unit of capacity saves" in text
    assert picture.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "--inventory"),
        (("--inventory", "0", "--policy", "tunned"), "did you mean 'tuned'"),
        (("--inventory", "0", "--policy", "af", "--agent", "ppo"), "not both"),
        (("--inventory", "0", "--state", "Mon"), "no season"),
        (("--sweep", "20:30:0"), "sweep: give auto"),
        (("--sweep", "10,20"), "mean demand"),
        (("--plot", "picture.doc"), ".png"),
    ],
)
def test_wrong_arguments(flexcap, shop, arguments, message):
    code, text, error = flexcap("plan", shop, *arguments)
    assert (code, text) == (2, "")
    assert message in error
