"""A model or a replay as the stages of dynamic programs, so that one network reads both.

A model has one program, whose stages are its demand states. A replay has a program for each period, whose
stages are the periods of that period's outlook. Nothing is pooled over a replay's periods, so no plan
depends on a later outlook.
"""

from typing import NamedTuple

import numpy as np

from flexenv.demand.outlook import Outlook
from flexenv.plant.plant import Plant
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats

HORIZON = 24  # periods, past the lead time
NEAR = 8  # the periods of an outlook that size the tables, and the decay of its weights
FORECAST_CORRELATION = 0.2  # assumed between products' errors, which an outlook does not give


class Stages(NamedTuple):
    """Arrays are indexed [program, stage, product], or without the last axis."""

    plant: Plant  # its capacities are those of the states
    outlook: Outlook  # from each state
    model: Model | None
    transitions: Floats  # [stage, stage]
    weights: Floats  # [stage], for averages
    mean: Floats
    std: Floats
    exposure: Floats  # mean demand from now until what is made now has been on sale for a period
    exposure_std: Floats
    lead_demand: Floats  # the same mean, without that last period
    capacity: Floats
    work_std: Floats  # of the capacity that a period's demand takes

    @property
    def states(self) -> int:
        """Of each program, the first stages in which plans are made."""
        return 1 if self.model is None else self.model.states

    def average(self, values: Floats) -> Floats:
        """Over the stages."""
        return np.asarray(np.moveaxis(values, 1, -1) @ self.weights)

    def in_states(self, values: Floats) -> Floats:
        """[state, ...] from [program, stage, ...]."""
        return values[:, : self.states].reshape(-1, *values.shape[2:])

    def by_state(self, values: Floats) -> Floats:
        """[state, ...] from [program, ...]."""
        return np.repeat(values, self.states, axis=0)


def horizon_of(plant: Plant) -> int:
    return HORIZON + plant.depth + 1


def _sums(values: Floats, stages: int, periods: Floats) -> Floats:
    """Of `values` [state, period, product], from each of the first `stages` over each product's `periods`."""
    running = np.concatenate([np.zeros_like(values[:, :1]), values.cumsum(axis=1)], axis=1)
    ends = (np.arange(stages)[:, None] + periods).astype(np.int64)
    return np.asarray(running[:, ends, np.arange(len(periods))] - running[:, :stages]).clip(min=0)


def _moments(plant: Plant, outlook: Outlook, stages: int) -> list[Floats]:
    lead_time = plant.lead_time
    return [
        outlook.mean[:, :stages],
        outlook.std[:, :stages],
        _sums(outlook.mean, stages, lead_time + 1),
        np.sqrt(_sums(outlook.std**2, stages, lead_time + 1)),
        _sums(outlook.mean, stages, lead_time),
        outlook.capacity[:, :stages],
    ]


def model_stages(model: Model) -> Stages:
    plant, outlook = model.plant, model.outlook(horizon_of(model.plant))
    moments = [each.swapaxes(0, 1) for each in _moments(plant, outlook, 1)]
    dependence = (model.total_variance + 1e-300) / ((model.std**2).sum(axis=1) + 1e-300)
    work_std = np.sqrt(dependence * (model.std**2 @ plant.use**2))[None]
    return Stages(plant, outlook, model, model.transitions, model.state_law, *moments, work_std)  # type: ignore[call-arg]


def outlook_stages(plant: Plant, outlook: Outlook) -> Stages:
    """For outlooks [state, period, product] that reach `horizon_of` the plant."""
    transitions, weights = np.eye(HORIZON, k=1), np.exp(-np.arange(HORIZON) / NEAR)
    transitions[-1, -1] = 1
    spread = outlook.std[:, :HORIZON] * plant.use
    apart, together = (spread**2).sum(axis=2), spread.sum(axis=2) ** 2
    work_std = np.sqrt(apart + FORECAST_CORRELATION * (together - apart))
    plant, moments = plant.replace(capacity=outlook.capacity[:, 0]), _moments(plant, outlook, HORIZON)
    return Stages(plant, outlook, None, transitions, weights / weights.sum(), *moments, work_std)  # type: ignore[call-arg]
