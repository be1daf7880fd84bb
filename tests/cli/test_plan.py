import json
from pathlib import Path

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


EXAMPLES = Path(__file__).parents[2] / "examples"
BAKERY = (
    "--capacity",
    180,
    "--costs",
    EXAMPLES / "sales_costs.csv",
    "--inventory",
    EXAMPLES / "sales_stock.csv",
)


def test_a_history_is_planned_from_its_forecast(flexcap, tmp_path):
    picture = tmp_path / "plan.svg"
    code, text, _ = flexcap(
        "plan", EXAMPLES / "sales.csv", *BAKERY, "--start", "2025-10-01", "--plot", picture
    )
    assert code == 0
    for words in ("plan for Mon 2026-01-05", "Sat 2026-01-17"):
        assert words in text
    assert "Columns left out: none" in text
    assert "make now" in picture.read_text()


def test_a_forecast_file_is_planned_alone(flexcap, tmp_path):
    (path := tmp_path / "next.csv").write_text("week;tea\n01.02.2027;30\n08.02.2027;70\n")
    costs = ("--holding-cost", 1, "--backorder-cost", 9, "--capacity", 50, "--inventory", 0)
    own = ("--forecast", path, "--forecast-error", 0, "--date-order", "dmy", "--format", "json")
    code, text, _ = flexcap("plan", *costs, *own)
    assert code == 0
    assert [period["production"] for period in json.loads(text)["periods"]] == [[50], [50]]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((), "give a history, an instance"),
        ((EXAMPLES / "sales.csv", *BAKERY[:4]), "--inventory"),
        ((EXAMPLES / "sales.csv", *BAKERY, "--policy", "tuned"), "flexcap fit"),
        ((EXAMPLES / "sales.csv", *BAKERY, "--capacity", "1,200"), "like 1200"),
        (("stated/t9r7", *BAKERY), "goes with a history"),
        (("stated/t9r7", "--inventory", 0, "--schedule", "a.csv"), "goes with a history"),
        ((EXAMPLES / "sales.csv", *BAKERY, "--schedule", "a.pdf"), ".csv or .xlsx"),
        ((EXAMPLES / "sales.csv", *BAKERY, "--schedule", EXAMPLES / "sales.csv"), "exists"),
        ((EXAMPLES / "sales.csv", *BAKERY, "--policy", "milpp"), "did you mean 'milp'"),
    ],
)
def test_flags_that_do_not_go_together(flexcap, arguments, message):
    code, text, error = flexcap("plan", *arguments)
    assert (code, text) == (2, "")
    assert message in error


def test_a_schedule_is_shown_as_a_grid_and_written(flexcap, tmp_path):
    (calendar := tmp_path / "calendar.csv").write_text("date,capacity\n2026-01-07,0\n")
    files = ("--calendar", calendar, "--schedule", out := tmp_path / "week.csv")
    code, text, _ = flexcap("plan", EXAMPLES / "sales.csv", *BAKERY, "--start", "2025-11-01", *files)
    assert code == 0
    assert "Planned by forecast, the default" in text
    assert next(line for line in text.splitlines() if line.startswith("(load)")).split()[3] == "closed"
    assert "2026-01-07,cake,0," in out.read_text()


def test_with_set_ups_the_default_is_the_lot_sizing_program(flexcap):
    files = "--costs", EXAMPLES / "sales_plant.csv", "--inventory", EXAMPLES / "sales_orders.csv"
    text = flexcap("plan", EXAMPLES / "sales.csv", *files, "--capacity", 400, "--ahead", 2)[1]
    assert "Planned by milp, the default" in text
