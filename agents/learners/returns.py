"""A rollout's temporal-difference errors, and the loss that moves values towards their lambda-returns."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from flexenv.agents.learners.practice import Practice
from flexenv.agents.search.policy import Rollout
from flexenv.agents.values.tabulation import Tabulation
from flexenv.demand.sampling import Block
from flexenv.plant.transition import advance
from flexenv.support.compiled import Floats, Ints

OUTLIER = 5.0  # standard deviations
LEAST_NOISE = 0.1  # of the plant's scale: without it, plants with little noise would drown the others
FAR = 5.0  # times the plant's scale: stock that is so much worse than usual counts a quarter


def _centred(values: Floats, groups: Ints, weights: Floats) -> Floats:
    """Less the weighted mean of each group."""
    sums, totals = (np.bincount(groups.ravel(), each.ravel()) for each in (values * weights, weights))
    return np.asarray(values - (sums / (totals + 1e-300))[groups])


def _levels(practice: Practice, rollout: Rollout, block: Block) -> Floats:
    """The stock that met demand [product, period, chain], until all that was made has arrived."""
    plant, stock, periods = practice.plant, practice.stock.copy(), rollout.levels.shape[1]
    later, nothing = (
        np.empty((plant.depth, plant.level_rows, stock.shape[1])),
        np.zeros_like(block.demand[:, 0]),
    )
    for ahead, level in enumerate(later):
        advance(plant, stock, nothing, block.demand[:, periods + ahead].copy(), level)
    return np.concatenate([rollout.levels, later.swapaxes(0, 1)], axis=1)[: plant.products]


def _errors(practice: Practice, rollout: Rollout, block: Block, mean: Floats) -> tuple[Floats, list[Floats]]:
    """[period, chain], and two control variates: what the surprises in demand add to first order.

    A plan is charged the cost of the period in which each product's quantity arrives.
    """
    totals, shares, plant = rollout.totals, rollout.shares, practice.plant
    costs, surprises = practice.costs(_levels(practice, rollout, block), block), block.demand - mean
    products, periods = np.arange(plant.products), np.arange(len(totals.best) - 1)[:, None]
    charges = costs[products, periods + plant.lead_time].sum(axis=1)
    running = np.concatenate([np.zeros_like(surprises[:, :1]), surprises.cumsum(axis=1)], axis=1)
    on_the_way = (
        running[products, periods + plant.lead_time + (not practice.knows_law)] - running[products, periods]
    )
    controls = [
        -np.einsum("tcn,ntc->tc", shares.later_slope[:-1], surprises[:, : len(periods)]),
        -np.einsum("tcn,tnc->tc", shares.period_slope[:-1], on_the_way),
    ]
    return charges + totals.best[1:] - totals.taken[:-1], controls


def _learned_values(tables: Tabulation, rollout: Rollout, states: Ints) -> Tensor:
    """The part of each plan's value that has a gradient, over its state's scale."""
    shares, totals, values = rollout.shares, rollout.totals, tables.search.values
    knots, share = (each[:-1].reshape(len(states), -1) for each in (shares.knot, shares.share))
    rows, weights = np.hstack([knots, knots + 1]), np.hstack([1 - share, share])
    if values.carry_rows:
        keeper = totals.keeper[:-1].reshape(-1, 1)
        kept = keeper.clip(min=0) + np.array([0, knots.shape[1]])
        rows = np.hstack([rows, np.take_along_axis(rows, kept, 1) + values.carry_rows])
        weights = np.hstack([weights, np.take_along_axis(weights, kept, 1) * (keeper >= 0)])
    table, index = torch.cat([tables.curves[:, None], tables.vectors], 1), torch.from_numpy(states)
    sums = embedding_bag(
        torch.from_numpy(rows), table, per_sample_weights=torch.from_numpy(weights).float(), mode="sum"
    )
    hidden = ((sums[:, 1:].square() + 1).sqrt() * tables.weights[index]).sum(1)
    congestion = torch.from_numpy(totals.congestion[:-1].ravel() / tables.scale[states]).float()
    return sums[:, 0] + hidden + congestion * (tables.gain / tables.gain.detach())[index]


def value_loss(
    tables: Tabulation, practice: Practice, rollout: Rollout, drawn: tuple[Block, Floats], trace: float
) -> tuple[Tensor, float]:
    """A loss whose gradient is that of the squared errors, and their standard deviation over the scale.

    Only differences in value within a state matter, so all that depends on the states alone is taken out.
    That also removes the average cost.
    """
    block, periods = drawn[0], len(rollout.totals.best) - 1
    states, following = block.states[:periods], block.states[1 : periods + 1]
    scale, taken = tables.scale[states], rollout.totals.taken[:-1]
    least = np.full(len(tables.scale), np.inf)
    np.minimum.at(least, states, taken)
    weights = (1 + (taken - least[states]) / (FAR * scale)) ** -2

    moves = np.unique(states * len(least) + following, return_inverse=True)[1].reshape(states.shape)
    errors, controls = _errors(practice, rollout, *drawn)
    errors = _centred(errors, moves, weights)
    for control in (_centred(each, moves, weights) for each in controls):
        slope = (weights * errors * control).sum() / ((weights * control**2).sum() + 1e-300)
        errors -= control * np.clip(slope, 0, 1)
    for t in range(periods - 2, -1, -1):
        errors[t] += trace * errors[t + 1]

    errors = _centred(errors / scale, states, weights)
    noise = float(np.sqrt((weights * errors**2).sum() / weights.sum()))
    limit = OUTLIER * noise / np.sqrt(weights)
    pulls = weights * _centred(errors.clip(-limit, limit), states, weights)
    pulls /= weights.sum() * (noise + LEAST_NOISE) ** 2
    return -(
        torch.from_numpy(pulls.ravel()).float() @ _learned_values(tables, rollout, states.ravel())
    ), noise
