"""One table, written for the terminal, CSV, Markdown or LaTeX. A user's text stays text in each."""

import csv
import io
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass

from flexenv.support.errors import check_choice
from flexenv.support.text import for_csv, for_latex, for_markdown, printable

FORMATS = ("table", "csv", "markdown", "latex")
_NEEDS = r"Needs \usepackage{booktabs}, and \usepackage{graphicx} to shrink to the line."
_OPEN_BOX = r"{\setlength{\tabcolsep}{4pt}\sbox0{%"
_SHRINK_BOX = (
    r"}\ifdefined\resizebox\ifdim\wd0>\linewidth\sbox0{\resizebox{\linewidth}{!}{\usebox0}}\fi\fi"
    r"\noindent\usebox0}%"
)


@dataclass(frozen=True)
class Figure:
    """A number as it is shown. CSV gets `value` in full, and `half_width` in a column of its own."""

    text: str
    value: float | None = None
    half_width: float | None = None
    bold: bool = False


Cell = str | Figure


def _formatted(value: float, spec: str) -> str:
    """What rounds to zero has no minus sign."""
    text = format(value, spec)
    return text if re.search("[1-9n]", text) else format(abs(value), spec)


def number(value: float | None, spec: str = ",.2f", *, bold: bool = False) -> Figure:
    if value is None or not math.isfinite(value):
        return Figure("")
    return Figure(_formatted(value, spec), value or abs(value), bold=bold)


def with_error(value: float, half_width: float, spec: str = ",.2f", *, bold: bool = False) -> Figure:
    text = f"{_formatted(value, spec)} ± {_formatted(half_width, spec.replace('+', ''))}"
    return Figure(text, value or abs(value), abs(half_width), bold)


def quantities(values: Sequence[float], whole_units: bool) -> str:
    """Stocks in a row, with one decimal, or as many as a small one needs for two digits."""
    noise = 1e-9 * max(map(abs, values), default=0)
    decimals = (max(1 - math.floor(math.log10(abs(each))), 1) if abs(each) > noise else 1 for each in values)
    pairs = zip(values, decimals, strict=True)
    return " ".join(_formatted(value, f".{0 if whole_units else places}f") for value, places in pairs)


def cost_spec(cost: float) -> str:
    """Five significant digits, in fixed notation."""
    return f",.{max(4 - math.floor(math.log10(cost)), 0) if 1e-8 < cost < math.inf else 2}f"


@dataclass(frozen=True)
class Table:
    columns: Sequence[str]
    rows: Sequence[Sequence[Cell]]
    title: str = ""
    notes: Sequence[str] = ()

    def render(self, format: str = "table") -> str:
        check_choice("format", format, FORMATS)
        return {"table": self._plain, "csv": self._csv, "markdown": self._markdown, "latex": self._latex}[
            format
        ]()

    def __str__(self) -> str:
        return self._plain()

    def _numeric(self) -> list[bool]:
        return [
            any(isinstance(row[column], Figure) for row in self.rows) for column in range(len(self.columns))
        ]

    def _plain(self) -> str:
        """Never wrapped or cut to the terminal's width, so that no digit is lost."""
        from rich.cells import cell_len

        def text(cell: Cell) -> str:
            return printable(cell) if isinstance(cell, str) else cell.text

        grid = [[text(cell) for cell in row] for row in [self.columns, *self.rows]]
        widths = [max(map(cell_len, column)) for column in zip(*grid, strict=True)]
        grid.insert(1, ["-" * width for width in widths])
        lines = []
        for row in grid:
            gaps = [" " * (width - cell_len(cell)) for cell, width in zip(row, widths, strict=True)]
            cells = zip(row, gaps, self._numeric(), strict=True)
            lines.append(
                "  ".join(gap + cell if right else cell + gap for cell, gap, right in cells).rstrip()
            )
        parts = [printable(self.title), "\n".join(lines), "\n".join(map(printable, self.notes))]
        return "\n\n".join(part for part in parts if part) + "\n"

    def _csv(self) -> str:
        spans = [
            any(isinstance(cell := row[column], Figure) and cell.half_width is not None for row in self.rows)
            for column in range(len(self.columns))
        ]
        out = io.StringIO()
        writer = csv.writer(out, lineterminator="\n")
        header = [Figure(for_csv(name)) for name in self.columns]
        for row in [header, *self.rows]:
            fields: list[object] = []
            for cell, has_error in zip(row, spans, strict=True):
                figure = Figure(for_csv(cell)) if isinstance(cell, str) else cell
                fields.append(figure.text if figure.value is None else figure.value)
                if has_error:
                    fields.append(f"{figure.text} half_width" if row is header else figure.half_width)
            writer.writerow(fields)
        return out.getvalue()

    def _markdown(self) -> str:
        def text(cell: Cell) -> str:
            if isinstance(cell, str):
                return for_markdown(cell)
            return f"**{cell.text}**" if cell.bold else cell.text

        grid = [[text(cell) for cell in row] for row in [self.columns, *self.rows]]
        grid.insert(1, ["---:" if right else "---" for right in self._numeric()])
        body = "\n".join(f"| {' | '.join(row)} |" for row in grid)
        parts = [for_markdown(self.title), body, " ".join(map(for_markdown, self.notes))]
        return "\n\n".join(part for part in parts if part) + "\n"

    def _latex(self) -> str:
        """A booktabs tabular that shrinks to the line, to \\input inside the author's own float."""

        def text(cell: Cell) -> str:
            if isinstance(cell, str):
                return for_latex(cell)
            shown = for_latex(cell.text).replace("±", r"$\pm$")
            shown = re.sub(r"-(?=\d)", "$-$", shown)
            return rf"\textbf{{{shown}}}" if cell.bold else shown

        header, *body = [" & ".join(map(text, row)) + r" \\" for row in [self.columns, *self.rows]]
        comments = [f"% {printable(line)}" for line in [self.title, *self.notes, _NEEDS] if line]
        layout = "".join("r" if right else "l" for right in self._numeric())
        begin, end = rf"\begin{{tabular}}{{{layout}}}", r"\end{tabular}%"
        tabular = [begin, r"\toprule", header, r"\midrule", *body, r"\bottomrule", end]
        return "\n".join([*comments, _OPEN_BOX, *tabular, _SHRINK_BOX, ""])
