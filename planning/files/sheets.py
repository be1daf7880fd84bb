"""Finding the table in a grid: its header, and its rows without titles, notes and totals."""

import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from flexenv.planning.files.columns import Column, Mask, clean, kind_of, usual_kind
from flexenv.planning.files.grids import UNCALCULATED, Grid
from flexenv.planning.files.options import Options
from flexenv.planning.files.words import (
    STATISTICS,
    TOTALS,
    counted,
    find,
    fold,
    role_of,
    some,
    words_of,
)
from flexenv.support.compiled import Ints
from flexenv.support.errors import InputError

TOP_ROWS = 100
_TOTAL_LABEL = re.compile(
    rf"(?i)\W*((grand|sub|daily|weekly|monthly)?\W*({'|'.join(TOTALS)})( general)?|all (products|items))\W*"
)


@contextmanager
def naming(source: object) -> Iterator[None]:
    """Start any message with the file that it is about."""
    try:
        yield
    except InputError as error:
        raise type(error)(f"{source}: {error}") from None


@dataclass
class Sheet:
    columns: list[Column]
    separator: str
    warnings: list[str]
    chosen: str = ""  # which rows the user chose, in words

    @property
    def rows(self) -> Ints:
        return self.columns[0].rows

    def column(self, field: str, name: str) -> Column:
        return self.columns[find(field, name, [column.name for column in self.columns], "column")]

    def drop(self, rows: Mask, noun: str = "", shown: int = 4) -> None:
        """With a `noun` for such a row, the user is told."""
        if not rows.any():
            return
        if noun:
            first = int(rows.argmax())
            cells = some(filter(None, (column.texts[column.codes[first]] for column in self.columns)), 3)
            which = f"row {some(self.rows[rows], shown)} ({cells})"
            self.warnings.append(f"Left out {counted(int(rows.sum()), 'row')} {noun}: {which}.")
        if rows.all():
            raise InputError("the table has no rows of data" + f" but those {noun}" * bool(noun))
        self.columns = [column.take(~rows) for column in self.columns]


def _find_header(grid: Grid, labels: Collection[str]) -> int:
    """The header's row, or 0 for none. A header has words where the rows below have numbers or dates."""
    rows = {number: list(map(clean, row)) for number, row in enumerate(grid.cells[:TOP_ROWS], 1)}
    rows = {number: row for number, row in rows.items() if any(row)}
    if len(rows) < 2 and not labels:
        raise InputError("the table has no rows of data")
    body = list(rows.values())[len(rows) // 2 :]
    kinds = [usual_kind(cells) for cells in zip(*body, strict=True)]
    used = [place for place, kind in enumerate(kinds) if kind != "blank"]
    full = {n: row for n, row in rows.items() if sum(bool(row[place]) for place in used) > len(used) / 2}

    def misfits(row: list[str]) -> int:
        pairs = [(cell, kind_of(cell), kind) for cell, kind in zip(row, kinds, strict=True)]
        if any(own == kind == "date" for _, own, kind in pairs) or any(map(_TOTAL_LABEL.fullmatch, row[:1])):
            return 0
        return len({cell for cell, own, kind in pairs if kind != "text" and own not in (kind, "blank")})

    def strength(number: int) -> tuple[int, int]:
        row = full[number]
        return misfits(row) + sum(role_of(cell) in ("product", "calendar") for cell in row), len(
            set(row) - {""}
        )

    fix = "give the row of the column names with --header-row, or --header-row 0 if there is none"
    if not full or not used:
        raise InputError(f"no table was found in the first {TOP_ROWS} rows; {fix}")
    best, (first, first_row) = max(full, key=strength), next(iter(full.items()))
    above = [row for number, row in full.items() if number < best]
    if strength(best)[0] and sum(not misfits(row) and usual_kind(row[1:]) == "number" for row in above) < 3:
        return best
    if "date" in kinds and not first_row[kinds.index("date")]:
        return first
    if "date" in map(kind_of, first_row) or any(fold(cell) in labels for cell in first_row):
        return 0
    if len(used) == 1 and kinds[used[0]] == "text":
        fix = "give --separator" if grid.separator else "split it into columns"
        raise InputError(f"row {first} is one cell of text, {first_row[used[0]]!r:.60}; {fix}")
    raise InputError(f"row {first} ({some(first_row, 4)}) may hold names or data; {fix}")


def _rows_like(sheet: Sheet, texts: list[str]) -> Mask:
    same = np.ones(len(sheet.rows), bool)
    for column, text in sorted(zip(sheet.columns, texts, strict=True), key=lambda pair: len(pair[0].texts)):
        same = column.where(re.compile(re.escape(text), re.IGNORECASE).fullmatch, same)
    return same


def _drop_totals(sheet: Sheet, wanted: Collection[str]) -> None:
    def mentions_total(text: str) -> bool:
        return not (text[:1].isdigit() and text[-1:] in "0123456789Z") and bool(words_of(text) & summaries)

    summaries = TOTALS | STATISTICS
    totals, undated = np.zeros((2, len(sheet.rows)), bool)
    for column in sheet.columns:
        if column.kind == "date" or (column.kind == "number" and column is sheet.columns[0]):
            totals |= column.where(lambda text: mentions_total(text) or text == "All")  # pandas' margins
            undated |= column.where(lambda text: not text)
    for column in sheet.columns:
        if column.kind == "text":
            labelled = column.where(_TOTAL_LABEL.fullmatch) | column.where(mentions_total, undated)
            # A column that says "Total" throughout describes the data.
            totals |= (
                labelled & (labelled.mean() < 0.6) & ~column.where(lambda t: fold(t) in wanted, labelled)
            )
    sheet.drop(totals, "of totals")


def _drop_notes(sheet: Sheet) -> None:
    """Rows of units, footers and headings between the data have no number or date where others do."""
    valued = sorted((c for c in sheet.columns if c.kind in ("number", "date")), key=lambda c: len(c.texts))
    notes = np.full(len(sheet.rows), bool(valued))
    for column in valued:
        notes = column.where(lambda text, kind=column.kind: kind_of(text) != kind, notes)  # type: ignore[misc]
    if len(valued) == 1 or not any(column.kind == "date" for column in valued):
        # Between other rows, it may be a damaged row or a period without values.
        at_edge = np.minimum.accumulate(notes) | np.minimum.accumulate(notes[::-1])[::-1]
        notes = at_edge | sheet.columns[0].where(lambda text: text.startswith("#"), notes)
        if len(valued) == 1 and valued[0].kind == "date" and (empty := ~valued[0].where(bool)).mean() > 0.2:
            notes &= ~empty  # the date is given once for a group of sales
        if len(valued) == 1 and valued[0] is not sheet.columns[0]:
            notes &= ~valued[0].where(re.compile(r"\d").search, notes)
    sheet.drop(notes, "without data")


def _check_formulas(sheet: Sheet, options: Options) -> None:
    """A formula without a value may stand only where nothing is read, such as in totals and money."""
    if not any(UNCALCULATED in (column.name, *column.texts) for column in sheet.columns):
        return
    marked = np.array([column.where(UNCALCULATED.__eq__) for column in sheet.columns]).T
    is_total = {column.texts[column.codes[-1]] for column in sheet.columns} == {"", UNCALCULATED}
    if is_total and len(marked) > 1 and (marked[-1] & ~marked[-2]).any():
        sheet.drop(sheet.rows == sheet.rows[-1], "of formulas without values")
    chosen = {fold(name or "") for name in (*options.products, options.quantity_column)} - {""}
    for column in sheet.columns:
        is_spare = column.role in ("money", "total", "record") or (column.role is None and bool(chosen))
        is_unused = fold(column.name) in map(fold, options.exclude) or (
            is_spare and fold(column.name) not in chosen and not column.sample
        )
        if column.name == UNCALCULATED or (UNCALCULATED in column.texts and not is_unused):
            rows = column.rows[column.where(UNCALCULATED.__eq__)]
            place = "a heading" if column.name == UNCALCULATED else f"row {rows[0]:,}, column {column.name!r}"
            raise InputError(
                f"{place} is a formula that was never calculated, as when a program wrote the workbook; open "
                "it in a spreadsheet and save it again, or write values in place of formulas"
            )


def _check_unnamed(sheet: Sheet, place: int, options: Options) -> None:
    """Numbers without a heading are an index if they stand before all headings, or count the rows."""
    column, names = sheet.columns[place], [column.name for column in sheet.columns]
    is_index = len(column.texts) == len(column.codes) > 9 and all(map(str.isdecimal, column.texts))
    has_overflowed = bool(sheet.separator) and not any(names[place:])
    is_chosen = bool(options.products or options.quantity_column)
    if is_index or not any(names[:place]) or (is_chosen and not has_overflowed):
        return
    cell = replace(column, name=f"number {place + 1}").cell(list(column.texts).index(column.sample[0]))
    fix = (
        "put quotes round cells that hold the separator, or give --separator or --header-row"
        if has_overflowed
        else "name the columns to use with --products or --quantity-column"
    )
    raise InputError(f"{cell} has no heading above it; name the column, or {fix}")


def _name_columns(sheet: Sheet, has_header: bool, options: Options) -> None:
    columns: list[Column] = []
    seen: Counter[str] = Counter()
    for place, column in enumerate(sheet.columns, 1):
        name = column.name
        if not name and column.kind == "blank":
            continue
        if not name and has_header and column.kind == "number":
            _check_unnamed(sheet, place - 1, options)
        unnamed = f"unnamed: {place}" if seen["unnamed"] else "unnamed"
        name = name or (unnamed if has_header and column.kind != "date" else f"column {place}")
        seen[fold(name)] += 1
        if seen[fold(name)] > 1:
            if role_of(name) == "quantity":
                raise InputError(f"several columns are named {name!r}; give each its product's name")
            name = f"{name} ({seen[fold(name)]})"
            if column.name:
                sheet.warnings.append(f"Two columns have one name; the later is now {name!r}.")
        columns.append(column if name == column.name else replace(column, name=name))
    if not columns:
        raise InputError("the table has no rows of data")
    sheet.columns = columns


def _below_header(grid: Grid, header: int, missing: Sequence[str] = ()) -> Sheet:
    if header >= len(grid.cells):
        raise InputError(f"the table has no rows of data below row {header}")
    names = list(map(clean, grid.cells[header - 1])) if header else [""] * grid.cells.shape[1]
    rows = np.arange(header, len(grid.cells)) + 1
    columns = [
        replace(Column.of(name, rows, cells, missing), counts_from_1904=grid.counts_from_1904)
        for name, cells in zip(names, grid.cells[header:].T, strict=True)
    ]
    sheet = Sheet(columns, grid.separator, list(grid.warnings))
    titles = (row for row in grid.cells[: max(header - 1, 0)] if not row[0].startswith("#"))
    if above := [cell for row in titles for cell in map(clean, row) if cell]:
        sheet.warnings.append(f"The header is row {header}; left out what is above it ({some(above, 3)}).")
    sheet.drop(_rows_like(sheet, [""] * len(names)))
    if "text" in map(kind_of, names):
        sheet.drop(_rows_like(sheet, names), "with the header again")
    return sheet


def plain_table(grid: Grid, header: int) -> Sheet:
    """All below the `header` row but empty rows and comments, for a table in which any row may matter."""
    sheet = _below_header(grid, header)
    sheet.drop(sheet.columns[0].where(lambda text: text.startswith("#") and text != UNCALCULATED))
    _check_formulas(sheet, Options())
    _name_columns(sheet, True, Options())
    return sheet


def find_table(grid: Grid, options: Options, labels: Collection[str] = ()) -> Sheet:
    """A first row that holds one of the (folded) `labels` beside numbers is data, not a header."""
    try:
        header = _find_header(grid, labels) if options.header_row is None else options.header_row
    except InputError:
        _check_formulas(_below_header(grid, int(len(grid.cells) > 1)), options)
        raise
    sheet = _below_header(grid, header, options.missing)
    _drop_totals(sheet, {*map(fold, options.products), *(fold(c.value) for c in options.conditions)})
    _check_formulas(sheet, options)
    _drop_notes(sheet)
    _name_columns(sheet, header > 0, options)
    return sheet
