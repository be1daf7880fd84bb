"""`backtest`: fit on the first part of a history, and score policies on a replay of the rest."""

import math
from collections.abc import Iterable, Mapping
from datetime import date
from numbers import Real
from typing import Any

import numpy as np

from flexenv import baselines
from flexenv.baselines.bounds.foresight import check_size, perfect_foresight
from flexenv.demand.forecasting.rolling import forecast_history
from flexenv.demand.streams import check_seed
from flexenv.planning.assumptions import CalendarLike, capacities_in, timeline_of
from flexenv.planning.backtest_result import UNPREDICTED, Backtest
from flexenv.planning.files.dates import typed_day
from flexenv.planning.files.options import PathLike
from flexenv.planning.files.reading import History, read_history, span
from flexenv.planning.files.words import some
from flexenv.planning.fitting import Fit, fit
from flexenv.planning.planners import BACK_TESTED, PLANNERS, SMOOTHING, notes_of, planner_on
from flexenv.planning.plans import policy_on
from flexenv.planning.self_check import ADVICE, FAR
from flexenv.problem.history_replay import replay_of
from flexenv.problem.model import model_of
from flexenv.problem.replay import Replay
from flexenv.scoring.adapters import reads_outlook
from flexenv.scoring.evaluation import evaluate
from flexenv.scoring.player import playing
from flexenv.scoring.policy import Policy, ask
from flexenv.scoring.replays import Trajectory, batch_means, follow, play
from flexenv.scoring.rollout import warm_up_periods
from flexenv.scoring.score import Score
from flexenv.scoring.user_code import describe_error
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import ConvergenceError, InputError, check_choice
from flexenv.support.progress import progress

PREDICTION_PERIODS = 200_000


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
    fitted: Fit,
    replay: Replay,
    replayed: History,
    replays: Mapping[str, Trajectory],
    predictions: Mapping[str, Score],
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
        others = " Only those that forecast learn of them." * (len(expected) < len(replays))
        found.append(f"Sold only in the replayed part, so no policy stocks them: {names}.{others}")
    if (mean := (sold * model.use)[~model.loses_sales].sum()) >= (usual := replay.plant.capacity.mean()):
        found.append(
            f"Replayed demand needs {mean:,.6g} a {period}, over the capacity of {usual:,.6g}: backlog grows "
            "under any policy"
            + ", and no service level can be met" * (fitted.service_levels is not None)
            + "."
        )
    return tuple(found)


def fit_first_part(
    history: History, split: float | str | date, options: Mapping[str, Any]
) -> tuple[Fit, History]:
    """The fit, and the part that it has not seen."""
    count = _fitted_periods(history, split)
    check_size(len(history) - count, len(history.products))
    return fit(history[:count], **options), history[count:]


def _replay(fitted: Fit, replayed: History, calendar: CalendarLike | None, warnings: list[str]) -> Replay:
    """The fitted plant with the later demand, and before each period the forecast from the earlier ones."""
    model, known = model_of(fitted.instance), fitted.history
    phases = np.array(fitted.season.phases)
    # As in the fit's states, a weekday that it never met is like the next one that it did.
    weekly = model.capacities[((phases - np.arange(7)[:, None]) % 7).argmin(axis=1)]
    numbers = known.calendar.number(np.append(known.starts, replayed.starts))
    capacities_in(weekly, known, numbers[len(known) :], calendar)  # a bad file is refused before the wait
    forecasts = forecast_history(
        np.vstack([known.demand, replayed.demand]),
        len(known),
        timeline_of(known, fitted.season_choice),
        depth=model.plant.depth,
        numbers=numbers,
    )
    replay = replay_of(
        model.name,
        model.plant.replace(whole_units=model.whole_units and not (replayed.demand % 1).any()),
        forecasts,
        initial=model.initial,
        capacity_in=lambda periods: capacities_in(weekly, known, periods, calendar, warnings),
    )
    if not replay.plant.capacity.any():
        raise InputError(
            f"capacity: there is none in the {span(replayed)} to replay; give an earlier --split"
        )
    return replay


def _play_fitted(policy: Policy, replay: Replay, states: Ints, seed: int) -> Trajectory:
    """A policy for the fitted instance is told each period's demand state, and not its number."""

    def in_state(inventory: Floats, periods: Ints, /, *_: Any, **rest: Any) -> Floats:
        return policy(inventory, states[periods], **rest)

    def decide(period: int, stock: Floats) -> Floats:
        return np.asarray(ask(in_state, replay, stock, np.array([period]))[0])

    with playing(policy, seed, replay.demand, states):
        return follow(decide, replay.plant, replay.demand, replay.initial)


def _foresight(replay: Replay, runs: Mapping[str, Trajectory]) -> Trajectory:
    bound = perfect_foresight(replay)
    slack = 1e-6 * (bound.cost + replay.plant.holding @ replay.demand.mean(axis=0))
    for name, run in runs.items():
        if run.cost < bound.cost - slack:
            raise ConvergenceError(
                f"{name} cost {run.cost:.6g}, below the {bound.cost:.6g} of perfect foresight, so one of the "
                "two is wrong; please report this"
            )
    paid = bound.setups * replay.plant.setup_cost
    return Trajectory(
        replay.demand, bound.production, bound.inventory, bound.costs, bound.lost, paid, bound.capacity_used
    )


def _names(policies: Iterable[str] | None, usual: Iterable[str], agents: Mapping[str, Any]) -> list[str]:
    if policies is None:
        policies = [*usual, *(name for name in BACK_TESTED if name not in agents)]
    names = list(dict.fromkeys([policies] if isinstance(policies, str) else policies))
    for name in names:
        check_choice("policies", name, dict.fromkeys([*PLANNERS, *baselines.CHOICES]))
    if clashes := set(agents) & set(names):
        raise InputError(f"agents: {min(clashes)!r} is a baseline's name; choose another")
    if not names and not agents:
        raise InputError("policies: name at least one policy or agent")
    return names


def replay_rest(
    fitted: Fit,
    replayed: History,
    policies: Iterable[str] | None,
    agents: Mapping[str, Any],
    seed: int,
    calendar: CalendarLike | None = None,
) -> Backtest:
    instance, model, states = fitted.instance, model_of(fitted.instance), fitted.season.states(replayed)
    seed, names = check_seed(seed), _names(policies, baselines.default_names(instance), agents)
    check_size(len(replayed), model.products, model.plant.has_setups or model.plant.has_batches)
    warnings: list[str] = []
    replay = _replay(fitted, replayed, calendar, warnings)
    fitters = [name for name in names if name not in PLANNERS]
    if fitters and (replay.plant.capacity != model.capacities[states]).any():
        if policies is not None:
            raise InputError(
                f"policies: {some(fitters)} cannot plan for a calendar; choose from {', '.join(PLANNERS)}"
            )
        warnings.append(f"Left out, as they cannot plan for a calendar: {some(fitters)}.")
        names = [name for name in names if name in PLANNERS]

    # What may be refused goes first, so that no one waits for the refusal.
    entrants = {**agents, **{name: name for name in sorted(names, key=lambda name: name != "optimal")}}
    on_replay = {
        name
        for name, each in entrants.items()
        if (each in PLANNERS if isinstance(each, str) else reads_outlook(each))
    }
    if entrants.keys() - on_replay:
        warm_up_periods(model)
    runs, predictions, failures = {}, {}, list[str]()
    with progress("back-testing", len(entrants) + 1, "policies") as bar:
        for name, entrant in entrants.items():
            try:
                if name in on_replay:
                    policy = planner_on(entrant, replay, seed)
                    run, prediction = play(policy, replay, seed), UNPREDICTED
                else:
                    policy = policy_on(entrant, instance, seed)
                    run = _play_fitted(policy, replay, states, seed)
                    prediction = evaluate(policy, instance, seed=seed, periods=PREDICTION_PERIODS)
                runs[name], predictions[name] = run, prediction
                warnings += notes_of(name, policy)
            except Exception as error:  # one failure costs one row
                failures.append(f"{name} is left out: {describe_error(error)}")
                if len(failures) == len(entrants):
                    raise
            bar.update()
        runs = {name: runs[name] for name in [*names, *agents] if name in runs}
        foresight = _foresight(replay, runs)
    smoothing = runs[SMOOTHING] if SMOOTHING in names else play(planner_on(SMOOTHING, replay), replay)
    found = (*failures, *warnings, *_warnings(fitted, replay, replayed, runs, predictions))
    return Backtest(fitted, replayed, seed, runs, foresight, predictions, found, smoothing, replay)


def backtest(
    history: History | PathLike,
    policies: Iterable[str] | None = None,
    agents: Mapping[str, Any] | None = None,
    *,
    split: float | str | date = 0.7,
    calendar: CalendarLike | None = None,
    seed: int = 0,
    **fit_options: Any,
) -> Backtest:
    """Learn from the first part of a history, and replay the rest in order under each policy.

    Args:
        history: Past demand, or its path.
        policies: Names. By default the planners that forecast, and the baselines that suit the plant.
        agents: Your own by name, as for `compare`. One that reads an outlook gets each period's forecast.
            A function of an `instance` gets the fitted one, and may train on it.
        split: The share or the number of periods to fit on, or the first date to replay.
        calendar: A table of dates or ranges whose capacity differs, or its path.
        seed: Of the policies' fitting.
        **fit_options: The capacity, costs and other arguments of `fit`, which sees the first part alone.

    Returns:
        Each policy's costs and fill rates, beside those of perfect foresight.
    """
    history = history if isinstance(history, History) else read_history(history)
    return replay_rest(*fit_first_part(history, split, fit_options), policies, agents or {}, seed, calendar)
