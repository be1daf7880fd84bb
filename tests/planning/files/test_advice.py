"""Every flag that a message advises gets past that message, and every such message is tried."""

import ast
import json
import re
from functools import cache
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from flexenv import InputError, planning
from flexenv.planning import fit, read_history
from flexenv.planning.cautions import forecast_cautions

HISTORIES = Path(__file__).parents[1] / "histories"
FLAG = re.compile(r"--([a-z][a-z-]+)")
FOR_FIT = {"capacity", "utilization", "holding_cost", "backorder_cost", "service_level", "costs", "season"}
FOR_FIT |= {"distribution"}
ASSUMED = {"utilization": 0.5, "holding_cost": 1, "backorder_cost": 9}
A, B, C = np.random.default_rng(0).poisson([[30], [12], [50]], (3, 60))
DAYS = pd.date_range("2024-01-01", periods=60).strftime("%Y-%m-%d").to_numpy()
TWICE, ITEMS, LATER = DAYS[:30].repeat(2), ["x", "y"] * 30, np.roll(DAYS[:30].repeat(2), -2)
ROWS = np.arange(60)


def csv(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


def long(**columns):
    return csv(date=TWICE, item=ITEMS, **columns)


def but(values, row, value):
    return [value if place == row else each for place, each in enumerate(values)]


def crowd(products, last):
    return "date,item,group,qty\n" + "".join(
        f"{last if n == products - 1 else DAYS[n % 3]},p{n},g{n % 2},{n % 9 + 1}\n" for n in range(products)
    )


DATES = {"dates": "{folder}/days.csv"}
# A part of the message: the table, the options that provoke the message, and those that it advises.
CASES = {
    "is not a number": (csv(a=but(A, 3, "shut"), b=B), {}, {"missing": "shut"}),
    "may stand for decimals": ("a;b\n1.234;1\n987;2\n", {}, {"decimal": "point"}, {"decimal": "comma"}),
    "is no number with a decimal": (csv(a=A / 4), {"decimal": "comma"}, {"decimal": "point"}),
    "there is no value for": (
        csv(a=A),
        {"backorder_cost": None},
        {"backorder_cost": 4},
        {"service_level": 0.9},
        {"costs": "{folder}/costs.csv"},
    ),
    "no row settles": (
        "date,a\n01/02/2024,1\n01/03/2024,2\n",
        {},
        {"date_order": "dmy"},
        {"date_order": "mdy"},
    ),
    "the heading '13/01/2024'": (
        "item,11/01/2024,12/01/2024,13/01/2024\nx,1,2,3\ny,4,6,5\n",
        {"date_order": "mdy"},
        {"date_order": "dmy"},
    ),
    "suits all rows": (
        "date,a\n10/01/2024,5\n11/01/2024,1\n12/01/2024,2\n13/01/2024,3\n",
        {"date_order": "mdy"},
        {"date_order": "dmy"},
        {"bad_dates": "skip"},
    ),
    "has no year, or no day": ("date,a\nMar 21,1\nMar 22,5\nMar 24,2\n", {}, {"date_order": "mdy"}),
    "as its revenue would": (csv(a=A, x=(A * (3.8 + C % 7 / 37)).round(2)), {}, {"exclude": "x"}),
    "several kinds": (csv(a=A, waste=B), {}, {"products": "a"}),
    "all hold dates": (csv(sent=TWICE, paid=LATER, a=A), {"layout": "wide"}, {"date_column": "sent"}),
    "may name the products": (long(sku=ROWS % 3, qty=A), {}, {"product_column": "sku"}),
    "may or may not hold": (
        long(u=A, v=B),
        {},
        {"quantity_column": "u"},
        {"layout": "sales"},
        {"layout": "wide"},
    ),
    "looks like a quantity; name it with --quantity-column, or": (
        long(stock=A),
        {},
        {"quantity_column": "stock"},
        {"layout": "sales"},
    ),
    "no column names the products": (
        "u,v,2024-01-01,2024-01-02,2024-01-03\n7,8,1,2,3\n9,6,4,6,5\n",
        {},
        {"product_column": "u"},
    ),
    "no column looks like demand": (
        csv(date=TWICE, id=ROWS % 2, stock=A),
        {},
        {"products": "stock"},
        {"product_column": "id", "quantity_column": "stock"},
    ),
    "there are only dates": (csv(date=TWICE), {}, {"layout": "sales"}),
    "more text than numbers": (
        csv(date=DAYS, a=A, c=C, b=np.where(ROWS % 3, "shut", B)),
        {},
        {"missing": "shut"},
    ),
    "Left out by their headings": (csv(a=A, stock=B), {}, {"products": ["a", "stock"]}),
    "the layout is unclear": (
        csv(date=TWICE, u=ROWS % 2, v=A),
        {},
        {"date_column": "date", "product_column": "u", "quantity_column": "v"},
        {"products": "v"},
        {"layout": "wide"},
    ),
    "for a product; if it is none": (csv(a=A, sales=B), {"layout": "wide"}, {"exclude": "sales"}),
    "rows of products need dates": (
        csv(when=ROWS // 2, item=ITEMS, qty=A),
        {},
        {"date_column": "when"},
        DATES,
    ),
    "looks like the products' names": (
        csv(date=TWICE, u=ROWS % 2, qty=A),
        {"layout": "long"},
        {"product_column": "u"},
    ),
    "no column looks like a quantity": (
        csv(date=TWICE, item="x", stock=A),
        {"layout": "long"},
        {"quantity_column": "stock"},
    ),
    "quantity-column: the wide": (
        csv(a=A),
        {"layout": "wide", "quantity_column": "a"},
        {"quantity_column": None, "products": "a"},
    ),
    "the sales layout counts": (long(u=A), {"layout": "sales", "quantity_column": "u"}, {"layout": "long"}),
    "product-column: the wide": (
        csv(a=A),
        {"layout": "wide", "product_column": "a"},
        {"product_column": None, "products": "a"},
    ),
    "the longest gap": (
        csv(date=["2023-01-01", "2023-01-02", *DAYS[2:]], a=A),
        {},
        {"gaps": "zero"},
        {"gaps": "skip"},
        {"start": "2024-01-01"},
        {"end": "2023-12-01"},
    ),
    "with production running": (csv(date=np.delete(DAYS, 5), a=A[1:]), {}, {"gaps": "skip"}),
    "taken as zero; ": (csv(a=but(A, 3, ""), b=B), {}, {"gaps": "skip"}),
    "no dates to sum": (
        csv(stamp=45292 + ROWS, a=A),
        {"period": "week", "products": "a"},
        DATES,
        {"date_column": "stamp"},
    ),
    "products and the limit is": (
        crowd(2001, DAYS[0]),
        {},
        {"top": 5},
        {"products": "p1"},
        {"product_column": "group"},
    ),
    "widen": (csv(date=DAYS, a=A), {"start": DAYS[5], "end": DAYS[5]}, {"start": DAYS[0], "end": DAYS[9]}),
    "limit of 25,000,000 values": (
        crowd(2000, "1989-01-01"),
        {"gaps": "skip"},
        {"start": DAYS[0], "top": 9},
        {"top": 2},
        {"products": "p1"},
    ),
    "would be left": (
        csv(date=DAYS, a=but(A, 3, ""), b=B),
        {"period": "month", "gaps": "skip"},
        {"period": "week"},
        {"gaps": "zero"},
    ),
    "If they are totals": (csv(**{"a": A, "Total Recall": B}), {}, {"exclude": "Total Recall"}),
    "Counted rows": (csv(date=TWICE, item="x", stock=A), {}, {"quantity_column": "stock"}),
    "for the units sold": (long(u=A), {}, {"quantity_column": "u"}),
    "Summed over": (long(store=["s", "t", "t"] * 20, qty=A), {}, {"where": "store=s"}),
    "looks like the total": (
        (HISTORIES / "national_row_among_regions.csv").read_text(),
        {},
        {"where": "region=TotalCountry"},
        {"where": "region!=TotalCountry"},
    ),
    "count as sales": (long(status=but(["paid"] * 60, 4, "void"), qty=A), {}, {"where": "status!=void"}),
    "equals the sum of a, b": (csv(a=A, b=B, c=A + B), {}, {"products": ["a", "c"]}),
    "may hold names or data": ("101,102\n1,2\n3,4\n", {}, {"header_row": 1}, {"header_row": 0}),
    "is one cell of text": ("a b\n1 2\n3 4\n5 7\n", {}, {"separator": "space"}),
    "put quotes round cells": (
        "Sales,daily\na;b\n" + "".join(f"{a},5;{b},25\n" for a, b in zip(A, B, strict=True)),
        {"header_row": 1, "separator": ","},
        {"header_row": 2, "separator": ";"},
    ),
    "name the columns to use": (
        csv(**{"a": A, "": B, "c": C}),
        {},
        {"products": ["a", "c"]},
        {"quantity_column": "a"},
    ),
    "is not utf-8 text": ("хлеб,b\n1,2\n3,4\n".encode("cp1251"), {}, {"encoding": "cp1251"}),
    "was read as cp1252": ("café,b\n1,2\n3,4\n".encode("cp1252"), {}, {"encoding": "cp1252"}),
    "no column holds dates": (csv(a=A), {"dates": "{folder}/stamps.csv"}, {"date_column": "stamp"}),
    "Took the dates of": (csv(date=DAYS, paid=DAYS[::-1], a=A), {}, {"date_column": "paid"}),
    "has the sheets": (None, {}, {"sheet": "2024"}),
    "sold under half as much": (csv(date=DAYS, a=but(A, 59, 2)), {}, {"end": DAYS[58]}),
    "First sold late": (csv(date=DAYS, a=A, b=B * (ROWS > 19)), {}, {"start": DAYS[20]}),
    "Last sold long ago": (csv(a=A, b=B * (ROWS < 40)), {}, {"exclude": "b"}),
    "equals the sum of the other products": (
        csv(a=A, b=B, c=A + B),
        {"products": ["a", "b", "c"]},
        {"exclude": "c"},
    ),
    "The fit has no trend": (csv(date=DAYS, a=A + 30 * (ROWS > 20)), {}, {"start": DAYS[21]}),
    "does not exceed": (
        csv(a=A),
        {"capacity": 5, "utilization": None},
        {"capacity": None, "utilization": 0.8},
    ),
    "needs dated days": (csv(a=A), {"season": "weekday"}, {"season": 7}),
    "two whole cycles": (csv(a=A), {"season": 52}, {"season": "none"}),
}


@pytest.fixture(scope="module")
def told(tmp_path_factory):
    """The error or else the warnings, and whether the history was read and fitted."""
    folder = tmp_path_factory.mktemp("advice")
    (folder / "days.csv").write_text(csv(date=DAYS))
    (folder / "stamps.csv").write_text(csv(stamp=45292 + ROWS, u=B))
    (folder / "costs.csv").write_text("product,backorder_cost\na,4\n")
    book = openpyxl.Workbook()
    for sheet in map(book.create_sheet, ("2023", "2024")):
        for row in (["a"], [1], [5], [2]):
            sheet.append(row)

    @cache
    def run(table, options):
        path = folder / "sales"
        book.save(path) if table is None else path.write_bytes(
            table if isinstance(table, bytes) else table.encode()
        )
        given = {
            name: value.format(folder=folder) if isinstance(value, str) else value
            for name, value in (ASSUMED | json.loads(options)).items()
        }
        try:
            history = read_history(path, **{name: given[name] for name in given.keys() - FOR_FIT})
            result = fit(history, **{name: given[name] for name in given.keys() & FOR_FIT})
        except InputError as error:
            return [str(error)], False
        return [*result.warnings, *forecast_cautions(history)], True

    return lambda table, options: run(table, json.dumps(options))


@pytest.mark.parametrize("part", CASES)
def test_the_advice_gets_past_its_message(told, part):
    table, options, *remedies = CASES[part]
    [message] = [each for each in told(table, options)[0] if part in each]
    advised = {flag.replace("-", "_") for flag in FLAG.findall(message)}
    assert advised
    assert advised <= {name for remedy in remedies for name in remedy}, message
    for remedy in remedies:
        said, is_read = told(table, options | remedy)
        assert is_read, (remedy, said)
        assert not any(part in each and FLAG.search(each) for each in said), remedy


def test_no_advice_is_left_untried(told):
    said = "\n".join(each for table, options, *_ in CASES.values() for each in told(table, options)[0])
    folder = Path(planning.__file__).parent
    paths = [
        *(folder / "files").glob("*.py"),
        *(folder / f"{n}.py" for n in ("cautions", "fitting", "seasons")),
    ]
    texts = {
        node.value
        for path in paths
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and FLAG.search(node.value)
    }
    is_no_advice = re.compile("`--where`|--where left out").search
    assert len(texts) > 50
    assert [text for text in texts if text not in said and not is_no_advice(text)] == []
