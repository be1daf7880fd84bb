"""The base of our own policies, and the one compiled rollout for plants.

Write `plans` in Python on a `PlantPolicy`, or write it as a kernel and plug that into a `KernelPolicy`:

    @inline_kernel
    def _plan(plant, levels, stock, states, keys, plans):
        for i in range(len(states)):
            wanted = levels[states[i]] - position(plant, stock, 0, i)
            plans[0, i] = most_of(plant, 0, min(wanted, plant.capacity[states[i]]))

    class OrderUpTo(KernelPolicy):
        handles = "lead_time", "capacity"
        rollout = compile_rollout(_plan)

        def tables(self, cases):
            return self.levels
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from flexenv.demand.sampling import Block
from flexenv.plant.feasibility import check_plans
from flexenv.plant.plant import Plant
from flexenv.plant.stock import Stock, unpack
from flexenv.plant.transition import advance, advance_inline
from flexenv.problem.problem import Problem
from flexenv.problem.states import as_stock
from flexenv.support.compiled import Floats, Ints, Keys, filling_kernel

# (plant, tables, stock, states [case], keys [case], plans [product, case]): it fills the plans, which are 0.
PlanningKernel = Callable[[Plant, Any, Stock, Ints, Keys, Floats], None]


class PlantPolicy(ABC):
    """A policy that is built for one model or replay.

    Args:
        name: For tables and messages.
        problem: It is refused if it uses a plant field that the class does not list in `handles`.
        parameters: What fitting chose, for users to read.
    """

    handles: ClassVar[tuple[str, ...]] = ()
    instead: ClassVar[str] = ""  # what a refusal advises

    def __init__(self, name: str, problem: Problem, parameters: Mapping[str, Any] | None = None) -> None:
        self.check(name, problem)
        self.name, self.problem, self.parameters = name, problem, dict(parameters or {})

    @classmethod
    def check(cls, name: str, problem: Problem) -> None:
        """Refuse a problem before any time is spent on fitting."""
        problem.require(name, *cls.handles, instead=cls.instead)

    @abstractmethod
    def plans(self, stock: Floats, states: Ints) -> Floats:
        """Feasible plans [product, case] for packed stock [row, case]. Threads may call it at once."""

    def __repr__(self) -> str:
        return f"<{self.name} for {self.problem.name}>"

    def __call__(
        self,
        inventory: ArrayLike,
        demand_state: ArrayLike | None = None,
        pipeline: ArrayLike | None = None,
        setup: ArrayLike | None = None,
    ) -> Floats:
        """Plan one period, for one system or for a batch with one system a row.

        Args:
            inventory: Net inventory, [product] or [case, product].
            demand_state: Needed if there are several. On a replay it is the period.
            pipeline: Needed with lead times: what arrives in k periods, [product, k] or [case, product, k].
            setup: Needed with carry-over: the product that is set up, or -1.

        Returns:
            The quantities to make, shaped like `inventory`.
        """
        plans = self.plans(*as_stock(self.problem, inventory, demand_state, pipeline, setup))
        return plans.T.reshape(np.shape(inventory))

    def suits(self, problem: Problem, /) -> bool:
        """Whether `roll` plays this problem: the transition charges set-ups, and ranks cover by demand."""
        return np.array_equal(self.problem.plant.table, problem.plant.table)

    def roll(self, stock: Floats, block: Block, /) -> Floats:
        """Move packed stock through a block, in place, and return `advance`'s levels [row, period, case]."""
        plant, (periods, cases) = self.problem.plant, block.keys.shape
        levels, level = np.empty((plant.level_rows, periods, cases)), np.empty((plant.level_rows, cases))
        for t, states in enumerate(block.states[:periods]):
            plans = check_plans(self.plans(stock, states).T, plant, stock, states)
            advance(plant, stock, plans.T.copy(), block.demand[:, t].copy(), level)
            levels[:, t] = level
        return levels


def compile_rollout(plan: PlanningKernel) -> "staticmethod[..., None]":
    """The loop over a block's periods, round a planning kernel.

    Given no room for levels it stops at the first plans, so that one compilation serves both uses.
    """

    def rollout(plant: Plant, tables: Any, rows: Floats, block: Block, work: Floats, levels: Floats) -> None:
        stock, products, cases = unpack(plant, rows), plant.products, rows.shape[1]
        plans, demand, level = work[:products], work[products : 2 * products], work[2 * products :]
        for t in range(len(block.keys)):
            for n in range(products):
                for i in range(cases):
                    plans[n, i] = 0.0
            plan(plant, tables, stock, block.states[t], block.keys[t], plans)
            if len(levels) == 0:
                return
            for n in range(products):
                for i in range(cases):
                    demand[n, i] = block.demand[n, t, i]
            advance_inline(plant, stock, plans, demand, level)
            for row in range(len(levels)):
                for i in range(cases):
                    levels[row, t, i] = level[row, i]

    # Machine code is linked by name, so each rollout needs its own.
    rollout.__qualname__ = f"{plan.__module__.removeprefix('flexenv.')}.{plan.__name__}.rollout"
    return staticmethod(filling_kernel(rollout))


class KernelPolicy(PlantPolicy):
    """A policy whose plans come from a kernel, so that whole blocks run compiled."""

    rollout: ClassVar["staticmethod[..., None]"]

    @abstractmethod
    def tables(self, cases: int) -> Any:
        """All that the kernel reads, with scratch of its own for this many cases."""

    def plans(self, stock: Floats, states: Ints) -> Floats:
        return self.plans_from(self.tables(len(states)), stock, states)

    def roll(self, stock: Floats, block: Block, /) -> Floats:
        return self.roll_from(self.tables(stock.shape[1]), stock, block)

    def plans_from(self, tables: Any, stock: Floats, states: Ints) -> Floats:
        """`plans`, with other tables of the same types. The kernel's keys are 0."""
        nothing, plans = np.empty((0, 0, 0)), np.empty((self.problem.products, len(states)))
        now = Block(nothing, np.array([states], np.int64), np.zeros((1, len(states)), np.uint64))
        self.rollout(self.problem.plant, tables, np.ascontiguousarray(stock, float), now, plans, nothing)
        return plans

    def roll_from(self, tables: Any, stock: Floats, block: Block) -> Floats:
        """`roll`, with other tables of the same types."""
        plant, (periods, cases) = self.problem.plant, block.keys.shape
        levels = np.empty((plant.level_rows, periods, cases))
        work = np.empty((2 * plant.products + plant.level_rows, cases))
        self.rollout(plant, tables, stock, block, work, levels)
        return levels
