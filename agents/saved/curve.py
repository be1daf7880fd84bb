"""The learning curve, with the baselines and the bound drawn in."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from flexenv.support.figures import line_styles, new_figure
from flexenv.support.text import for_matplotlib

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Curves = Mapping[str, Sequence[Mapping[str, float]]]


def learning_curve(
    title: str, histories: Curves, references: Mapping[str, float], measure: str = "average cost per period"
) -> "Figure":
    """Validation cost against steps for each run, and a level line for each reference cost."""
    from matplotlib.ticker import EngFormatter

    figure = new_figure(width=5.2, height=3.0)
    axes = figure.add_subplot(title=for_matplotlib(title), xlabel="training steps", ylabel=measure)
    levels = sorted(((cost, name) for name, cost in references.items() if math.isfinite(cost)), reverse=True)
    styles = iter(line_styles(len(histories) + len(levels)))
    trained = []
    for name, rows in histories.items():
        costs = [row["validation/cost"] for row in rows]
        axes.plot([row["steps"] for row in rows], costs, label=for_matplotlib(name), zorder=3, **next(styles))
        trained += [cost for cost in costs[1:] if math.isfinite(cost)]
    for cost, name in levels:
        axes.axhline(cost, label=f"{name} ({cost:.5g})", **{**next(styles), "marker": "", "linewidth": 0.9})
    # The untrained network and the worst baselines would flatten the part that matters.
    shown = [*trained, *(cost for cost, _ in levels[len(levels) // 3 :])]
    if shown and (span := max(shown) - min(shown)) > 0:
        axes.set_ylim(min(shown) - 0.05 * span, max(shown) + 0.25 * span)
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    figure.legend(loc="outside right upper", frameon=False, fontsize=7)
    return figure
