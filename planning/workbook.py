"""Tables as the sheets of a workbook that is ready to print. A user's text stays text."""

import io
import math
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, NamedTuple

from flexenv.experiments.tables import Cell, Figure, Table
from flexenv.support.text import printable

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

HEADER_ROW = 3
PAGE_WIDTH = 125  # characters across a landscape page
SMALLEST_SCALE = 0.7
WIDEST_COLUMN = 45
_GREY, _RED = "E7E7E7", "B00020"


class Sheet(NamedTuple):
    name: str
    table: Table
    grey_columns: Collection[int] = ()
    grey_rows: Collection[int] = ()
    starts_group: Collection[int] = ()  # rows with a strong line above


def _number_format(figure: Figure) -> str:
    """That of the figure's own text."""
    if figure.text == "-":
        return '#,##0.####;-#,##0.####;"-"'
    decimals = len(figure.text.removesuffix("%").partition(".")[2])
    return "#,##0" + ("." + "0" * decimals) * bool(decimals) + "%" * figure.text.endswith("%")


def _text(cell: Cell) -> str:
    return cell.text if isinstance(cell, Figure) else printable(cell)


def _put(page: "Worksheet", row: int, column: int, content: Cell) -> None:
    cell = page.cell(row, column)
    if isinstance(content, Figure) and content.value is not None:
        cell.value, cell.number_format = content.value, _number_format(content)
    elif text := _text(content):
        cell.value = text
        # Neither now nor after an edit may a name like =A1 or 1-2 become a formula or a date.
        cell.data_type, cell.number_format = "s", "@"


def _widths(table: Table) -> list[float]:
    """A heading may take two lines."""
    from rich.cells import cell_len

    columns = zip(table.columns, *table.rows, strict=True)
    return [
        min(
            2.5 + max(cell_len(each) for each in [*heading.split(), *map(_text, cells), "12345"]),
            WIDEST_COLUMN,
        )
        for heading, *cells in columns
    ]


def _draw_table(page: "Worksheet", sheet: Sheet, widths: Sequence[float]) -> None:
    from openpyxl.styles import Alignment, Border, Font, PatternFill, Side

    thin, strong, grey = Side("thin", "BBBBBB"), Side("medium"), PatternFill("solid", fgColor=_GREY)
    plain, bold, red = Font(size=10), Font(size=10, bold=True), Font(size=10, bold=True, color=_RED)
    borders = [Border(thin, thin, top, thin) for top in (thin, strong)]
    sides = [Alignment(side, "center", wrap_text=True) for side in ("left", "right")]
    table = sheet.table
    numeric = [any(isinstance(row[column], Figure) for row in table.rows) for column in range(len(widths))]
    for place, row in enumerate([table.columns, *table.rows], -1):
        for column, content in enumerate(row):
            _put(page, HEADER_ROW + 1 + place, column + 1, content)
            cell, is_figure = page.cell(HEADER_ROW + 1 + place, column + 1), isinstance(content, Figure)
            is_negative = isinstance(content, Figure) and (content.value or 0) < 0
            cell.font = red if is_negative else bold if place < 0 or not (is_figure or column) else plain
            cell.border, cell.alignment = borders[place in (0, *sheet.starts_group)], sides[numeric[column]]
            if column in sheet.grey_columns or place in sheet.grey_rows:
                cell.fill = grey
    lines = max(
        math.ceil(len(heading) / (width - 1.5)) for heading, width in zip(table.columns, widths, strict=True)
    )
    page.row_dimensions[HEADER_ROW].height = 4 + 13 * lines


def _draw(page: "Worksheet", sheet: Sheet, landscape: bool) -> None:
    from openpyxl.styles import Alignment, Font
    from openpyxl.utils import get_column_letter
    from openpyxl.worksheet.page import PageMargins
    from openpyxl.worksheet.properties import PageSetupProperties

    table, widths = sheet.table, _widths(sheet.table)
    for column, width in enumerate(widths, 1):
        page.column_dimensions[get_column_letter(column)].width = width
    _draw_table(page, sheet, widths)
    # The title and the notes wrap within the first page, which empty columns fill out.
    room, span, spanned = PAGE_WIDTH if landscape else 0.7 * PAGE_WIDTH, 0, 0.0
    while spanned + (width := widths[span] if span < len(widths) else 9) <= room:
        span, spanned = span + 1, spanned + width
    below = HEADER_ROW + len(table.rows) + 2
    for row, text in [(1, table.title), *enumerate(table.notes, below)]:
        _put(page, row, 1, text)
        page.merge_cells(start_row=row, end_row=row, start_column=1, end_column=span)
        size = 13 if row == 1 else 9
        page.cell(row, 1).font = Font(size=size, bold=row == 1)
        page.cell(row, 1).alignment = Alignment(vertical="top", wrap_text=True)
        page.row_dimensions[row].height = 2 + 1.35 * size * math.ceil(len(text) * size / (10.5 * spanned))
    page.freeze_panes = page.cell(HEADER_ROW + 1, 2).coordinate
    page.sheet_view.showGridLines = False
    page.print_title_rows, page.print_title_cols = f"{HEADER_ROW}:{HEADER_ROW}", "A:A"
    page.page_setup.orientation = "landscape" if landscape else "portrait"
    page.page_setup.paperSize = page.PAPERSIZE_A4
    page.sheet_properties.pageSetUpPr = PageSetupProperties(fitToPage=True)
    page.page_setup.fitToWidth = math.ceil(sum(widths) * SMALLEST_SCALE / room)
    page.page_setup.fitToHeight = 0
    page.page_margins = PageMargins(left=0.5, right=0.5, top=0.6, bottom=0.7)
    if page.oddFooter is not None:
        page.oddFooter.center.text = "&A, page &P of &N"


def workbook_bytes(sheets: Sequence[Sheet], description: str) -> bytes:
    """An xlsx file with this `description` among its properties."""
    from openpyxl import Workbook

    book, out = Workbook(), io.BytesIO()
    book.remove(book.worksheets[0])
    book.properties.creator, book.properties.description = "FlexCap", description
    for sheet in sheets:
        _draw(book.create_sheet(sheet.name), sheet, sum(_widths(sheet.table)) > 0.7 * PAGE_WIDTH)
    book.save(out)
    return out.getvalue()
