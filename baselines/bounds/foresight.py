"""Perfect foresight: a lower bound on any policy's cost on a replay, from a linear program.

The program knows all demand and capacity. It minimises the cost of the scored periods, where stock less
backlog changes each period by arrivals less sales, and a period's production fits its capacity. In the
paper's model this is a network flow, so whole data give whole plans and the bound is attained. Elsewhere it
is a relaxation: units, batches and set-ups may be fractions, a sale may be refused, and any product that ran
may keep the set-up.

Fractional set-ups alone would cost almost nothing. So until the first set-up in any run of periods, the run's
demand must come from earlier stock or fall short (the Wagner-Whitin inequalities of Pochet and Wolsey).
"""

from dataclasses import dataclass

import numpy as np

from flexenv.baselines.bounds.linear_program import ABSENT, LinearProgram
from flexenv.plant.quantities import smallest_batch
from flexenv.plant.stock import Stock
from flexenv.problem.replay import Replay
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import TooLargeError

MAX_REPLAYED = 200_000  # periods x products
MAX_WITH_SETUPS = 30_000  # with set-ups or batches
RUN_BUDGET = 12_000  # inequalities; fewer give a lower bound sooner
LONGEST_RUN = 16
HANDLED = (
    *("lead_time", "lost_sale_cost", "setup_cost", "setup_time", "setup_carryover"),
    *("capacity_use", "capacity", "min_batch", "batch_multiple"),
)


@dataclass(frozen=True, eq=False)
class Foresight:
    """The bound, and the program's solution. Arrays are indexed [period, product] and include the warm-up.

    Attributes:
        cost: No policy has a lower mean cost over the scored periods.
        production: What is made.
        inventory: Net stock at each period's end.
        lost: Lost sales.
        setups: New set-ups, which may be fractions.
        costs: Of stock, shortage and set-ups.
        capacity_used: [period].
    """

    cost: float
    production: Floats
    inventory: Floats
    lost: Floats
    setups: Floats
    costs: Floats
    capacity_used: Floats


def check_size(periods: int, products: int, has_setups: bool = False) -> None:
    """Refuse a replay whose program would take more than minutes."""
    if periods * products > (limit := MAX_WITH_SETUPS if has_setups else MAX_REPLAYED):
        raise TooLargeError(
            f"history: {periods:,} periods of {products:,} products to replay are over the limit of "
            f"{limit:,} values{' with set-ups or batches' * has_setups}; give a later --split, --period week "
            "or --top"
        )


def _earlier(variables: Ints, periods: int | Ints) -> Ints:
    """For each period and product, the variable of this many periods before."""
    rows = np.arange(len(variables))[:, None] - np.broadcast_to(periods, variables.shape[1])
    exists = (rows >= 0) & (rows < len(variables))
    return np.where(exists, np.take_along_axis(variables, rows * exists, 0), ABSENT)


class _Program(LinearProgram):
    """Each product's quantities are in its own `unit`, near its demand in a period."""

    def __init__(self, replay: Replay) -> None:
        super().__init__("perfect foresight")
        self.plant = plant = replay.plant
        self.start = Stock.of(plant, replay.initial[:, None].copy())
        usual = replay.demand.mean(axis=0)
        self.unit = unit = 2.0 ** np.round(np.log2(np.where(usual > 0, usual, usual.max() or 1)))
        self.demand = replay.demand / unit
        self.batch = np.array([smallest_batch(plant, n) for n in range(plant.products)]) / unit
        self.in_lots = (plant.setup_cost + plant.setup_time + plant.min_batch + plant.batch_multiple) > 0
        # The warm-up is free, so a policy may reach the scored periods with any stock that can be made.
        weight = (np.arange(replay.states) >= replay.warm_up)[:, None] / np.median(plant.holding * unit)
        self.made = self.variables(np.zeros(self.demand.shape))
        self.held = self.variables(weight * plant.holding * unit)
        self.short = self.variables(
            weight * plant.shortage * unit, np.where(plant.loses_sales, self.demand, np.inf)
        )
        self.set_up = self.variables(weight * plant.setup_cost, 1, self.in_lots)
        self.carried = self.variables(0 * self.demand, 1, self.in_lots & plant.carryover)
        self._balance_stock()
        self._limit_capacity()
        if self.in_lots.any():
            self._need_setups()
            self._cover_runs()
        if plant.carryover:
            self._carry_setups()

    def _balance_stock(self) -> None:
        inflow, waiting = -self.demand, self.start.pipeline[:, :, 0].T[: len(self.demand)] / self.unit
        inflow[0] += self.start.inventory[:, 0] / self.unit
        inflow[: len(waiting)] += waiting
        balance = self.equal(inflow)
        self.add(balance, self.held)
        self.add(balance, _earlier(self.held, 1), -1)
        self.add(balance, self.short, -1)
        self.add(balance, _earlier(self.short, 1), 1.0 * ~self.plant.loses_sales)
        self.add(balance, _earlier(self.made, self.plant.lead_time), -1)

    def _limit_capacity(self) -> None:
        work = np.median(self.plant.use * self.unit)
        load = self.at_most(self.plant.capacity / work)[:, None]
        self.add(load, self.made, self.plant.use * self.unit / work)
        self.add(load, self.set_up, self.plant.setup_time / work)

    def _need_setups(self) -> None:
        plant, backlog = self.plant, (-self.start.inventory[:, 0]).clip(min=0) / self.unit
        ever_needed = self.demand.sum(axis=0) + backlog + self.batch  # a capacity may stand for "unlimited"
        linked = self.at_most(0 * self.demand, self.in_lots)
        self.add(linked, self.made)
        for ready, time in ((self.set_up, plant.setup_time), (self.carried, 0)):
            most = (plant.capacity[:, None] - time) / (plant.use * self.unit)
            self.add(linked, ready, -most.clip(0, ever_needed))
        at_least_a_batch = self.at_most(0 * self.demand, plant.min_batch + plant.batch_multiple > 0)
        self.add(at_least_a_batch, self.set_up, self.batch)
        self.add(at_least_a_batch, self.made, -1)

    def _carry_setups(self) -> None:
        """One product is carried: one that was set up in the last period, or kept as none was."""
        first = np.zeros(self.demand.shape)
        first[0] = np.arange(self.plant.products) == self.start.setup[0]
        source = self.at_most(first, self.in_lots)
        self.add(source, self.carried)
        self.add(source, _earlier(self.carried, 1), -1)
        self.add(source, _earlier(self.set_up, 1), -1)
        self.add(self.at_most(np.ones(len(first)))[:, None], self.carried)

    def _cover_runs(self) -> None:
        """For each first period and length: earlier stock + shortage >= demand before the first set-up."""
        plant, (periods, products) = self.plant, self.demand.shape
        longest = min(max(RUN_BUDGET // (periods * self.in_lots.sum()), 1), LONGEST_RUN, periods)
        firsts = np.arange(periods)[:, None]
        ahead = np.vstack([self.demand, np.zeros((longest, products))])
        for length in range(1, longest + 1):
            demands = [ahead[step : step + periods] for step in range(length)]
            holds = self.in_lots & (firsts >= np.maximum(plant.lead_time, 1)) & (firsts + length <= periods)
            run = self.at_most(-sum(demands), holds & (demands[-1] > 0))
            self.add(run, _earlier(self.held, 1), -1)
            self.add(run, _earlier(self.carried, plant.lead_time), -sum(demands))
            for step in range(length):
                self.add(run, _earlier(self.short, -step), -1)
                self.add(run, _earlier(self.set_up, plant.lead_time - step), -sum(demands[step:]))


def perfect_foresight(replay: Replay) -> Foresight:
    """Bound the mean cost of any policy on a replay from below.

    Args:
        replay: Any plant, with its capacity in each period. Its warm-up is played at no cost.

    Returns:
        The bound as `cost`, with the plans behind it. They are feasible only where nothing is relaxed.
    """
    plant = replay.plant
    replay.require("perfect foresight", *HANDLED)
    check_size(replay.states, replay.products, plant.has_setups or plant.has_batches)
    program = _Program(replay)
    values = program.solve_by_interior_point().values
    made, held, short = (values[each] * program.unit for each in (program.made, program.held, program.short))
    setups = values[program.set_up]
    costs = plant.holding * held + plant.shortage * short + plant.setup_cost * setups
    return Foresight(
        float(costs[replay.warm_up :].sum(axis=1).mean()),
        made,
        held - short * ~plant.loses_sales,
        short * plant.loses_sales,
        setups,
        costs,
        made @ plant.use + setups @ plant.setup_time,
    )
