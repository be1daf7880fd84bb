"""Kinds of table that invite a wrong reading. The files in `histories` are made up."""

from datetime import date
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from flexenv import InputError
from flexenv.planning import read_history

HISTORIES = Path(__file__).parents[1] / "histories"
SOLD = ["Pies Sold", "Rolls Sold", "Tarts Sold"]


def told(history):
    return "\n".join(history.warnings)


@pytest.mark.parametrize(
    ("name", "options", "shape", "product", "mean", "total"),
    [
        ("wordy_calendar_headings.csv", {}, (38, 3), "Hinges", 50.605, 240.316),
        ("sold_waste_and_takings.csv", {"products": SOLD}, (40, 3), None, None, 96.075),
        ("national_row_among_regions.csv", {"where": "region=TotalCountry"}, (30, 2), "Jam", 647.267, None),
        ("one_sale_taken_for_revenue.csv", {}, (36, 4), "Special clamp", 0.1317, None),
        ("two_unnamed_columns.xlsx", {}, (40, 3), "Oak panels", 19.95, None),
        ("two_unnamed_columns.xlsx", {"products": "Oak panels"}, (40, 1), "Oak panels", 19.95, None),
        ("month_and_day.csv", {}, (70, 2), "Oak", 15.814, None),
        ("month_and_day.csv", {"date_order": "mdy"}, (70, 2), "Oak", 15.814, None),
        ("epoch_1904.xlsx", {}, (40, 2), "a", 12, None),
        ("far_formatted_cell.xlsx", {}, (40, 2), "a", 12, None),
    ],
)
def test_the_right_demand(name, options, shape, product, mean, total):
    history = read_history(HISTORIES / name, **options)
    means = dict(zip(history.products, history.demand.mean(axis=0), strict=True))
    assert history.demand.shape == shape
    assert (means.get(product), total and sum(means.values())) == pytest.approx((mean, total), abs=5e-4)


@pytest.mark.parametrize(
    "heading", ["Week of the month (first, second and so on)", "Day in the week", "Tag der Woche", "Month No"]
)
def test_a_calendar_in_many_words_is_no_product(read, wide, heading):
    table = wide.drop(columns="date").assign(
        **{heading: np.arange(56) // 5 % 4 + 1, "Day cream": wide.cake[::-1].values}
    )
    assert read(table).products == ("bread", "café", "cake", "Day cream")


@pytest.mark.parametrize("options", [{}, {"layout": "wide"}])
def test_several_kinds_of_figure_are_listed(options):
    with pytest.raises(
        InputError, match=r"sold: 'Pies Sold'.*waste: 'Pies Waste'.*'Sales'.*--products 'Pies"
    ):
        read_history(HISTORIES / "sold_waste_and_takings.csv", **options)


@pytest.mark.parametrize("kind", ["{} waste", "returned {}", "{}_stock", "{} (baked)"])
def test_a_second_kind_is_noticed_in_columns_and_in_rows(read, wide, kind):
    random = np.random.default_rng(0)
    table = wide.assign(**{kind.format(name): random.poisson(4, 56) for name in ("bread", "cake")})
    across = table.assign(date=table.date.dt.date).set_index("date").T.rename_axis("item").reset_index()
    for each in (table, across):
        with pytest.raises(InputError, match=r"several kinds.*--products bread,café,cake"):
            read(each)


def test_one_name_makes_no_kind(read, wide):
    names = "Chicken", "Chicken stock", "Baked beans"
    assert read(wide.set_axis(["date", *names], axis=1)).products == names


@pytest.mark.parametrize("label", ["TotalCountry", "Ruritania"])
def test_a_total_among_its_parts_is_named_whatever_it_is_called(read, label):
    table = (HISTORIES / "national_row_among_regions.csv").read_text().replace("TotalCountry", label)
    assert f"row 5, column 'region': '{label}' looks like the total" in told(read(table))
    assert "looks like the total" not in told(read(table, where=f"region!={label}"))


def test_where_joins_values_of_a_column_and_intersects_columns(read, long):
    shops = {"North": 1, "South": 10, "West": 100}
    table = pd.concat(
        long.assign(shop=shop, till=till, quantity=long.quantity * factor * till)
        for shop, factor in shops.items()
        for till in (1, 2)
    )
    one = read(long).demand
    for where, factor in (
        ("shop=north", 3),
        (["shop=North", "shop = West", "till=2"], 202),
        (["shop!=West", "till!=2"], 11),
        ({"shop": ["South", "West"], "till": 1}, 110),
    ):
        np.testing.assert_allclose(read(table, where=where, quantity_column="quantity").demand, factor * one)
    for where, message in (
        ("shop", "column=value"),
        ("shap=North", "did you mean 'shop'"),
        ("shop=Nort", "did you mean 'North'"),
        (["shop=North", "shop!=North"], "no row suits"),
    ):
        with pytest.raises(InputError, match=message):
            read(table, where=where)


@pytest.mark.parametrize("sales", [1, 2, 4])
def test_a_product_that_rarely_sells_is_no_revenue(read, wide, sales):
    for seed in range(5):
        random, (rare, other) = np.random.default_rng(seed), np.zeros((2, 56))
        days = random.choice(56, sales, replace=False)
        other[days] = random.integers(1, 9, sales)
        rare[days] = (4.74 * other[days]).round(2)
        assert len(read(wide.assign(clamp=rare, washer=other)).products) == 5


def workbook(path, rows, epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
    book.save(path)
    return path


def test_formulas_without_values_are_refused_only_where_they_are_needed(tmp_path):
    with pytest.raises(InputError, match=r"row 10, column 'a' is a formula.*save it again"):
        read_history(HISTORIES / "formulas_without_values.xlsx")
    rows = [[date(2024, 1, n), n, 9 - n % 4, f"=B{n + 1}+C{n + 1}"] for n in range(1, 7)]
    rows = [["date", "a", "b", "total"], *rows, ["Total", "=SUM(B2:B7)", "=SUM(C2:C7)"]]
    assert read_history(workbook(tmp_path / "a.xlsx", rows)).demand[:, 0].tolist() == [1, 2, 3, 4, 5, 6]


def test_a_workbook_may_count_its_days_from_1904(tmp_path):
    assert str(read_history(HISTORIES / "epoch_1904.xlsx").dates[0]) == "2024-01-01"
    rows = [["date", "a"], [date(2024, 1, 1), 3], [date(2024, 1, 2), 5]]
    path = workbook(tmp_path / "a.xlsx", rows, openpyxl.utils.datetime.CALENDAR_MAC_1904)
    assert str(read_history(path).dates[0]) == "2024-01-01"


@pytest.mark.parametrize(("rule", "period"), [("D", "day"), ("W", "week"), ("M", "month"), ("Q", "quarter")])
def test_pandas_periods_as_index_column_or_headings(wide, rule, period):
    periods = pd.period_range("2024-01-01", periods=56, freq=rule)
    table = wide.drop(columns="date").set_axis(periods)
    for frame in (table, table.reset_index(), table.T.rename_axis("product")):
        history = read_history(frame)
        assert (history.period, str(history.dates[0])) == (period, "2024-01-01")
        np.testing.assert_array_equal(history.demand, table)


def test_what_groupby_and_pivot_table_give(wide, long):
    priced = long.assign(price=2.5)
    for frame in (
        long.groupby(["date", "product"]).sum().unstack(),
        long.groupby(["date", "product"]).sum().unstack().reset_index(),
        long.groupby(["product", "date"]).sum().unstack(),
        long.groupby(["date", "product"]).sum(),
        long.groupby(["date", "product"]).quantity.sum(),
        priced.groupby(["date", "product"]).sum().unstack(),
        priced.pivot_table("quantity", "date", "product", "sum", margins=True, margins_name="All"),
    ):
        history = read_history(frame)
        assert history.products == ("bread", "café", "cake")
        np.testing.assert_array_equal(history.demand, wide.drop(columns="date"))
