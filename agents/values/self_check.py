"""A short race between the generalist and the unfitted rule, on demand that no score ever meets.

A replay's own demand may not be read, nor its later outlooks, so there the race is on a replay that is made
up from the first outlook.
"""

from contextlib import suppress

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from flexenv.agents.values.stages import horizon_of
from flexenv.baselines.policies.outlook.zero_action import zero_action
from flexenv.baselines.policies.paper.af import af
from flexenv.demand.outlook import Outlook
from flexenv.demand.sampling import Block
from flexenv.demand.streams import Purpose, stream_keys
from flexenv.problem.model import Model
from flexenv.problem.replay import Replay
from flexenv.scoring.plant_policy import PlantPolicy
from flexenv.scoring.rollout import Chains, Roller, whole_cycles
from flexenv.scoring.score import estimate
from flexenv.support.compiled import Floats, Keys
from flexenv.support.errors import ConvergenceError, InputError

# A loss is clear if its whole interval lies above this. A replay's race is short, so where it ends matters.
MARGIN, REPLAY_MARGIN = 0.01, 0.15
LONGEST_WARM_UP = 1500


def chain_costs(roll: Roller, model: Model, keys: Keys, warm_up: float, horizon: float) -> Floats:
    """Each chain's mean cost after the warm-up."""
    chains, totals, horizon = Chains(model, keys), np.zeros(len(keys)), whole_cycles(model, horizon)
    for block in chains.blocks(whole_cycles(model, warm_up)):
        roll(chains.stock, block)
    for block in chains.blocks(horizon):
        levels = roll(chains.stock, block).reshape(model.level_rows, -1)
        totals += model.expected_costs(levels, block.states[:-1].ravel()).reshape(-1, len(keys)).sum(axis=0)
    return totals / horizon


def rehearsal(problem: Model | Replay) -> Model | Replay:
    """What the race is run on. A rehearsed replay has its first outlook for ever, and that mean as demand."""
    if isinstance(problem, Model):
        return problem
    periods, horizon = int(np.clip(1000 // problem.products, 8, 48)), horizon_of(problem.plant)
    first = problem.forecasts[0].over(periods + horizon - 1, problem.season)
    mean, std, capacity = (
        np.moveaxis(sliding_window_view(each, horizon, axis=0), -1, 1).copy()
        for each in (first.mean, first.std, first.capacity)
    )
    plant, outlook = problem.plant.replace(capacity=capacity[:, 0]), Outlook(mean, std, capacity)
    return Replay(problem.name, plant, mean[:, 0], outlook, problem.initial, periods // 4, problem.season)


def _rehearsed_costs(policy: PlantPolicy, replay: Replay, keys: Keys) -> Floats:
    plant, random = replay.plant, np.random.default_rng(keys)
    mean, std = (each[:, 0].T[..., None] for each in (replay.forecasts.mean, replay.forecasts.std))
    shape = np.square((mean + 1e-100) / (std + 1e-6 * mean + 1e-100))
    demand = random.gamma(shape, mean / shape, (*shape.shape[:2], len(keys)))
    if plant.whole_units:
        demand = np.floor(demand + random.random(demand.shape))
    states = np.arange(replay.states + 1)[:, None].repeat(len(keys), axis=1)
    block = Block(demand, states, np.tile(keys, (replay.states, 1)))
    levels = policy.roll(np.tile(replay.initial[:, None], len(keys)), block)
    left = (levels[: plant.products] - demand).T
    costs = np.maximum(plant.holding * left, -plant.shortage * left).sum(axis=2).T
    return np.asarray((costs + levels[plant.products :].sum(axis=0))[replay.warm_up :].mean(axis=0))


def short_costs(policy: PlantPolicy, purpose: Purpose, seed: int = 0) -> Floats:
    """Each chain's mean cost in a short simulation of the policy's model or `rehearsal`."""
    problem = policy.problem
    keys = stream_keys(seed, purpose, int(np.clip(128 // problem.products, 6, 32)))
    if isinstance(problem, Replay):
        return _rehearsed_costs(policy, problem, keys)
    assert isinstance(problem, Model)
    warm_up = min(20 + 3 * problem.relaxation, LONGEST_WARM_UP)
    return chain_costs(policy.roll, problem, keys, warm_up, 100 + warm_up)


def unfitted_rule(problem: Model | Replay) -> PlantPolicy:
    """The strongest that needs no simulation to build: `af` on the paper's model, and else `zero_action`."""
    if isinstance(problem, Model) and not problem.features:
        with suppress(InputError, ConvergenceError):
            return af(problem.instance)
    return zero_action(problem)


def clear_loss(policy: PlantPolicy, rule: PlantPolicy) -> float:
    """The share of the rule's cost by which the policy is clearly worse, or 0. Both are on a `rehearsal`."""
    own, rules = (short_costs(each, Purpose.CHECKING) for each in (policy, rule))
    (excess, half_width), cost = estimate(own - rules), float(rules.mean())
    margin = REPLAY_MARGIN if isinstance(policy.problem, Replay) else MARGIN
    return 0.0 if excess - half_width <= margin * cost else excess / max(cost, 1e-9 * excess)
