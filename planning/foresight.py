"""The cheapest production for demand that is known in advance: a linear program.

Minimise the cost of stock and shortage, where stock less backlog changes each period by arrivals less sales,
and a period's production fits the capacity. In the paper's model this is a network flow, so whole data give
whole plans. Elsewhere it is a relaxation: units and set-ups may be fractions, and a sale may be refused.
Either way no policy costs less.

Fractional set-ups alone would cost almost nothing. So until the first set-up in any run of periods, the run's
demand must come from earlier stock or fall short (the Wagner-Whitin inequalities of Pochet and Wolsey).
"""

from typing import Any

import numpy as np
from scipy import optimize, sparse

from flexenv.planning.replay import Replay
from flexenv.planning.rules.plant import Plant, Stock
from flexenv.problem.instance import Instance
from flexenv.problem.model import model_of
from flexenv.support.compiled import Floats
from flexenv.support.errors import ConvergenceError, TooLargeError

MAX_REPLAYED = 200_000  # periods x products
MAX_WITH_SETUPS = 30_000
RUN_BUDGET = 12_000  # inequalities; fewer give a lower bound sooner
LONGEST_RUN = 16
_MADE, _STOCK, _SHORT, _SET_UP, _CARRIED = range(5)  # blocks of variables, each [period, product]


def check_size(periods: int, products: int, has_setups: bool = False) -> None:
    if periods * products > (limit := MAX_WITH_SETUPS if has_setups else MAX_REPLAYED):
        raise TooLargeError(
            f"history: {periods:,} periods of {products:,} products to replay are over the limit of "
            f"{limit:,} values{' with set-ups' * has_setups}; give a later --split, --period week or --top"
        )


class _Program:
    """Quantities are in `unit`s, as the solver's tolerances are absolute."""

    def __init__(self, plant: Plant, demand: Floats, start: Stock, capacities: Floats) -> None:
        self.plant, self.start = plant, start
        self.unit = 2.0 ** np.round(np.log2(capacities.max() / plant.capacity_use.sum()))
        self.demand, self.capacities = demand / self.unit, capacities / self.unit
        (self.periods, self.products), self.size = demand.shape, demand.size
        self.blocks = 3 + plant.has_setups * (1 + plant.setup_carryover)
        self.same = self.later(0)
        leads = np.unique(plant.lead_time).tolist()
        self.arrival: Any = sum(self.times(plant.lead_time == lead) @ self.later(lead) for lead in leads)
        self.by_period = sparse.kron(sparse.eye_array(self.periods), np.ones((1, self.products)))

    def later(self, periods: int) -> Any:
        """Moves each period's values this many periods on."""
        shift = periods * self.products
        return sparse.eye_array(self.size, k=-shift) if abs(shift) < self.size else 0 * self.same

    def times(self, factors: Any) -> Any:
        return sparse.diags_array(np.broadcast_to(factors, self.demand.shape).ravel().astype(float))

    def rows(self, parts: dict[int, Any]) -> Any:
        empty = sparse.coo_array(next(iter(parts.values())).shape)
        return sparse.hstack([parts.get(block, empty) for block in range(self.blocks)], "csr")

    def balance(self) -> tuple[Any, Floats]:
        inflow, waiting = -self.demand, self.start.pipeline.T[: self.periods] / self.unit
        inflow[0] += self.start.inventory / self.unit
        inflow[: len(waiting)] += waiting
        short = self.times(~self.plant.lost) @ self.later(1) - self.same
        return self.rows(
            {_MADE: -self.arrival, _STOCK: self.same - self.later(1), _SHORT: short}
        ), inflow.ravel()

    def limits(self) -> list[tuple[Any, Floats]]:
        plant, zeros = self.plant, np.zeros(self.size)
        load = {_MADE: plant.capacity_use, _SET_UP: plant.setup_time / self.unit}
        found = [
            (
                self.rows({block: self.by_period @ self.times(use) for block, use in load.items()}),
                self.capacities,
            )
        ]
        if not plant.has_setups:
            return found
        most = self.capacities[:, None] / plant.capacity_use
        after_setup = (most - load[_SET_UP] / plant.capacity_use).clip(min=0)
        found.append(
            (
                self.rows({_MADE: self.same, _SET_UP: -self.times(after_setup), _CARRIED: -self.times(most)}),
                zeros,
            )
        )
        if plant.setup_carryover:
            first = np.eye(1, self.size + 1, self.start.setup + 1)[0, 1:]
            found.append((self.rows({_CARRIED: self.same - self.later(1), _SET_UP: -self.later(1)}), first))
            found.append((self.rows({_CARRIED: self.by_period}), np.ones(self.periods)))
        return found + self._runs()

    def _runs(self) -> list[tuple[Any, Floats]]:
        """For each first period and length: earlier stock + shortage >= demand before the first set-up."""
        longest, found = min(max(RUN_BUDGET // self.size, 1), LONGEST_RUN, self.periods), []
        parts = {_STOCK: self.later(1), _SHORT: 0 * self.same, _SET_UP: 0 * self.same}
        setups, total = 0 * self.same, np.zeros(self.size)
        firsts = np.arange(self.periods)[:, None]
        for last in range(longest):
            demand = self.later(-last) @ self.demand.ravel()
            setups = setups + self.later(-last) @ self.arrival
            parts[_SHORT] = parts[_SHORT] + self.later(-last)
            parts[_SET_UP] = parts[_SET_UP] + sparse.diags_array(demand) @ setups
            total = total + demand
            parts[_CARRIED] = sparse.diags_array(total) @ self.arrival
            holds = ((firsts >= np.maximum(self.plant.lead_time, 1)) & (firsts + last < self.periods)).ravel()
            found.append((-self.rows(parts)[holds], -total[holds]))
        return found

    def solve(self) -> Floats:
        """[block, period, product]."""
        plant, blocks = self.plant, np.ones((self.blocks, self.periods, self.products))
        costs = np.array(
            [
                0 * plant.holding,
                plant.holding,
                plant.shortage,
                plant.setup_cost / self.unit,
                0 * plant.holding,
            ]
        )
        highest = blocks * np.array([np.inf, np.inf, np.inf, 1, 1])[: self.blocks, None, None]
        highest[_SHORT] = np.where(plant.lost, self.demand, np.inf)
        (rows, inflow), (limited, limits) = self.balance(), zip(*self.limits(), strict=True)
        solution = optimize.linprog(  # type: ignore[call-overload]
            (blocks * costs[: self.blocks, None]).ravel() / np.median(plant.holding),
            A_ub=sparse.vstack(limited),
            b_ub=np.concatenate(limits),
            A_eq=rows,
            b_eq=inflow,
            bounds=np.column_stack([np.zeros(blocks.size), highest.ravel()]),
            method="highs-ipm" if plant.has_setups else "highs",
        )
        if not solution.success or solution.x is None:
            raise ConvergenceError(f"the perfect-foresight program was not solved: {solution.message}")
        values = solution.x.reshape(blocks.shape).clip(min=0)
        values[:_SET_UP] *= self.unit
        return np.asarray(values)


def relaxation(plant: Plant, demand: Floats, start: Stock, capacities: Floats) -> Replay:
    """The program's own solution and costs, for `demand` [period, product] and `capacities` [period]."""
    made, stock, short, *rest = _Program(plant, demand, start, capacities).solve()
    setups = rest[0] if rest else np.zeros_like(made)
    paid, used = setups * plant.setup_cost, made @ plant.capacity_use + setups @ plant.setup_time
    costs = plant.holding * stock + plant.shortage * short + paid
    return Replay(demand, made, stock - short * ~plant.lost, costs, short * plant.lost, paid, used)


def foresight_production(instance: Instance, demand: Floats, start: Floats) -> Floats:
    """Production [period, product] in the paper's model, from the net stock `start`."""
    model, stock = model_of(instance), Stock(start, np.zeros((len(start), 0)))
    model.require("foresight_production")
    return relaxation(Plant.of(instance), demand, stock, np.full(len(demand), model.capacity)).production
