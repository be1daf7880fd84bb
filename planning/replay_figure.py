"""The back-test's picture: stock, use of capacity and cost over time."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from flexenv.planning.files.reading import History
from flexenv.plant.plant import Plant
from flexenv.scoring.replays import Trajectory
from flexenv.support.compiled import Floats
from flexenv.support.figures import COLUMN_WIDTH, line_styles, new_figure
from flexenv.support.text import for_matplotlib

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def date_axis(axes: "Axes", history: History, most_ticks: int = 12) -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
    from matplotlib.ticker import MaxNLocator

    if history.dates is None:
        axes.xaxis.set_major_locator(MaxNLocator(most_ticks, integer=True))
        axes.set_xlabel("period")
    else:
        locator = AutoDateLocator(minticks=most_ticks // 3 + 1, maxticks=most_ticks + 1)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]


def draw_replays(
    plant: Plant,
    history: History,
    capacities: Floats,
    replays: Mapping[str, Trajectory],
    best: str,
    foresight: Trajectory,
) -> "Figure":
    """The upper panels show the best policy alone, as several would hide each other."""
    times = history.starts if history.dates is None else history.dates
    figure = new_figure(2 * COLUMN_WIDTH, 5.6)
    stock, made, cost = figure.subplots(3, 1, sharex=True)
    run, shown = replays[best], for_matplotlib(best)

    stock.fill_between(
        times,
        run.inventory.clip(min=0).sum(axis=1),
        color="#9ecae1",
        lw=0,
        step="mid",
        label=f"on hand, {shown}",
    )
    stock.fill_between(
        times,
        (run.inventory.clip(max=0) - run.lost).sum(axis=1),
        color="#b34700",
        lw=0,
        step="mid",
        label=f"{'backlog or lost' if plant.loses_sales.any() else 'backlog'}, {shown}",
    )
    stock.step(
        times, foresight.inventory.sum(axis=1), "k", where="mid", lw=0.7, label="net stock, perfect foresight"
    )
    stock.set_ylabel("units, all products")

    made.fill_between(times, run.capacity_used, color="0.78", lw=0, step="mid", label=f"used, {shown}")
    made.plot(times, history.demand @ plant.use, ".", color="#0072b2", markersize=2.5, label="demand needs")
    made.step(times, capacities, "k--", where="mid", lw=0.9, label="capacity")
    made.set(ylabel=f"capacity a {history.period}", ylim=(0, None))

    for (name, each), style in zip(replays.items(), line_styles(len(replays)), strict=True):
        cumulative = np.cumsum(each.costs.sum(axis=1))
        cost.plot(times, cumulative, label=for_matplotlib(name), markevery=0.12, **style)
    cost.plot(
        times, np.cumsum(foresight.costs.sum(axis=1)), color="0.75", lw=3, zorder=0, label="perfect foresight"
    )
    cost.set_ylabel("cost so far")

    for axes in (stock, made, cost):
        axes.legend(
            loc="lower left",
            bbox_to_anchor=(0, 0.98),
            ncols=5,
            frameon=False,
            fontsize=7,
            columnspacing=1.2,
            borderaxespad=0,
        )
        axes.yaxis.set_major_formatter("{x:,.10g}")
        axes.margins(x=0)
    date_axis(cost, history)
    figure.align_ylabels()
    figure.suptitle(for_matplotlib(history.name))
    return figure
