"""`backtest`: fit on the first part of a history, and replay the rest in order."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import date
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

import flexenv
from flexenv import baselines
from flexenv.demand.streams import check_seed
from flexenv.experiments.comparison import gap
from flexenv.experiments.tables import Cell, Figure, Table, cost_spec, number, with_error
from flexenv.planning import foresight
from flexenv.planning.assumptions import capacities_in
from flexenv.planning.files.dates import typed_day
from flexenv.planning.files.options import PathLike
from flexenv.planning.files.reading import History, account_lines, label, read_history, span
from flexenv.planning.files.words import some
from flexenv.planning.fitting import Fit, fit
from flexenv.planning.forecasting.timeline import Timeline
from flexenv.planning.plans import policy_on
from flexenv.planning.replay import Replay, batch_means, replay
from flexenv.planning.replay_figure import draw_replays
from flexenv.planning.rules.forecast import Forecast
from flexenv.planning.rules.plant import Plant, Stock
from flexenv.planning.rules.smoothing import Smoothing
from flexenv.planning.self_check import ADVICE, FAR
from flexenv.problem.model import Model, model_of
from flexenv.problem.plans import check_plans
from flexenv.scoring.evaluation import evaluate
from flexenv.scoring.player import playing
from flexenv.scoring.policy import Policy, ask
from flexenv.scoring.rollout import warm_up_periods
from flexenv.scoring.score import Estimate, Score
from flexenv.scoring.user_code import describe_error
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import InputError, check_choice
from flexenv.support.progress import progress

if TYPE_CHECKING:
    import matplotlib.figure

FORMAT_VERSION = 1
PREDICTION_PERIODS = 200_000
FORECAST, SMOOTHING = "forecast", "smoothing"
RULES: dict[str, type[Forecast | Smoothing]] = {
    FORECAST: Forecast,
    SMOOTHING: Smoothing,
}  # these need a history
_UNPREDICTED = Score(math.nan, math.nan, math.nan, math.nan, (), 0, 0, (), "")


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


def _shown(value: Estimate, spec: str) -> Figure:
    return with_error(*value, spec) if math.isfinite(value.half_width) else number(value.mean, spec)


@dataclass(frozen=True)
class Backtest:
    """`predictions` are the policies' long-run costs if demand went on as fitted.

    The rules that forecast do not use the fit, so theirs are NaN. `smoothing` is always replayed.
    """

    fit: Fit
    replayed: History
    seed: int
    replays: Mapping[str, Replay]
    foresight: Replay
    predictions: Mapping[str, Score]
    warnings: tuple[str, ...]
    smoothing: Replay | None = None

    @property
    def best(self) -> str:
        return min(self.replays, key=lambda name: self.replays[name].cost)

    @property
    def load(self) -> float:
        """Of the replayed part."""
        model = model_of(self.fit.instance)
        return float((self.replayed.demand * model.use).sum(axis=1).mean() / model.mean_capacity)

    def reset_options(self) -> dict[str, Any]:
        """Pass these to the environment's `reset` to replay the same periods."""
        return {"demand": self.replayed.demand, "demand_states": self.fit.season.states(self.replayed)}

    def _cost(self, run: Replay, less: Replay | None = None) -> Estimate:
        costs = run.costs - less.costs if less else run.costs
        return batch_means(costs.sum(axis=1), self.fit.instance.num_states)

    def _record(self, run: Replay) -> dict[str, Any]:
        model, demand = model_of(self.fit.instance), run.demand.sum(axis=0)
        parts = {
            "holding_cost": run.inventory.clip(min=0) * model.holding,
            "backorder_cost": (-run.inventory).clip(min=0) * model.backorder,
            **({"lost_sale_cost": run.lost * model.lost_sale} if model.loses_sales.any() else {}),
            **({"setup_cost": run.setup_costs} if model.setup_cost.any() else {}),
        }
        return {
            "cost": run.cost,
            "half_width": _finite(self._cost(run).half_width),
            **{key: float(costs.sum() / len(costs)) for key, costs in parts.items()},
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
            "smoothing": self._record(self.smoothing) if self.smoothing else None,
            "policies": policies,
            "warnings": list(self.warnings),
        }

    def _row(self, name: str, run: Replay, parts: list[str], spec: str) -> list[Cell]:
        record, blank = self._record(run), Figure("")
        figures = [*(number(record[key], spec) for key in parts), number(run.fill_rate, ".1%")]
        if run is self.foresight:
            return [name, _shown(self._cost(run), spec), blank, blank, *figures, blank]
        score, best = self.predictions.get(name, _UNPREDICTED), self.replays[self.best]
        predicted = with_error(score.cost, score.half_width, spec) if score.stable else Figure("unstable")
        return [
            name,
            _shown(self._cost(run), spec),
            Figure("best", 0.0, 0.0) if name == self.best else _shown(self._cost(run, best), spec),
            _shown(self._cost(run, self.foresight), spec),
            *figures,
            blank if score is _UNPREDICTED else predicted,
        ]

    def table(self) -> Table:
        instance, period = self.fit.instance, self.replayed.period
        spec = "z" + cost_spec(10 * self.replays[self.best].cost)
        runs = [
            *sorted(self.replays.items(), key=lambda item: item[1].cost),
            ("(perfect foresight)", self.foresight),
        ]
        if self.smoothing and self.smoothing not in self.replays.values():
            runs.append((f"({SMOOTHING})", self.smoothing))
        parts = [key for key in self._record(self.foresight) if key.endswith("_cost")]
        headings = [key.removesuffix("_cost").replace("_", " ") for key in parts]
        columns = ["policy", "cost", "above best", "above foresight", *headings, "fill rate", "predicted"]
        notes = [
            *(
                line
                for line in account_lines(self.replayed)
                if line.startswith(("Layout", "Columns", "Products"))
            ),
            f"Fitted on: {span(self.fit.history)}; load {instance.load:.1%}",
            f"Season: {self.fit.season.name or 'none'} ({self.fit.season_reason})",
            f"Replayed: {span(self.replayed)}; load {self.load:.1%}",
            "Intervals are 95%, from batches of the one replay; differences are paired.",
            "'predicted' is the long-run cost if demand had gone on as fitted.",
        ]
        if instance.features:
            notes.append("Perfect foresight may split units and set-ups, so it is a lower bound and no plan.")
        capacity = "/".join(f"{each:,.10g}" for each in np.atleast_1d(instance.capacity))
        title = f"{instance.name}: mean cost a {period} at capacity {capacity}, seed {self.seed}"
        return Table(columns, [self._row(name, run, parts, spec) for name, run in runs], title, notes)

    def figure(self) -> "matplotlib.figure.Figure":
        """Stock, production against capacity, and cost over time."""
        model = model_of(self.fit.instance)
        capacities = model.capacities[self.fit.season.states(self.replayed)]
        runs = {
            **self.replays,
            **({SMOOTHING: self.smoothing} if self.smoothing and SMOOTHING not in self.replays else {}),
        }
        return draw_replays(model, self.replayed, capacities, runs, self.best, self.foresight)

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


def _warnings(
    fitted: Fit, replayed: History, replays: Mapping[str, Replay], predictions: Mapping[str, Score]
) -> tuple[str, ...]:
    model, period = model_of(fitted.instance), replayed.period
    found = [each for each in fitted.warnings if not fitted.check or each != fitted.check.warning(period)]
    expected = {name: score.cost for name, score in predictions.items() if score.stable}
    if name := min(expected, key=expected.__getitem__, default=""):
        cost = batch_means(replays[name].costs.sum(axis=1), model.states)
        if cost.mean > FAR * expected[name] > 0 and cost.mean - cost.half_width > expected[name]:
            found.append(
                f"{name} cost {cost.mean / expected[name]:.1f} times what the fit predicted, so demand did "
                f"not go on as fitted. {ADVICE}"
            )
    sold = replayed.demand.mean(axis=0)
    if (new := ~fitted.history.demand.any(axis=0) & (sold > 0)).any() and expected:
        names = some(np.array(replayed.products)[new])
        others = f" Only {' and '.join(RULES)} learn of them." * (FORECAST in replays)
        found.append(f"Sold only in the replayed part, so no policy stocks them: {names}.{others}")
    if (mean := (sold * model.use)[~model.loses_sales].sum()) >= model.mean_capacity:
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


def _replay_rule(name: str, fitted: Fit, replayed: History, model: Model) -> Replay:
    """The rule learns the fitted part, and then each period's demand once that period is planned."""
    plant = replace(Plant.of(fitted.instance), whole_units=model.whole_units)
    timeline, weekly = Timeline.of(fitted.history, fitted.season_choice), np.full(7, model.capacity)
    if "capacity" in model.features:
        weekly[list(fitted.season.phases)] = model.capacities
    rule, numbers = RULES[name](fitted.history, plant, timeline), replayed.calendar.number(replayed.starts)
    states = fitted.season.states(replayed)
    with progress(name, len(replayed), "periods") as bar:

        def planning(period: int, stock: Floats) -> Floats:
            if period:
                rule.update(int(numbers[period - 1]), replayed.demand[period - 1])
            coming = timeline.starting(int(numbers[period]), timeline.horizon + plant.depth)
            capacities = np.append(
                model.capacities[states[period]], capacities_in(weekly, replayed, coming[1:])
            )
            plan = rule.decide(int(numbers[period]), Stock.of(model, stock), capacities)
            bar.update()
            return np.asarray(check_plans(plan[None], model, stock, states[period : period + 1])[0])

        return replay(planning, model, replayed.demand, model.initial[:, None])


def _replay_policy(policy: Policy, model: Model, demand: Floats, states: Ints, seed: int) -> Replay:
    def deciding(period: int, stock: Floats) -> Floats:
        return np.asarray(ask(policy, model, stock, states[period : period + 1])[0])

    with playing(policy, seed, demand, states):
        return replay(deciding, model, demand, model.initial[:, None])


def replay_rest(
    fitted: Fit, replayed: History, policies: Iterable[str] | None, agents: Mapping[str, Any], seed: int
) -> Backtest:
    instance, demand, states = fitted.instance, replayed.demand, fitted.season.states(replayed)
    if policies is None:
        policies = [
            *baselines.default_names(instance),
            *(name for name in RULES if name not in agents),
        ]
    seed, names = check_seed(seed), list(dict.fromkeys([policies] if isinstance(policies, str) else policies))
    for name in names:
        check_choice("policies", name, [*RULES, *baselines.ALL_NAMES])
    if clashes := set(agents) & set(names):
        raise InputError(f"agents: {min(clashes)!r} is a baseline's name; choose another")
    if not names and not agents:
        raise InputError("policies: name at least one policy or agent")
    model = Model(instance)
    foresight.check_size(len(replayed), model.products, model.has_setups)
    start = model.initial[:, None]
    model.whole_units &= not (demand % 1).any()  # replayed fractions leave fractional stock

    # What may be refused goes first, so that no one waits for the refusal.
    fitters = sorted((name for name in names if name not in RULES), key=lambda name: name != "optimal")
    if entrants := {**agents, **{name: name for name in fitters}}:
        warm_up_periods(model)
    replays, predictions, failures = {}, {}, []
    with progress("back-testing", len(entrants) + 1, "policies") as bar:
        for name, entrant in entrants.items():
            try:
                policy = policy_on(entrant, instance, seed)
                run = _replay_policy(policy, model, demand, states, seed)
                predictions[name] = evaluate(policy, instance, seed=seed, periods=PREDICTION_PERIODS)
                replays[name] = run
            except Exception as error:  # one failure costs one row
                failures.append(f"{name} is left out: {describe_error(error)}")
                if len(failures) == len(names) + len(agents):
                    raise
            bar.update()
        optimum = foresight.relaxation(
            Plant.of(instance), demand, Stock.of(model, start), model.capacities[states]
        )
    if not model.features:  # the program's plan is then a true one
        production = optimum.production
        optimum = replay(lambda period, _: production[period], model, demand, start)
    smoothing = _replay_rule(SMOOTHING, fitted, replayed, model)
    for name in (name for name in names if name in RULES):
        replays[name] = smoothing if name == SMOOTHING else _replay_rule(name, fitted, replayed, model)
        predictions[name] = _UNPREDICTED
    replays = {name: replays[name] for name in [*names, *agents] if name in replays}
    warnings = (*failures, *_warnings(fitted, replayed, replays, predictions))
    return Backtest(fitted, replayed, seed, replays, optimum, predictions, warnings, smoothing)


def backtest(
    history: History | PathLike,
    policies: Iterable[str] | None = None,
    agents: Mapping[str, Any] | None = None,
    *,
    split: float | str | date = 0.7,
    seed: int = 0,
    **fit_options: Any,
) -> Backtest:
    """`split` is the share or the number of periods to fit on, or the first date to replay.

    By default the policies are the baselines that suit the fitted instance, `forecast` and `smoothing`.
    Other options are those of `fit`, which sees the first part alone. `agents` are as for `compare`; one that
    is a function of an `instance` gets the fitted one, and may train on it.
    """
    history = history if isinstance(history, History) else read_history(history)
    return replay_rest(*fit_first_part(history, split, fit_options), policies, agents or {}, seed)
