"""`fit`: an ordinary instance from a history, costs and a capacity."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

import flexenv
from flexenv.experiments.tables import Cell, Table, cost_spec, number
from flexenv.planning.assumptions import (
    Capacity,
    by_weekday,
    check_capacity_choice,
    plant_of,
    product_records,
)
from flexenv.planning.cautions import cautions
from flexenv.planning.demand_fit import COUNTING, DISTRIBUTIONS, dependence, marginal_of
from flexenv.planning.files.columns import LARGEST
from flexenv.planning.files.costs import read_costs
from flexenv.planning.files.options import PathLike
from flexenv.planning.files.product_values import ProductValues
from flexenv.planning.files.reading import History, account_lines, account_record, read_history, span
from flexenv.planning.files.words import some
from flexenv.planning.seasons import Season, find_season
from flexenv.planning.self_check import Check, check_fit
from flexenv.planning.service import SERVICE_LEVEL, priced_fields
from flexenv.problem.instance import PRODUCT_FEATURES, Instance, column, mean_capacity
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
    season_choice: str | int
    check: Check | None  # None if the history is too short
    service_levels: Floats | None = None  # by product, NaN for one without; None if none has one

    def _products(self) -> list[dict[str, Any]]:
        records = [
            {
                "name": product.name,
                "mean": float(demand.mean()),
                "std": float(demand.std(ddof=1)),
                "max": float(demand.max()),
                "zero_share": float((demand == 0).mean()),
                "holding_cost": product.holding_cost,
                "backorder_cost": product.backorder_cost,
                **{key: getattr(product, key) for key in PRODUCT_FEATURES if key in self.instance.features},
            }
            for product, demand in zip(self.instance.products, self.history.demand.T, strict=True)
        ]
        if self.service_levels is not None:
            for record, level in zip(records, self.service_levels.tolist(), strict=True):
                record[SERVICE_LEVEL] = None if math.isnan(level) else level
        return records

    def to_dict(self) -> dict[str, Any]:
        """What was read, assumed and fitted, as plain data for JSON."""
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
            "check": self.check._asdict() if self.check else None,
            "warnings": list(self.warnings),
        }

    def table(self) -> Table:
        """A row for each product, with notes on the file, the season, the load and the check."""
        instance, period, capacity = self.instance, self.history.period, mean_capacity(self.instance)
        spec = cost_spec(10 * instance.mean_demand.sum() / instance.load / instance.num_products)
        specs = [
            spec,
            spec,
            ",.0f" if instance.whole_units else spec,
            ".0%",
            *"g" * (3 + len(PRODUCT_FEATURES)),
        ]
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
            f"Capacity: {capacity:,.10g} a {period}{' on average' * ('capacity' in instance.features)}; mean "
            f"demand takes {instance.load * capacity:,.6g} of it, so the load is {instance.load:.1%}"
            + " before set-ups"
            * ("setup_time" in instance.features),
            f"Check: {self.check.describe(period) if self.check else 'the history is too short for one'}",
        ]
        columns = ["product", "mean", "std", "max", "zero", "holding cost", "backorder cost"]
        columns += [key.replace("_", " ") for key in PRODUCT_FEATURES if key in instance.features]
        if self.service_levels is not None:
            columns.append("service level")
            notes.append(
                "Costs: where there is a service level, the shortage cost is the one that it implies"
            )
        return Table(columns, rows, f"{instance.name}: demand a {period}", notes)

    def __str__(self) -> str:
        return str(self.table())


def rounded_capacity(instance: Instance, capacity: float) -> float:
    """The nearest capacity that is easy to read, and still above the demand that must be met."""
    mean = float(
        (instance.mean_demand * column(instance, "capacity_use"))[instance.backorder_costs > 0].sum()
    )
    if instance.whole_units and ("capacity_use" not in instance.features or capacity >= 100):
        return max(round(capacity), math.floor(mean + 1e-6) + 1)
    return rounded if (rounded := float(f"{capacity:.6g}")) > mean * (1 + 1e-6) else capacity


def _with_capacity(
    instance: Instance, history: History, season: Season, capacity: Capacity | None, utilization: float | None
) -> Instance:
    work = instance.mean_demand * column(instance, "capacity_use")
    if capacity is None:
        return instance.replace(
            capacity=float(rounded_capacity(instance, work.sum() / float(utilization or 1)))
        )
    weekly, waits = by_weekday(capacity, history), instance.backorder_costs > 0
    capacities = weekly[list(season.phases)] if np.ptp(weekly) else weekly[:1]
    if capacities.mean() <= (mean := work[waits].sum()) * (1 + 1e-9):
        raise InputError(
            f"capacity: {capacities.mean():,.10g} does not exceed the mean demand of {mean:,.6g} a "
            f"{history.period}{', in units of capacity,' * ('capacity_use' in instance.features)} for "
            f"{some(np.array(history.products)[waits])}, so the backlog would grow "
            "without end; raise it or give --utilization"
        )
    return instance.replace(capacity=capacities.tolist() if np.ptp(weekly) else float(weekly[0]))


def fit(
    history: History | PathLike,
    *,
    capacity: Capacity | None = None,
    utilization: float | None = None,
    holding_cost: ProductValues | None = None,
    backorder_cost: ProductValues | None = None,
    costs: PathLike | None = None,
    setup_carryover: bool = False,
    season: str | int = "auto",
    distribution: str = "empirical",
    service_level: ProductValues | None = None,
) -> Fit:
    """Make an instance whose demand resembles a history. The same input gives the same instance.

    Args:
        history: What `read_history` returns, or the path of a file that needs none of its options.
        capacity: What can be made in a period, over all products. For days, it may be seven numbers from
            Monday.
        utilization: In place of `capacity`, the mean demand's share of it.
        holding_cost: Of a unit in stock for a period: a number, one for each product, or a dict by name.
        backorder_cost: Of a unit short for a period, given likewise.
        costs: The path of a table of these costs and of a plant's other fields.
        setup_carryover: Whether the product made last stays set up.
        season: "auto", "none", "weekday", "month" or the length of a cycle.
        distribution: "empirical" resamples whole periods. The others are the laws of an instance file.
        service_level: In place of a shortage cost, the share of demand to meet from stock.

    Returns:
        The `instance`, with an account of what was read and assumed.
    """
    check_capacity_choice(capacity, utilization)
    check_choice("distribution", distribution, DISTRIBUTIONS)
    history = history if isinstance(history, History) else read_history(history)
    demand, names, warnings = history.demand, history.products, list(history.warnings)
    if len(demand) < 2 or not demand.any():
        raise InputError(
            f"history: nothing can be fitted to {span(history)} with {demand.sum():g} sold; give more"
        )
    fields = read_costs(names, history.period, costs, holding_cost, backorder_cost, warnings, service_level)
    levels = fields.get(SERVICE_LEVEL)
    fields = priced_fields(fields, history, capacity, utilization, setup_carryover, season, warnings)
    by_day = capacity is not None and bool(np.ptp(by_weekday(capacity, history)))
    if by_day and season not in ("auto", "weekday"):
        raise InputError("season: a capacity for each weekday makes the weekday the season; leave it out")
    # Where units or set-ups take fractions of the capacity, it need not be whole.
    is_divisible = fields["setup_time"].any() or (fields["capacity_use"] != 1).any()
    suits_whole_units = capacity is None or is_divisible or not (np.asarray(capacity) % 1).any()
    suits_whole_units &= not (fields["batch_multiple"] % 1).any()
    cycle, reason = find_season(history, "weekday" if by_day else season)
    if by_day and season == "auto":
        reason, season = "the capacity differs by weekday", "weekday"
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
        whole_units=distribution in COUNTING and not fractions and bool(suits_whole_units),
        state_names=cycle.state_names if cycle.name else None,
        setup_carryover=setup_carryover,
        products=product_records(names, fields, [law if cycle.name else law[0] for law in laws]),
        **together,
    )
    mean = float(instance.mean_demand.sum())
    if distribution == "normal" and mean > 1.01 * sum(group.mean(axis=0).sum() for group in groups) / len(
        groups
    ):
        warnings.append(
            f"Cutting normal demand at zero raises its mean to {mean:,.6g}; gamma keeps the mean."
        )
    instance = _with_capacity(instance, history, cycle, capacity, utilization)
    if (check := check_fit(history, cycle, plant_of(fields, history))) and check.is_far:
        warnings.append(check.warning(history.period))
    return Fit(instance, history, tuple(warnings), distribution, cycle, reason, season, check, levels)
