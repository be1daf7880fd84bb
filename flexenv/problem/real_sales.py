"""The suite `real`: three public sales histories, each on three kinds of plant (docs/suites.md)."""

import csv
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from flexenv.demand.forecasting.rolling import RollingForecasts, forecast_history
from flexenv.demand.forecasting.timeline import Timeline
from flexenv.plant.plant import Plant
from flexenv.problem.history_replay import replay_of
from flexenv.problem.replay import Replay
from flexenv.support.compiled import Floats

DATA = Path(__file__).parent / "data" / "real"
HOLDING_COST, BACKORDER_COST = 1.0, 9.0
CYCLE_FACTORS = (0.8, 1.25, 1.0)  # which the products take in turn
LEARNED_SHARE = 0.7  # of a history, which only the forecaster sees
WARM_UP = 10


class Kind(NamedTuple):
    cycle: float  # the periods between a product's set-ups that its set-up cost makes economic
    load: float
    setup_share: float  # of the spare capacity, which set-ups take at those cycles
    carryover: bool


PERIODS = {"yaz": "day", "bakery": "day", "fuel": "month"}
KINDS = {"lots": Kind(4, 0.7, 0, False), "tight": Kind(3, 0.8, 0.4, False), "carry": Kind(5, 0.75, 0.4, True)}


def sales(history: str) -> Floats:
    """A whole shipped history, [period, product]."""
    with (DATA / f"{history}.csv").open(encoding="utf-8") as file:
        return np.array([row[1:] for row in list(csv.reader(file))[1:]], dtype=float)


def plant_of_kind(kind: Kind, rate: Floats) -> Plant:
    """The plant for products with these mean demands."""
    cycles = kind.cycle * np.resize(CYCLE_FACTORS, len(rate))
    capacity = rate.sum() / kind.load
    return Plant.of(
        holding=HOLDING_COST,
        shortage=BACKORDER_COST,
        rate=rate,
        capacity=capacity,
        setup_cost=HOLDING_COST * rate * cycles**2 / 2,
        setup_time=kind.setup_share * (capacity - rate.sum()) / (1 / cycles).sum(),
        carryover=kind.carryover,
    )


@cache
def _forecasts(history: str) -> RollingForecasts:
    demand = sales(history)
    return forecast_history(demand, int(LEARNED_SHARE * len(demand)), Timeline(PERIODS[history]))


def real_replay(name: str, history: str, kind: str) -> Replay:
    forecasts = _forecasts(history)
    plant = plant_of_kind(KINDS[kind], forecasts.demand.mean(axis=0))
    return replay_of(name, plant, forecasts, warm_up=WARM_UP)
