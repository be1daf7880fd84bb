"""`fit`'s trial of its own model: does a shuffle of the earlier periods describe the latest?

Stock is filled to the newsvendor's levels in each period, as with ample capacity, so no simulation is needed.
"""

import math
from typing import NamedTuple

import numpy as np

from flexenv.baselines.policies.outlook.smoothing import safety_stocks
from flexenv.demand.forecasting.smoother import Smoother
from flexenv.planning.assumptions import timeline_of
from flexenv.planning.files.reading import History
from flexenv.planning.files.words import counted
from flexenv.planning.seasons import Season
from flexenv.plant.plant import Plant
from flexenv.plant.transition import period_cost, transition
from flexenv.scoring.replays import batch_means
from flexenv.support.compiled import Floats, kernel

TRIED_SHARE, FEWEST_TRIED, MOST_TRIED = 0.3, 8, 400
FAR = 1.25  # times; the difference must also exceed its 95% interval
ADVICE = (
    "Plan from a forecast instead: give `flexcap plan` the history, and see `forecast` in `flexcap backtest`."
)


class Check(NamedTuple):
    """Mean costs of a period."""

    periods: int
    predicted: float
    cost: float
    smoothing: float
    is_far: bool

    def describe(self, period: str) -> str:
        predicted, cost, smoothing = (f"{float(f'{each:.3g}'):,.10g}" for each in self[1:4])
        return (
            f"fitted without the last {counted(self.periods, period)}, its stock levels cost {cost} a "
            f"{period} in them, against {predicted} predicted and {smoothing} by simple smoothing"
        )

    def warning(self, period: str) -> str:
        return f"The fit is a poor guide to this history: {self.describe(period)}. {ADVICE}"


@kernel
def _costs(levels: Floats, demand: Floats, holding: Floats, shortage: Floats) -> Floats:
    costs = np.zeros(len(demand))
    for n in range(len(holding)):
        stock = 0.0
        for period in range(len(demand)):
            stock = transition(stock, max(levels[period, n] - stock, 0.0), demand[period, n])[1]
            costs[period] += period_cost(stock, holding[n], shortage[n])
    return costs


def check_fit(history: History, season: Season, plant: Plant) -> Check | None:
    """None if the history is too short."""
    tried = min(int(TRIED_SHARE * len(history)), MOST_TRIED)
    demand, states, cycle = history.demand, season.states(history), len(season.phases)
    if tried < FEWEST_TRIED or np.bincount(states[:-tried], minlength=cycle).min() < 2:
        return None
    levels = np.empty((cycle, demand.shape[1]))
    for state in range(cycle):
        ordered = np.sort(demand[:-tried][states[:-tried] == state], axis=0)
        rows = np.ceil(plant.critical_ratio * len(ordered) - 1e-9).astype(int).clip(min=1) - 1
        levels[state] = ordered[rows, np.arange(len(rows))]
    costs = _costs(levels[states], demand.copy(), plant.holding, plant.shortage)
    predicted, actual = batch_means(costs[:-tried], 1), batch_means(costs[-tried:], 1)

    known, latest = history[-5 * MOST_TRIED : -tried], history[-tried:]
    smoother, targets = Smoother(known.demand, known.calendar.number(known.starts), timeline_of(known)), []
    for number, sold in zip(latest.calendar.number(latest.starts).tolist(), latest.demand, strict=True):
        outlook = smoother.outlook(number, 1)
        targets.append((outlook.mean[0] + safety_stocks(plant, outlook)).clip(min=0))
        smoother.update(number, sold)
    rival = _costs(np.array(targets), latest.demand.copy(), plant.holding, plant.shortage)
    excess = batch_means(costs[-tried:] - rival, 1)

    is_sure = abs(actual.mean - predicted.mean) > math.hypot(predicted.half_width, actual.half_width)
    is_far = is_sure and not predicted.mean / 2 <= actual.mean <= FAR * predicted.mean
    # Drift within the earlier periods raises the prediction too, and shows only against a rule that adapts.
    is_far |= bool(actual.mean > FAR * rival.mean() and excess.mean > excess.half_width)
    return Check(tried, predicted.mean, actual.mean, float(rival.mean()), is_far)
