"""Cost against load: one instance's demand and costs under a range of capacities."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from flexenv.experiments.comparison import Comparison, compare, gap
from flexenv.experiments.tables import Cell, Table, cost_spec, number, with_error
from flexenv.problem.instance import Instance
from flexenv.problem.model import model_of
from flexenv.scoring.rollout import warm_up_periods
from flexenv.support.errors import InputError
from flexenv.support.figures import COLUMN_WIDTH, line_styles, new_figure
from flexenv.support.progress import progress
from flexenv.support.text import for_matplotlib

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_LOADS = 50


def at_loads(instance: Instance, loads: Sequence[float]) -> list[Instance]:
    """With whole units, each load moves to that of the nearest whole capacity."""
    if not 1 <= len(loads) <= MAX_LOADS or not all(1e-3 <= load < 1 for load in loads):
        raise InputError(
            f"loads: give 1 to {MAX_LOADS} shares of capacity from 0.001 to below 1, as in 0.8,0.9"
        )
    if not (demand := float(instance.mean_demand.sum())):
        raise InputError("instance: it has no demand, so its load is always zero; choose another")
    capacities = {demand / load for load in loads}
    if instance.whole_units:
        capacities = {max(round(capacity), int(demand + 1e-6) + 1) for capacity in capacities}
    instances = [instance.replace(capacity=capacity) for capacity in sorted(capacities, reverse=True)]
    warm_up_periods(model_of(instances[-1]))
    return instances


def compare_all(
    instances: list[Instance], policies: Iterable[str], seed: int, periods: int | None
) -> list[Comparison]:
    results = []
    with progress("loads", len(instances), "loads") as bar:
        for instance in instances:
            results.append(compare(instance, policies, seed=seed, periods=periods))
            bar.update()
    return results


def load_table(results: list[Comparison]) -> Table:
    spec = cost_spec(results[-1].bound.cost)
    rows: list[list[Cell]] = [
        [
            number(result.instance.load, ".1%"),
            number(result.instance.capacity, ".5g"),
            number(result.bound.cost, spec),
            *(
                with_error(score.cost, score.half_width, spec) if score.stable else "unstable"
                for score in result.scores.values()
            ),
        ]
        for result in results
    ]
    title = f"{results[0].instance.name}: long-run average cost against load, with 95% intervals"
    return Table(["load", "capacity", "lower bound", *results[0].scores], rows, title)


def draw_loads(results: list[Comparison]) -> "Figure":
    """Costs beside gaps: to the optimum if it is known at every load, and else to the bound."""
    optima = [result.optimum.cost for result in results if result.optimum]
    bounds = [result.bound.cost for result in results]
    known = len(optima) == len(results)
    loads, names = [100 * result.instance.load for result in results], list(results[0].scores)

    figure = new_figure(2 * COLUMN_WIDTH, 3.0)
    costs, gaps = figure.subplots(1, 2, sharex=True)
    for name, style in zip(names, line_styles(len(names)), strict=True):
        scores = [result.scores[name] for result in results]
        costs.plot(loads, [score.cost for score in scores], label=name, **style)
        points = [
            (load, 100 * distance, 100 * score.half_width / reference)
            for load, score, reference in zip(loads, scores, optima if known else bounds, strict=True)
            if (distance := gap(score.cost, reference)) is not None
        ]
        if points:
            gaps.errorbar(*zip(*points, strict=True), **style)
    costs.plot(loads, bounds, color="0.75", linewidth=3, zorder=0, label="lower bound")
    costs.set(xlabel="load (%)", ylabel="long-run average cost")
    gaps.set(xlabel="load (%)", ylabel=f"gap to the {'optimum' if known else 'lower bound'} (%)")
    figure.legend(loc="outside lower center", ncols=len(names) + 1, frameon=False, fontsize=7)
    figure.suptitle(for_matplotlib(results[0].instance.name))
    return figure
