"""`fit`: an ordinary instance from a history, costs and a capacity."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

import flexenv
from flexenv.experiments.tables import Cell, Table, cost_spec, number
from flexenv.planning.cautions import cautions
from flexenv.planning.demand_fit import COUNTING, DISTRIBUTIONS, dependence, marginal_of
from flexenv.planning.files.columns import LARGEST
from flexenv.planning.files.options import PathLike
from flexenv.planning.files.product_values import (
    BACKORDER,
    HOLDING,
    ProductValues,
    by_product,
    check_complete,
    read_table,
)
from flexenv.planning.files.reading import History, account_lines, account_record, read_history, span
from flexenv.planning.files.words import some
from flexenv.planning.seasons import Season, find_season
from flexenv.problem.instance import Instance
from flexenv.support.compiled import Floats
from flexenv.support.errors import InputError, check_choice

FORMAT_VERSION = 1


@dataclass(frozen=True)
class Fit:
    """`warnings` includes the history's."""

    instance: Instance
    history: History
    warnings: tuple[str, ...]
    _distribution: str
    season: Season
    season_reason: str

    def _products(self) -> list[dict[str, Any]]:
        return [
            {
                "name": product.name,
                "mean": float(demand.mean()),
                "std": float(demand.std(ddof=1)),
                "max": float(demand.max()),
                "zero_share": float((demand == 0).mean()),
                "holding_cost": product.holding_cost,
                "backorder_cost": product.backorder_cost,
            }
            for product, demand in zip(self.instance.products, self.history.demand.T, strict=True)
        ]

    def to_dict(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "flexcap_version": flexenv.__version__,
            **account_record(self.history),
            "distribution": self._distribution,
            "whole_units": self.instance.whole_units,
            "season": self.season.name,
            "demand_states": list(self.instance.state_names or ()),
            "capacity": self.instance.capacity,
            "load": self.instance.load,
            "products": self._products(),
            "warnings": list(self.warnings),
        }

    def table(self) -> Table:
        instance, period = self.instance, self.history.period
        spec = cost_spec(10 * instance.capacity / instance.num_products)
        specs = [spec, spec, ",.0f" if instance.whole_units else spec, ".0%", "g", "g"]
        rows: list[list[Cell]] = [
            [name, *map(number, figures, specs)] for name, *figures in map(dict.values, self._products())
        ]
        model = (
            f"whole {period}s resampled"
            if instance.aligned
            else f"{self._distribution} marginals, Gaussian copula"
        )
        following = f"; the next {period} is {instance.state_names[0]}" if instance.state_names else ""
        notes = [
            *account_lines(self.history),
            f"Season: {self.season.name or 'none'} ({self.season_reason}){following}",
            f"Demand: {model}, in {'whole' if instance.whole_units else 'fractional'} units",
            f"Capacity: {instance.capacity:,.10g} a {period} for a mean demand of "
            f"{instance.mean_demand.sum():,.6g}, so the load is {instance.load:.1%}",
        ]
        columns = ["product", "mean", "std", "max", "zero", "holding cost", "backorder cost"]
        return Table(columns, rows, f"{instance.name}: demand a {period}", notes)

    def __str__(self) -> str:
        return str(self.table())


def check_capacity_choice(capacity: object, utilization: object) -> None:
    if (capacity is None) == (utilization is None):
        raise InputError(
            "capacity: give either --capacity, in units a period, or --utilization, such as 0.85"
        )
    if utilization is not None and not (isinstance(utilization, Real) and 0.001 <= float(utilization) < 1):
        raise InputError(
            f"utilization: give a share from 0.001 to below 1, such as 0.85, not {utilization!r}"
        )
    if capacity is not None and not (isinstance(capacity, Real) and 0 < float(capacity) <= LARGEST):
        raise InputError(f"capacity: give a number above 0 and up to {LARGEST:g}, not {capacity!r}")


def _costs(
    names: tuple[str, ...], table: PathLike | None, given: list[ProductValues | None], warnings: list[str]
) -> Floats:
    """[holding or backorder, product]. The flags stand in where the table has no value."""
    fields = (HOLDING, BACKORDER)
    costs = np.full((2, len(names)), np.nan) if table is None else read_table(table, names, fields, warnings)
    for values, field, fallback in zip(costs, fields, given, strict=True):
        if fallback is not None:
            lacking = np.isnan(values)
            values[lacking] = by_product(fallback, names, field, warnings)[lacking]
            if table is not None and lacking.any() and not lacking.all():
                warnings.append(
                    f"--{field.flag} stands in for the table for {some(np.array(names)[lacking])}."
                )
        fix = f"give --{field.flag}, or fill the column {field.heading} in --costs"
        check_complete(values, names, field, fix, warnings)
        if values.min() <= 0:
            raise InputError(
                f"{field.flag}: {names[values.argmin()]!r} has {values.min():g}; give a cost above 0"
            )
    return costs


def rounded_capacity(instance: Instance, capacity: float) -> float:
    """The nearest capacity that is easy to read, and still above the mean demand."""
    mean = float(instance.mean_demand.sum())
    if instance.whole_units:
        return max(round(capacity), math.floor(mean + 1e-6) + 1)
    return rounded if (rounded := float(f"{capacity:.6g}")) > mean * (1 + 1e-6) else capacity


def fit(
    history: History | PathLike,
    *,
    capacity: float | None = None,
    utilization: float | None = None,
    holding_cost: ProductValues | None = None,
    backorder_cost: ProductValues | None = None,
    costs: PathLike | None = None,
    season: str | int = "auto",
    distribution: str = "empirical",
) -> Fit:
    """Give `capacity`, or `utilization`: the mean demand's share of it. No random numbers are used.

    A cost is for one unit and one period: a number, one for each product, or a dict by name. `costs` is the
    path of a table of both. `season` is auto, none, weekday, month or the length of a cycle.
    """
    check_capacity_choice(capacity, utilization)
    check_choice("distribution", distribution, DISTRIBUTIONS)
    history = history if isinstance(history, History) else read_history(history)
    demand, names, warnings = history.demand, history.products, list(history.warnings)
    if len(demand) < 2 or not demand.any():
        raise InputError(
            f"history: nothing can be fitted to {span(history)} with {demand.sum():g} sold; give more"
        )
    holding, backorder = _costs(names, costs, [holding_cost, backorder_cost], warnings)
    cycle, reason = find_season(history, season)
    states = cycle.states(history)
    groups = [demand[states == state] for state in range(len(cycle.phases))]
    warnings += cautions(history, len(groups))
    if fractions := int((demand != np.rint(demand)).sum()):
        warnings.append(
            f"{fractions:,} of {demand.size:,} quantities are fractions: kept, so plans have fractions."
        )
    together = dependence(demand, states, distribution)
    laws = [[marginal_of(group[:, n], distribution) for group in groups] for n in range(len(names))]
    if any(law["distribution"] != distribution for product in laws for law in product):
        warnings.append(
            "Where the variance is no more than the mean, Poisson stands in for the negative binomial."
        )
    instance = Instance(
        name=history.name[:200],
        description=f"Fitted to {span(history)}",
        capacity=LARGEST,
        whole_units=distribution in COUNTING and not fractions and float(capacity or 1).is_integer(),
        state_names=cycle.state_names if cycle.name else None,
        products=[
            {"name": name, "holding_cost": h, "backorder_cost": b, "demand": law if cycle.name else law[0]}
            for name, h, b, law in zip(names, holding.tolist(), backorder.tolist(), laws, strict=True)
        ],
        **together,
    )
    mean = float(instance.mean_demand.sum())
    if distribution == "normal" and mean > 1.01 * sum(group.mean(axis=0).sum() for group in groups) / len(
        groups
    ):
        warnings.append(
            f"Cutting normal demand at zero raises its mean to {mean:,.6g}; gamma keeps the mean."
        )
    if capacity is None:
        capacity = rounded_capacity(instance, mean / float(utilization or 1))
    elif capacity <= mean * (1 + 1e-9):
        raise InputError(
            f"capacity: {capacity:,.10g} does not exceed the mean demand of {mean:,.6g} a {history.period} "
            f"for {some(names)}, so the backlog would grow without end; raise it or give --utilization"
        )
    return Fit(
        instance.replace(capacity=float(capacity)), history, tuple(warnings), distribution, cycle, reason
    )
