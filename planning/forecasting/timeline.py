"""Where periods stand in the week and the year, and which periods come next."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flexenv.planning.files.periods import Calendar, weekdays
from flexenv.planning.files.reading import History
from flexenv.planning.seasons import UNDATED_CYCLES, find_season
from flexenv.support.compiled import Floats, Ints

YEAR = 365.2425  # days
HORIZONS = {"day": 91, "month": 18, "quarter": 8, "year": 5}  # periods that a plan looks ahead; else 52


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
    """`season` is auto, none, weekday, month or the length of a cycle."""

    calendar: Calendar
    open_days: tuple[int, ...] = tuple(range(7))
    season: str = "auto"

    @classmethod
    def of(cls, history: History, season: str | int = "auto") -> "Timeline":
        is_daily = history.period == "day" and np.ptp(history.starts) >= 13
        days = np.unique(weekdays(history.starts)) if is_daily else np.arange(7)
        if (choice := str(season).strip().lower()) != "auto":
            find_season(history, choice)  # refuses one that does not suit the history
        return cls(history.calendar, tuple(days.tolist()), choice)

    @property
    def horizon(self) -> int:
        return HORIZONS.get(self.calendar.name, 52)

    @property
    def periods_a_year(self) -> float | None:
        units = {"day": YEAR, "month": 12}.get(self.calendar.unit)
        return units / self.calendar.length if units else None

    def starting(self, number: int, count: int) -> Ints:
        """The numbers of this period and the next, without weekdays that the history skips."""
        if len(self.open_days) == 7:
            return number + np.arange(count)
        later = number + 1 + np.arange(count * 7 // len(self.open_days) + 7)
        return np.append(number, later[np.isin(weekdays(self.calendar.start(later)), self.open_days)])[:count]

    def patterns(self) -> list[tuple[Cycle, ...]]:
        """The seasons that a product may follow; the first is none."""
        if self.season == "none":
            return [()]
        if self.season.isdecimal():
            return [(), (Cycle.exact(int(self.season)),)]
        if (year := self.periods_a_year) is None:
            cycles = [*map(Cycle.exact, UNDATED_CYCLES), Cycle(YEAR / 7, 3), Cycle.exact(52)]
            return [(), *((cycle,) for cycle in cycles)]
        week = (Cycle.exact(7),) if self.calendar.name == "day" else ()
        harmonics = sorted({min(count, int(year // 2)) for count in (2, 6, 26)} - {0})
        return [(), *([week] if week else []), *((*week, Cycle(year, count)) for count in harmonics)]
