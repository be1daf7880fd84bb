"""What passes for a product, a quantity or a date. The files in `histories` are made-up imitations."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from flexenv import InputError
from flexenv.planning import read_history
from flexenv.planning.files.reading import account_lines

HISTORIES = Path(__file__).parents[1] / "histories"


def told(history):
    return "\n".join(history.warnings)


@pytest.fixture
def shop():
    random = np.random.default_rng(5)
    sold = random.poisson([40, 15, 70, 8], (60, 4))
    return pd.DataFrame(sold, pd.date_range("2023-12-01", periods=60, name="date"), list("abcd"))


@pytest.mark.parametrize(
    ("name", "options", "warning"),
    [
        ("revenue_columns", {}, "S-B is a price times 'Q-B'"),
        ("order_lines", {}, ""),
        ("merged_dates", {}, "takes the value above it"),
        ("no_year", {}, "weekdays are unknown"),
        ("impossible_dates", {"bad_dates": "skip"}, "3 rows with a bad date: row 7, 14, 22"),
    ],
)
def test_imitations_of_public_files(name, options, warning):
    history = read_history(HISTORIES / f"{name}.csv", **options)
    assert history.demand.mean(axis=0).round(1).tolist() in ([38.8, 14.7], [14.7, 38.8])
    assert warning in told(history)
    assert (history.dates is None) == (name == "no_year")


def test_subtotal_rows_are_left_out_and_can_be_brought_back():
    history = read_history(HISTORIES / "group_rows.csv")
    assert history.products == ("Wheat", "Rye", "Lager", "Stout")
    assert history.demand.sum(axis=1).mean() == pytest.approx(2467.06, abs=0.005)
    assert "BEER equals the sum of Lager, Stout" in told(history)
    assert read_history(HISTORIES / "group_rows.csv", products=["BEER", "Rye"]).products == ("BEER", "Rye")
    assert read_history(HISTORIES / "group_rows.csv", exclude="Rye").products == ("Wheat", "Lager", "Stout")


def test_every_bad_date_is_named_at_once(read):
    with pytest.raises(InputError, match=r"31-02-2023.*31-04-2023.*31-06-2023.*--bad-dates skip"):
        read_history(HISTORIES / "impossible_dates.csv")
    rows = "date,a\n45292,1\nsoon,2\n45293,3\n,4\n45294,5\n"
    with pytest.raises(InputError, match=r"row 3 \('soon'\), row 5 \(''\)"):
        read(rows)
    assert read(rows, bad_dates="skip").demand[:, 0].tolist() == [1, 3, 5]
    across = "item,2023-02-27,2023-02-28,2023-02-29,2023-02-30,2023-03-01\na,1,2,3,4,5\nb,2,1,7,7,9\n"
    with pytest.raises(InputError, match=r"02-29.*02-30"):
        read(across)
    assert read(across, bad_dates="skip").demand[:, 0].tolist() == [1, 2, 5]


ROWS = np.arange(60)
DERIVED = {
    "whole price": lambda s: {"x": 3 * s.a},
    "price below one": lambda s: {"x": (0.35 * s.c).round(2)},
    "rounded revenue": lambda s: {"x": (12.49 * s.b).round()},
    "a price rise": lambda s: {"x": (np.where(ROWS < 25, 2.5, 2.79) * s.a).round(2)},
    "a price of each day": lambda s: {"x": 2 + ROWS * 7 % 11 / 4, "y": (2 + ROWS * 7 % 11 / 4) * s.d},
    "all revenue": lambda s: {"x": (s @ [1.99, 0.5, 3.25, 12]).round(2)},
    "revenues and their total": lambda s: {"x": 2.5 * s.a, "y": 4.1 * s.b, "z": 2.5 * s.a + 4.1 * s.b},
    "scattered subtotals": lambda s: {"x": s.a + s.c, "y": s.b + s.d, "z": s.sum(axis=1)},
    "counter": lambda s: {"x": ROWS + 501},
    "counter with holes": lambda s: {"x": ROWS + ROWS // 9},
    "day of the year": lambda s: {"x": s.index.day_of_year},
    "week counter": lambda s: {"x": ROWS // 7 + 1},
    "running total": lambda s: {"x": s.b.cumsum()},
}


@pytest.mark.parametrize("kind", DERIVED)
def test_a_column_that_follows_from_others_is_named_and_left_out(shop, kind):
    extra = DERIVED[kind](shop)
    table = shop.assign(**extra)
    for seed in range(3):
        history = read_history(table.sample(frac=1, axis=1, random_state=seed))
        assert sorted(history.products) == list("abcd")
        assert all(f"Left out {name!r}" in told(history) for name in extra)
    assert read_history(table, products=["x", "a"]).products == ("x", "a")


def test_subtotals_in_other_layouts(read, shop):
    table = shop.assign(x=shop.a + shop.c, y=shop.b + shop.d)
    assert read_history(table.melt(var_name="item", ignore_index=False)).products == tuple("abcd")
    assert read_history(table, exclude="a").products == tuple("bcd")
    # More products than periods, in groups of which one has a single member.
    random, rows = np.random.default_rng(0), {}
    for group, size in enumerate([9, 1, 20]):
        members = {f"item {group}-{n}": random.integers(10, 99, 12) for n in range(size)}
        rows |= {f"group {group}": sum(members.values()), **members}
    across = pd.DataFrame(rows, range(2010, 2022)).T.rename_axis("product").reset_index()
    assert read(across).products == tuple(name for name in rows if name.startswith("item"))


@pytest.mark.parametrize(("periods", "mean"), [(8, 1), (15, 0.3), (30, 3), (12, 500), (200, 0.02)])
def test_chance_makes_no_product_a_lookalike(periods, mean):
    for seed in range(6):
        random = np.random.default_rng(seed)
        sold = random.poisson(mean * random.uniform(0.5, 1.5, (periods, 1)) * random.uniform(0.3, 3, 25))
        assert len(read_history(pd.DataFrame(sold).add_prefix("sort ")).products) == 25


def test_an_empty_or_mistyped_cell_hides_no_relation(read, shop):
    table = shop.assign(x=2.5 * shop.a, y=shop.b + shop.c, z=ROWS).astype(float)
    table.iloc[3, 4], table.iloc[9, 5] = np.nan, table.y.iloc[9] + 10
    assert read(table.reset_index().rename(columns={"z": ""}).convert_dtypes()).products == tuple("abcd")


def test_revenue_after_discounts_is_kept_with_a_warning(shop):
    takings = (shop.b * np.random.default_rng(0).uniform(3.8, 4, 60)).round(2)
    assert "Kept 'x', which moves with 'b'" in told(read_history(shop.assign(x=takings)))


def test_every_column_left_out_is_named(shop):
    history = read_history(shop.assign(**{f"price {n}": 2.5 for n in range(45)}))
    assert "'price 44'" in told(history)
    assert "price 44 (money" in "".join(account_lines(history))


@pytest.mark.parametrize(
    "headings",
    [
        ("ORDERDATE", "PRODUCTCODE", "QTYSOLD", "UNITPRICE", "ORDERLINENUMBER"),
        ("Created at", "Lineitem name", "Lineitem quantity", "Lineitem price", "Shipping Zip"),
        ("bestelldatum", "artikelname", "bestellmenge", "einzelpreis", "plz"),
    ],
)
def test_headings_of_exports(read, shop, headings):
    lines = shop.melt(ignore_index=False).reset_index().assign(p=np.arange(240) % 7 + 1, n=np.arange(240) % 5)
    np.testing.assert_array_equal(read(lines.set_axis(headings, axis=1)).demand, shop)


def test_a_shops_orders_with_their_fields_on_the_first_line(read):
    history = read(
        "Name,Paid at,Total,Created at,Lineitem quantity,Lineitem name,Lineitem sku\n"
        "#1,2024-01-02,9.5,2024-01-01,2,mug,M\n#1,,,,1,cap,\n#2,2024-01-03,4,2024-01-01,1,mug,M\n"
        "#3,,8,2024-01-02,5,cap,\n#3,,,,4,mug,M\n"
    )
    assert (history.products, history.demand.tolist()) == (("cap", "mug"), [[1, 3], [5, 4]])
    assert "dates of 'Created at'" in told(history)


def test_labels_given_once_for_a_group(read, shop):
    lines = shop.melt(var_name="item", value_name="units", ignore_index=False).reset_index()
    np.testing.assert_array_equal(read(lines.assign(item=lines.item.drop_duplicates())).demand, shop)
    days = "".join(f"2024-01-0{day},,\n,a,{day}\n,b,7\n" for day in (1, 2, 3))
    assert read("date,item,units\n" + days).demand.tolist() == [[1, 7], [2, 7], [3, 7]]
    assert read("date,item,units\n45292,a,1\n,b,2\n45293,a,3\n,b,4\n").demand.tolist() == [[1, 2], [3, 4]]
    sales = "date,item\n2024-01-01,a\n,b\n,a\n2024-01-02,b\n,b\n,a\n"
    assert read(sales).demand.tolist() == [[2, 1], [1, 2]]
    history = read("year,month,a\n2023,Nov,5\n,Dec,7\n2024,Jan,6\n,Feb,9\n")
    assert (str(history.dates[-1]), history.demand[:, 0].tolist()) == ("2024-02-01", [5, 7, 6, 9])


@pytest.mark.parametrize("spelling", ["%d-%b", "%b %d", "%d/%m", "%m/%d", "%a %d %B", "%d.%m."])
def test_dates_without_a_year_cross_the_new_year(read, shop, spelling):
    table = shop.set_axis(shop.index.strftime(spelling))
    lines = table.melt(var_name="item", ignore_index=False).reset_index()
    for frame in (
        table.reset_index(),
        table[::-1].reset_index(),
        lines,
        lines.sample(frac=1, random_state=0),
    ):
        np.testing.assert_array_equal(read(frame).demand, shop)


def test_several_years_without_a_year(read):
    days = pd.date_range("2022-06-01", periods=800)
    table = pd.DataFrame({"day": days.strftime("%d-%b"), "a": np.random.default_rng(0).poisson(9, 800)})
    np.testing.assert_array_equal(read(table).demand[:, 0], table.a)
    assert read(table.assign(year=days.year)).dates.tolist() == days.date.tolist()
    blocks = pd.concat([table.assign(item=item) for item in "xy"]).rename(columns={"a": "units"})
    with pytest.raises(InputError, match="no year and spans several"):
        read(blocks)
    assert read(pd.concat([blocks[:365], blocks[800:1165]])).demand.shape == (365, 2)


def test_top_keeps_the_best_sellers(read, shop):
    history = read_history(shop.assign(all=shop.sum(axis=1)), top=2)
    np.testing.assert_array_equal(history.demand, shop[["a", "c"]])
    assert "Left out: b, d" in told(history)
    many = "date,item,qty\n" + "".join(f"2024-01-0{1 + n % 2},p{n},{n}\n" for n in range(2500))
    assert read(many, top=2).products == ("p2498", "p2499")
    with pytest.raises(InputError, match="top: give a whole number"):
        read(many, top=0)
