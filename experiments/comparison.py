"""Policies side by side on one instance or replay, all on the same demand."""

import os
import sys
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

import flexenv
from flexenv import baselines
from flexenv.baselines import BaseStockPolicy, Bound, Optimum
from flexenv.demand.streams import check_seed
from flexenv.experiments import shipped_cells
from flexenv.experiments.entrants import (
    Failure,
    default_baselines,
    failure_of,
    fallback_note,
    policy_for,
    resolve_agent,
)
from flexenv.experiments.pairing import Samples, optimal_samples, paired_gap
from flexenv.experiments.references import (
    References,
    bounds_of,
    forecast_score,
    quick_optimum,
    rough_time,
    seconds_to_solve,
)
from flexenv.experiments.references import gap as gap
from flexenv.experiments.tables import Cell, Figure, Table, cost_spec, number, quantities, with_error
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike, load_problem
from flexenv.problem.instance import Instance
from flexenv.problem.model import model_of
from flexenv.problem.replay import Replay
from flexenv.scoring.adapters import as_problem
from flexenv.scoring.assuming import check_assumed
from flexenv.scoring.evaluation import evaluate
from flexenv.scoring.policy import Policy
from flexenv.scoring.rollout import warm_up_periods
from flexenv.scoring.score import Estimate, Score
from flexenv.support.errors import ConvergenceError, InputError, check_choice
from flexenv.support.progress import progress
from flexenv.support.text import printable

FORMAT_VERSION = 1
SHOWN_PRODUCTS = 4
PLANT_PARTS = ("setup_cost", "lost_sale_cost")
PARTS = {
    "holding_cost": "holding",
    "backorder_cost": "backorder",
    "setup_cost": "set-up",
    "lost_sale_cost": "lost sales",
}
FAILURES = {"unstable": "unstable", "error": "error", "unavailable": "n/a", "missing": "not run"}
FELL_BACK = "†"
SECOND_GAPS = {"bound": "to best known", "forecast": "to foresight"}  # by what the first gap is to


def cost_parts(instance: Instance | Replay) -> list[str]:
    """The fields of a `Score` that are shown for a plant only."""
    return [part for part in PLANT_PARTS if part in instance.features]


def score_record(name: str, score: Score, references: References, parts: Iterable[str]) -> dict[str, Any]:
    """One policy's entry in a results file. JSON has no infinity, so unstable figures are null."""
    figures = ("cost", "half_width", "holding_cost", "backorder_cost", *parts)
    paired = paired_gap(score.samples, references.optimal_samples, references.optimum)
    shown = references.gap_of(score.cost, score.half_width, score.samples)
    return {
        "name": name,
        "stable": score.stable,
        "instability": score.instability or None,
        **{figure: getattr(score, figure) if score.stable else None for figure in figures},
        "gap": gap(score.cost, references.lower_bound),
        "gap_to_best_bound": gap(score.cost, references.best_bound),
        "gap_to_optimum": gap(score.cost, references.optimum),
        "paired_gap": paired and paired._asdict(),
        "gap_to_best_known": gap(score.cost, references.best_known),
        "table_gap": shown and shown._asdict(),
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
    """What `compare` returns. Print it for the table.

    Attributes:
        instance: The instance or replay that was played.
        seed: Of the demand and of fitting.
        bound: `baselines.lower_bound`, or perfect foresight on a replay.
        optimum: If it was shipped, cached or quick to solve.
        scores: By name, for the policies that ran.
        base_stocks: Of the policies that have them.
        failures: Why the others have no score.
        optimal_samples: The optimal policy's chains on the same demand.
        best_bound: The highest lower bound.
        assumed: The instance that the policies were built for, if that is another.
        forecast: On a replay, the score of the rule that gaps are measured from.
        fallbacks: Why an agent gave way to a rule, by its name.
        seconds_to_solve: A guess, where the optimum is unknown but within reach.
    """

    instance: Instance | Replay
    seed: int
    bound: Bound | None
    optimum: Optimum | None
    scores: Mapping[str, Score]
    base_stocks: Mapping[str, Any]
    failures: Mapping[str, Failure] = field(default_factory=dict)
    optimal_samples: Samples | None = field(default=None, repr=False)
    best_bound: Bound | None = None
    assumed: Instance | None = None
    forecast: Score | None = None
    fallbacks: Mapping[str, str] = field(default_factory=dict)
    seconds_to_solve: float | None = None

    @property
    def best(self) -> str:
        """The name of the cheapest policy."""
        return min(self.scores, key=lambda name: self.scores[name].cost)

    @property
    def references(self) -> References:
        """The costs that gaps are measured from."""
        costs = [score.cost for score in self.scores.values() if score.stable]
        costs += filter(None, [shipped_cells.lowest_cost(self.instance)])
        return References.of(
            self.bound,
            self.best_bound,
            self.optimum,
            self.forecast,
            optimal_samples=self.optimal_samples,
            seconds_to_solve=self.seconds_to_solve,
            best_known=min(costs, default=None),
        )

    def gap(self, name: str) -> Estimate | None:
        """A policy's gap as the table shows it: to the optimum, the best bound, or on a replay `forecast`.

        Args:
            name: One of `scores`.

        Returns:
            The gap as a fraction, with an interval that includes the solver's own error.
        """
        score = self.scores[name]
        return self.references.gap_of(score.cost, score.half_width, score.samples)

    def to_dict(self) -> dict[str, Any]:
        """What `--format json` prints."""
        policies, references = [], self.references
        for name, score in self.scores.items():
            policies.append(
                {
                    **score_record(name, score, references, cost_parts(self.instance)),
                    "above_best": score.difference(self.scores[self.best])._asdict()
                    if score.stable
                    else None,
                    "base_stocks": self.base_stocks.get(name),
                    "fallback": self.fallbacks.get(name),
                }
            )
        return {
            "format_version": FORMAT_VERSION,
            "flexcap_version": flexenv.__version__,
            "instance": self.instance.name,
            "fingerprint": self.instance.fingerprint,
            "assumed": self.assumed and self.assumed.name,
            "seed": self.seed,
            "gap_to": references.kind,
            **references.model_dump(exclude={"optimal_samples", "forecast_samples"}),
            "policies": policies,
            "failures": [{"name": name, **failure._asdict()} for name, failure in self.failures.items()],
        }

    def _parts(self) -> dict[str, str]:
        """The headings of the parts of the cost that this instance has, by their fields in a `Score`."""
        backordered = [] if as_problem(self.instance).plant.loses_sales.all() else ["backorder_cost"]
        return {part: PARTS[part] for part in ("holding_cost", *backordered, *cost_parts(self.instance))}

    def _row(self, name: str, spec: str, references: References) -> dict[str, Cell]:
        score, label = self.scores[name], f"{name} {FELL_BACK}" if name in self.fallbacks else name
        if not score.stable:
            return {"policy": label, "cost": Figure("unstable")}
        excess, distance = score.difference(self.scores[self.best]), self.gap(name)
        stocks, plant = np.array(self.base_stocks.get(name, [])), as_problem(self.instance).plant
        shown = stocks.ndim == 1 and len(stocks) <= SHOWN_PRODUCTS
        demand = self.instance.demand.mean(axis=0) if isinstance(self.instance, Replay) else plant.rate
        return {
            "policy": label,
            "cost": with_error(score.cost, score.half_width, spec, bold=excess.mean <= excess.half_width),
            f"gap to {references.kind}": Figure("") if distance is None else with_error(*distance, "z.2%"),
            SECOND_GAPS.get(references.kind, ""): number(
                gap(score.cost, references.second_reference), "z.2%"
            ),
            "above best": Figure("best", 0.0, 0.0) if name == self.best else with_error(*excess, spec),
            **{heading: number(getattr(score, part), spec) for part, heading in self._parts().items()},
            "fill rate": number(float(np.average(score.fill_rates, weights=demand + 1e-300)), ".1%"),
            "base-stocks": quantities(stocks.tolist(), plant.whole_units) if shown else "(in json)",
        }

    def _reference_rows(self, spec: str, references: References) -> list[dict[str, Cell]]:
        rows: dict[str, Figure] = {}
        if self.forecast:
            if "forecast" not in self.scores:
                rows["forecast"] = with_error(self.forecast.cost, self.forecast.half_width, spec)
            if self.bound:
                rows["perfect foresight"] = number(self.bound.cost, spec)
        else:
            if not self.optimum and (references.best_known or np.inf) < self.scores[self.best].cost:
                rows["best known"] = number(references.best_known, spec)
            is_tighter = not (self.bound and self.best_bound and self.best_bound.cost <= self.bound.cost)
            known = {"optimum": self.optimum, "best bound": is_tighter and self.best_bound}
            for label, each in (known | {"lower bound": self.bound}).items():
                if isinstance(each, Bound | Optimum):
                    rows[label] = with_error(each.cost, each.error, spec)
        return [{"policy": f"({label})", "cost": cost} for label, cost in rows.items()]

    def reasons(self) -> list[str]:
        """A line for each policy that has no cost."""
        unstable = {name: score.instability for name, score in self.scores.items() if not score.stable}
        return [f"{name} is unstable: {evidence}" for name, evidence in unstable.items()] + [
            _reason(name, failure) for name, failure in self.failures.items()
        ]

    def _notes(self, references: References) -> list[str]:
        average = "Mean cost a period" if self.forecast else "Long-run average cost"
        notes = [
            f"{average} with 95% intervals, over {self.scores[self.best].periods:,} periods.",
            "All policies meet the same demand, so 'above best' is a paired difference.",
        ]
        if self.assumed:
            notes.append(
                f"Policies assume {self.assumed.name}; demand, costs and references are the true ones."
            )
        if self.optimal_samples and references.reference:
            notes.append("Gaps are paired too, with the optimal policy on that demand.")
        if references.solver_error >= 5e-5:
            notes.append(
                f"A gap's interval includes the solver's own error of {references.solver_error:.2%}."
            )
        if references.kind == "bound" and references.reference:
            notes.append("The gap to the optimum lies between those to the best known cost and to the bound.")
        if self.seconds_to_solve:
            wait = rough_time(self.seconds_to_solve)
            notes.append(f"For true gaps, run `flexcap solve` on this instance once; it should take {wait}.")
        fallbacks = [f"{FELL_BACK} {name} fell back on a rule: {why}" for name, why in self.fallbacks.items()]
        return notes + fallbacks + self.reasons()

    def table(self) -> Table:
        """Best first. Its `render(format)` gives a plain `table`, `csv`, `markdown` or `latex`."""
        bound, references = self.bound or self.best_bound, self.references
        spec = cost_spec(bound.cost if bound else self.scores[self.best].cost)
        ranked = sorted(self.scores, key=lambda name: self.scores[name].cost)
        rows = [self._row(name, spec, references) for name in ranked]
        rows += [
            {"policy": name, "cost": Figure(FAILURES[each.status])} for name, each in self.failures.items()
        ]
        rows += self._reference_rows(spec, references)
        gaps = filter(None, [f"gap to {references.kind}", SECOND_GAPS.get(references.kind)])
        columns = ["policy", "cost", *gaps, "above best", *self._parts().values(), "fill rate"]
        cells = [[row.get(column, Figure("")) for column in columns] for row in rows]
        if isinstance(self.instance, Replay):
            return Table(columns, cells, self.instance.name, self._notes(references))
        if self.base_stocks or not self.instance.features:
            columns.append("base-stocks")
            cells = [[*shown, row.get("base-stocks", "")] for shown, row in zip(cells, rows, strict=True)]
        title = f"{self.instance.name}: load {self.instance.load:.1%}, seed {self.seed}"
        return Table(columns, cells, title, self._notes(references))

    def __str__(self) -> str:
        return str(self.table())


def assumed_instance(assumed: InstanceLike | Replay, true: Instance | Replay) -> Instance:
    """Load it, and refuse it unless plans for it fit the true one."""
    instance = load_problem(assumed)
    check_assumed(as_problem(true), as_problem(instance))
    assert isinstance(instance, Instance)
    return instance


def _with_references(result: Comparison, periods: int | None) -> Comparison:
    instance, (bound, best_bound) = result.instance, bounds_of(result.instance)
    result = replace(result, bound=bound, best_bound=best_bound)
    if isinstance(instance, Replay):
        return replace(result, forecast=forecast_score(instance))
    if not (optimum := baselines.known_optimum(instance) or quick_optimum(instance)):
        was_tried = "optimal" in result.failures and not result.assumed
        return replace(result, seconds_to_solve=None if was_tried else seconds_to_solve(instance))
    return replace(result, optimum=optimum, optimal_samples=optimal_samples(instance, result.seed, periods))


def _checked(result: Comparison) -> Comparison:
    """A cost that a bound or the optimum contradicts becomes a failure."""
    references = result.references
    references.check(result.instance.name)
    is_exact = isinstance(result.instance, Replay)  # the bound is for that very path
    wrong = {
        name: Failure("error", why)
        for name, score in result.scores.items()
        if (why := references.contradiction(score.cost, 0 if is_exact else score.half_width))
    }
    if not (scores := {name: score for name, score in result.scores.items() if name not in wrong}):
        raise ConvergenceError(_reason(*next(iter(wrong.items()))))
    return replace(result, scores=scores, failures={**result.failures, **wrong})


def compare(
    instance: InstanceLike | Replay = DEFAULT_INSTANCE,
    policies: Iterable[str] | None = None,
    agents: Mapping[str, Any] | None = None,
    *,
    seed: int = 0,
    periods: int | None = None,
    assumed: InstanceLike | None = None,
) -> Comparison:
    """Score baselines and agents on the same demand, as `flexcap compare` does.

    The optimum is solved too if that should take under ten seconds.

    Args:
        instance: A name, a file, a dict, an `Instance` or a `Replay`.
        policies: Names of baselines to fit. By default, those that suit the instance.
        agents: Names for the table, each mapped to anything that `evaluate` takes, or to a text that
            `--agent` takes: a shipped agent, a saved run's folder or "module:name".
        seed: Of the demand and of fitting.
        periods: To score, over all chains. By default, sized from the load.
        assumed: The instance that baselines are fitted to and agents see. Demand and costs stay those of
            `instance`.

    Returns:
        The scores, with the bounds and the optimum. A policy that fails is listed in `failures`; if all
        fail, the first one's error is raised.
    """
    problem, seed, agents = load_problem(instance), check_seed(seed), agents or {}
    believed = None if assumed is None else assumed_instance(assumed, problem)
    seen = believed or problem
    policies = default_baselines(seen) if policies is None else policies
    names = list(dict.fromkeys([policies] if isinstance(policies, str) else policies))
    for name in names:
        check_choice("policies", name, baselines.CHOICES)
    if clashes := set(agents) & set(names):
        raise InputError(f"agents: {min(clashes)!r} is a baseline's name; choose another")
    if not names and not agents:
        raise InputError("policies: name at least one policy or agent")
    if isinstance(problem, Instance):
        warm_up_periods(model_of(problem))
    scores, base_stocks, fallbacks, errors = {}, {}, {}, {}
    policy: Policy
    with progress("comparing", len(names) + len(agents), "policies") as bar:
        for name in [*names, *agents]:
            try:
                if isinstance(agent := agents.get(name), str | os.PathLike):
                    agent = resolve_agent(os.fspath(agent), seen, is_assumed=believed is not None)[1]
                if name in names:
                    policy = baselines.fit_policy(name, seen, seed=seed)
                else:
                    policy = policy_for(agent, seen, seed, is_assumed=believed is not None)
                scores[name] = evaluate(policy, problem, seed=seed, periods=periods, assumed=believed)
                if isinstance(policy, BaseStockPolicy):
                    base_stocks[name] = policy.base_stocks.tolist()
                if note := fallback_note(agent, policy):
                    fallbacks[name] = note
            except (Exception, SystemExit) as error:
                errors[name] = error
            bar.update()
    if not scores:
        raise next(iter(errors.values()))
    failures = {name: failure_of(error, is_baseline=name in names) for name, error in errors.items()}
    result = Comparison(problem, seed, None, None, scores, base_stocks, failures, assumed=believed)
    result = _checked(_with_references(replace(result, fallbacks=fallbacks), periods))
    for name, failure in result.failures.items():
        print(printable(f"warning: {_reason(name, failure)}"), file=sys.stderr)
    return result
