"""When each row happened: dates from a column or another file, and rows that have none or a bad one."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from flexenv.planning.files import layouts
from flexenv.planning.files.columns import Column, Mask, kind_of, read_numbers
from flexenv.planning.files.dates import YEARLESS, NotADateError, Times, bad_dates, through_the_years
from flexenv.planning.files.derived import is_sum
from flexenv.planning.files.numerals import is_mark
from flexenv.planning.files.options import Options
from flexenv.planning.files.rows import choose_rows
from flexenv.planning.files.sheets import Sheet, find_table, naming
from flexenv.planning.files.sources import read_source
from flexenv.planning.files.words import YEAR, counted, is_only, some
from flexenv.support.errors import InputError

_NAMED = 100  # bad dates in one message


def _drop_unlabelled_total(sheet: Sheet, date: Column | None, options: Options) -> None:
    """A last row without a date whose numbers are the sums of those above."""
    if len(sheet.rows) < 5 or (date and kind_of(date.texts[date.codes[-1]]) != "blank"):
        return
    numbers = [
        column
        for column in sheet.columns
        if column.kind == "number" and kind_of(column.texts[column.codes[-1]]) == "number"
    ]
    sums = []
    for column in numbers:
        try:
            values = np.nan_to_num(read_numbers([column], ",", options.decimal)[0].T)
        except InputError:
            continue  # reported later, if the column is used
        if values.any() and (column.role is None or date):
            sums.append(is_sum(values[:, -1], values[:, :-1]) and int(np.count_nonzero(values)) > 4)
    if sums and (any(sums) if date else sum(sums) > len(sums) / 2):
        sheet.drop(sheet.rows == sheet.rows[-1], "of totals")


def _heads_groups(column: Column, others: list[Column], is_date: bool) -> bool:
    """Whether a label stands only on the first row of its group, as merged cells export."""
    if "" not in column.texts or (empty := ~column.where(bool))[0]:
        return False
    stated = column.codes[~empty]
    is_once = len(np.unique(stated)) == len(stated)
    if not is_date:
        is_label = column.role == "product" or is_only(column.name, YEAR)
        return is_label and is_once and empty.mean() >= 0.5
    labels = [other for other in others if other.kind == "text" or other.role in ("product", "record")]
    if any(((np.diff(label.filled_down().codes) == 0) == empty[1:]).all() for label in labels):
        return True  # the groups are orders, and several may share a date
    return bool(labels) and (is_once or (empty.mean() > 0.2 and bool(np.diff(stated).all())))


def _fill_groups(sheet: Sheet, date: Column | None) -> None:
    headings = np.zeros(len(sheet.rows), bool)
    for place, column in enumerate(sheet.columns):
        others = [other for other in sheet.columns if other is not column]
        if _heads_groups(column, others, date is not None and column.name == date.name):
            empty = column.where(lambda text: not text)
            sheet.columns[place] = column.filled_down()
            sheet.warnings.append(
                f"{column.name!r} is empty in {counted(int(empty.sum()), 'row')}, from row "
                f"{column.rows[empty][0]:,}: each takes the value above it."
            )
            alone = ~empty & np.append(empty[1:], False)
            for other in others:
                alone = other.where(lambda text: not text, alone)
            headings |= alone
    sheet.drop(headings)


def _read_column(sheet: Sheet, date: Column, options: Options) -> tuple[Times, Mask]:
    """The times of the rows that are kept, and which those are."""
    bad = date.where(is_mark)
    # A log can spare a few rows. In a short table each is a period.
    can_spare = len(bad) >= 1000 and bad.mean() <= 0.02
    try:
        if can_spare or not bad.any():
            times, kept = date.take(~bad).times(options.date_order), ~bad
            sheet.drop(bad, "without a date")
            return times, kept
    except NotADateError:
        pass
    unread, order = bad_dates(list(date.texts), options.date_order)
    bad |= unread[date.codes]
    if options.bad_dates != "skip" or bad.mean() > 0.5:
        rows, texts = date.rows[bad], date.texts[date.codes[bad]]
        cells = some((f"row {row:,} ({text!r:.30})" for row, text in zip(rows, texts, strict=True)), _NAMED)
        fixes = ["give a --date-order that suits all rows"] * bool(order and options.date_order)
        fixes.append("give every row its date, like 2024-01-31")
        fixes += ["leave such rows out with --bad-dates skip"] * bool(bad.mean() <= 0.5)
        how = f" in the order {order}" * bool(order)
        raise InputError(f"column {date.name!r}, {cells}: not a date{how}; {', or '.join(fixes)}")
    sheet.drop(bad, "with a bad date", _NAMED)
    return date.take(~bad).times(options.date_order), ~bad


def _separate_dates(sheet: Sheet, options: Options) -> tuple[Column, Times]:
    path = Path(str(options.dates)).expanduser()
    with naming(f"dates: {path}"):
        own = Options(
            date_column=options.date_column, date_order=options.date_order, encoding=options.encoding
        )
        dates = find_table(read_source(path, own), own)
        if (date := layouts.find_dates(dates, own)) is None:
            raise InputError("no column holds dates; name it with --date-column")
        if len(dates.rows) != len(sheet.rows):
            raise InputError(
                f"it has {counted(len(dates.rows), 'row')} of data and the history has {len(sheet.rows):,}; "
                "give one date for each row"
            )
        times, kept = _read_column(sheet, date, options)
        return replace(date.take(kept), name=f"{date.name} in {path.name}"), times


def _without_years(sheet: Sheet, date: Column, times: Times) -> Times:
    """Rows that stand in blocks, one for each product or shop, start the year again with each block."""
    labels = [
        c for c in sheet.columns if c.role in ("product", "place") or (c.kind, c.role) == ("text", None)
    ]
    blocks = [
        label.codes
        for label in labels
        if label is not date and 1 < np.count_nonzero(np.diff(label.codes)) + 1 < len(label.codes) / 3
        if np.count_nonzero(np.diff(label.codes)) < len(label.texts) and label.where(bool).all()
    ]
    if any(through_the_years(times.values[codes == codes[0]])[1] > 1 for codes in blocks):
        raise InputError(f"{date.name!r} has no year and spans several; write dates like 2024-01-31")
    sheet.warnings.append(f"{date.name!r} has no year, so weekdays are unknown and the periods are numbered.")
    return through_the_years(times.values, bool(blocks))[0]


def find_times(sheet: Sheet, options: Options) -> tuple[Column | None, Times | None]:
    def still_there(date: Column) -> Column:
        own = next((column for column in sheet.columns if column.name == date.name), None)
        return own or date.take(np.isin(date.rows, sheet.rows))

    date = None if options.dates else layouts.find_dates(sheet, options)
    _drop_unlabelled_total(sheet, date, options)
    if options.dates:
        date, times = _separate_dates(sheet, options)
        kept = choose_rows(sheet, options)
        date, times = date.take(kept), times._replace(values=times.values[kept])
    else:
        before = len(sheet.warnings)
        _fill_groups(sheet, date)
        if not choose_rows(sheet, options).all() or len(sheet.warnings) > before:
            date = layouts.find_dates(sheet, options)
        if date is None:
            return None, None
        times = _read_column(sheet, still_there(date), options)[0]
        date = still_there(date)
        others = [c.name for c in sheet.columns if c.kind == "date" and c.name not in date.name.split(" + ")]
        if others and options.date_column is None:
            sheet.warnings.append(f"Took the dates of {date.name!r}, not {some(others)}; see --date-column.")
    return date, _without_years(sheet, date, times) if times.spelling == YEARLESS else times
