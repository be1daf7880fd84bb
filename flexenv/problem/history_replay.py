"""A replay of real sales: a plant, and the forecasts that were made before each period."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from flexenv.demand.forecasting.rolling import RollingForecasts
from flexenv.plant.plant import Plant
from flexenv.plant.stock import pack
from flexenv.problem.replay import Replay
from flexenv.support.compiled import Floats, Ints


def replay_of(
    name: str,
    plant: Plant,
    forecasts: RollingForecasts,
    *,
    initial: Floats | None = None,
    warm_up: int = 0,
    capacity_in: Callable[[Ints], Floats] | None = None,
) -> Replay:
    """Put a history's forecasts on a plant.

    Args:
        name: For tables and messages.
        plant: Its capacity is one number, or a pattern that repeats from the period numbered 0.
        forecasts: What `forecast_history` returns.
        initial: The first packed stock. By default the first forecast is in stock, and in each period of
            the pipeline, and no product is set up.
        warm_up: The first periods, which are played but not scored.
        capacity_in: In place of the plant's capacity, a function from periods' numbers to theirs.
    """
    numbers, places = np.unique(forecasts.numbers, return_inverse=True)
    each = plant.capacity[numbers % len(plant.capacity)] if capacity_in is None else capacity_in(numbers)
    capacity = each[places].reshape(forecasts.numbers.shape)
    if initial is None:
        first = forecasts.outlooks.mean[0, 0]
        first = np.rint(first) if plant.whole_units else first
        initial = pack(plant, first, plant.in_transit * first[:, None])
    return Replay(
        name,
        plant.replace(capacity=capacity[:, 0]),
        forecasts.demand,
        replace(forecasts.outlooks, capacity=capacity),
        initial,
        warm_up,
        forecasts.season,
        forecasts.smoothed,
    )
