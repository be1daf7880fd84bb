"""The look of every figure: column width, and legible in greyscale."""

import io
from itertools import cycle
from pathlib import Path
from typing import TYPE_CHECKING, Any

from flexenv.support.errors import InputError
from flexenv.support.files import check_writable, write_atomic

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COLUMN_WIDTH = 3.4  # inches
FONT_SIZE = 8
_COLOURS = ("#000000", "#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#777777")
_DASHES = ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_MARKERS = "osv^DxP*+"


def new_figure(width: float = COLUMN_WIDTH, height: float = 2.6) -> "Figure":
    """Made without pyplot, so it needs no screen and leaves a user's settings alone."""
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def line_styles(count: int) -> list[dict[str, Any]]:
    """Keyword arguments for `plot` that differ in dash and marker as well as in colour."""
    return [
        {"color": colour, "linestyle": dashes, "marker": marker, "markersize": 3.5, "linewidth": 1.1}
        for _, colour, dashes, marker in zip(range(count), cycle(_COLOURS), cycle(_DASHES), cycle(_MARKERS))
    ]


def check_figure_path(path: Path, *, overwrite: bool) -> None:
    if path.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"{path}: end the file name with .png, .pdf or .svg")
    check_writable(path, overwrite=overwrite)


def save_figure(figure: "Figure", path: Path, *, overwrite: bool = False) -> None:
    import matplotlib
    from matplotlib.text import Text

    check_figure_path(path, overwrite=overwrite)
    for axes in figure.axes:
        axes.tick_params(which="both", labelsize=FONT_SIZE - 1)
    for text in figure.findobj(Text):
        text.set_fontsize(min(float(text.get_fontsize()), FONT_SIZE))
    kind, content = path.suffix.lower()[1:], io.BytesIO()
    # Publishers refuse Type 3 fonts; a date would make every run's file differ.
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        figure.savefig(
            content, format=kind, dpi=200, metadata={"CreationDate": None} if kind == "pdf" else None
        )
    write_atomic(path, content.getvalue(), overwrite=overwrite)
