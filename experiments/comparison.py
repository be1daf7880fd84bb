"""Policies side by side on one instance, all on the same demand."""

import math
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

import flexenv
from flexenv import baselines
from flexenv.baselines import BaseStockPolicy, Bound, Optimum
from flexenv.demand.streams import check_seed
from flexenv.experiments.entrants import Failure, failure_of, policy_for
from flexenv.experiments.pairing import LEAST_REFERENCE, Samples, optimal_samples, paired_gap
from flexenv.experiments.references import References, bounds_of
from flexenv.experiments.tables import Cell, Figure, Table, cost_spec, number, quantities, with_error
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike, load_instance
from flexenv.problem.instance import Instance
from flexenv.problem.model import model_of
from flexenv.scoring.evaluation import evaluate
from flexenv.scoring.rollout import warm_up_periods
from flexenv.scoring.score import Estimate, Score
from flexenv.support.errors import InputError, check_choice
from flexenv.support.progress import progress
from flexenv.support.text import printable

FORMAT_VERSION = 1
DEFAULT_POLICIES = tuple(name for name in baselines.NAMES if name != "optimal")
SHOWN_PRODUCTS = 4
PLANT_PARTS = ("setup_cost", "lost_sale_cost")
PARTS = {
    "holding_cost": "holding",
    "backorder_cost": "backorder",
    "setup_cost": "set-up",
    "lost_sale_cost": "lost sales",
}
FAILURES = {"unstable": "unstable", "error": "error", "unavailable": "n/a", "missing": "not run"}


def gap(cost: float, reference: float | None) -> float | None:
    """cost / reference - 1, or None where that means nothing."""
    return cost / reference - 1 if reference and reference > LEAST_REFERENCE and math.isfinite(cost) else None


def cost_parts(instance: Instance) -> list[str]:
    """The fields of a `Score` that are shown for a plant only."""
    return [part for part in PLANT_PARTS if part in instance.features]


def score_record(name: str, score: Score, references: References, parts: Iterable[str]) -> dict[str, Any]:
    """One policy's entry in a results file. JSON has no infinity, so unstable figures are null."""
    figures = ("cost", "half_width", "holding_cost", "backorder_cost", *parts)
    paired = paired_gap(score.samples, references.optimal_samples, references.optimum)
    return {
        "name": name,
        "stable": score.stable,
        "instability": score.instability or None,
        **{figure: getattr(score, figure) if score.stable else None for figure in figures},
        "gap": gap(score.cost, references.lower_bound),
        "gap_to_best_bound": gap(score.cost, references.best_bound),
        "gap_to_optimum": gap(score.cost, references.optimum),
        "paired_gap": paired and paired._asdict(),
        "fill_rates": list(score.fill_rates) if score.stable else None,
        "periods": score.periods,
        "warm_up": score.warm_up,
    }


def _reason(name: str, failure: Failure) -> str:
    message = failure.message
    for subject in (f"{name}: ", "policy: ", f"agent: {name} "):
        message = message.removeprefix(subject)
    return f"{name}: {message}"


@dataclass(frozen=True)
class Comparison:
    instance: Instance
    seed: int
    bound: Bound | None  # `baselines.lower_bound`
    optimum: Optimum | None
    scores: Mapping[str, Score]
    base_stocks: Mapping[str, Any]  # of the policies that have them
    failures: Mapping[str, Failure] = field(default_factory=dict)  # of those that have no score
    optimal_samples: Samples | None = field(default=None, repr=False)  # on the same demand, for pairing
    best_bound: Bound | None = None

    @property
    def best(self) -> str:
        return min(self.scores, key=lambda name: self.scores[name].cost)

    @property
    def references(self) -> References:
        return References.of(self.bound, self.best_bound, self.optimum, self.optimal_samples)

    def gap(self, name: str) -> Estimate | None:
        """A policy's gap as the table shows it: to the optimum, paired if possible, or to the best bound."""
        score, reference = self.scores[name], self.references.reference
        if reference is None or (distance := gap(score.cost, reference)) is None:
            return None
        paired = paired_gap(score.samples, self.optimal_samples, reference)
        return paired or Estimate(distance, score.half_width / reference)

    def to_dict(self) -> dict[str, Any]:
        policies, references = [], self.references
        for name, score in self.scores.items():
            record = score_record(name, score, references, cost_parts(self.instance))
            above_best = score.difference(self.scores[self.best])._asdict() if score.stable else None
            policies.append({**record, "above_best": above_best, "base_stocks": self.base_stocks.get(name)})
        return {
            "format_version": FORMAT_VERSION,
            "flexcap_version": flexenv.__version__,
            "instance": self.instance.name,
            "fingerprint": self.instance.fingerprint,
            "seed": self.seed,
            **references.model_dump(exclude={"optimal_samples"}),
            "policies": policies,
            "failures": [{"name": name, **failure._asdict()} for name, failure in self.failures.items()],
        }

    def _parts(self) -> dict[str, str]:
        """The headings of the parts of the cost that this instance has, by their fields in a `Score`."""
        backordered = ["backorder_cost"] if self.instance.backorder_costs.any() else []
        return {part: PARTS[part] for part in ("holding_cost", *backordered, *cost_parts(self.instance))}

    def _row(self, name: str, spec: str) -> dict[str, Cell]:
        score = self.scores[name]
        if not score.stable:
            return {"policy": name, "cost": Figure("unstable")}
        excess, distance = score.difference(self.scores[self.best]), self.gap(name)
        stocks = np.array(self.base_stocks.get(name, []))
        shown = stocks.ndim == 1 and len(stocks) <= SHOWN_PRODUCTS
        weights = self.instance.mean_demand + 1e-300
        return {
            "policy": name,
            "cost": with_error(score.cost, score.half_width, spec, bold=excess.mean <= excess.half_width),
            "gap": Figure("") if distance is None else with_error(*distance, "z.2%"),
            "above best": Figure("best", 0.0, 0.0) if name == self.best else with_error(*excess, spec),
            **{heading: number(getattr(score, part), spec) for part, heading in self._parts().items()},
            "fill rate": number(float(np.average(score.fill_rates, weights=weights)), ".1%"),
            "base-stocks": quantities(stocks.tolist(), self.instance.whole_units) if shown else "(in json)",
        }

    def reasons(self) -> list[str]:
        """A line for each policy that has no cost."""
        unstable = {name: score.instability for name, score in self.scores.items() if not score.stable}
        return [f"{name} is unstable: {evidence}" for name, evidence in unstable.items()] + [
            _reason(name, failure) for name, failure in self.failures.items()
        ]

    def _notes(self) -> list[str]:
        notes = [
            f"Long-run average cost with 95% intervals, over {self.scores[self.best].periods:,} periods.",
            "All policies meet the same demand, so 'above best' is a paired difference.",
        ]
        if self.optimal_samples and self.references.reference:
            notes.append("Gaps are paired too, with the optimal policy on that demand.")
            if self.optimum and (best := self.gap(self.best)) and best.mean + best.half_width < 0:
                error = self.optimum.error / self.optimum.cost
                notes.append(f"A gap below zero is the solver's own error, which it puts at {error:.2%}.")
        return notes + self.reasons()

    def table(self) -> Table:
        bound = self.bound or self.best_bound
        spec = cost_spec(bound.cost if bound else self.scores[self.best].cost)
        rows = [self._row(name, spec) for name in sorted(self.scores, key=lambda n: self.scores[n].cost)]
        rows += [
            {"policy": name, "cost": Figure(FAILURES[each.status])} for name, each in self.failures.items()
        ]
        tighter = (
            None
            if self.bound and self.best_bound and self.best_bound.cost <= self.bound.cost
            else self.best_bound
        )
        for label, known in (
            ("(optimum)", self.optimum),
            ("(best bound)", tighter),
            ("(lower bound)", self.bound),
        ):
            if known:
                rows.append({"policy": label, "cost": with_error(known.cost, known.error, spec)})
        columns = ["policy", "cost", "gap", "above best", *self._parts().values(), "fill rate"]
        cells = [[row.get(column, Figure("")) for column in columns] for row in rows]
        if self.base_stocks or not self.instance.features:
            columns.append("base-stocks")
            cells = [[*shown, row.get("base-stocks", "")] for shown, row in zip(cells, rows, strict=True)]
        columns[2] = "gap to optimum" if self.optimum else "gap to bound"
        title = f"{self.instance.name}: load {self.instance.load:.1%}, seed {self.seed}"
        return Table(columns, cells, title, self._notes())

    def __str__(self) -> str:
        return str(self.table())


def compare(
    instance: InstanceLike = DEFAULT_INSTANCE,
    policies: Iterable[str] | None = None,
    agents: Mapping[str, Any] | None = None,
    *,
    seed: int = 0,
    periods: int | None = None,
) -> Comparison:
    """Fit the named baselines, and score them with `agents`: names mapped to anything `evaluate` takes.

    By default, the baselines are those that suit the instance.
    A policy that fails is listed in `failures`. If all fail, the first one's error is raised.
    """
    instance, seed = load_instance(instance), check_seed(seed)
    policies = baselines.default_names(instance) if policies is None else policies
    names = list(dict.fromkeys([policies] if isinstance(policies, str) else policies))
    for name in names:
        check_choice("policies", name, baselines.ALL_NAMES)
    if clashes := set(agents or {}) & set(names):
        raise InputError(f"agents: {min(clashes)!r} is a baseline's name; choose another")
    if not names and not agents:
        raise InputError("policies: name at least one policy or agent")
    warm_up_periods(model_of(instance))
    scores, base_stocks, errors = {}, {}, {}
    with progress("comparing", len(names) + len(agents or {}), "policies") as bar:
        for name in [*names, *(agents or {})]:
            try:
                if agents and name in agents:
                    policy = policy_for(agents[name], instance, seed)
                else:
                    policy = baselines.fit_policy(name, instance, seed=seed)
                scores[name] = evaluate(policy, instance, seed=seed, periods=periods)
                if isinstance(policy, BaseStockPolicy):
                    base_stocks[name] = policy.base_stocks.tolist()
            except (Exception, SystemExit) as error:
                errors[name] = error
            bar.update()
    if not scores:
        raise next(iter(errors.values()))
    failures = {name: failure_of(error, is_baseline=name in names) for name, error in errors.items()}
    for name, failure in failures.items():
        print(printable(f"warning: {_reason(name, failure)}"), file=sys.stderr)
    optimum, optimal = baselines.known_optimum(instance), None
    if "optimal" in names and "optimal" in scores:
        optimal = scores["optimal"].samples
    elif optimum:
        optimal = optimal_samples(instance, next(iter(scores.values())).demand_id, seed, periods)
    bound, best_bound = bounds_of(instance)
    return Comparison(instance, seed, bound, optimum, scores, base_stocks, failures, optimal, best_bound)
