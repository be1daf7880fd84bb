"""From a sheet of an xlsx workbook to a grid of text."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np

from flexenv.planning.files.grids import MAX_CELLS, UNCALCULATED, Grid, Texts, check_size
from flexenv.planning.files.words import find, some
from flexenv.support.errors import InputError, TooLargeError
from flexenv.support.progress import progress

MAX_WORKBOOK_MB = 100  # unpacked; a workbook reads far more slowly than text
_MAX_FORMATTED = 4 * MAX_CELLS  # cells up to the last formatted one of each row
_SAMPLE_ROWS = 60
# In a sheet's XML: a formula, and then its value, which programs that cannot calculate leave empty or 0.
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_STORED = re.compile(rb"(?:</(?:\w+:)?f>|<(?:\w+:)?f [^>]*/>)\s*<(?:\w+:)?v>(?!0?<)")


class _Watched(io.BytesIO):
    """Tells how many bytes are read, as openpyxl shows no progress of its own."""

    def __init__(self, raw: bytes, report: Callable[[int], object]) -> None:
        super().__init__(raw)
        self._report = report

    def read(self, size: int | None = -1, /) -> bytes:
        self._report(len(chunk := super().read(size)))
        return chunk


def _open(file: io.BytesIO, *, values: bool) -> Any:
    import openpyxl

    return closing(openpyxl.load_workbook(file, read_only=True, data_only=values, keep_links=False))


def _cell_text(cell: Any, percentages: bool) -> str:
    value = cell.value
    if value is None or cell.data_type == "e":
        return "" if value is None else "#N/A"
    if cell.data_type != "n":
        return str(value)
    is_share = percentages and "%" in cell.number_format
    value = round(100 * value, 9) if is_share else value
    # A fourth decimal shows that the point in a true number is no thousands mark.
    text = str(int(value)) if value == int(value) else re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))
    return text + "%" * is_share


def _cells(page: Any, text_of: Callable[[Any], str], most_rows: int | None = None) -> Texts:
    """Up to the last row and column with a text. The sheet's stated size counts formatted cells too."""
    page.reset_dimensions()
    rows, width, visited = dict[int, list[str]](), 0, 0
    for number, row in enumerate(page.iter_rows(max_row=most_rows)):
        if (visited := visited + len(row)) > _MAX_FORMATTED:
            raise TooLargeError(f"over {_MAX_FORMATTED:,} cells are formatted; save the sheet as CSV")
        texts = list(map(text_of, row))
        while texts and not texts[-1]:
            texts.pop()
        if texts:
            rows[number], width = texts, max(width, len(texts))
            check_size(number + 1, width)
    cells = np.full((max(rows, default=-1) + 1, width), "", object)
    for number, texts in rows.items():
        cells[number, : len(texts)] = texts
    return cells


def _choose_sheet(book: Any, sheet: str | None) -> str:
    def holds_numbers(name: str) -> bool:
        top = _cells(book[name], lambda cell: _cell_text(cell, False), _SAMPLE_ROWS)
        return sum(any(re.match(r"\W*\d", text) for text in row) for row in top) >= 2

    titles: list[str] = [page.title for page in book.worksheets]
    if sheet is not None:
        return titles[find("sheet", sheet, titles, "sheet")]
    names = [title for title in titles if book[title].sheet_state == "visible"]
    if len(names) > 1 and len(names := list(filter(holds_numbers, names)) or names) > 1:
        raise InputError(f"the workbook has the sheets {some(names)}; choose one with --sheet")
    return names[0]


def _was_never_calculated(archive: zipfile.ZipFile) -> tuple[bool, bool]:
    """Whether some formula may lack its value, and whether all do."""
    sheets = [archive.read(name) for name in archive.namelist() if re.search(r"worksheets/[^/]+$", name)]
    formulas, stored = (sum(len(each.findall(xml)) for xml in sheets) for each in (_FORMULA, _STORED))
    parts = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
    return stored < formulas, not stored and any(b"fullCalcOnLoad" in xml for xml in parts)


def _mark_formulas(cells: Texts, raw: bytes, page: Any, zeros_too: bool) -> Texts:
    """Put `UNCALCULATED` in place of the formulas that have no value."""
    with _open(io.BytesIO(raw), values=False) as book:
        formulas = _cells(book[page.title], lambda cell: "=" * (cell.data_type == "f"))
    # A formula that gave an empty text has the type of a text.
    valued = _cells(page, lambda cell: "=" * (cell.data_type != "n" or cell.value not in (None, 0)))
    marked = np.full(np.maximum(cells.shape, formulas.shape), "", object)
    marked[: cells.shape[0], : cells.shape[1]] = cells
    for row, column in np.argwhere(formulas == "="):
        has_value = row < valued.shape[0] and column < valued.shape[1] and valued[row, column]
        if not has_value and (zeros_too or not marked[row, column]):
            marked[row, column] = UNCALCULATED
    return marked


def read_workbook(raw: bytes, sheet: str | None, percentages: bool = False) -> Grid:
    """Read one sheet.

    Args:
        raw: The file's bytes.
        sheet: The sheet's name; by default the only visible one that holds numbers.
        percentages: Whether a cell that shows 50% is read as `50%`, and not as its value `0.5`.
    """
    try:
        archive = zipfile.ZipFile(io.BytesIO(raw))
        if (size := sum(part.file_size for part in archive.infolist()) / 2**20) > MAX_WORKBOOK_MB:
            raise TooLargeError(
                f"the workbook unpacks to {size:,.0f} MB, over the limit of {MAX_WORKBOOK_MB} MB; save the "
                "sheet as CSV"
            )
        with (
            warnings.catch_warnings(action="ignore"),  # openpyxl's, about styles
            progress("reading", len(raw), "bytes") as bar,
            _open(_Watched(raw, bar.update), values=True) as book,
        ):
            sheet = _choose_sheet(book, sheet)
            cells = _cells(book[sheet], lambda cell: _cell_text(cell, percentages))
            lacks_some, lacks_all = _was_never_calculated(archive)
            cells = _mark_formulas(cells, raw, book[sheet], lacks_all) if lacks_some else cells
            counts_from_1904 = book.epoch.year == 1904
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can fail anywhere in zipfile, XML or openpyxl
        raise InputError(f"this is not a readable xlsx workbook ({error!s:.80}); save it as CSV") from None
    if not cells.size:
        raise InputError(f"the sheet {sheet!r} is empty")
    return Grid(cells, "", f"sheet {sheet!r}", (), counts_from_1904)
