"""A file's cells as text, with one row for each row that a spreadsheet would show, and the limits on them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from flexenv.support.errors import TooLargeError

Texts = NDArray[np.object_]

MAX_ROWS = 5_000_000
MAX_CELLS = 25_000_000
MAX_COLUMNS = 20_000
UNCALCULATED = "#FORMULA?"  # stands for a workbook's formula that has no stored value


class Grid(NamedTuple):
    cells: Texts  # [row, column]
    separator: str  # empty for a workbook
    description: str
    warnings: tuple[str, ...] = ()
    counts_from_1904: bool = False  # a workbook's serial numbers of days may start then, and not in 1900


def check_size(rows: int, columns: int) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise TooLargeError(
            f"{rows:,} rows of {columns:,} columns are over the limits of {MAX_ROWS:,} rows, {MAX_COLUMNS:,} "
            f"columns and {MAX_CELLS:,} cells; delete unused rows and columns, or sum the rows by day"
        )
