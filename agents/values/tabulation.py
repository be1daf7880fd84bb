"""From a prior and the network to the search's tables."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from flexenv.agents.search.first_plans import Demand, first_plans
from flexenv.agents.search.policy import ROUNDS, Search
from flexenv.agents.search.tables import Grid, Values
from flexenv.agents.values.features import Features, features_of
from flexenv.agents.values.network import GeneralNetwork, Outputs
from flexenv.agents.values.prior import TAIL, Prior, prior_of
from flexenv.agents.values.stages import HORIZON, Stages, horizon_of, model_stages, outlook_stages
from flexenv.problem.model import Model
from flexenv.problem.replay import Replay
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import TooLargeError

DEEP = 25  # times a plant's usual swing: a backlog so large is cleared by rule
MANY, TOO_MANY = 24, 128  # products: a round of search takes time in proportion to their square
LEARNING_KNOTS, MOST_KNOTS, FINE_ROWS = 36, 96, 30_000
ROWS_AT_ONCE, MOST_CURVES = 50_000, 60_000


class Tabulation(NamedTuple):
    """A search, and the tensors behind its tables, for learning."""

    search: Search
    curves: Tensor  # [row]: their learned part, in units of the state's `scale`, as `weights` are
    vectors: Tensor
    weights: Tensor
    gain: Tensor  # [state]: the factor on the congestion
    scale: Floats  # [state]: the size of differences in the cost to come
    product_scale: float  # the same of one product


class Reading(NamedTuple):
    """All that the network needs of a plant and its outlooks. It does not depend on the weights."""

    prior: Prior
    features: Features
    grid: Grid
    demand: Demand


def _read(stages: Stages, most_knots: int) -> Reading:
    prior, plant, outlook = prior_of(stages, most_knots), stages.plant, stages.outlook
    sizes, (states, products, knots) = prior.sizes, prior.knots.shape
    # With no demand in sight, only a backlog is made good.
    top = np.where(outlook.mean.any(axis=1), prior.knots[..., -1], stages.by_state(sizes.batch) * (1 - 1e-6))
    if stages.model is not None:
        top = np.broadcast_to(np.where(plant.rate > 0, prior.knots[..., -1], top), top.shape)
    grid = Grid.pack(
        (states, products),
        low=prior.low,
        density=1 / prior.step,
        first_row=knots * np.arange(states * products).reshape(states, products),
        stride=stages.by_state(sizes.width),
        top=top,
    )
    swing = (
        np.linalg.norm(sizes.width * plant.use, axis=1) + sizes.queue + sizes.peak + sizes.rate @ plant.use
    )
    mean, std = (np.ascontiguousarray(each[:, : plant.depth + 1]) for each in (outlook.mean, outlook.std))
    return Reading(prior, features_of(prior), grid, Demand(mean, std, stages.by_state(DEEP * swing)))


def check_size(subject: str, problem: Model | Replay) -> None:
    """A replay's tables are built for a few periods at a time, so its length does not count."""
    if isinstance(problem, Model) and problem.products * problem.states > MOST_CURVES:
        raise TooLargeError(
            f"{subject}: products times demand states may be at most {MOST_CURVES:,}, and {problem.name} has "
            f"{problem.products * problem.states:,}; merge some states"
        )


def _knots(curves: int, learning: bool) -> int:
    """Features are smooth in the stock, so a network that learned on coarse tables can fill fine ones."""
    return LEARNING_KNOTS if learning else int(np.clip(FINE_ROWS // curves, LEARNING_KNOTS, MOST_KNOTS))


def read_model(model: Model, *, learning: bool = False) -> Reading:
    return _read(model_stages(model), _knots(model.products * model.states, learning))


def read_periods(replay: Replay, periods: Ints, *, learning: bool = False) -> Reading:
    """Its states are these periods, in their order."""
    outlook = replay.forecasts[periods].over(horizon_of(replay.plant), replay.season)
    return _read(outlook_stages(replay.plant, outlook), _knots(replay.products * HORIZON, learning))


def _outputs(network: GeneralNetwork, features: Features, modes: int) -> Outputs:
    """A few states at a time, which bounds the memory."""
    states, count = len(features.scale), max(ROWS_AT_ONCE // features.prior[0].numel(), 1)
    parts = [
        network(Features(*(each[first : first + count] for each in features)), modes)  # type: ignore[arg-type]
        for first in range(0, states, count)
    ]
    if len(parts) == 1:
        return Outputs(*parts[0])
    return Outputs(
        *(torch.cat(each, axis) for each, axis in zip(zip(*parts, strict=True), (1, 1, 0, 0), strict=True))
    )


def tabulate(network: GeneralNetwork, reading: Reading) -> Tabulation:
    prior, scale, plant = reading.prior, reading.features.scale, reading.prior.stages.plant
    outputs = _outputs(network, reading.features, len(prior.values))
    curves = prior.values + outputs.curves.detach().numpy() * scale[:, None, None]
    curves[1:] -= prior.values[:1]
    vectors, gain = outputs.vectors.flatten(0, 3), outputs.gain.detach().numpy()
    values = Values(
        grid=reading.grid.table,
        core=prior.knots.shape[2] - 2 * TAIL,
        tail=TAIL,
        carry_rows=prior.knots.size * plant.carryover,
        curves=curves.ravel(),
        period_costs=prior.period_costs.ravel(),
        works=prior.works.ravel(),
        vectors=np.ascontiguousarray(vectors.detach().numpy()),
        weights=(outputs.weights.detach().numpy() * scale[:, None]).astype(np.float32),
        congestion=prior.congestion._replace(curves=prior.congestion.curves * gain[:, None]),
    )
    rounds = ROUNDS if plant.products <= MANY else int(plant.products <= TOO_MANY)
    search = Search(plant, values, partial(first_plans, plant, values, reading.demand), rounds)
    return Tabulation(
        search,
        outputs.curves.flatten(),
        vectors,
        outputs.weights,
        outputs.gain,
        scale,
        float(prior.sizes.value.mean()),
    )
