"""`backtest`: fit on the first part of a history, and replay the rest in order."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from datetime import date
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

import flexenv
from flexenv import baselines
from flexenv.demand.streams import check_seed
from flexenv.experiments.comparison import DEFAULT_POLICIES, gap
from flexenv.experiments.tables import Cell, Figure, Table, cost_spec, number, with_error
from flexenv.planning import foresight
from flexenv.planning.files.dates import typed_day
from flexenv.planning.files.options import PathLike
from flexenv.planning.files.reading import History, account_lines, label, read_history, span
from flexenv.planning.files.words import some
from flexenv.planning.fitting import Fit, fit
from flexenv.planning.plans import policy_on
from flexenv.planning.replay import Replay, batch_means, replay
from flexenv.planning.replay_figure import draw_replays
from flexenv.problem.model import Model, model_of
from flexenv.problem.plans import check_plans
from flexenv.scoring.evaluation import evaluate
from flexenv.scoring.player import playing
from flexenv.scoring.policy import Policy
from flexenv.scoring.rollout import warm_up_periods
from flexenv.scoring.score import Estimate, Score
from flexenv.support.compiled import Floats
from flexenv.support.errors import InputError, check_choice
from flexenv.support.progress import progress

if TYPE_CHECKING:
    import matplotlib.figure

FORMAT_VERSION = 1
PREDICTION_PERIODS = 200_000


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _shown(value: Estimate, spec: str) -> Figure:
    return with_error(*value, spec) if math.isfinite(value.half_width) else number(value.mean, spec)


@dataclass(frozen=True)
class Backtest:
    """`predictions` are the policies' long-run costs if demand went on as fitted."""

    fit: Fit
    replayed: History
    seed: int
    replays: Mapping[str, Replay]
    foresight: Replay
    predictions: Mapping[str, Score]
    warnings: tuple[str, ...]

    @property
    def best(self) -> str:
        return min(self.replays, key=lambda name: self.replays[name].cost)

    @property
    def load(self) -> float:
        """Of the replayed part."""
        return float(self.replayed.demand.sum(axis=1).mean() / self.fit.instance.capacity)

    def reset_options(self) -> dict[str, Any]:
        """Pass these to the environment's `reset` to replay the same periods."""
        return {"demand": self.replayed.demand, "demand_states": self.fit.season.states(self.replayed)}

    def _cost(self, run: Replay, less: Replay | None = None) -> Estimate:
        costs = run.costs - less.costs if less else run.costs
        return batch_means(costs.sum(axis=1), self.fit.instance.num_states)

    def _record(self, run: Replay) -> dict[str, Any]:
        holding = float(run.costs[run.inventory > 0].sum() / len(run.costs))
        demand = run.demand.sum(axis=0)
        return {
            "cost": run.cost,
            "half_width": _finite(self._cost(run).half_width),
            "holding_cost": holding,
            "backorder_cost": max(run.cost - holding, 0.0),
            "fill_rate": run.fill_rate,
            "fill_rates": (1 - run.unmet.sum(axis=0) / np.where(demand > 0, demand, 1)).tolist(),
        }

    def to_dict(self) -> dict[str, Any]:
        policies = []
        for name, run in self.replays.items():
            excess, predicted = self._cost(run, self.replays[self.best]), self.predictions[name]
            policies.append(
                {
                    "name": name,
                    **self._record(run),
                    "gap": gap(run.cost, self.foresight.cost),
                    "above_best": {"mean": excess.mean, "half_width": _finite(excess.half_width)},
                    "predicted_cost": _finite(predicted.cost),
                    "predicted_half_width": _finite(predicted.half_width),
                }
            )
        dated = self.replayed.dates is not None
        return {
            "format_version": FORMAT_VERSION,
            "flexcap_version": flexenv.__version__,
            "seed": self.seed,
            "capacity": self.fit.instance.capacity,
            "fingerprint": self.fit.instance.fingerprint,
            "fit": self.fit.to_dict(),
            "replay": {
                "periods": len(self.replayed),
                "first": label(self.replayed, 0) if dated else None,
                "last": label(self.replayed, -1) if dated else None,
                "load": self.load,
                "start_inventory": model_of(self.fit.instance).start.tolist(),
            },
            "perfect_foresight": self._record(self.foresight),
            "policies": policies,
            "warnings": list(self.warnings),
        }

    def _row(self, name: str, run: Replay, spec: str) -> list[Cell]:
        record = self._record(run)
        parts = [number(record[key], spec) for key in ("holding_cost", "backorder_cost")]
        parts.append(number(run.fill_rate, ".1%"))
        if run is self.foresight:
            return [name, _shown(self._cost(run), spec), Figure(""), Figure(""), *parts, Figure("")]
        predicted = self.predictions[name]
        return [
            name,
            _shown(self._cost(run), spec),
            Figure("best", 0.0, 0.0)
            if name == self.best
            else _shown(self._cost(run, self.replays[self.best]), spec),
            _shown(self._cost(run, self.foresight), spec),
            *parts,
            with_error(predicted.cost, predicted.half_width, spec)
            if predicted.stable
            else Figure("unstable"),
        ]

    def table(self) -> Table:
        instance, period = self.fit.instance, self.replayed.period
        spec = "z" + cost_spec(10 * self.replays[self.best].cost)
        runs = [
            *sorted(self.replays.items(), key=lambda item: item[1].cost),
            ("(perfect foresight)", self.foresight),
        ]
        columns = [
            "policy",
            "cost",
            "above best",
            "above foresight",
            "holding",
            "backorder",
            "fill rate",
            "predicted",
        ]
        notes = [
            *(line for line in account_lines(self.replayed) if line.startswith(("Layout", "Columns"))),
            f"Fitted on: {span(self.fit.history)}; load {instance.load:.1%}",
            f"Season: {self.fit.season.name or 'none'} ({self.fit.season_reason})",
            f"Replayed: {span(self.replayed)}; load {self.load:.1%}",
            "Intervals are 95%, from batches of the one replay; differences are paired.",
            "'predicted' is the long-run cost if demand had gone on as fitted.",
        ]
        title = (
            f"{instance.name}: mean cost a {period} at capacity {instance.capacity:,.10g}, seed {self.seed}"
        )
        return Table(columns, [self._row(name, run, spec) for name, run in runs], title, notes)

    def figure(self) -> "matplotlib.figure.Figure":
        """Stock, production against capacity, and cost over time."""
        return draw_replays(self.fit.instance, self.replayed, self.replays, self.best, self.foresight)

    def __str__(self) -> str:
        return str(self.table())


def _fitted_periods(history: History, split: float | str | date) -> int:
    try:
        share = float(split) if isinstance(split, str | Real) else None
    except ValueError:
        share = None
    if share is not None and 0 < share < 1:
        count = math.floor(share * len(history) + 1e-9)
    elif share is not None and share.is_integer() and share > 1:
        count = int(share)
    elif share is None and history.dates is not None:
        count = int(np.searchsorted(history.starts, typed_day("split", split)))
    else:
        dates = ", or the first date to replay" * (history.dates is not None)
        raise InputError(f"split: give the share to fit on, such as 0.7, or a number of periods{dates}")
    if not 2 <= count <= len(history) - 2:
        raise InputError(
            f"split: {split} must leave at least two of the {span(history)} on each side; move it"
        )
    return count


def _warnings(fitted: Fit, replayed: History) -> tuple[str, ...]:
    found, sold = list(fitted.warnings), replayed.demand.sum(axis=0)
    if (new := ~fitted.history.demand.any(axis=0) & (sold > 0)).any():
        names = some(np.array(replayed.products)[new])
        found.append(f"Sold only in the replayed part, so no policy stocks them: {names}.")
    if (mean := sold.sum() / len(replayed)) >= fitted.instance.capacity:
        found.append(
            f"Replayed demand averages {mean:,.6g}, over the capacity: backlog grows under any policy."
        )
    return tuple(found)


def fit_first_part(
    history: History, split: float | str | date, options: Mapping[str, Any]
) -> tuple[Fit, History]:
    """The fit, and the part that it has not seen."""
    count = _fitted_periods(history, split)
    foresight.check_size(len(history) - count, len(history.products))
    return fit(history[:count], **options), history[count:]


def replay_rest(
    fitted: Fit, replayed: History, policies: Iterable[str], agents: Mapping[str, Any], seed: int
) -> Backtest:
    seed, names = check_seed(seed), list(dict.fromkeys([policies] if isinstance(policies, str) else policies))
    for name in names:
        check_choice("policies", name, baselines.NAMES)
    if clashes := set(agents) & set(names):
        raise InputError(f"agents: {min(clashes)!r} is a baseline's name; choose another")
    if not names and not agents:
        raise InputError("policies: name at least one policy or agent")
    instance, demand, states = fitted.instance, replayed.demand, fitted.season.states(replayed)
    model = model_of(instance)
    warm_up_periods(model)
    checked = Model(model.instance)
    checked.whole_units &= not (demand % 1).any()  # replayed fractions leave fractional stock

    def deciding(policy: Policy) -> Callable[[int, Floats], Floats]:
        def decide(period: int, stock: Floats) -> Floats:
            plans = policy(stock[None], states[period : period + 1].copy())
            return np.asarray(check_plans(plans, checked, stock[:, None], states[period : period + 1])[0])

        return decide

    # What may be refused goes first, so that no one waits for the refusal.
    entrants = {**agents, **{name: name for name in sorted(names, key=lambda name: name != "optimal")}}
    replays, predictions = {}, {}
    with progress("back-testing", len(entrants) + 1, "policies") as bar:
        for name, entrant in entrants.items():
            policy = policy_on(entrant, instance, seed)
            with playing(policy, seed, demand, states):
                replays[name] = replay(deciding(policy), model, demand)
            predictions[name] = evaluate(policy, instance, seed=seed, periods=PREDICTION_PERIODS)
            bar.update()
        production = foresight.foresight_production(instance, demand, model.start)
    optimum = replay(lambda period, _: production[period], model, demand)
    replays = {name: replays[name] for name in [*names, *agents]}
    return Backtest(fitted, replayed, seed, replays, optimum, predictions, _warnings(fitted, replayed))


def backtest(
    history: History | PathLike,
    policies: Iterable[str] = DEFAULT_POLICIES,
    agents: Mapping[str, Any] | None = None,
    *,
    split: float | str | date = 0.7,
    seed: int = 0,
    **fit_options: Any,
) -> Backtest:
    """`split` is the share or the number of periods to fit on, or the first date to replay.

    Other options are those of `fit`, which sees the first part alone. `agents` are as for `compare`; one that
    is a function of an `instance` gets the fitted one, and may train on it.
    """
    history = history if isinstance(history, History) else read_history(history)
    return replay_rest(*fit_first_part(history, split, fit_options), policies, agents or {}, seed)
