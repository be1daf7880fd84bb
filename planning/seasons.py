"""Whether demand follows the weekday or the month, and which demand state each period is in."""

from dataclasses import dataclass

import numpy as np

from flexenv.planning.files.periods import WEEKDAY_NAMES, months, weekdays
from flexenv.planning.files.reading import History
from flexenv.problem.instance import MAX_DISTRIBUTIONS, MAX_STATES
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import InputError, check_choice

MONTH_NAMES = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
UNDATED_CYCLES = (4, 5, 6, 7, 12)
FEWEST_CYCLES = 4
SIGNIFICANCE = 0.01
SMALLEST_SHARE = 0.05  # of the variance
_BY_PERIOD = {"day": "weekday", "month": "month", "quarter": "month"}


def _phases(history: History, kind: str | int) -> Ints:
    if isinstance(kind, int):
        return history.calendar.number(history.starts) % kind
    return weekdays(history.starts) if kind == "weekday" else months(history.starts) % 12


@dataclass(frozen=True)
class Season:
    """State 0 is the period after the history, so that plans and replays start there."""

    kind: str | int = 1  # weekday, month, or the length of a cycle
    phases: tuple[int, ...] = (0,)  # of each demand state

    @classmethod
    def of(cls, history: History, kind: str | int) -> "Season":
        phases = _phases(history, kind)
        seen = np.unique(phases)
        return cls(kind, tuple(np.roll(seen, -np.searchsorted(seen, phases[-1], side="right")).tolist()))

    @property
    def name(self) -> str | None:
        return (
            None
            if len(self.phases) == 1
            else self.kind
            if isinstance(self.kind, str)
            else f"cycle of {self.kind}"
        )

    @property
    def state_names(self) -> list[str]:
        if isinstance(self.kind, int):
            return [f"phase {phase + 1}" for phase in self.phases]
        return [(WEEKDAY_NAMES if self.kind == "weekday" else MONTH_NAMES)[phase] for phase in self.phases]

    def states(self, history: History) -> Ints:
        """A phase that the fit never met takes the state of the next one that it did."""
        order = np.argsort(self.phases)
        places = np.searchsorted(np.sort(self.phases), _phases(history, self.kind))
        return np.asarray(order[places % len(order)])


def _explained(values: Floats, states: Ints) -> Floats:
    """Each column's sum of squares between the states."""
    centred = values - values.mean(axis=0)
    groups = [centred[states == state] for state in range(states.max() + 1)]
    return np.asarray(sum(len(group) * group.mean(axis=0) ** 2 for group in groups))


def _evidence(demand: Floats, states: Ints) -> tuple[float, float]:
    """The share of variance explained, and Kruskal and Wallis's test of the products and their total."""
    from scipy import stats

    if not (varying := np.ptp(demand, axis=0) > 0).any():
        return 0.0, 1.0
    demand, freedom = demand[:, varying], int(states.max())
    share = _explained(demand, states).sum() / (len(demand) * demand.var(axis=0).sum())
    adjusted = 1 - (1 - share) * (len(demand) - 1) / (len(demand) - 1 - freedom)
    ranks = stats.rankdata(np.column_stack([demand, demand.sum(axis=1)]), axis=0)
    statistic = (_explained(ranks, states) / np.maximum(ranks.var(axis=0, ddof=1), 1e-300)).max()
    return max(float(adjusted), 0.0), min(float(stats.chi2.sf(statistic, freedom)) * ranks.shape[1], 1.0)


def _chosen(history: History, choice: str) -> Season:
    kind: str | int = int(choice) if choice.isdecimal() else choice
    if isinstance(kind, int) and not 2 <= kind <= MAX_STATES:
        raise InputError(f"season: give a cycle of 2 to {MAX_STATES} periods, not {kind}")
    if isinstance(kind, str):
        check_choice("season", kind, ("auto", "none", "weekday", "month"))
        if kind != _BY_PERIOD.get(history.period):
            raise InputError(
                f"season: {kind} needs dated {'days' if kind == 'weekday' else 'months'}, and this history "
                f"has {history.period}s; give the length of the cycle instead, as in --season 7"
            )
    season = Season.of(history, kind)
    if np.bincount(season.states(history)).min() < 2:
        raise InputError("season: the history must hold at least two whole cycles; give --season none")
    return season


def find_season(history: History, choice: str | int) -> tuple[Season, str]:
    """The season, and the reason for it."""
    if (choice := str(choice).strip().lower()) != "auto":
        return Season() if choice == "none" else _chosen(history, choice), "as asked"
    kinds: tuple[str | int, ...] = UNDATED_CYCLES
    if history.dates is not None:
        if history.period not in _BY_PERIOD:
            return Season(), f"none is looked for in {history.period}s"
        kinds = (_BY_PERIOD[history.period],)
    seasons = [Season.of(history, kind) for kind in kinds]
    seasons = [s for s in seasons if np.bincount(s.states(history)).min() >= FEWEST_CYCLES]
    if not seasons:
        return Season(), f"it takes {FEWEST_CYCLES} whole cycles to tell"
    evidence = {season: _evidence(history.demand, season.states(history)) for season in seasons}
    # A multiple of the true cycle explains as much as it does, so longer cycles pay a little.
    best = max(seasons, key=lambda season: evidence[season][0] * (1 - 0.005 * len(season.phases)))
    share, chance = evidence[best][0], min(evidence[best][1] * len(seasons), 1.0)
    reason = f"explains {share:.0%} of the variance, " + (
        "p < 0.001" if chance < 0.001 else f"p = {chance:.3f}"
    )
    if share < SMALLEST_SHARE or chance > SIGNIFICANCE:
        return Season(), f"the {best.name} {reason}"
    if len(best.phases) * len(history.products) > MAX_DISTRIBUTIONS:
        return Season(), f"the {best.name} {reason}, but there are too many products for its states"
    return best, reason
