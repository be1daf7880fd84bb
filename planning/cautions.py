"""What in a history makes its periods a poor guide to the next one. Each is reported, and none is changed."""

import numpy as np

from flexenv.planning.files.reading import History, label
from flexenv.planning.files.words import counted, some

FEW_PERIODS = 20  # in a demand state


def _extreme_period(history: History) -> list[str]:
    totals = history.demand.sum(axis=1)
    if not totals.max() > 20 * np.quantile(totals, 0.9) > 0:
        return []
    return [
        f"Demand at {label(history, int(totals.argmax()))} is {totals.max():,.6g}, over 20 times that of a "
        f"busy {history.period}. It is kept; check it."
    ]


def forecast_cautions(history: History) -> list[str]:
    """A forecast follows trends, and products that start or stop, so fewer things trouble it."""
    found, totals = _extreme_period(history), history.demand.sum(axis=1)
    if len(history) < FEW_PERIODS:
        found.append(f"Only {counted(len(history), history.period)}: the forecast and its range are rough.")
    elif totals[-1] < 0.5 * totals[-FEW_PERIODS - 1 : -1].min():
        found.append(
            f"The last {history.period}, {label(history, -1)}, sold under half as much as any lately, "
            "which lowers the forecast. If it is incomplete, leave it out with --end."
        )
    return found


def cautions(history: History, states: int) -> list[str]:
    demand, names, period = history.demand, np.array(history.products, object), history.period
    sold = demand > 0
    sales, first, from_end = sold.sum(axis=0), sold.argmax(axis=0), sold[::-1].argmax(axis=0)
    # A silence is telling if a product selling at its usual rate would have broken it ten times.
    rate = np.where(sales < 5, 0, sales) / (len(demand) - first - from_end)
    late, stopped = (silence * rate >= np.maximum(10, 0.02 * sales) for silence in (first, from_end))
    found = []
    if (never := sales == 0).any():
        found.append(f"Never sold, and kept with zero demand: {some(names[never])}.")
    if late.any():
        starts = some((f"{names[n]} ({label(history, first[n])})" for n in np.flatnonzero(late)), 4)
        found.append(
            f"First sold late: {starts}. Earlier {period}s count as zero demand, which lowers the mean; "
            "--start leaves them out."
        )
    if stopped.any():
        ends = some((f"{names[n]} ({label(history, -1 - from_end[n])})" for n in np.flatnonzero(stopped)), 4)
        found.append(f"Last sold long ago: {ends}. They are still planned for; --exclude leaves them out.")
    if (rare := ~never & (sales < len(demand) / 2)).any():
        found.append(f"Zero in most {period}s, and kept so: {some(names[rare])}.")
    totals = demand.sum(axis=1)
    largest = demand[:, top := demand.sum(axis=0).argmax()]
    if (sales > 0).sum() > 2 and np.allclose(2 * largest, totals):
        found.append(f"{names[top]} equals the sum of the other products; if it is a total, give --exclude.")
    found += _extreme_period(history)
    if (third := len(totals) // (3 * states) * states) >= 10:
        early, recent = totals[:third], totals[-third:]
        noise = np.sqrt((early.var() + recent.var()) / third)
        if abs(recent.mean() - early.mean()) > max(0.2 * totals.mean(), 4 * noise):
            found.append(
                f"Demand moved from {early.mean():,.1f} a {period} in the first third to "
                f"{recent.mean():,.1f} in the last. The fit has no trend; --start fits on recent periods."
            )
    if len(demand) // states < FEW_PERIODS:
        each = " for each demand state" * (states > 1)
        found.append(
            f"Only {counted(len(demand) // states, period)}{each}: peaks of demand are poorly known."
        )
    return found
