"""How the suite `unseen` was taken from `plants-v1`, so that other splits can give plants like it."""

import math
from collections.abc import Iterator
from itertools import count
from typing import Any

import numpy as np

from flexenv.problem.families import load_family
from flexenv.problem.instance import Instance
from flexenv.problem.model import Model
from flexenv.support.errors import check_choice

SIZES: dict[str, dict[str, Any]] = {
    "small": {"products": [2, 4], "whole_units": 0.75, "whole_demand": [0.4, 8], "longest_lead_time": [1, 4]},
    "medium": {"products": [5, 12]},
    "large": {"products": [20, 100]},
}
LONGEST_RELAXATION = 40.0  # periods; the warm-up of a score grows with it
MOST_SMALL_STATES = 400_000
BULK_LATTICE = 6  # points to a standard deviation, about where the solver stops refining


def _states_to_solve(model: Model) -> float:
    """Roughly the size of the exact solver's table."""
    plant, levels = model.plant, model.levels
    step = np.ones(model.products) if plant.whole_units else model.scale / BULK_LATTICE
    lot = np.maximum(levels.lot, np.maximum(plant.min_batch, plant.batch_multiple))
    backlog = np.where(plant.loses_sales, 0, 5 * levels.spread + 3 * model.shortfall_scale / plant.use)
    stocks = (lot + 5 * levels.spread + model.mean.max(axis=0) + backlog) / step
    orders = (
        np.minimum(lot + model.mean.max(axis=0) + 2 * model.scale, model.capacity / plant.use) / step
    ) + 1
    setups = model.products if plant.carryover else 1
    return (
        model.states * setups * math.prod((stocks * orders ** (plant.lead_time * plant.loses_sales)).tolist())
    )


def plants_of_size(size: str, split: str) -> Iterator[Instance]:
    """Members of `plants-v1` in the order of their seeds, without those that take long to score or to solve.

    Args:
        size: "small", whose optimum takes seconds, "medium" or "large".
        split: "train" or "validation". The first plants of "test" are the suite `unseen`.
    """
    check_choice("size", size, SIZES)
    family = load_family("plants-v1", **SIZES[size])
    for seed in count():
        # Each size has seeds of its own, or plants of different sizes would use the same fields.
        instance = family.problem(len(SIZES) * seed + list(SIZES).index(size), split)
        assert isinstance(instance, Instance)
        model = Model(instance)
        is_hard = size == "small" and (
            _states_to_solve(model) > MOST_SMALL_STATES or (model.plant.has_batches and not model.whole_units)
        )
        if model.relaxation <= LONGEST_RELAXATION and not is_hard:
            yield instance
