"""Playing a policy through one path of demand, and scoring that."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields, replace

import numpy as np

from flexenv.plant.plant import Plant
from flexenv.plant.quantities import capacity_used
from flexenv.plant.setups import new_setups
from flexenv.plant.transition import advance
from flexenv.problem.replay import Replay
from flexenv.scoring.player import playing
from flexenv.scoring.policy import Policy, ask
from flexenv.scoring.score import Estimate, Score, estimate
from flexenv.support.compiled import Floats
from flexenv.support.progress import progress

BATCHES = 10


def batch_means(costs: Floats, cycle: int) -> Estimate:
    """The mean, with an interval from batches of whole cycles, as costs run in streaks."""
    cycles = len(costs) // cycle
    if cycles < 2:
        return Estimate(float(costs.mean()), math.nan)
    batches = np.array_split(costs[: cycles * cycle].reshape(cycles, cycle), min(BATCHES, cycles))
    return Estimate(float(costs.mean()), estimate([batch.mean() for batch in batches]).half_width)


@dataclass(frozen=True, eq=False)
class Trajectory:
    """What happened in each period. Arrays are indexed [period, product].

    Attributes:
        demand: What was asked for.
        production: What was started.
        inventory: Net stock at the period's end.
        costs: Of holding, shortage and set-ups.
        lost: Sales that were lost.
        setup_costs: A part of `costs`.
        capacity_used: With set-up times, [period].
    """

    demand: Floats
    production: Floats
    inventory: Floats
    costs: Floats
    lost: Floats
    setup_costs: Floats
    capacity_used: Floats

    def after(self, periods: int) -> "Trajectory":
        """Without its first periods."""
        return replace(self, **{part.name: getattr(self, part.name)[periods:] for part in fields(self)})

    @property
    def cost(self) -> float:
        """The mean over the periods."""
        return float(self.costs.sum(axis=1).mean())

    @property
    def unmet(self) -> Floats:
        """Demand that was not met from stock at once."""
        return np.clip(-self.inventory, 0, self.demand) + self.lost

    @property
    def fill_rate(self) -> float:
        """The share of all demand that was met from stock at once."""
        return float(1 - self.unmet.sum() / (self.demand.sum() or 1))

    @property
    def fill_rates(self) -> Floats:
        """The same for each product."""
        demand = self.demand.sum(axis=0)
        return np.asarray(1 - self.unmet.sum(axis=0) / np.where(demand > 0, demand, 1))


def follow(
    decide: Callable[[int, Floats], Floats], plant: Plant, demand: Floats, initial: Floats
) -> Trajectory:
    """Move packed stock [row] through `demand` [period, product], by the one transition.

    `decide` maps a period and a copy of the stock [row, 1] to a feasible plan [product].
    """
    (production, left, setups), used = np.empty((3, *demand.shape)), np.empty(len(demand))
    stock, levels = np.array(initial, dtype=float)[:, None], np.empty((plant.level_rows, 1))
    for period, sold in enumerate(np.asarray(demand, dtype=float)):
        production[period] = decide(period, stock.copy())
        plans = production[period, None]
        setups[period], used[period] = (
            new_setups(plant, plans, stock)[0],
            capacity_used(plant, plans, stock)[0],
        )
        advance(plant, stock, plans.T.copy(), sold[:, None].copy(), levels)
        left[period] = levels[: plant.products, 0] - sold
    lost, paid = (-left).clip(min=0) * plant.loses_sales, setups * plant.setup_cost
    costs = plant.holding * left.clip(min=0) + plant.shortage * (-left).clip(min=0) + paid
    return Trajectory(demand, production, left + lost, costs, lost, paid, used)


def play(policy: Policy, replay: Replay, seed: int = 0) -> Trajectory:
    """Play a replay, checking each plan.

    Args:
        policy: A baseline that was built for the replay, or what `as_policy` returns for it.
        replay: The plant, the demand and the outlooks.
        seed: For a policy that draws random numbers.

    Returns:
        The periods after the warm-up.
    """
    states = np.arange(replay.states)
    with playing(policy, seed, replay.demand, states), progress("replaying", len(states), "periods") as bar:

        def decide(period: int, stock: Floats) -> Floats:
            bar.update()
            return np.asarray(ask(policy, replay, stock, states[period : period + 1])[0])

        return follow(decide, replay.plant, replay.demand, replay.initial).after(replay.warm_up)


def score_of(run: Trajectory, replay: Replay) -> Score:
    """The samples are consecutive batches of whole seasons, weighted so that their mean is the cost."""
    plant, costs = replay.plant, run.costs.sum(axis=1)
    season = replay.season if len(costs) >= 2 * replay.season else 1
    seasons = len(costs) // season
    count = min(BATCHES, seasons)
    batches = np.split(costs - run.cost, season * (np.arange(1, count) * seasons // count))
    samples = [run.cost + float(batch.sum()) * count / len(costs) for batch in batches]
    return Score(
        cost=run.cost,
        half_width=estimate(samples).half_width if count > 1 else math.nan,
        holding_cost=float(run.inventory.clip(min=0).mean(axis=0) @ plant.holding),
        backorder_cost=float((-run.inventory).clip(min=0).mean(axis=0) @ plant.shortage),
        fill_rates=tuple(run.fill_rates.tolist()),
        periods=len(costs),
        warm_up=replay.warm_up,
        samples=tuple(samples),
        demand_id=replay.fingerprint,
        setup_cost=float(run.setup_costs.mean(axis=0).sum()),
        lost_sale_cost=float(run.lost.mean(axis=0) @ plant.shortage),
    )


def score_replay(policy: Policy, replay: Replay, seed: int = 0) -> Score:
    """The mean cost of a scored period, with an interval from ten batches. Arguments are as for `play`."""
    return score_of(play(policy, replay, seed), replay)
