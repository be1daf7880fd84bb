"""Where periods stand in the week and the year, and which periods come next."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flexenv.support.compiled import Floats, Ints

YEAR = 365.2425  # days
HORIZONS = {"day": 91, "month": 18, "quarter": 8, "year": 5}  # periods that a plan looks ahead; else 52
PERIODS_A_YEAR = {"day": YEAR, "week": YEAR / 7, "month": 12.0, "quarter": 4.0, "year": 1.0}
UNDATED_CYCLES = (4, 5, 6, 7, 12)


class Cycle(NamedTuple):
    """A pattern that repeats after `length` periods. Few harmonics make it smooth."""

    length: float
    harmonics: int

    @classmethod
    def exact(cls, length: float) -> "Cycle":
        return cls(length, int(length // 2))

    def waves(self, numbers: Ints) -> Floats:
        """[period, wave]."""
        angles = np.outer(numbers, np.arange(1, self.harmonics + 1)) * (2 * np.pi / self.length)
        return np.column_stack([np.cos(angles), np.sin(angles)])


@dataclass(frozen=True)
class Timeline:
    """What a forecaster knows of the calendar. Periods are numbered in order.

    Attributes:
        period: day, week, month, quarter or year. Any other word stands for periods without dates.
        season: auto, none, or the length of a cycle.
        skipped: For days, the weekdays that the history leaves out, as remainders of their numbers by 7.
        unusual_year: The periods in a year, for dated periods of another length, such as fortnights.
        undated_cycle: Without dates, the season that simple smoothing is to use.
    """

    period: str = "period"
    season: str = "auto"
    skipped: tuple[int, ...] = ()
    unusual_year: float | None = None
    undated_cycle: int = 1

    @property
    def horizon(self) -> int:
        return HORIZONS.get(self.period, 52)

    @property
    def periods_a_year(self) -> float | None:
        return PERIODS_A_YEAR.get(self.period, self.unusual_year)

    @property
    def week(self) -> int:
        """The periods in a week for days, and else 1."""
        return 7 - len(self.skipped) if self.period == "day" else 1

    @property
    def main_cycle(self) -> int:
        """The one season of simple smoothing: the week for days, and the year for longer periods."""
        if self.season.isdecimal():
            return int(self.season)
        if self.season == "none":
            return 1
        if self.periods_a_year is None:
            return self.undated_cycle
        return 7 if self.period == "day" else max(round(self.periods_a_year), 1)

    def starting(self, number: int, count: int) -> Ints:
        """The numbers of this period and the next, without weekdays that the history skips."""
        if not self.skipped:
            return number + np.arange(count)
        later = number + 1 + np.arange(count * 7 // (7 - len(self.skipped)) + 7)
        return np.append(number, later[~np.isin(later % 7, self.skipped)])[:count]

    def patterns(self) -> list[tuple[Cycle, ...]]:
        """The seasons that a product may follow; the first is none."""
        if self.season == "none":
            return [()]
        if self.season.isdecimal():
            return [(), (Cycle.exact(int(self.season)),)]
        if (year := self.periods_a_year) is None:
            cycles = [*map(Cycle.exact, UNDATED_CYCLES), Cycle(YEAR / 7, 3), Cycle.exact(52)]
            return [(), *((cycle,) for cycle in cycles)]
        week = (Cycle.exact(7),) if self.period == "day" else ()
        harmonics = sorted({min(count, int(year // 2)) for count in (2, 6, 26)} - {0})
        return [(), *([week] if week else []), *((*week, Cycle(year, count)) for count in harmonics)]
