"""Laying a table out for a paper's page, which a dozen entrants or a hundred instances would overrun."""

import math
from itertools import product

import numpy as np

from flexenv.experiments.tables import Table

PAGE_ROWS = 40
PAGE_CHARACTERS = 100
KEY_COLUMNS = 2  # repeated in every panel


def _column_groups(table: Table) -> list[list[int]]:
    """As few groups of equal size as fit the page."""
    widths = np.array(
        [
            max(len(cell if isinstance(cell, str) else cell.text) for cell in column) + 1
            for column in zip(table.columns, *table.rows, strict=True)
        ]
    )
    others = np.arange(KEY_COLUMNS, len(widths))
    for count in range(1, len(others) + 1):
        groups = [[*range(KEY_COLUMNS), *part.tolist()] for part in np.array_split(others, count)]
        if all(widths[group].sum() <= PAGE_CHARACTERS for group in groups):
            break
    return groups


def to_latex(table: Table, *, split_columns: bool) -> str:
    """One booktabs tabular a panel."""
    groups = _column_groups(table) if split_columns else [list(range(len(table.columns)))]
    pages = np.array_split(np.arange(len(table.rows)), max(math.ceil(len(table.rows) / PAGE_ROWS), 1))
    panels: list[str] = []
    for page, group in product(pages, groups):
        header, *rows = ([row[n] for n in group] for row in [table.columns, *(table.rows[n] for n in page)])
        panel = Table([str(name) for name in header], rows, notes=() if panels else table.notes)
        panels.append(panel.render("latex"))
    return "\\par\\vspace{\\medskipamount}\n".join(panels)
