"""A plant's costs and limits, with no law of demand."""

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from flexenv.support.compiled import Floats
from flexenv.support.named_rows import NamedRows, constant, rest, row, width

# The fields that the paper's model lacks: each one's name in files, its row, and its value when unused.
OPTIONAL_FIELDS = {
    "lead_time": ("lead_time", 0),
    "lost_sale_cost": ("loses_sales", False),
    "setup_cost": ("setup_cost", 0.0),
    "setup_time": ("setup_time", 0.0),
    "capacity_use": ("use", 1.0),
    "min_batch": ("min_batch", 0.0),
    "batch_multiple": ("batch_multiple", 0.0),
    "setup_carryover": ("carryover", False),
}


class Plant(NamedRows):
    """Rows are indexed [product]. They are shared: never write to them.

    Kernels read the same names, but not the properties, and there every row holds floats.
    """

    products = width()
    lead_time = row(int)
    loses_sales = row(bool)
    setup_cost = row()
    setup_time = row()
    use = row()  # the capacity that a unit takes
    rate = row()  # the usual demand in a period, which turns stock into periods of cover
    holding = row()
    shortage = row()  # the cost of a unit lost, or backordered for a period
    depth = constant(int)  # the longest lead time
    carryover = constant(bool)
    whole_units = constant(bool)
    min_batch = row()
    batch_multiple = row()
    capacity = rest()  # [state]; on a replay the state is the period

    @classmethod
    def of(
        cls,
        *,
        holding: ArrayLike,
        shortage: ArrayLike,
        rate: ArrayLike,
        capacity: ArrayLike,
        whole_units: bool = False,
        **optional: ArrayLike,
    ) -> "Plant":
        """A plant with as many products as `rate`. Other rows, left out, are as in the paper's model."""
        rows = dict(OPTIONAL_FIELDS.values()) | optional
        rows |= dict(
            holding=holding, shortage=shortage, rate=rate, capacity=capacity, whole_units=whole_units
        )
        return cls.pack(np.size(rate), **rows, depth=np.max(rows["lead_time"]))

    @cached_property
    def features(self) -> tuple[str, ...]:
        """The fields in use that the paper's model lacks; `capacity` stands for one that changes."""
        used = [
            name for name, (part, unused) in OPTIONAL_FIELDS.items() if np.any(getattr(self, part) != unused)
        ]
        return (*used, *["capacity"] * bool(np.ptp(self.capacity)))

    @cached_property
    def has_setups(self) -> bool:
        return self.carryover or bool(self.setup_cost.any() or self.setup_time.any())

    @cached_property
    def has_batches(self) -> bool:
        return bool(self.min_batch.any() or self.batch_multiple.any())

    @property
    def stock_rows(self) -> int:
        """The rows of packed stock."""
        return self.products * (1 + self.depth) + self.carryover

    @property
    def level_rows(self) -> int:
        """The rows that `advance` reports."""
        return self.products + self.has_setups

    @cached_property
    def in_transit(self) -> NDArray[np.bool_]:
        """[product, k]: the places of the pipeline that are in use."""
        return np.asarray(np.arange(self.depth) < self.lead_time[:, None])

    @property
    def critical_ratio(self) -> Floats:
        return np.asarray(self.shortage / (self.holding + self.shortage))
