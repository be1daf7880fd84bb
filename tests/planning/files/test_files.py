"""Ordinary variants of a file give the clean file's demand; ambiguous ones name the cause and the flag."""

import gzip

import numpy as np
import pandas as pd
import pytest

from flexenv import InputError, TooLargeError
from flexenv.planning import read_history
from flexenv.planning.files import grids, sources


def assert_same(history, wide):
    found = pd.DataFrame(history.demand, columns=[name.lower() for name in history.products])
    assert sorted(found) == ["bread", "café", "cake"]
    np.testing.assert_allclose(found[["bread", "café", "cake"]], wide[["bread", "café", "cake"]])
    assert history.dates.tolist() == wide["date"].dt.date.tolist()


def text(frame, **options):
    return frame.to_csv(index=False, **options)


def spelled(frame, spell, **options):
    return text(frame.assign(**{name: frame[name].map(spell) for name in ("bread", "cake")}), **options)


VARIANTS = {
    "byte-order mark": lambda w: text(w).encode("utf-8-sig"),
    "utf-16 with tabs": lambda w: text(w, sep="\t").encode("utf-16"),
    "utf-16 without a mark": lambda w: text(w).encode("utf-16-be"),
    "windows": lambda w: text(w, lineterminator="\r\n").encode("cp1252"),
    "old mac": lambda w: text(w, lineterminator="\r"),
    "decomposed accents": lambda w: text(w).replace("é", "e\u0301"),
    "semicolons and decimal commas": lambda w: text(w, sep=";", decimal=","),
    "quoted decimal commas": lambda w: text(w, decimal=","),
    "bars": lambda w: text(w, sep="|"),
    "declared separator": lambda w: "sep=;\n" + text(w, sep=";"),
    "stray spaces": lambda w: text(w).replace(",", " , "),
    "capitals": lambda w: text(w).upper(),
    "thousands commas": lambda w: spelled(w, "{:,}".format),
    "thousands points": lambda w: spelled(w, lambda x: f"{x:,}".translate({44: 46, 46: 44}), sep=";"),
    "thousands spaces": lambda w: spelled(w, lambda x: f"{x:,}".replace(",", "\u202f")),
    "thousands apostrophes": lambda w: spelled(w, lambda x: f"{x:,}".replace(",", "'")),
    "exponents": lambda w: spelled(w, "{:e}".format),
    "units in cells": lambda w: spelled(w, "{} kg".format),
    "titles": lambda w: "Sales report\nExported,2024-03-01\nYear,2024\n\n" + text(w),
    "group headings": lambda w: ",Bakery,,\n" + text(w),
    "units row": lambda w: text(w).replace("\n", "\n,pcs,cups,kg\n", 1),
    "empty rows": lambda w: text(w).replace("\n", "\n\n,,,\n  \n"),
    "empty columns": lambda w: "\n".join(f",{line}," for line in text(w).splitlines()),
    "footer": lambda w: text(w) + "\nSource: the till\n",
    "code fence": lambda w: f"```csv\n{text(w)}```\n",
    "two exports joined": lambda w: text(w[:20]) + text(w[20:]),
    "total rows": lambda w: text(w) + "Grand Total,1,2,3\nAverage,4,5,6\n",
    "unlabelled total row": lambda w: text(w) + "," + ",".join(map(str, w.iloc[:, 1:].sum().round(1))),
    "index column": lambda w: w.to_csv(),
    "unnamed dates": lambda w: text(w).removeprefix("date"),
    "newest first": lambda w: text(w[::-1]),
    "dates last": lambda w: text(w.iloc[:, ::-1]),
    "calendar": lambda w: text(w.assign(Year=2024, Weekday=w.date.dt.day_name(), is_open=1, KW=3)),
    "calendar in Finnish": lambda w: text(w.assign(viikonpäivä=w.date.dt.day_of_week, vuosi=2024)),
    "prices": lambda w: text(w.assign(bread_price=2.5, Revenue=w.bread * 2.5, takings="$1,200.50")),
    "total column": lambda w: text(w.assign(Total=7)),
    "unlabelled total column": lambda w: text(w.assign(yhteensä=w.iloc[:, 1:].sum(axis=1))),
    "subtotal column": lambda w: text(w.assign(**{"Treats total": w["café"] + w.cake})),
    "remarks": lambda w: text(w.assign(extra=["busy", *[""] * 55])),
    "year, month and day": lambda w: text(
        w.assign(year=2024, month=w.date.dt.month_name(), day=w.date.dt.day).drop(columns="date")
    ),
    "two shops": lambda w: text(
        pd.concat(w.assign(shop=shop, **dict(w.iloc[:, 1:] / 2)) for shop in ("north", "south"))
    ),
    "periods across": lambda w: w.set_index("date").T.assign(Total=1).rename_axis("item").to_csv(),
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_variants_of_a_wide_file(read, wide, variant):
    assert_same(read(VARIANTS[variant](wide)), wide)


@pytest.mark.parametrize(
    "spelling",
    [
        *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%y-%m-%d", "%Y/%m/%d", "%Y%m%d", "%d-%b-%y"),
        *("%d %B %Y", "%b %d, %Y", "%A, %d %b %Y", "%a %b %d 08:00:00 %Y", "%Y年%m月%d日", "%Y%m%dT101500"),
        *("%Y-%m-%dT23:30:00-05:00", "%m/%d/%Y 9:05 PM", "%d.%m.%Y 00:30 CET", "%Y-%m-%d 00:00:00.000Z"),
    ],
)
def test_date_spellings(read, wide, spelling):
    assert_same(read(wide.assign(date=wide.date.dt.strftime(spelling))), wide)


@pytest.mark.parametrize(("first", "step"), [(45292, 1), (1704067200, 86400), (1704067200000, 86400000)])
def test_serial_numbers_and_unix_times(read, wide, first, step):
    assert_same(read(wide.assign(date=first + step * np.arange(56))), wide)


LONG_VARIANTS = {
    "shuffled": lambda t: t.sample(frac=1, random_state=0).iloc[:, ::-1],
    "repeated rows": lambda t: pd.concat([t.assign(quantity=t.quantity - 1), t.assign(quantity=1)]),
    "german": lambda t: t.set_axis(["Datum", "Artikel", "Menge"], axis=1).assign(Preis=2),
    "unknown headings": lambda t: t.set_axis(["päivä", "tuote", "määrä"], axis=1),
    "more columns": lambda t: t.assign(OrderID=range(168), UnitPrice=3.5, sales=9, units_in_stock=4, shop=1),
    "code and name": lambda t: t.assign(product_id=t["product"].factorize()[0] + 100),
    "mixed case": lambda t: t.assign(product=[n.upper() if i % 3 else n for i, n in enumerate(t["product"])]),
    "daily totals": lambda t: pd.concat([t, t[:56].assign(product="Total")]),
    "subtotals": lambda t: pd.concat([t, t[:1].assign(date=pd.NaT, product="bread Total")]),
    "two dates": lambda t: t.assign(shipped=t.date + pd.Timedelta(days=2)),
}


@pytest.mark.parametrize("variant", LONG_VARIANTS)
def test_variants_of_a_long_file(read, wide, long, variant):
    assert_same(read(LONG_VARIANTS[variant](long)), wide)


@pytest.mark.parametrize(
    "extra", [{}, {"receipt": 7}, {"Member_number": 1234}, {"amount": "$3.50"}, {"price": 2, "category": "x"}]
)
def test_one_row_a_sale_is_counted(read, extra):
    random = np.random.default_rng(2)
    times = pd.Timestamp("2024-03-01") + pd.to_timedelta(random.integers(0, 20 * 86400, 900), "s")
    sales = pd.DataFrame({"when": times, "coffee_name": random.choice(["latte", "tea, green"], 900), **extra})
    counts = pd.crosstab(sales.when.dt.date, sales.coffee_name)
    history = read(sales)
    assert history.products == tuple(counts)
    np.testing.assert_array_equal(history.demand, counts)


@pytest.mark.parametrize(
    "names",
    [
        ["Product A", "Product B", "Product C"],
        ["X", "Y", "T"],
        ["1001", "1002", "1003"],
        ["Day cream", "Sunday roast", "Dim sum"],
        ["bread_sales", "Total care", "Holiday cake"],
    ],
)
def test_products_with_misleading_names_are_kept(read, wide, names):
    assert read(wide.set_axis(["date", *names], axis=1)).products == tuple(names)


def test_numbered_products_and_periods(read):
    rows = [f"{week},{item},{10 * week + item}" for week in range(1, 6) for item in (10, 9)]
    history = read("week,item,sales\n" + "\n".join(rows))
    assert (history.products, history.dates) == (("9", "10"), None)
    assert history.demand[:, 0].tolist() == [19, 29, 39, 49, 59]


def test_undated_files_keep_their_order(read):
    assert read("a,b\n-,-\n1,7\n5,2\n3,3\n").demand.tolist() == [[1, 7], [5, 2], [3, 3]]
    assert read("a\n1,5\n2,25\n3\n").demand.tolist() == [[1.5], [2.25], [3]]
    assert read("week,a\n51,1\n52,2\n1,3\n").demand.tolist() == [[1], [2], [3]]
    assert read("sku,Nov,Dec,Jan\nx,1,2,3\ny,4,5,6\n").demand.tolist() == [[1, 4], [2, 5], [3, 6]]


def test_a_file_without_a_header_loses_no_row(read, wide):
    np.testing.assert_array_equal(read(text(wide, header=False)).demand, wide.iloc[:, 1:])


def test_dates_from_another_file(read, wide, tmp_path):
    dates = tmp_path / "dates.csv"
    wide[["date"]].assign(rain=0.3).to_csv(dates, index=False, date_format="%d.%m.%Y")
    assert_same(read(wide.drop(columns="date"), dates=dates), wide)
    with pytest.raises(InputError, match="56 rows of data and the history has 55"):
        read(wide.drop(columns="date")[1:], dates=dates)


def test_data_frames(wide, long):
    for frame in (wide, wide.set_index("date"), long):
        assert_same(read_history(frame), wide)


def test_workbooks(wide, long, tmp_path):
    path = tmp_path / "sales.XLSX"
    wide["cake"] += 0.025  # as text, 1.125 could be a thousand times more
    with pd.ExcelWriter(path, "openpyxl") as book:
        pd.DataFrame({"About": ["Our sales"]}).to_excel(book, sheet_name="Notes", index=False)
        wide.to_excel(book, sheet_name="Sales", index=False, startrow=2, startcol=1)
    assert_same(read_history(path), wide)
    with pd.ExcelWriter(path, "openpyxl", mode="a") as book:
        long.to_excel(book, sheet_name="Old", index=False)
    with pytest.raises(InputError, match="Sales, Old; choose one with --sheet"):
        read_history(path)
    assert_same(read_history(path, sheet="sales"), wide)


@pytest.mark.parametrize(
    ("content", "message", "options", "demand"),
    [
        ("date,a\n01/02/2024,1\n02/02/2024,2\n", "--date-order dmy or", {"date_order": "dmy"}, [1, 2]),
        ("a;b\n1.234;1\n987;2\n", "'1.234' may stand for.*--decimal", {"decimal": ","}, [1234, 987]),
        ('a,b\n"1,234",1\n2,2\n', "--decimal", {"decimal": "point"}, [1234, 2]),
        ("101,102\n1,2\n3,4\n", "names or data.*--header-row", {"header_row": 1}, [1, 3]),
        ("a,b\n1,1\nshut,2\n3,3\n4,4\n", "row 3, column 'a'.*--missing", {"missing": "SHUT"}, [1, 0, 3, 4]),
        ("хлеб,b\n1,2\n3,4\n".encode("cp1251"), "line 1.*--encoding", {"encoding": "cp1251"}, [1, 3]),
        (
            "ordered,shipped,a\n2024-01-01,2024-01-04,1\n2024-01-02,2024-01-03,2\n",
            "--date-column",
            {"date_column": "Shipped"},
            [2, 1],
        ),
        (
            "date,item,x,y\n2024-01-01,a,1,5\n2024-01-02,a,2,6\n",
            "'x', 'y'.*--quantity-column",
            {"quantity_column": "y"},
            [5, 6],
        ),
        (
            "date,item,amount\n2024-01-01,a,2.5\n2024-01-01,a,2.5\n2024-01-02,a,2.5\n",
            "--layout sales",
            {"layout": "sales"},
            [2, 1],
        ),
        (
            "date,code,n\n2024-01-01,1,5\n2024-01-01,2,6\n2024-01-02,1,7\n2024-01-02,2,8\n",
            "many rows share a date.*--product-column",
            {"product_column": "code"},
            [5, 7],
        ),
        (
            "date,a\n2024-01-01,1\n2024-01-02,2\n2024-01-03,3\n2042-01-04,4\n",
            "between 2024-01-03 and 2042-01-04",
            {"end": "2024-12-31"},
            [1, 2, 3],
        ),
    ],
)
def test_an_ambiguous_file_names_the_flag_that_settles_it(read, content, message, options, demand):
    with pytest.raises(InputError, match=message):
        read(content)
    assert read(content, **options).demand[:, 0].tolist() == demand


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("date,a\n", "no rows of data"),
        ("date,a\n2024-01-01,1\n", "1 period"),
        ("date,a\n2024-02-28,1\n2024-02-29,2\n2024-02-30,2\n", "row 4.*not a date"),
        ("date,a\n13/01/2024,1\n14/01/2024,1\n01/15/2024,2\n", "row 4.*not a date in the order dmy"),
        ("date,a\nJan 13,1\nJan 14,2\nJan 15,2\n", "no year"),
        ("date,a\n2024-01-01,1\n,2\n2024-01-03,2\n", "row 3.*every row its date"),
        ("date,a\n" + "".join(f"2024-0{m}-01,1\n" for m in range(1, 6)) + "13/01/2024,1\n", "swapped"),
        ("a;b\n1.5;1\n2,5;2\n", "decimal point and '2,5' a decimal comma"),
        ("a,b\n1,2\n1,234,5\n3,4\n", "row 3.*no heading"),
        ("a,b\n" + "1,2\n" * 1500 + "1,234,5\n", "row 1502 has 3 cells"),
        ('a,b\n1,2\n"3,4\n5,6\n', "row 3 opens a quote"),
        ('a,b,c\n1,2,"x\n3,4,y\n5,6,z"\n7,8,w\n', "row 2 opens a quote"),
        ("a,b\n1 kg,1\n2 kg,2\n300 g,3\n", "row 4.*another unit"),
        ("a,b\n1,1\n1.2k,2\n3,3\n", "row 3.*not a number"),
        ("a,b\n1,1\n1e99,2\n", "row 3.*over"),
        ("week,meal_id,orders\n1,7,5\n1,8,6\n2,7,7\n2,8,8\n", "layout is unclear"),
        ("product,quantity\na,1\nb,2\na,3\n", "need dates"),
        ("date,price\n2024-01-01,1\n2024-01-02,2\n", "no column looks like demand"),
        (gzip.compress(b"a\n1\n2\n", mtime=0), "compressed"),
        (b"PK\x03\x04 and no more", "not a readable xlsx"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_damaged_file_is_refused_with_its_place(read, content, message):
    with pytest.raises(InputError, match=f"sales.csv: .*{message}"):
        read(content)


def test_size_limits(read, tmp_path):
    with (path := tmp_path / "huge.csv").open("wb") as file:
        file.truncate(sources.MAX_TEXT_MB * 2**20 + 1)
    with pytest.raises(TooLargeError, match="200 MB"):
        read_history(path)
    with pytest.raises(TooLargeError, match="5,000,000 rows"):
        read("a\n" + "1\n" * grids.MAX_ROWS)
    with pytest.raises(TooLargeError, match=r"2,001 products.*--products"):
        read("date,item\n" + "".join(f"2024-01-0{1 + n % 2},p{n}\n" for n in range(2001)))


def test_a_million_rows(read, long):
    header, body = text(long).split("\n", 1)
    history = read(header + "\n" + body * 6000)
    assert history.demand.sum() == pytest.approx(6000 * long.quantity.sum())


def test_damage_never_crashes_the_reader(read, wide, long):
    random, outcomes = np.random.default_rng(3), set()
    pieces = [",", "\n", '"', ";", "", "-", "x", "Total", " ", ".", "2024", "\t", "date", "/"]
    for clean in [text(wide[:8]), text(long[::9]), text(wide.iloc[:6, 1:])] * 100:
        for at in random.integers(len(clean), size=random.integers(1, 6)):
            clean = clean[:at] + random.choice(pieces) + clean[at + random.integers(12) :]
        try:
            outcomes.add(bool((read(clean).demand >= 0).all()))
        except InputError:
            outcomes.add("refused")
    assert outcomes == {True, "refused"}
