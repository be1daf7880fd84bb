"""Cost against load: one instance's demand and costs under a range of capacities."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from flexenv.experiments.comparison import FAILURES, Comparison, compare
from flexenv.experiments.tables import Cell, Table, cost_spec, number, with_error
from flexenv.problem.catalogue import load_instance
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
MAX_OVERLOAD = 10


def at_loads(instance: Instance, loads: Sequence[float]) -> list[Instance]:
    """With whole units, each load moves to that of the nearest whole capacity. A list scales as one."""
    model = model_of(instance)
    most = MAX_OVERLOAD if model.loses_sales.any() else 1
    if not 1 <= len(loads) <= MAX_LOADS or not all(1e-3 <= load < most for load in loads):
        raise InputError(
            f"loads: give 1 to {MAX_LOADS} shares of capacity from 0.001 to below {most}, as in 0.8,0.9"
        )
    if not (work := float((instance.mean_demand * model.use).sum())):
        raise InputError("instance: it has no demand, so its load is always zero; choose another")
    by_capacities = {}
    for load in sorted(loads):
        capacities = model.capacities / model.mean_capacity * (work / load)
        if instance.whole_units:
            capacities = np.rint(capacities).clip(min=0 if model.features else int(work + 1e-6) + 1)
        capacity = tuple(capacities.tolist()) if "capacity" in model.features else float(capacities[0])
        try:
            by_capacities[capacity] = instance.replace(capacity=capacity)
        except InputError as error:
            raise InputError(f"loads: {load:g} is too high for this instance ({error})") from None
    instances = list(by_capacities.values())
    warm_up_periods(model_of(instances[-1]))
    return instances


def compare_all(
    instances: list[Instance], policies: Iterable[str] | None, seed: int, periods: int | None
) -> list[Comparison]:
    results = []
    with progress("loads", len(instances), "loads") as bar:
        for instance in instances:
            results.append(compare(instance, policies, seed=seed, periods=periods))
            bar.update()
    return results


def _names(results: list[Comparison]) -> list[str]:
    return list(dict.fromkeys(name for result in results for name in [*result.scores, *result.failures]))


def _bound(result: Comparison) -> float:
    return result.best_bound.cost if result.best_bound else math.nan


def _cell(result: Comparison, name: str, spec: str) -> Cell:
    if name in result.failures:
        return FAILURES[result.failures[name].status]
    score = result.scores[name]
    return with_error(score.cost, score.half_width, spec) if score.stable else "unstable"


def load_table(results: list[Comparison]) -> Table:
    spec, names = cost_spec(_bound(results[-1])), _names(results)
    rows: list[list[Cell]] = [
        [
            number(load_instance(result.instance).load, ".1%"),
            number(model_of(result.instance).mean_capacity, ".5g"),
            number(_bound(result), spec),
            *(_cell(result, name, spec) for name in names),
        ]
        for result in results
    ]
    title = f"{results[0].instance.name}: long-run average cost against load, with 95% intervals"
    reasons: dict[str, str] = {}
    for result in results:
        for reason in result.reasons():
            reasons.setdefault(reason, f"At {load_instance(result.instance).load:.1%}, {reason}")
    return Table(["load", "capacity", "lower bound", *names], rows, title, list(reasons.values()))


def draw_loads(results: list[Comparison]) -> "Figure":
    """Costs beside gaps: to the optimum if it is known at every load, and else to the bound."""
    if not (known := all(result.optimum for result in results)):
        results = [replace(result, optimum=None, optimal_samples=None) for result in results]
    loads, bounds = (
        [100 * load_instance(result.instance).load for result in results],
        list(map(_bound, results)),
    )
    names = [name for name in _names(results) if any(name in result.scores for result in results)]

    figure = new_figure(2 * COLUMN_WIDTH, 3.0)
    costs, gaps = figure.subplots(1, 2, sharex=True)
    for name, style in zip(names, line_styles(len(names)), strict=True):
        scores = [result.scores.get(name) for result in results]
        costs.plot(loads, [score.cost if score else math.nan for score in scores], label=name, **style)
        points = [
            (load, 100 * distance.mean, 100 * distance.half_width)
            for load, result in zip(loads, results, strict=True)
            if name in result.scores and (distance := result.gap(name))
        ]
        if points:
            gaps.errorbar(*zip(*points, strict=True), **style)
    costs.plot(loads, bounds, color="0.75", linewidth=3, zorder=0, label="lower bound")
    costs.set(xlabel="load (%)", ylabel="long-run average cost")
    gaps.set(xlabel="load (%)", ylabel=f"gap to the {'optimum' if known else 'lower bound'} (%)")
    figure.legend(loc="outside lower center", ncols=len(names) + 1, frameon=False, fontsize=7)
    figure.suptitle(for_matplotlib(results[0].instance.name))
    return figure
