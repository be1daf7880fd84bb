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
from flexenv.experiments.tables import Cell, Table, cost_spec, number
from flexenv.planning.files.periods import WEEKDAY_NAMES
from flexenv.planning.files.product_values import ProductValues
from flexenv.planning.files.stock import Now, read_stock
from flexenv.planning.files.words import find, fold
from flexenv.planning.rules.plant import Stock
from flexenv.planning.seasons import MONTH_NAMES
from flexenv.problem.catalogue import InstanceLike, load_instance
from flexenv.problem.dynamics import advance
from flexenv.problem.instance import Instance
from flexenv.problem.loss import expected_costs
from flexenv.problem.model import Model, model_of
from flexenv.problem.plans import new_setups
from flexenv.problem.states import positions, stock_of
from flexenv.scoring.player import playing
from flexenv.scoring.policy import Policy, ask
from flexenv.support.compiled import Floats
from flexenv.support.errors import InputError, check_count

FORMAT_VERSION = 1
_HEADINGS = {"inventory": "stock", "production": "produce", "stockout_chance": "runs out"}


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
    on_order: Floats | float = 0.0
    setup_time: float = 0.0

    def _state_name(self) -> str | None:
        names = self.instance.state_names or [f"demand state {n}" for n in range(self.instance.num_states)]
        return names[self.demand_state] if len(names) > 1 else None

    def _capacity(self) -> tuple[float, float]:
        """What is used, and what there is."""
        model = model_of(self.instance)
        return float(self.production @ model.use + self.setup_time), float(
            model.capacities[self.demand_state]
        )

    def _figures(self) -> dict[str, Floats]:
        return {
            "inventory": self.inventory,
            **({"on_order": np.asarray(self.on_order)} if "lead_time" in self.instance.features else {}),
            "production": self.production,
            "stock_after": self.inventory + self.on_order + self.production,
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
            "capacity": self._capacity()[1],
            "capacity_used": self._capacity()[0],
            "expected_cost": float(self.expected_costs.sum()),
            "products": [
                {"name": name, **{key: float(values[n]) for key, values in figures.items()}}
                for n, name in enumerate(self.instance.product_names)
            ],
            "warnings": list(self.warnings),
        }

    def table(self) -> Table:
        instance, (used, capacity), cost = self.instance, self._capacity(), self.expected_costs.sum()
        amount = "z" + cost_spec(10 * instance.mean_demand.sum() / (instance.load or 1))
        units = "z,.0f" if instance.whole_units else amount
        specs = {"mean_demand": amount, "stockout_chance": ".1%", "expected_cost": cost_spec(10 * cost)}
        figures = self._figures()
        cells: list[list[Cell]] = [[*instance.product_names, "(total)"]]
        for key, values in figures.items():
            total = None if key == "stockout_chance" else float(values.sum())
            cells.append([number(value, specs.get(key, units)) for value in [*values.tolist(), total]])
        columns = ["product", *(_HEADINGS.get(key, key.replace("_", " ")) for key in figures)]
        kinds = "cost" if instance.features else "holding and backorder cost"
        notes = [
            f"Capacity used: {used:{',.6g' if instance.features else units}} of {capacity:,.10g} "
            f"({used / (capacity or 1):.0%}).",
            f"Expected {kinds} of this period: {cost:{specs['expected_cost']}}.",
        ]
        if "on_order" in figures:
            notes.append(
                "Stock after and the target include what is on order; risk and cost are this period's."
            )
        state = f" for {name}" if (name := self._state_name()) else ""
        rows = list(zip(*cells, strict=True))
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


def current_stock(
    model: Model, inventory: ProductValues, setup: str | None, now: Now | None, warnings: list[str]
) -> Floats:
    """The state as the user gives it, as the rows [row, 1] that the transition moves."""
    names = model.instance.product_names
    on_hand, pipeline = read_stock(inventory, names, model.lead_time, now, warnings)
    amounts = np.column_stack([on_hand, pipeline])
    if model.whole_units and (fractions := np.abs(amounts - np.rint(amounts))).max() > 1e-9:
        product, place = np.unravel_index(fractions.argmax(), fractions.shape)
        raise InputError(
            f"inventory: {names[product]!r} has {amounts[product, place]:g}; this instance has whole "
            "units, so round it"
        )
    if setup is not None and not model.carryover:
        raise InputError(
            "setup: it matters only where set-ups carry over; leave it out, or give --setup-carryover"
        )
    if setup is None and model.carryover:
        warnings.append("No product is taken to be set up; name the one that ran last with --setup.")
    if (owed := model.loses_sales & (on_hand < 0)).any():
        raise InputError(
            f"inventory: {names[owed.argmax()]!r} has lost sales, and so no backlog; give 0 or more"
        )
    carried = -1 if setup is None else find("setup", setup, names, "product")
    return stock_of(model, on_hand[None], model.units(pipeline), carried)


def plan(
    instance: InstanceLike,
    inventory: ProductValues,
    policy: Any = "tuned",
    *,
    state: str | int | date | None = None,
    setup: str | None = None,
    seed: int = 0,
) -> Plan:
    """`inventory` is net stock, negative for backlog: a list, a dict by name, or the path of a table, which
    may hold open orders too. `setup` names the product that is set up, where set-ups carry over.

    `policy` is a baseline's name, or an agent as `compare` takes it. `state` is a demand state's name or
    number, or a date; by default state 0, which in a fitted instance is the period after the history.
    """
    instance, seed = load_instance(instance), check_seed(seed)
    model, products = model_of(instance), instance.num_products
    warnings: list[str] = []
    stock = current_stock(model, inventory, setup, None, warnings)
    states = np.array([_demand_state(instance, state, warnings)])
    acting = policy_on(policy, instance, seed)
    with playing(acting, seed):
        production = ask(acting, model, stock, states)[0]
    targets = positions(model, stock)[:, 0] + production
    if isinstance(acting, baselines.BaseStockPolicy):
        targets = np.broadcast_to(acting.base_stocks, model.mean.shape)[states[0]].copy()
    levels = np.empty((model.level_rows, 1))
    advance(model.plant.table, stock.copy(), production[:, None].copy(), np.zeros((products, 1)), levels)
    costs, slopes = (each[:, 0] for each in expected_costs(model.loss, levels[:products], states))
    setups = new_setups(model, production[None], stock)[0]
    return Plan(
        instance,
        policy_name(policy),
        seed,
        int(states[0]),
        stock[:products, 0],
        production,
        targets,
        costs + setups * model.setup_cost,
        ((model.holding - slopes) / (model.holding + model.shortage)).clip(0, 1),
        tuple(warnings),
        Stock.of(model, stock).pipeline.sum(axis=1),
        float(setups @ model.setup_time),
    )
