"""A schedule's picture: the load ahead, and the forecast of the products that take most of it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from flexenv.planning.files.reading import History
from flexenv.planning.replay_figure import date_axis
from flexenv.scoring.replays import Trajectory
from flexenv.support.compiled import Floats, Ints
from flexenv.support.figures import COLUMN_WIDTH, new_figure
from flexenv.support.text import for_matplotlib

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DRAWN = 6  # products
_BLUE, _ORANGE, _GREY = "#0072b2", "#e69f00", "0.78"


def draw_schedule(
    title: str,
    past: History,
    starts: Ints,
    expected: Trajectory,
    ranges: Floats,
    totals: Mapping[str, Floats],
    use: Floats,
    chance: float,
) -> "Figure":
    """`ranges` [low or high, period, product] hold demand with this `chance`; `totals` are by period."""
    drawn = np.sort(np.argsort(-expected.demand.sum(axis=0) * use, kind="stable")[:DRAWN])
    columns = min(len(drawn), 2 if len(drawn) == 4 else 3)
    rows = -(-len(drawn) // columns)
    figure = new_figure(2 * COLUMN_WIDTH, 2.4 + 1.5 * rows)
    grid = figure.add_gridspec(1 + rows, columns, height_ratios=[1.5] + [1] * rows)
    unit = np.int64 if past.dates is None else "datetime64[D]"
    before, coming = past.starts.astype(unit), starts.astype(unit)
    width = 0.7 * np.diff(past.calendar.start(np.arange(2)))[0]

    load = figure.add_subplot(grid[0, :])
    load.bar(coming, totals["capacity_used"], width, color=_GREY, label="planned production")
    load.bar(coming[:1], totals["capacity_used"][:1], width, color=_ORANGE, label="make now")
    spans = np.clip([totals["demand"] - totals["low"], totals["high"] - totals["demand"]], 0, None)
    label = f"forecast, {chance:.0%} range"
    load.errorbar(coming, totals["demand"], spans, fmt="o", ms=3, lw=0.9, color=_BLUE, label=label)
    load.plot(coming, totals["capacity"], "k--", lw=0.9, drawstyle="steps-mid", label="capacity")
    load.set_ylabel(f"capacity a {past.period}")
    load.legend(
        loc="lower left", bbox_to_anchor=(0, 0.98), ncols=4, frameon=False, fontsize=7, borderaxespad=0
    )
    for place, n in enumerate(drawn.tolist()):
        axes = figure.add_subplot(grid[1 + place // columns, place % columns])
        axes.plot(before, past.demand[:, n], color="0.35", lw=0.8)
        axes.fill_between(coming, *ranges[:, :, n], color="#9ecae1", lw=0)
        axes.plot(coming, expected.demand[:, n], ".-", color=_BLUE, lw=1, ms=2)
        axes.set_title(for_matplotlib(f"{past.products[n]:.30}"), pad=2)
        axes.set_ylabel("units sold" * (place % columns == 0))
    for axes in figure.axes:
        axes.set_ylim(bottom=0)
        axes.yaxis.set_major_formatter("{x:,.10g}")
        date_axis(axes, past, 9 if axes is load else 5)
    of_all = f"; the {DRAWN} largest of {len(use):,} products" * (len(use) > DRAWN)
    figure.suptitle(for_matplotlib(title + of_all))
    return figure
