import csv
import io
import json

import pytest

from flexenv.experiments import reproduction
from flexenv.problem.catalogue import paper_rows


@pytest.fixture
def row(monkeypatch):
    """One row of Table 9 stands in for the paper."""
    row = dict(paper_rows()["t9r3"])
    monkeypatch.setattr(reproduction, "paper_rows", lambda: {"t9r3": row})
    return row


def listing(flexcap, *arguments):
    _, out, _ = flexcap("reproduce", "--periods", 200_000, "--format", "csv", *arguments)
    return list(csv.DictReader(io.StringIO(out)))


def test_the_printed_reading_gives_the_printed_costs_and_the_stated_one_does_not(flexcap, row):
    for reading, low, high in (("printed", -0.03, 0.03), ("stated", -0.9, -0.6)):
        entries = {entry["column"]: entry for entry in listing(flexcap, "--tables", 9, "--reading", reading)}
        for column in ("priority", "da", "search"):
            assert float(entries[column]["printed"]) == float(row[column])
            assert low < float(entries[column]["deviation"]) < high


def test_printed_numbers_feed_no_calculation(flexcap, row):
    before = listing(flexcap, "--tables", "9-10")
    row.update(lb="1", priority="2", da="3", af="4", search="")
    after = listing(flexcap, "--tables", "9-10")
    assert [entry["ours"] for entry in after] == [entry["ours"] for entry in before]
    assert [entry["printed"] for entry in after[:5]] == ["1.0", "2.0", "3.0", "4.0", ""]


@pytest.mark.parametrize(
    ("format", "mark"), [("table", "t9r3  "), ("markdown", "| t9r3 |"), ("latex", "t9r3 &")]
)
def test_each_format_shows_costs_and_base_stocks(flexcap, row, format, mark):
    assert flexcap("reproduce", "--tables", "9,10", "--periods", 1, "--format", format)[1].count(mark) == 2


@pytest.mark.parametrize(("flag", "value"), [("tables", "11"), ("tables", ""), ("reading", "print")])
def test_bad_input_names_the_field(flexcap, flag, value):
    code, _, error = flexcap("reproduce", f"--{flag}", value)
    assert code == 2
    assert error.startswith(f"error: {flag}")


def test_the_literature_is_shown_beside_our_costs(flexcap):
    code, out, _ = flexcap("reproduce", "literature/setup-m10", "--format", "json")
    [entry] = json.loads(out)["entries"]
    assert (code, entry["published"], round(entry["ours"], 3)) == (0, 35.022, 35.022)
    assert "no published costs" in flexcap("reproduce", "core")[2]
