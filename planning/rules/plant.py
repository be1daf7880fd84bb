"""What a rule knows besides demand. Unlike an instance, it holds no model of demand, so any load will do."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from flexenv.problem.instance import Instance, column
from flexenv.problem.model import Model
from flexenv.problem.states import extras
from flexenv.support.compiled import Floats, Ints

_FIELDS = (
    "holding_cost",
    "backorder_cost",
    "lost_sale_cost",
    "lead_time",
    "setup_cost",
    "setup_time",
    "capacity_use",
)


class Stock(NamedTuple):
    inventory: Floats  # net
    pipeline: Floats  # [product, periods until it arrives]
    setup: int = -1  # the product that is set up, if any

    @classmethod
    def of(cls, model: Model, stock: Floats) -> "Stock":
        """From the rows [row, 1] that the transition moves."""
        rest = extras(model, stock)
        pipeline = rest["pipeline"][0] if model.depth else np.zeros((model.products, 0))
        return cls(
            stock[: model.products, 0].copy(), pipeline, int(rest["setup"][0]) if model.carryover else -1
        )

    @property
    def position(self) -> Floats:
        return np.asarray(self.inventory + self.pipeline.sum(axis=1))


@dataclass(frozen=True, eq=False)
class Plant:
    """Arrays are indexed [product]. `shortage` is for a lost sale where `lost`, else for a backorder."""

    holding: Floats
    shortage: Floats
    lost: NDArray[np.bool_]
    lead_time: Ints
    setup_cost: Floats
    setup_time: Floats
    capacity_use: Floats
    setup_carryover: bool = False
    whole_units: bool = False

    @classmethod
    def of(cls, instance: Instance) -> "Plant":
        holding, backorder, lost, lead_time, setup_cost, setup_time, use = (
            column(instance, f) for f in _FIELDS
        )
        shortage, flags = backorder + lost, (instance.setup_carryover, instance.whole_units)
        return cls(
            holding, shortage, lost > 0, lead_time.astype(np.int64), setup_cost, setup_time, use, *flags
        )

    @property
    def critical_ratio(self) -> Floats:
        return self.shortage / (self.holding + self.shortage)

    @property
    def has_setups(self) -> bool:
        return bool(self.setup_cost.any() or self.setup_time.any())

    @property
    def depth(self) -> int:
        """The periods that a plan commits: this one, and the longest lead time."""
        return int(self.lead_time.max()) + 1

    def over_lead_time(self, amounts: Floats) -> Floats:
        """Sums of `amounts` [period, product] from each period to the one in which its production arrives."""
        running = np.cumsum(np.vstack([np.zeros_like(amounts[:1]), amounts]), axis=0)
        starts = np.arange(len(amounts) - self.depth + 1)
        ends = np.take_along_axis(running, starts[:, None] + self.lead_time + 1, 0)
        return np.asarray(ends - running[starts])

    def needs_setup(self, setup: int) -> NDArray[np.bool_]:
        return np.asarray(np.arange(len(self.holding)) != (setup if self.setup_carryover else -1))

    def load(self, production: Floats, setup: int) -> float:
        setups = self.setup_time[(production > 0) & self.needs_setup(setup)]
        return float(self.capacity_use @ production + setups.sum())

    def rounded(self, production: Floats, capacity: float, setup: int) -> Floats:
        """A plan that fits the capacity, in whole units if need be: the largest fractions are rounded up."""
        if not self.whole_units:
            return production
        whole = np.floor(production + 1e-9)
        fractions, spare = production - whole, capacity - self.load(whole, setup)
        extra = self.capacity_use + self.setup_time * ((whole == 0) & self.needs_setup(setup))
        is_full = self.load(production, setup) > capacity * (1 - 1e-6)
        for n in np.argsort(-fractions, kind="stable"):
            if fractions[n] >= (1e-6 if is_full else 0.5) and extra[n] <= spare + 1e-9:
                whole[n], spare = whole[n] + 1, spare - extra[n]
        return whole
