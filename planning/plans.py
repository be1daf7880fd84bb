"""`plan`: what a policy produces now, and what the period is then expected to cost."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np
from scipy import special

import flexenv
from flexenv import baselines
from flexenv.demand.streams import check_seed
from flexenv.experiments.entrants import policy_for, resolve_agent
from flexenv.experiments.tables import Cell, Table, cost_spec, number
from flexenv.planning.files.periods import WEEKDAY_NAMES
from flexenv.planning.files.product_values import ProductValues
from flexenv.planning.files.stock import Inventory, read_inventory
from flexenv.planning.files.words import find, fold, some
from flexenv.planning.open_orders import due_in_time, with_orders
from flexenv.planning.planners import GENERALIST, notes_of, policy_name
from flexenv.planning.seasons import MONTH_NAMES
from flexenv.plant.plant import Plant
from flexenv.plant.setups import new_setups
from flexenv.plant.stock import Stock, pack
from flexenv.plant.transition import advance
from flexenv.problem.catalogue import InstanceLike, load_instance
from flexenv.problem.instance import Instance
from flexenv.problem.loss import expected_costs
from flexenv.problem.model import Model, model_of
from flexenv.scoring.player import playing
from flexenv.scoring.policy import Policy, ask
from flexenv.support.compiled import Floats
from flexenv.support.errors import InputError, check_count

FORMAT_VERSION = 1
_HEADINGS = {"inventory": "stock", "production": "produce", "stockout_chance": "runs out"}


def policy_on(policy: Any, instance: Instance, seed: int) -> Policy:
    """A baseline's name, or anything that `compare` takes as an agent."""
    if isinstance(policy, str) and policy.startswith(GENERALIST):
        policy = resolve_agent(policy, instance)[1]
    if isinstance(policy, str):
        return baselines.fit_policy(policy, instance, seed=seed)
    return policy_for(policy, instance, seed)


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
        has_orders = "lead_time" in self.instance.features or np.any(self.on_order)
        return {
            "inventory": self.inventory,
            **({"on_order": np.asarray(self.on_order)} if has_orders else {}),
            "production": self.production,
            "stock_after": self.inventory + self.on_order + self.production,
            "target": self.targets,
            "mean_demand": model_of(self.instance).mean[self.demand_state],
            "stockout_chance": self.stockout_chances,
            "expected_cost": self.expected_costs,
        }

    def to_dict(self) -> dict[str, Any]:
        """All of it as plain data."""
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
        """A row for each product."""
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


def packed_stock(
    plant: Plant, names: Sequence[str], given: Inventory, setup: str | None, warnings: list[str]
) -> Floats:
    """The state as the user gives it, as the packed stock [row] that the transition moves."""
    amounts = np.column_stack([given.on_hand, given.pipeline, given.later.T])
    if plant.whole_units and (fractions := np.abs(amounts - np.rint(amounts))).max() > 1e-9:
        product, place = np.unravel_index(fractions.argmax(), fractions.shape)
        raise InputError(
            f"inventory: {names[product]!r} has {amounts[product, place]:g}; this instance has whole "
            "units, so round it"
        )
    if setup is not None and not plant.carryover:
        raise InputError(
            "setup: it matters only where set-ups carry over; leave it out, or give --setup-carryover"
        )
    if setup is None and plant.carryover:
        warnings.append("No product is taken to be set up; name the one that ran last with --setup.")
    if (owed := plant.loses_sales & (given.on_hand < 0)).any():
        raise InputError(
            f"inventory: {names[owed.argmax()]!r} has lost sales, and so no backlog; give 0 or more"
        )
    carried = -1 if setup is None else find("setup", setup, names, "product")
    rows = pack(plant, given.on_hand, given.pipeline, carried)
    return np.rint(rows) if plant.whole_units else rows


def _counted_orders(model: Model, state: int, stock: Floats, later: Floats, warnings: list[str]) -> Floats:
    """An instance's policy cannot be told when an order is due. So it is shown those that are sure to come
    in time: no later than what is made now, or before the stock is likely to run out."""
    plant, outlook = model.plant, model.outlook(len(later) + 1)[state]
    safety = special.ndtri(plant.critical_ratio).clip(min=0) * np.sqrt(np.cumsum(outlook.std**2, axis=0))
    needed, counted = np.cumsum(outlook.mean, axis=0) + safety, due_in_time(plant, later)
    supply = Stock.of(plant, stock).position[:, 0] + counted.sum(axis=0)
    for period, n in np.argwhere(later - counted).tolist():
        if supply[n] >= needed[period - 1, n]:
            counted[period, n], supply[n] = later[period, n], supply[n] + later[period, n]
    if (left := (later - counted).any(axis=0)).any():
        warnings.append(
            f"Open orders of {some(np.array(model.instance.product_names)[left])} are due after the stock "
            "may run out, and are not counted; to have lots cut to last until then, plan from the history."
        )
    return counted


def plan(
    instance: InstanceLike,
    inventory: ProductValues,
    policy: Any = "tuned",
    *,
    state: str | int | date | None = None,
    setup: str | None = None,
    seed: int = 0,
) -> Plan:
    """Plan one period of an instance. For a schedule from a history, see `plan_ahead`.

    Args:
        instance: An instance, or its name or file.
        inventory: Net stock, negative for backlog: a list, a dict by name, or the path of a table, which may
            hold open orders too.
        policy: A baseline's name, "generalist", or an agent as `compare` takes it.
        state: A demand state's name or number, or a date. By default state 0, which in a fitted instance is
            the period after the history.
        setup: The product that is set up, where set-ups carry over.
        seed: Of the policy's fitting.

    Returns:
        What to make, with the period's expected cost and risk.
    """
    instance, seed = load_instance(instance), check_seed(seed)
    model, names = model_of(instance), instance.product_names
    plant, products, warnings = model.plant, model.products, list[str]()
    given = read_inventory(inventory, names, plant.lead_time, None, warnings)
    stock = packed_stock(plant, names, given, setup, warnings)[:, None].copy()
    states = np.array([_demand_state(instance, state, warnings)])
    orders = _counted_orders(model, states[0], stock, given.later, warnings)
    acting = policy_on(policy, instance, seed)
    with playing(acting, seed):
        production = ask(acting, model, with_orders(plant, stock, orders), states)[0]
    on_order = given.pipeline.sum(axis=1) + orders.sum(axis=0)
    targets = stock[:products, 0] + on_order + production
    if isinstance(acting, baselines.BaseStockPolicy):
        targets = np.broadcast_to(acting.base_stocks, model.mean.shape)[states[0]].copy()
    levels = np.empty((plant.level_rows, 1))
    advance(plant, stock.copy(), production[:, None].copy(), np.zeros((products, 1)), levels)
    costs, slopes = (each[:, 0] for each in expected_costs(model.loss, levels[:products], states))
    setups = new_setups(plant, production[None], stock)[0]
    return Plan(
        instance,
        policy_name(policy),
        seed,
        int(states[0]),
        stock[:products, 0],
        production,
        targets,
        costs + setups * plant.setup_cost,
        ((plant.holding - slopes) / (plant.holding + plant.shortage)).clip(0, 1),
        (*warnings, *notes_of(policy_name(policy), acting)),
        on_order,
        float(setups @ plant.setup_time),
    )
