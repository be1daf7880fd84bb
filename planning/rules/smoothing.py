"""`smoothing`: the untuned rule of a planner's spreadsheet, which any better advice has to beat."""

from collections import deque

import numpy as np

from flexenv.planning.files.reading import History
from flexenv.planning.forecasting.timeline import Timeline
from flexenv.planning.rules.lots import cycle_lengths
from flexenv.planning.rules.plant import Plant, Stock
from flexenv.planning.seasons import find_season
from flexenv.support.compiled import Floats

LEVEL_WEIGHT = 0.3
SEASON_WEIGHT = 0.2
KEPT_ERRORS = 36
_CLOSED = 0.05  # a period with a smaller factor says nothing of the level


def _season_length(history: History, timeline: Timeline) -> int:
    """The week for days and the year for longer periods, if the history holds two."""
    if timeline.season.isdecimal():
        length = int(timeline.season)
    elif timeline.season == "none":
        length = 1
    elif history.dates is None:
        length = len(find_season(history, "auto")[0].phases)
    else:
        length = 7 if history.period == "day" else max(round(timeline.periods_a_year or 1), 1)
    return length if np.ptp(history.calendar.number(history.starts)) + 1 >= 2 * length else 1


class Smoothing:
    """Order up to the forecast plus the critical quantile of its recent errors, and ration in proportion."""

    def __init__(self, history: History, plant: Plant, timeline: Timeline) -> None:
        self._plant, self._timeline = plant, timeline
        numbers, length = history.calendar.number(history.starts), _season_length(history, timeline)
        first = numbers < numbers[0] + length
        self._level = history.demand[first].mean(axis=0)
        self._factors = np.ones((length, len(self._level)))
        self._factors[numbers[first] % length] = self._ratio(history.demand[first], 1.0)
        self._errors: deque[Floats] = deque(maxlen=KEPT_ERRORS)
        for number, demand in zip(numbers[~first].tolist(), history.demand[~first], strict=True):
            self.update(number, demand)

    def _ratio(self, demand: Floats, otherwise: Floats | float) -> Floats:
        return np.where(self._level > 1e-9, demand / np.maximum(self._level, 1e-9), otherwise)

    def update(self, number: int, demand: Floats) -> None:
        factor = self._factors[number % len(self._factors)]
        self._errors.append(demand - self._level * factor)
        seen = np.where(factor > _CLOSED, demand / np.maximum(factor, _CLOSED), self._level)
        self._level += LEVEL_WEIGHT * (seen - self._level)
        if len(self._factors) > 1:
            factor += SEASON_WEIGHT * (self._ratio(demand, factor) - factor)

    def targets(self, number: int) -> Floats:
        """Safety stock grows with the square root of the periods that it covers."""
        plant, errors = self._plant, np.sort(self._errors, axis=0)
        phases = self._timeline.starting(number, plant.depth) % len(self._factors)
        places = plant.critical_ratio * (len(errors) - 1)
        low, high = (errors[rows.astype(int), np.arange(len(places))] for rows in (places, np.ceil(places)))
        safety = (low + places % 1 * (high - low)) * np.sqrt(plant.lead_time + 1)
        return np.asarray((plant.over_lead_time(self._level * self._factors[phases])[0] + safety).clip(min=0))

    def decide(self, number: int, stock: Stock, capacities: Floats) -> Floats:
        plant, capacity = self._plant, float(capacities[0])
        wanted = (self.targets(number) - stock.position).clip(min=0)
        if plant.has_setups:  # what is due gets an economic lot; the emptiest go first, while lots fit
            rate = self._level * self._factors.mean(axis=0)
            cover = wanted / np.maximum(rate, 1e-9)
            wanted += (wanted > 0) * rate * (cycle_lengths(plant, rate, float(capacities.mean())) - 1)
            times = plant.setup_time * plant.needs_setup(stock.setup)
            order = np.argsort(-cover, kind="stable")
            loads = ((times + plant.capacity_use * wanted) * (times < capacity))[order]
            wanted[order[np.cumsum(loads) - loads + times[order] >= capacity]] = 0
            wanted[times >= capacity] = 0
            capacity -= times[wanted > 0].sum()
        share = min(capacity / max(plant.capacity_use @ wanted, 1e-300), 1)
        return plant.rounded(wanted * share, float(capacities[0]), stock.setup)
