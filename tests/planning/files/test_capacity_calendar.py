"""The calendar of shutdowns and overtime, over a week with closed Sundays."""

from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest

from flexenv import InputError
from flexenv.planning.files.capacity_calendar import read_calendar
from flexenv.planning.files.periods import Calendar

MONDAY = int(np.datetime64("2024-08-12").astype(int))
DAYS, WEEKS, MONTHS = Calendar("day"), Calendar("day", 7, MONDAY), Calendar("month")
USUAL = [100, 100, 100, 100, 100, 60, 0] * 2
SHUT = [100, 0, 0, 0, 100, 60, 0, 50, 100, 100, 100, 100, 60, 0]


@pytest.fixture
def capacities(tmp_path):
    def run(source, periods=DAYS, usual=USUAL, first=MONDAY):
        if isinstance(source, str):
            (path := tmp_path / "calendar.csv").write_text(source, encoding="utf-8")
            source = path
        numbers, warnings = periods.number(np.array([first])) + np.arange(len(usual)), []
        found = read_calendar(source, periods, warnings).over(np.array(usual, float), numbers, warnings)
        return found.tolist(), "\n".join(warnings)

    return run


@pytest.mark.parametrize(
    "table",
    [
        "from,to,capacity\n2024-08-13,2024-08-15,0\n2024-08-19,,50\n",
        "date,capacity\n2024-08-19,50%\n2024-08-13,closed\n2024-08-14,Closed\n2024-08-15,0\n",
        "from,to,capacity\n2024-08-13,2024-08-15,0\n2024-08-19,,50\nTotal,,50\n",
        "date,capacity\n2024-08-13..2024-08-15,0\n2024-08-19,50\n",
        "date,capacity\n2024-08-13/2024-08-15,0\n2024-08-19,50\n",
        "Dates,Capacity (%)\n13 Aug 2024 \u2013 15 Aug 2024,0\n19 Aug 2024,50\n",
        "Werk 2\n\nVon;Bis;Kapazität;Grund\n13.08.2024;15.08.2024;geschlossen;\n19.08.2024;;50,0;Wartung\n",
        "# plan\nnote,start date,end date,minutes\nTotal stop,8/13/2024,8/15/2024,0\nMax 50,8/19/2024,,50\n",
        "weekday,date,capacity\nTue,45517,0\nWed,45518,0\nThu,45519,0\nMon,45523,50\nSource: the plant,,\n",
        "from,to,capacity\n2024-08-16,,100\n2024-08-13,2024-08-16,0\n2024-08-19,2024-08-19,50\n",
        pd.DataFrame({"capacity": [0, 0, 0, 50]}, pd.to_datetime([f"2024-08-{d}" for d in (13, 14, 15, 19)])),
    ],
    ids=lambda table: str(table)[:40],
)
def test_spellings_of_one_calendar(capacities, table):
    assert capacities(table)[0] == SHUT


def test_a_workbook_with_a_cell_shown_as_a_percentage(capacities, tmp_path):
    page = (book := openpyxl.Workbook()).active
    for row in (["from", "to", "capacity"], [datetime(2024, 8, 13), datetime(2024, 8, 15), 0]):
        page.append(row)
    page.append([datetime(2024, 8, 19), None, 0.5])
    page["C3"].number_format = "0%"
    book.save(tmp_path / "calendar.xlsx")
    assert capacities(tmp_path / "calendar.xlsx") == (SHUT, "")


def test_a_share_keeps_the_weekly_pattern_and_a_number_replaces_it(capacities):
    assert capacities("date,capacity\n2024-W34,150%\n") == ([*USUAL[:7], *[150] * 5, 90, 0], "")
    found, warned = capacities("date,capacity\n2024-08,70\n2024-08-18,0\n")
    assert found == [70] * 6 + [0] + [70] * 7
    assert "opens days that are usually closed: 2024-08-25." in warned
    assert capacities("date,capacity\n2024-08-18,40\n") == ([*USUAL[:6], 40, *USUAL[7:]], "")


def test_weeks_months_and_numbered_periods(capacities):
    found, warned = capacities("from,to,capacity\n2024-08-19,,10\n2024-08-26,2024-09-04,0\n", WEEKS, [70] * 5)
    assert found == [70, 10, 0, 40, 70]
    assert "covered in part gets the mean over its days: 2024-09-02" in warned
    assert capacities("month,capacity\nSep 2024,50%\n2024-10-01,9\n", MONTHS, [70] * 3)[0] == [70, 35, 9]
    assert capacities("period,capacity\n31,0\n33 to 34,5\n", Calendar("period"), [9] * 6, 30)[0] == [
        9,
        0,
        9,
        5,
        5,
        9,
    ]
    with pytest.raises(InputError, match="inside the week from 2024-08-12"):
        capacities("date,capacity\n2024-08-15,0\n", WEEKS)
    with pytest.raises(InputError, match="the history has no dates"):
        capacities("date,capacity\n2024-08-15,0\n", Calendar("period"))


@pytest.mark.parametrize(
    ("rows", "warning"),
    [("2023-08-13,0", "No row falls in the periods from 2024-08-12"), ("2024-08-13,0.5", "a share like 50%")],
)
def test_a_likely_slip_is_warned_of(capacities, rows, warning):
    assert warning in capacities(f"date,capacity\n{rows}\n")[1]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("date,capacity\n05/08/2024,0\n", "2024-08-05 or 2024-05-08.*dates like 2024-01-31"),
        ("date,capacity\nAug 24,0\n", "row 2.*no date with a year"),
        ("date,capacity\n2024-08-13,0\n,5\n", "row 3.*no date"),
        ("date,capacity\n2024-02-30,0\n", "row 2.*not a date"),
        ("date,capacity\n2024-08-13,0\n2024-08-14,\n", "row 3.*is no capacity"),
        ("date,capacity\n2024-08-13,+20%\n", "is no capacity"),
        ("date,capacity\n2024-08-13,-20\n", "is no capacity"),
        ("date,capacity\n2024-08-13,half\n", "not a number"),
        ("date,extra capacity\n2024-08-13,20\n", "seems to be a change"),
        ("date,name\n2024-08-15,Assumption\n", "no column holds the capacities"),
        ("2024-08-15,0\n2024-08-16,0\n", "no row names the columns"),
        ("from,to,capacity\n2024-08-15,2024-08-13,0\n", "row 2 ends before it starts"),
        ("date,capacity\n2024-08-13,0\n2024-08-13,5\n", "rows 2 and 3 give different"),
        ("from,to,capacity\n2024-08-13,2024-08-15,0\n2024-08-15,2024-08-20,5\n", "different.*2024-08-15"),
    ],
)
def test_a_wrong_calendar_is_refused_with_its_row(capacities, table, message):
    with pytest.raises(InputError, match=f"calendar.csv: .*{message}") as refusal:
        capacities(table)
    assert "--" not in str(refusal.value)
