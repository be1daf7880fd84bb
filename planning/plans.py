"""`plan`: what a policy produces now, and what the period is then expected to cost."""

from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

import flexenv
from flexenv import baselines
from flexenv.demand.streams import check_seed
from flexenv.experiments.entrants import policy_for
from flexenv.experiments.tables import Cell, Figure, Table, cost_spec, number
from flexenv.planning.files.periods import WEEKDAY_NAMES
from flexenv.planning.files.product_values import STOCK, ProductValues, by_product, check_complete
from flexenv.planning.files.words import find, fold
from flexenv.planning.seasons import MONTH_NAMES
from flexenv.problem.catalogue import InstanceLike, load_instance
from flexenv.problem.instance import Instance
from flexenv.problem.loss import expected_costs
from flexenv.problem.model import model_of
from flexenv.problem.plans import check_plans
from flexenv.scoring.player import playing
from flexenv.scoring.policy import Policy
from flexenv.support.compiled import Floats
from flexenv.support.errors import InputError, check_count

FORMAT_VERSION = 1


def policy_on(policy: Any, instance: Instance, seed: int) -> Policy:
    """A baseline's name, or anything that `compare` takes as an agent."""
    if isinstance(policy, str):
        return baselines.fit_policy(policy, instance, seed=seed)
    return policy_for(policy, instance, seed)


def policy_name(policy: Any) -> str:
    if isinstance(policy, str):
        return policy
    names = (getattr(policy, attribute, None) for attribute in ("label", "name", "__name__"))
    return next((name for name in names if isinstance(name, str)), "agent")


@dataclass(frozen=True, eq=False)
class Plan:
    """Arrays follow the instance's products. Costs and chances are exact, for this period's demand."""

    instance: Instance
    policy: str
    seed: int
    demand_state: int
    inventory: Floats
    production: Floats
    targets: Floats  # the base-stocks; for a policy without them, the stock after production
    expected_costs: Floats
    stockout_chances: Floats
    warnings: tuple[str, ...]

    def _state_name(self) -> str | None:
        names = self.instance.state_names or [f"demand state {n}" for n in range(self.instance.num_states)]
        return names[self.demand_state] if len(names) > 1 else None

    def _figures(self) -> dict[str, Floats]:
        return {
            "inventory": self.inventory,
            "production": self.production,
            "stock_after": self.inventory + self.production,
            "target": self.targets,
            "mean_demand": model_of(self.instance).mean[self.demand_state],
            "stockout_chance": self.stockout_chances,
            "expected_cost": self.expected_costs,
        }

    def to_dict(self) -> dict[str, Any]:
        figures = self._figures()
        return {
            "format_version": FORMAT_VERSION,
            "flexcap_version": flexenv.__version__,
            "instance": self.instance.name,
            "fingerprint": self.instance.fingerprint,
            "policy": self.policy,
            "seed": self.seed,
            "demand_state": self.demand_state,
            "demand_state_name": self._state_name(),
            "capacity": self.instance.capacity,
            "capacity_used": float(self.production.sum()),
            "expected_cost": float(self.expected_costs.sum()),
            "products": [
                {"name": name, **{key: float(values[n]) for key, values in figures.items()}}
                for n, name in enumerate(self.instance.product_names)
            ],
            "warnings": list(self.warnings),
        }

    def table(self) -> Table:
        instance, used, cost = self.instance, self.production.sum(), self.expected_costs.sum()
        amount = "z" + cost_spec(10 * instance.capacity)
        units = "z,.0f" if instance.whole_units else amount
        specs = [units] * 4 + [amount, ".1%", cost_spec(10 * cost)]
        figures = np.array(list(self._figures().values())).T
        rows: list[list[Cell]] = [
            [name, *map(number, row.tolist(), specs)]
            for name, row in zip(instance.product_names, figures, strict=True)
        ]
        totals = list(map(number, figures.sum(axis=0).tolist(), specs))
        rows.append(["(total)", *totals[:5], Figure(""), totals[6]])
        columns = [
            "product",
            "stock",
            "produce",
            "stock after",
            "target",
            "mean demand",
            "runs out",
            "expected cost",
        ]
        notes = [
            f"Capacity used: {used:{units}} of {instance.capacity:,.10g} ({used / instance.capacity:.0%}).",
            f"Expected holding and backorder cost of this period: {cost:{specs[-1]}}.",
        ]
        state = f" for {name}" if (name := self._state_name()) else ""
        return Table(columns, rows, f"{instance.name}: plan{state}, by {self.policy}", notes)

    def __str__(self) -> str:
        return str(self.table())


def _demand_state(instance: Instance, state: str | int | date | None, warnings: list[str]) -> int:
    names = list(instance.state_names or ())
    if state is None:
        if instance.num_states > 1:
            first = names[0] if names else "0"
            warnings.append(f"This plan is for the first demand state, {first}; for another give --state.")
        return 0
    text = fold(str(state))
    if text not in map(fold, names):
        if text.isdecimal():
            return check_count("state", int(text), 0, instance.num_states - 1)
        if not names:
            raise InputError(
                f"state: give a number from 0 to {instance.num_states - 1}"
                if instance.num_states > 1
                else "state: this instance has no season; leave it out"
            )
        with suppress(ValueError):
            day = date.fromisoformat(text[:10])
            text = MONTH_NAMES[day.month - 1] if names[0] in MONTH_NAMES else WEEKDAY_NAMES[day.weekday()]
        if text[:3].title() in set(names) & {*WEEKDAY_NAMES, *MONTH_NAMES}:
            text = text[:3]
    return find("state", text, names, "demand state")


def plan(
    instance: InstanceLike,
    inventory: ProductValues,
    policy: Any = "tuned",
    *,
    state: str | int | date | None = None,
    seed: int = 0,
) -> Plan:
    """`inventory` is net stock, negative for backlog: a list, a dict by name, or the path of a table.

    `policy` is a baseline's name, or an agent as `compare` takes it. `state` is a demand state's name or
    number, or a date; by default state 0, which in a fitted instance is the period after the history.
    """
    instance, seed = load_instance(instance), check_seed(seed)
    names, model = instance.product_names, model_of(instance)
    warnings: list[str] = []
    stock = by_product(inventory, names, STOCK, warnings)
    check_complete(stock, names, STOCK, "give each product's stock, 0 if it has none", warnings)
    if instance.whole_units and (fractions := np.abs(stock - np.rint(stock))).max() > 1e-9:
        at = int(fractions.argmax())
        raise InputError(
            f"inventory: {names[at]!r} has {stock[at]:g}; this instance has whole units, so round it"
        )
    states = np.array([_demand_state(instance, state, warnings)])
    model.require("plan")
    acting = policy_on(policy, instance, seed)
    with playing(acting, seed):
        plans = acting(stock[None].copy(), states.copy())
        production = check_plans(plans, model, stock[:, None], states)[0]
    targets = levels = stock + production
    if isinstance(acting, baselines.BaseStockPolicy):
        targets = np.broadcast_to(acting.base_stocks, model.mean.shape)[states[0]].copy()
    costs, slopes = (each[:, 0] for each in expected_costs(model.loss, levels[:, None].copy(), states))
    chances = ((model.holding - slopes) / (model.holding + model.backorder)).clip(0, 1)
    return Plan(
        instance,
        policy_name(policy),
        seed,
        int(states[0]),
        stock,
        production,
        targets,
        costs,
        chances,
        tuple(warnings),
    )
