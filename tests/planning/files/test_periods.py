"""Each irregularity has one treatment, and is reported."""

import numpy as np
import pandas as pd
import pytest

from flexenv import InputError


def warned(history, words):
    return any(words in warning for warning in history.warnings)


def test_a_clean_file_has_no_warnings(read, wide, long):
    assert read(wide).warnings == read(long).warnings == ()


def test_missing_days_are_zero_or_skipped(read, wide):
    holed = wide.drop([10, 11])
    history = read(holed)
    assert history.demand[9:13, 0].tolist() == [wide.bread[9], 0, 0, wide.bread[12]]
    assert warned(history, "2 of 56 days without a row (2024-01-11, 2024-01-12)")
    np.testing.assert_array_equal(read(holed, gaps="skip").demand, holed.iloc[:, 1:])


@pytest.mark.parametrize("mark", ["", "n/a", "-", "#DIV/0!", "NaN", "closed"])
def test_marked_cells_are_zero_or_skipped(read, mark):
    content = f"a,b\n1,2\n3,{mark}\n5,6\n"
    assert read(content).demand.tolist() == [[1, 2], [3, 0], [5, 6]]
    assert warned(read(content), "b at period 2")
    assert read(content, gaps="skip").demand.tolist() == [[1, 2], [5, 6]]


@pytest.mark.parametrize("minus", ["-{}", "({})", "{}-", "\u2212{}"])
def test_returns_are_netted_within_the_period(read, minus):
    rows = [(1, 5), (1, minus.format(2)), (2, 1), (2, minus.format(4)), (3, 6)]
    history = read("date,item,qty\n" + "".join(f"2024-01-0{day},a,{qty}\n" for day, qty in rows))
    assert history.demand[:, 0].tolist() == [3, 0, 6]
    assert warned(history, "2 negative numbers")


def test_a_long_log_can_spare_a_row_without_a_date_or_product(read, long):
    log = pd.concat([long] * 6 + [long[:1].assign(date=pd.NaT), long[:1].assign(product="")])
    history = read(log)
    assert history.demand.sum() == pytest.approx(6 * long.quantity.sum())
    assert warned(history, "1 row without a date: row 1010")
    assert warned(history, "1 row without a product")


def test_a_product_without_a_row_sold_nothing(read, long):
    history = read(long.drop(3))
    assert history.demand[3, 0] == 0
    assert warned(history, "In 1 case")


@pytest.mark.parametrize(("period", "rule"), [("week", "W-SUN"), ("month", "M")])
def test_days_are_summed_to_whole_periods(read, weekly, period, rule):
    days = weekly[2:-1]
    sums = days.groupby(days.index.to_period(rule)).sum()[1:-1]
    history = read(days.reset_index(), period=period)
    np.testing.assert_array_equal(history.demand, sums)
    assert history.dates.tolist() == sums.index.start_time.date.tolist()
    assert warned(history, f"2 incomplete {period}s")


def test_a_closed_weekday_leaves_weeks_complete(read, wide):
    open_days = wide[wide.date.dt.day_of_week < 6]
    assert warned(read(open_days), "every Sun")
    assert len(read(open_days, period="week")) == len(read(open_days, period="week", gaps="skip")) == 8
    assert len(read(open_days.drop(9), period="week", gaps="skip")) == 7


@pytest.mark.parametrize(
    ("rule", "spelling", "period"),
    [
        ("W-FRI", "%Y-%m-%d", "week"),
        ("W-MON", "%G-W%V", "week"),
        ("W-MON", "%G%V", "week"),
        ("2W", "%Y-%m-%d", "14-day period"),
        ("4W", "%Y-%m-%d", "28-day period"),
        ("ME", "%d/%m/%Y", "month"),
        ("WOM-1MON", "%Y-%m-%d", "month"),
        ("MS", "%Y-%m", "month"),
        ("MS", "%b-%y", "month"),
        ("MS", "%B %Y", "month"),
        ("QS", "%Y-%m-%d", "quarter"),
        ("YS", "%Y", "year"),
    ],
)
def test_the_spacing_of_dates_sets_the_period(read, rule, spelling, period):
    dates = pd.date_range("2019-06-01", periods=40, freq=rule).strftime(spelling)
    history = read(pd.DataFrame({"date": dates, "a": np.arange(40) % 9 + 20}))
    assert (history.period, len(history), history.warnings) == (period, 40, ())


def test_weeks_moved_by_a_holiday_stay_weeks(read):
    dates = pd.date_range("2024-01-01", periods=12, freq="7D") + pd.to_timedelta([-1, *[0] * 9, 1, 0], "D")
    history = read(pd.DataFrame({"date": dates, "a": 5}))
    assert (history.period, history.demand[:, 0].tolist()) == ("week", [5] * 12)
    with pytest.raises(InputError, match="only days can be summed"):
        read(pd.DataFrame({"date": dates, "a": 5}), period="month")


def test_choosing_products_and_dates(read, wide, long):
    for frame in (wide, long):
        history = read(frame, products=["CAKE", "bread"], start="2024-01-03", end="2024-01-05")
        np.testing.assert_array_equal(history.demand, wide.loc[2:4, ["cake", "bread"]])
        assert read(frame, exclude=["café"]).products == ("bread", "cake")
        for option in ("products", "exclude"):
            with pytest.raises(InputError, match=f"{option}: .*did you mean 'bread'"):
                read(frame, **{option: ["braed"]})
    assert read(wide.assign(price=1), products=["price"]).products == ("price",)
