"""`milp`: solve a lot-sizing program in each period, and make what it plans for that period."""

from dataclasses import asdict
from functools import lru_cache

import numpy as np

from flexenv.baselines.policies.outlook.base import HORIZON, OutlookRule, as_problem
from flexenv.baselines.policies.outlook.lot_sizing.branching import branch_and_bound
from flexenv.baselines.policies.outlook.lot_sizing.program import LotSizing
from flexenv.baselines.policies.outlook.lot_sizing.settings import Settings
from flexenv.baselines.policies.outlook.lots import cycle_lengths
from flexenv.plant.stock import Stock
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike
from flexenv.problem.problem import Problem
from flexenv.problem.replay import Replay
from flexenv.support.compiled import Floats
from flexenv.support.errors import TooLargeError, check_count

MAX_PRODUCTS = 200
LONGEST_HORIZON = 364  # to which an outlook is carried on, so that it holds two of the longest cycles
REMEMBERED_PLANS = 2**17


class MilpRule(OutlookRule):
    """A plan depends on the state and the stock alone. In whole units those recur, so plans are kept."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        if problem.products > MAX_PRODUCTS:
            raise TooLargeError(
                f"milp: {problem.name} has {problem.products:,} products and the limit is {MAX_PRODUCTS}; "
                "use forecast or the generalist"
            )
        super().__init__("milp", problem)
        self.settings, self.parameters = settings, asdict(settings)
        self._plan = lru_cache(REMEMBERED_PLANS * self.problem.plant.whole_units)(self._solve)

    def __reduce__(self) -> tuple[type, tuple[Problem, Settings]]:
        return type(self), (self.problem, self.settings)

    def _solve(self, state: int, rows: bytes) -> Floats:
        plant, outlook = self.problem.plant, self.outlooks[state]
        rates = outlook.mean.mean(axis=0)
        cycle = cycle_lengths(plant, rates, float(outlook.capacity.mean()))[rates > 0].max(initial=1)
        horizon = max(outlook.horizon, round(min(2 * cycle, LONGEST_HORIZON)) + plant.depth)
        outlook = outlook.over(horizon, self.problem.season if isinstance(self.problem, Replay) else HORIZON)
        program = LotSizing(
            plant, outlook, Stock.of(plant, np.frombuffer(rows)[:, None].copy()), self.settings
        )
        return program.first_plan(branch_and_bound(program, program.whole, self.settings.nodes))

    def quantities(self, state: int, stock: Stock) -> Floats:
        cases = stock.inventory.shape[1]
        rows = np.vstack([part.reshape(-1, cases) for part in stock])
        return np.array([self._plan(state, column.tobytes()) for column in rows.T])


def milp(
    instance: Problem | InstanceLike = DEFAULT_INSTANCE, *, seed: int = 0, nodes: int = Settings.nodes
) -> MilpRule:
    """Rolling-horizon lot sizing with safety stock, as a mixed-integer program that HiGHS solves each period.

    A plan takes milliseconds, so scoring it on an instance takes minutes to hours. It is meant for replays.

    Args:
        instance: An instance, its name or file, or a replay.
        seed: Unused, since nothing is fitted.
        nodes: The work limit: the nodes of branch and bound after its first plan.
    """
    return MilpRule(as_problem(instance), Settings(nodes=check_count("nodes", nodes, 0, 10**6)))
