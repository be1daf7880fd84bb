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
from flexenv.experiments.tables import Cell, Figure, Table, cost_spec, number, with_error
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
FAILURES = {"unstable": "unstable", "error": "error", "unavailable": "n/a", "missing": "not run"}


def gap(cost: float, reference: float | None) -> float | None:
    """cost / reference - 1, or None where that means nothing."""
    return cost / reference - 1 if reference and reference > LEAST_REFERENCE and math.isfinite(cost) else None


def score_record(
    name: str, score: Score, bound: float, optimum: float | None, optimal: Samples | None
) -> dict[str, Any]:
    """One policy's entry in a results file. JSON has no infinity, so unstable figures are null."""
    figures = ("cost", "half_width", "holding_cost", "backorder_cost")
    paired = paired_gap(score.samples, optimal, optimum)
    return {
        "name": name,
        "stable": score.stable,
        **{figure: getattr(score, figure) if score.stable else None for figure in figures},
        "gap": gap(score.cost, bound),
        "gap_to_optimum": gap(score.cost, optimum),
        "paired_gap": paired and paired._asdict(),
        "fill_rates": list(score.fill_rates) if score.stable else None,
        "periods": score.periods,
        "warm_up": score.warm_up,
    }


def _reason(name: str, failure: Failure) -> str:
    return f"{name}: {failure.message.removeprefix(f'{name}: ')}"


@dataclass(frozen=True)
class Comparison:
    instance: Instance
    seed: int
    bound: Bound
    optimum: Optimum | None
    scores: Mapping[str, Score]
    base_stocks: Mapping[str, Any]  # of the policies that have them
    failures: Mapping[str, Failure] = field(default_factory=dict)  # of those that have no score
    optimal_samples: Samples | None = field(default=None, repr=False)  # on the same demand, for pairing

    @property
    def best(self) -> str:
        return min(self.scores, key=lambda name: self.scores[name].cost)

    def gap(self, name: str) -> Estimate | None:
        """A policy's gap as the table shows it: to the optimum, paired if possible, or else to the bound."""
        score, reference = self.scores[name], (self.optimum or self.bound).cost
        if (distance := gap(score.cost, reference)) is None:
            return None
        paired = paired_gap(score.samples, self.optimal_samples, reference)
        return paired or Estimate(distance, score.half_width / reference)

    def to_dict(self) -> dict[str, Any]:
        policies, optimum = [], self.optimum.cost if self.optimum else None
        for name, score in self.scores.items():
            record = score_record(name, score, self.bound.cost, optimum, self.optimal_samples)
            above_best = score.difference(self.scores[self.best])._asdict() if score.stable else None
            policies.append({**record, "above_best": above_best, "base_stocks": self.base_stocks.get(name)})
        return {
            "format_version": FORMAT_VERSION,
            "flexcap_version": flexenv.__version__,
            "instance": self.instance.name,
            "fingerprint": self.instance.fingerprint,
            "seed": self.seed,
            "lower_bound": self.bound.cost,
            "lower_bound_error": self.bound.error,
            "optimum": optimum,
            "optimum_error": self.optimum.error if self.optimum else None,
            "policies": policies,
            "failures": [{"name": name, **failure._asdict()} for name, failure in self.failures.items()],
        }

    def _row(self, name: str, spec: str) -> list[Cell]:
        score = self.scores[name]
        if not score.stable:
            return [name, Figure("unstable"), *[Figure("")] * 5, ""]
        excess = score.difference(self.scores[self.best])
        is_tied = excess.mean <= excess.half_width
        distance = self.gap(name)
        stocks = np.array(self.base_stocks.get(name, []))
        shown = stocks.ndim == 1 and len(stocks) <= SHOWN_PRODUCTS
        weights = self.instance.mean_demand + 1e-300
        return [
            name,
            with_error(score.cost, score.half_width, spec, bold=is_tied),
            Figure("") if distance is None else with_error(*distance, "z.2%"),
            Figure("best", 0.0, 0.0) if name == self.best else with_error(*excess, spec),
            number(score.holding_cost, spec),
            number(score.backorder_cost, spec),
            number(float(np.average(score.fill_rates, weights=weights)), ".1%"),
            " ".join(f"{stock:.0f}" if self.instance.whole_units else f"{stock:.1f}" for stock in stocks)
            if shown
            else "(in json)",
        ]

    def _reasons(self) -> list[str]:
        return [_reason(name, failure) for name, failure in self.failures.items()]

    def table(self) -> Table:
        spec = cost_spec(self.bound.cost)
        rows = [self._row(name, spec) for name in sorted(self.scores, key=lambda n: self.scores[n].cost)]
        for name, failure in self.failures.items():
            rows.append([name, Figure(FAILURES[failure.status]), *[Figure("")] * 5, ""])
        for label, known in (("(optimum)", self.optimum), ("(lower bound)", self.bound)):
            if known:
                rows.append([label, with_error(known.cost, known.error, spec), *[Figure("")] * 5, ""])
        gap_column = "gap to optimum" if self.optimum else "gap to bound"
        columns = [
            "policy",
            "cost",
            gap_column,
            "above best",
            "holding",
            "backorder",
            "fill rate",
            "base-stocks",
        ]
        notes = [
            f"Long-run average cost with 95% intervals, over {self.scores[self.best].periods:,} periods.",
            "All policies meet the same demand, so 'above best' is a paired difference.",
        ]
        if self.optimal_samples:
            notes.append("Gaps are paired too, with the optimal policy on that demand.")
        if not all(score.stable for score in self.scores.values()):
            notes.append("An unstable policy lets backlog or stock drift away, and has no long-run cost.")
        notes += self._reasons()
        return Table(
            columns, rows, f"{self.instance.name}: load {self.instance.load:.1%}, seed {self.seed}", notes
        )

    def __str__(self) -> str:
        return str(self.table())


def compare(
    instance: InstanceLike = DEFAULT_INSTANCE,
    policies: Iterable[str] = DEFAULT_POLICIES,
    agents: Mapping[str, Any] | None = None,
    *,
    seed: int = 0,
    periods: int | None = None,
) -> Comparison:
    """Fit the named baselines, and score them with `agents`: names mapped to anything `evaluate` takes.

    A policy that fails is listed in `failures`. If all fail, the first one's error is raised.
    """
    instance, seed = load_instance(instance), check_seed(seed)
    names = list(dict.fromkeys([policies] if isinstance(policies, str) else policies))
    for name in names:
        check_choice("policies", name, baselines.NAMES)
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
                    policy = policy_for(agents[name], instance)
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
    return Comparison(
        instance,
        seed,
        baselines.lower_bound(instance),
        optimum,
        scores,
        base_stocks,
        failures,
        optimal,
    )
