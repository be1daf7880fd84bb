"""How the suites `unseen` and `drift` are taken from their families. Other splits give more of the kind."""

import math
from collections.abc import Iterator
from itertools import count, cycle
from typing import Any

import numpy as np

from flexenv.problem.families import load_family
from flexenv.problem.instance import Instance
from flexenv.problem.model import Model
from flexenv.problem.replay import Replay
from flexenv.support.errors import check_choice

# The lightest loads are left out, since the limit on the relaxation time already favours light ones.
SIZES: dict[str, dict[str, Any]] = {
    "small": {
        "products": [2, 4],
        "load": [0.55, 0.97],
        "whole_units": 0.85,
        "whole_demand": [0.4, 8],
        "longest_lead_time": [1, 4],
    },
    "medium": {"products": [5, 12], "load": [0.55, 0.97]},
    "large": {"products": [20, 100], "load": [0.55, 0.97]},
}
# Small plants take these in turn, or nearly all that are quick to solve would be the simplest kind.
_SETUPS = {"setups": 1, "setup_costs": 1}
SMALL_TURNS: tuple[dict[str, Any], ...] = (
    {"products": 2, "setups": 1},
    {"products": 3, **_SETUPS},
    {"products": 3, "setups": 0},
    {"products": 3, **_SETUPS, "shifts": 0, "breakdowns": 1},
    {"products": 2, "lead_times": 1},
    {"products": 4, **_SETUPS},
    {"products": 3, **_SETUPS, "shifts": 1, "breakdowns": 0},
    {"products": 2, "whole_units": 0},
    {"products": 3, "setups": 1, "setup_times": 1},
    {"products": 2, "seasons": 0.4, "regimes": 0.6},
)
LONGEST_RELAXATION = 40.0  # periods; the warm-up of a score grows with it
MOST_SMALL_STATES = 500_000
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


def _suits(model: Model, size: str) -> bool:
    if model.relaxation > LONGEST_RELAXATION:
        return False
    is_solvable = _states_to_solve(model) <= MOST_SMALL_STATES and (
        model.whole_units or not model.plant.has_batches
    )
    return size != "small" or is_solvable


def plants_of_size(size: str, split: str) -> Iterator[Instance]:
    """Members of `plants-v1` in the order of their seeds, without those that take long to score or to solve.

    Args:
        size: "small", whose optimum takes seconds, "medium" or "large".
        split: "train" or "validation". The first plants of "test" are the suite `unseen`.
    """
    check_choice("size", size, SIZES)
    turns = SMALL_TURNS if size == "small" else ({},)
    # Each size has seeds of its own, or plants of different sizes would use the same fields.
    seeds = count(list(SIZES).index(size), len(SIZES))
    for family in cycle([load_family("plants-v1", **SIZES[size] | turn) for turn in turns]):
        drawn = (family.problem(seed, split) for seed in seeds)
        yield next(each for each in drawn if isinstance(each, Instance) and _suits(Model(each), size))


def drift_replay(name: str, number: int) -> Replay:
    """The suite `drift` is the start of its family's test split, with no choice made."""
    replay = load_family("drift-v1").problem(number - 1, "test", name=name)
    assert isinstance(replay, Replay)
    return replay
