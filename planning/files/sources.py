"""From a CSV, TSV or xlsx file, or a DataFrame, to a grid of text."""

import codecs
import csv
import io
import re
from collections import Counter
from contextlib import suppress
from pathlib import Path

import pandas as pd

from flexenv.planning.files.grids import Grid, Texts, check_size
from flexenv.planning.files.options import Options, PathLike
from flexenv.planning.files.words import role_of, some
from flexenv.planning.files.workbooks import read_workbook
from flexenv.support.errors import InputError, TooLargeError

MAX_TEXT_MB = 200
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
    check_size(text.count("\n") + 1, width)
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


def _dated(labels: pd.Index) -> pd.Index:
    """pandas' periods as their first days."""
    if isinstance(labels, pd.MultiIndex):
        return pd.MultiIndex.from_arrays([_dated(labels.get_level_values(n)) for n in range(labels.nlevels)])
    return labels.to_timestamp(how="start") if isinstance(labels, pd.PeriodIndex) else labels


def _one_heading(frame: pd.DataFrame) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """Headings of several levels, as `unstack` and `pivot_table` make, become one. Also return warnings."""
    measures = list(frame.columns.unique(0))
    sold = [name for name in measures if role_of(str(name)) == "quantity"]
    if len(measures) > 1 and len(sold) == 1 and frame.columns.nlevels == 2 and not frame.columns.names[0]:
        others = some(name for name in measures if name not in sold)
        return pd.DataFrame(frame[sold[0]]), (f"Took the columns under {sold[0]!r}, not {others}.",)
    levels = [frame.columns.get_level_values(level) for level in range(frame.columns.nlevels)]
    telling = [level for level in levels if len(set(level) - {""}) > 1] or levels[-1:]
    # `reset_index` puts the index's name in the first level alone.
    names = [
        " ".join(map(str, parts)).strip() or str(first)
        for first, *parts in zip(levels[0], *telling, strict=True)
    ]
    if "" in levels[-1] and len(set(levels[0][levels[-1] != ""])) == 1 and len(levels) == 2:
        names = [str(last) or str(first) for first, last in zip(*levels, strict=True)]
    return frame.set_axis(names, axis=1), ()


def _frame_grid(frame: pd.DataFrame) -> Grid:
    has_labels = any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index)
    frame, doubts = (
        frame.set_axis(_dated(frame.index)).set_axis(_dated(frame.columns), axis=1),
        tuple[str, ...](),
    )
    for place, kind in enumerate(frame.dtypes):
        if isinstance(kind, pd.PeriodDtype):
            frame.isetitem(place, frame.iloc[:, place].dt.start_time.to_numpy())
    if isinstance(frame.columns, pd.MultiIndex):
        frame, doubts = _one_heading(frame)
    return parse_text(frame.to_csv(index=has_labels), ",")._replace(
        description="a DataFrame", warnings=doubts
    )


def read_source(
    source: "PathLike | pd.DataFrame | pd.Series[float]", options: Options, *, percentages: bool = False
) -> Grid:
    """Read a file or a DataFrame.

    Args:
        source: The path of a CSV, TSV or xlsx file, or a DataFrame.
        options: The encoding, separator and sheet, where the user gave them.
        percentages: Whether a workbook's cell that shows 50% is read as `50%`, and not as `0.5`.
    """
    if isinstance(source, pd.DataFrame):
        return _frame_grid(source)
    if isinstance(source, pd.Series):  # as `groupby(...).quantity.sum()` gives
        return _frame_grid(source.to_frame("quantity" if source.name is None else source.name))
    if not isinstance(source, str) and not hasattr(source, "__fspath__"):
        raise InputError(f"give a file's path or a DataFrame, not {source!r:.60}")
    path = Path(source).expanduser()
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
        return read_workbook(raw, options.sheet, percentages)
    for start, what in _OTHER_FORMATS.items():
        if raw.startswith(start):
            raise InputError(f"the file is {what}; give a CSV, TSV or xlsx file")
    text, encoding, doubts = _decode(raw, options.encoding)
    grid = parse_text(text, options.separator)
    return grid._replace(description=f"{encoding}, {grid.description}", warnings=doubts)
