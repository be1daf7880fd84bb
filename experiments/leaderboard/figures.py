"""A leaderboard's figures."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from flexenv.experiments.leaderboard.aggregate import Aggregate
from flexenv.support.figures import FONT_SIZE, line_styles, new_figure
from flexenv.support.text import for_matplotlib

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LINEAR_BELOW = 0.1  # per cent; noise puts the best gaps on both sides of zero
LINEAR_ON_REPLAYS = 10
LONGEST_LABEL = 24
MARKERS = 3  # on each curve


def _label(name: str) -> str:
    half = LONGEST_LABEL // 2 - 1
    return for_matplotlib(name if len(name) <= LONGEST_LABEL else f"{name[:half]}…{name[-half:]}")


def _gap_axis(axes: "Axes", percentages: Sequence[float], gap_to: str) -> tuple[float, float]:
    finite = [0.0, LINEAR_BELOW, *filter(math.isfinite, percentages)]
    linear_below = LINEAR_BELOW if gap_to != "forecast" else LINEAR_ON_REPLAYS
    axes.set_xscale("symlog", linthresh=linear_below, linscale=0.5, subs=range(2, 10))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set_xlabel(f"gap to {gap_to} (%)")
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.9", linewidth=0.5)
    return axes.set_xlim(1.3 * min(finite) - LINEAR_BELOW / 5, 1.6 * max(finite))


def profile(ranked: Sequence[Aggregate], gap_to: str) -> "Figure":
    """The share of runs within each gap. A curve that ends below 100% has failures."""
    labels = [_label(each.name) for each in ranked]
    columns = 3 if max(map(len, labels), default=0) <= 11 else 2
    figure = new_figure(height=2.2 + 0.15 * math.ceil(len(ranked) / columns))
    axes = figure.subplots()
    left, right = _gap_axis(axes, [100 * gap for each in ranked for gap in each.gaps], gap_to)
    lines = []
    for position, (each, style) in enumerate(zip(ranked, line_styles(len(ranked)), strict=True)):
        steps = np.union1d(each.gaps[np.isfinite(each.gaps)], [left / 100, right / 100])
        shares = each.share_within(steps)
        lines += axes.plot(100 * steps, 100 * shares, drawstyle="steps-post", markevery=[], **style)
        # Markers go on the risers, where the curves part, and are staggered for those that coincide.
        heights = (np.arange(MARKERS) + (0.25 + position * 0.382) % 1) / MARKERS
        heights = heights[heights <= shares[-1]]
        risers = steps[np.searchsorted(shares, heights)]
        axes.plot(100 * risers, 100 * heights, **{**style, "linestyle": "none"})
    axes.set(ylim=(-3, 103), ylabel="runs within the gap (%)")
    figure.legend(
        lines,
        labels,
        loc="outside lower center",
        ncols=columns,
        frameon=False,
        handlelength=3,
        fontsize=FONT_SIZE - 1,
    )
    return figure


def intervals(ranked: Sequence[Aggregate], gap_to: str) -> "Figure":
    """Each entrant's mean and interquartile-mean gap, with 95% intervals."""
    figure = new_figure(height=0.9 + 0.22 * len(ranked))
    axes = figure.subplots()
    _gap_axis(axes, [100 * end for each in ranked for end in (*each.mean, *each.interquartile_mean)], gap_to)
    for offset, label, field, marker, face in (
        (-0.17, "mean", "mean", "o", "black"),
        (0.17, "interquartile mean", "interquartile_mean", "s", "white"),
    ):
        value, low, high = 100 * np.array([getattr(each, field) for each in ranked]).reshape(-1, 3).T
        rows = np.arange(len(ranked)) + offset
        axes.hlines(rows, low, np.minimum(high, axes.get_xlim()[1]), color="black", linewidth=1)
        axes.plot(value, rows, marker, color="black", markerfacecolor=face, markersize=3.5, label=label)
    labels = [_label(each.name) + ("" if math.isfinite(each.mean.value) else " †") for each in ranked]
    axes.set_yticks(range(len(ranked)), labels)
    axes.set_ylim(max(len(ranked), 1) - 0.5, -0.5)
    if any(math.isinf(each.mean.value) for each in ranked):
        axes.plot([], [], " ", label="† has failed runs")
    figure.legend(
        loc="outside lower center",
        ncols=3,
        frameon=False,
        handletextpad=0,
        columnspacing=0.5,
        fontsize=FONT_SIZE - 1,
    )
    return figure


FIGURES = {figure.__name__: figure for figure in (profile, intervals)}
