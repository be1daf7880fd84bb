"""The back-test's picture: stock, use of capacity and cost over time."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from flexenv.planning.files.reading import History
from flexenv.planning.replay import Replay
from flexenv.problem.instance import Instance
from flexenv.support.figures import COLUMN_WIDTH, line_styles, new_figure
from flexenv.support.text import for_matplotlib

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_replays(
    instance: Instance, history: History, replays: Mapping[str, Replay], best: str, foresight: Replay
) -> "Figure":
    """The upper panels show the best policy alone, as several would hide each other."""
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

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
        run.inventory.clip(max=0).sum(axis=1),
        color="#b34700",
        lw=0,
        step="mid",
        label=f"backlog, {shown}",
    )
    stock.step(
        times, foresight.inventory.sum(axis=1), "k", where="mid", lw=0.7, label="net stock, perfect foresight"
    )
    stock.set_ylabel("stock, all products")

    made.fill_between(
        times, run.production.sum(axis=1), color="0.78", lw=0, step="mid", label=f"production, {shown}"
    )
    made.plot(times, history.demand.sum(axis=1), ".", color="#0072b2", markersize=2.5, label="demand")
    made.axhline(instance.capacity, color="k", linestyle="--", lw=0.9, label="capacity")
    made.set(ylabel=f"units a {history.period}", ylim=(0, None))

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
            ncols=7,
            frameon=False,
            fontsize=7,
            columnspacing=1.2,
            borderaxespad=0,
        )
        axes.yaxis.set_major_formatter("{x:,.10g}")
        axes.margins(x=0)
    if history.dates is None:
        cost.set_xlabel("period")
    else:
        cost.xaxis.set_major_locator(locator := AutoDateLocator())  # type: ignore[no-untyped-call]
        cost.xaxis.set_major_formatter(ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    figure.align_ylabels()
    figure.suptitle(for_matplotlib(instance.name))
    return figure
