"""From a CSV, TSV or xlsx file to a grid of text, one row for each row that a spreadsheet would show."""

import codecs
import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from flexenv.planning.files.options import Options
from flexenv.planning.files.words import find, some
from flexenv.support.errors import InputError, TooLargeError
from flexenv.support.progress import progress

Texts = NDArray[np.object_]

MAX_TEXT_MB = 200
MAX_WORKBOOK_MB = 100  # unpacked; a workbook reads far more slowly than text
MAX_ROWS = 5_000_000
MAX_CELLS = 25_000_000
MAX_COLUMNS = 20_000
_SAMPLE_LINES = 200
_SEPARATORS = "\t;|,"  # on a tie the comma loses, as it may be a decimal mark
_NAMED_SEPARATORS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    b"\x1f\x8b": "compressed",
    b"PAR1": "a Parquet file",
    b"%PDF": "a PDF",
    b"<?xml": "XML",
    b"<html": "a web page",
    b"<!DOC": "a web page",
    b'{"': "JSON",
    b"[{": "JSON",
}


class Grid(NamedTuple):
    cells: Texts  # [row, column]
    separator: str  # empty for a workbook
    description: str
    warnings: tuple[str, ...] = ()


def _check_size(rows: int, columns: int) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise TooLargeError(
            f"{rows:,} rows of {columns:,} columns are over the limits of {MAX_ROWS:,} rows, {MAX_COLUMNS:,} "
            f"columns and {MAX_CELLS:,} cells; delete unused rows and columns, or sum the rows by day"
        )


def _guess_encoding(raw: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if raw.startswith(mark):
            return encoding
    start = raw[:2000]
    if start.count(0) > len(start) / 4:
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    try:
        raw.decode()
    except UnicodeDecodeError:
        # Western text has an accent here and there. Other scripts, and damaged UTF-8, have runs of them.
        if not re.search(rb"[\x80-\xff]{3}|[\xc2\xc3][\x80-\xbf]", raw[: 2**22]):
            return "cp1252"
    return "utf-8"


def _decode(raw: bytes, chosen: str | None) -> tuple[str, str, tuple[str, ...]]:
    encoding = chosen or _guess_encoding(raw)
    try:
        text = raw.decode(encoding).lstrip("\ufeff").rstrip("\x1a\0")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"line {line:,} is not {encoding} text; save the file as UTF-8, or name its encoding, as in "
            "--encoding cp1251 or --encoding shift_jis"
        ) from None
    except (LookupError, UnicodeError):
        raise InputError(f"encoding: {encoding!r} is unknown; give one such as utf-8 or cp1252") from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"line {line:,} holds a zero byte, so this is not text; give a CSV, TSV or xlsx file"
        )
    doubts: tuple[str, ...] = ()
    if encoding == "cp1252" and not chosen and (accent := re.search(r"[^\x00-\x7f]", text)):
        word = re.findall(r"\w*[^\x00-\x7f]\w*", text[max(accent.start() - 20, 0) : accent.end() + 20])[0]
        doubts = (f"The file is not UTF-8 and was read as cp1252; if {word!r} is wrong, give --encoding.",)
    return text.replace("\r\n", "\n").replace("\r", "\n"), encoding, doubts


def _widths(lines: list[str], separator: str) -> list[int]:
    widths = []
    with suppress(csv.Error):  # a wrong separator can leave a quote open
        for row in csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True):
            widths.append(len(row))
    return widths


def _guess_separator(lines: list[str]) -> str:
    def evenness(separator: str) -> int:
        return max(Counter(width for width in _widths(lines, separator) if width > 1).values(), default=0)

    best = max(_SEPARATORS, key=evenness)
    # In a single column, commas separate nothing.
    is_single = "," not in "".join(lines[:1]) and all(
        re.fullmatch(r"\s*-?[\d.]+(,\d+)?\s*", line) for line in lines[1:]
    )
    return ";" if len(lines) > 2 and (is_single or evenness(best) < 2) else best


def parse_text(text: str, separator: str | None) -> Grid:
    if declared := re.match(r'(?i)"?sep=(.)"?.*', text):
        separator, text = separator or declared[1], text[declared.end() :]
    text = (
        re.sub(r"\A\s*```\w*", lambda fence: "\n" * fence[0].count("\n"), text).rstrip().removesuffix("```")
    )
    if not text.strip():
        raise InputError("the file is empty")
    lines = [
        line for line in text[: 2**22].split("\n", 5 * _SAMPLE_LINES)[: 5 * _SAMPLE_LINES] if line.strip()
    ]
    separator = _NAMED_SEPARATORS.get(separator, separator) if separator else None
    separator = separator or _guess_separator(lines[:_SAMPLE_LINES])
    if len(separator) != 1 or not separator.isascii() or separator in '"\n\r':
        raise InputError(f"separator: give one character, tab or space, not {separator!r}")
    width = max(_widths(lines, separator), default=1)
    _check_size(text.count("\n") + 1, width)
    try:
        frame = pd.read_csv(
            io.BytesIO(text.encode(errors="replace")),
            sep=separator,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except ValueError as error:
        if long_row := re.search(r"line (\d+), saw (\d+)", str(error)):
            raise InputError(
                f"row {long_row[1]} has {long_row[2]} cells, not {width}; put quotes round any cell that "
                f"holds {separator!r}"
            ) from None
        if open_quote := re.search(r"starting at row (\d+)", str(error)):
            raise InputError(
                f"row {int(open_quote[1]) + 1} opens a quote that never ends; close it"
            ) from None
        raise InputError(f"this is not a table ({error}); give a CSV, TSV or xlsx file") from None
    cells = frame.to_numpy(object)
    if len(cells) < text.count("\n"):
        _check_quotes(cells, separator)
    return Grid(cells, separator, f"separated by {separator!r}")


def _check_quotes(cells: Texts, separator: str) -> None:
    """Two stray quotes make one cell of all the rows between them, without any error from the parser."""
    for column in cells.T:
        for text in pd.unique(column):
            if "\n" in text and text.count(separator) >= max(cells.shape[1] - 1, 1) * text.count("\n") > 1:
                row = int((column == text).argmax()) + 1
                raise InputError(f"row {row:,} opens a quote that swallows the rows below it; close it")


def _cell_text(value: Any) -> str:
    if isinstance(value, float):
        # A fourth decimal shows that the point in a true number is no thousands mark.
        return "#N/A" if np.isnan(value) else re.sub(r"(\.\d{3})$", r"\g<1>0", repr(value))
    return str(value)


class _Watched(io.BytesIO):
    """Tells how many bytes are read, as pandas shows no progress of its own."""

    def __init__(self, raw: bytes, report: Callable[[int], object]) -> None:
        super().__init__(raw)
        self._report = report

    def read(self, size: int | None = -1, /) -> bytes:
        self._report(len(chunk := super().read(size)))
        return chunk


def _sheet_values(book: pd.ExcelFile, sheet: str | None) -> tuple[str, Texts]:
    def values(name: str, rows: int | None = None) -> Texts:
        return book.parse(name, header=None, nrows=rows, dtype=object, na_filter=False).to_numpy(object)

    def holds_numbers(name: str) -> bool:
        return sum(any(re.match(r"\W*\d", str(cell)) for cell in row) for row in values(name, 60)) >= 2

    pages = {page.title: page for page in book.book.worksheets}
    sizes = {name: (page.max_row or 0, page.max_column or 0) for name, page in pages.items()}
    if sheet is None:
        names = [name for name, page in pages.items() if page.sheet_state == "visible"]
        if len(names) > 1 and len(names := list(filter(holds_numbers, names)) or names) > 1:
            raise InputError(f"the workbook has the sheets {some(names)}; choose one with --sheet")
        sheet = names[0]
    sheet = list(pages)[find("sheet", sheet, list(pages), "sheet")]
    _check_size(*sizes[sheet])
    return sheet, values(sheet)


def _read_workbook(raw: bytes, sheet: str | None) -> Grid:
    try:
        size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(raw)).infolist()) / 2**20
        if size > MAX_WORKBOOK_MB:
            raise TooLargeError(
                f"the workbook unpacks to {size:,.0f} MB, over the limit of {MAX_WORKBOOK_MB} MB; save the "
                "sheet as CSV"
            )
        with (
            warnings.catch_warnings(action="ignore"),  # openpyxl's, about styles
            progress("reading", len(raw), "bytes") as bar,
            pd.ExcelFile(_Watched(raw, bar.update), "openpyxl") as book,
        ):
            sheet, values = _sheet_values(book, sheet)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can fail anywhere in zipfile, XML or openpyxl
        raise InputError(f"this is not a readable xlsx workbook ({error!s:.80}); save it as CSV") from None
    if not values.size:
        raise InputError(f"the sheet {sheet!r} is empty")
    return Grid(np.frompyfunc(_cell_text, 1, 1)(values), "", f"sheet {sheet!r}")


def read_grid(path: Path, options: Options) -> Grid:
    try:
        if path.is_dir():
            raise InputError("this is a folder; give a CSV, TSV or xlsx file")
        limit = MAX_TEXT_MB * 2**20
        with path.open("rb") as file:
            if path.stat().st_size > limit or len(raw := file.read(limit + 1)) > limit:
                raise TooLargeError(f"the file is over the limit of {MAX_TEXT_MB} MB; sum its rows by day")
    except OSError as error:
        raise InputError(str(error.strerror).lower()) from None
    if raw.startswith(b"PK\x03\x04"):
        return _read_workbook(raw, options.sheet)
    for start, what in _OTHER_FORMATS.items():
        if raw.startswith(start):
            raise InputError(f"the file is {what}; give a CSV, TSV or xlsx file")
    text, encoding, doubts = _decode(raw, options.encoding)
    grid = parse_text(text, options.separator)
    return grid._replace(description=f"{encoding}, {grid.description}", warnings=doubts)
