"""What the shop floor reads off a schedule: rounded quantities, the running order and the shortages."""

from typing import NamedTuple

import numpy as np

from flexenv.plant.plant import Plant
from flexenv.plant.quantities import smallest_batch
from flexenv.scoring.replays import Trajectory
from flexenv.support.compiled import Floats, Ints

FULL = 0.97  # a period with this load has no room


def forecast_decimals(plant: Plant) -> Ints:
    """[product]: for three digits of its usual demand."""
    digits = 2 - np.floor(np.log10(np.where(plant.rate > 1e-9, plant.rate, 100)))
    return np.asarray(digits.clip(0, 2 if plant.whole_units else 9), np.int64)


def quantity_decimals(plant: Plant) -> Ints:
    """[product]: the same, or as many as its batches have; none for whole units."""
    sizes = np.array([plant.min_batch, plant.batch_multiple])
    exact = sum((np.abs(sizes.round(places) - sizes) > 1e-12 * sizes).any(axis=0) for places in range(9))
    rounded = forecast_decimals(plant) * (plant.batch_multiple == 0) * (not plant.whole_units)
    return np.asarray(np.maximum(exact, rounded), np.int64)


def rounded_down(production: Floats, decimals: Ints) -> Floats:
    """So that what is printed still fits the capacity."""
    return np.asarray(np.floor(production * 10.0**decimals + 1e-4) / 10.0**decimals)


class Run(NamedTuple):
    period: int
    product: int
    needs_setup: bool
    capacity: float  # with its set-up


def running_order(plant: Plant, expected: Trajectory, on_hand: Floats, setups: Ints) -> list[Run]:
    """Each period's lots. One that is set up runs first, and the one that stays set up last.

    Between them, the product whose stock would run out first goes first.
    """
    covers = np.vstack([on_hand, expected.inventory[:-1]]) / np.maximum(plant.rate, 1e-200)
    shown = rounded_down(expected.production, quantity_decimals(plant))
    runs = []
    for period, plan in enumerate(expected.production):
        before, after = setups[period : period + 2].tolist()
        made = [n for n in np.flatnonzero(plan).tolist() if shown[period, n] or before != n == after]
        for *_, n in sorted((n != before, n == after, covers[period, n], n) for n in made):
            time = plant.setup_time[n] * (n != before)
            runs.append(Run(period, n, n != before, float(plan[n] * plant.use[n] + time)))
    return runs


class Shortage(NamedTuple):
    product: int
    first: int
    last: int
    units: float  # the deepest backlog, or all that is lost
    cause: str


def _cause(plant: Plant, expected: Trajectory, product: int, period: int) -> str:
    if (made := period - plant.lead_time[product]) < 0:
        return "lead time"
    capacity = plant.capacity[made]
    if not capacity:
        return "closed"
    least = smallest_batch(plant, product) * plant.use[product] + plant.setup_time[product]
    needed = 0.0 if expected.production[made, product] else least
    if expected.capacity_used[made] >= min(FULL * capacity, capacity - needed):
        return "capacity"
    return "waiting costs less"


def shortages(plant: Plant, expected: Trajectory) -> list[Shortage]:
    """Each spell in which a product is short though demand meets the forecast, the earliest first."""
    short = expected.lost - expected.inventory.clip(max=0)
    is_short = short >= 0.5 * 10.0 ** -quantity_decimals(plant)
    found = []
    for n in np.flatnonzero(is_short.any(axis=0)).tolist():
        edges = np.flatnonzero(np.diff(is_short[:, n], prepend=False, append=False)).reshape(-1, 2)
        for first, end in edges.tolist():
            units = short[first:end, n].sum() if plant.loses_sales[n] else short[first:end, n].max()
            causes = dict.fromkeys(_cause(plant, expected, n, period) for period in range(first, end))
            found.append(Shortage(n, first, end - 1, float(units), ", ".join(causes)))
    return sorted(found, key=lambda each: each.first)
