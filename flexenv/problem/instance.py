"""An instance of the problem: immutable, validated once, and able to round-trip through files."""

import hashlib
import json
import os
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import tomli_w
from pydantic import Discriminator, Field, Tag, ValidationError, field_validator, model_validator

from flexenv.demand import markov
from flexenv.demand.distributions import AnyDistribution, Distribution, Empirical, marginal
from flexenv.demand.marginal import Floats, Marginal
from flexenv.problem.workload import Workload
from flexenv.support.errors import InputError
from flexenv.support.files import check_format_version, write_atomic
from flexenv.support.schema import NonNegative, Number, Positive, Record, explain

FORMAT_VERSION = 2  # an instance that uses no plant field is still written as version 1
MAX_PRODUCTS = 2000
MAX_STATES = 64
MAX_LEAD_TIME = 100
MAX_DISTRIBUTIONS = 8000  # products x states; each takes about 200 kB of tables


def _one_or_many(value: object) -> str:
    return "<many>" if isinstance(value, list | tuple | np.ndarray) else "<one>"


Name = Annotated[str, Field(max_length=200, coerce_numbers_to_str=True)]
Matrix = tuple[tuple[Number, ...], ...]
Demand = Annotated[
    Annotated[AnyDistribution, Tag("<one>")] | Annotated[tuple[AnyDistribution, ...], Tag("<many>")],
    Discriminator(_one_or_many),
]
Correlation = Annotated[
    Annotated[Number, Tag("<one>")] | Annotated[Matrix, Tag("<many>")], Discriminator(_one_or_many)
]

Capacity = Annotated[
    Annotated[Positive, Tag("<one>")] | Annotated[tuple[NonNegative, ...], Tag("<many>")],
    Discriminator(_one_or_many),
]
PRODUCT_FEATURES = ("lead_time", "lost_sale_cost", "setup_cost", "setup_time", "capacity_use")


class Product(Record):
    name: Name = ""
    holding_cost: Positive
    backorder_cost: Positive | None = None
    lost_sale_cost: Positive | None = None
    lead_time: int = 0
    setup_cost: NonNegative = 0.0
    setup_time: NonNegative = 0.0
    capacity_use: Annotated[Positive, Field(ge=1e-9)] = 1.0
    demand: Demand

    @field_validator("lead_time", mode="before")
    @classmethod
    def _check_lead_time(cls, value: Any) -> Any:
        with suppress(TypeError, ValueError, OverflowError):
            if not isinstance(value, bool | np.bool_) and float(value) in range(MAX_LEAD_TIME + 1):
                return int(float(value))
        raise ValueError(
            f"give a whole number of periods from 0 to {MAX_LEAD_TIME}, not {value!r:.60}; round it, or "
            "choose another length of period"
        )

    @model_validator(mode="after")
    def _check_shortage(self) -> Self:
        if (self.backorder_cost is None) == (self.lost_sale_cost is None):
            raise ValueError(
                "give backorder_cost if unmet demand waits, or lost_sale_cost if it leaves; "
                + ("both are missing" if self.backorder_cost is None else "remove one of the two")
            )
        return self

    def demand_in(self, state: int) -> Distribution:
        return self.demand[state] if isinstance(self.demand, tuple) else self.demand


class Instance(Record):
    """Products that share one capacity. The fields are those of an instance file (docs/instances.md).

    Wrong fields raise `InputError`.
    """

    name: Name = "custom"
    description: str = ""
    capacity: Capacity
    whole_units: bool = False
    setup_carryover: bool = False
    correlation: Correlation | None = None
    aligned: bool = False
    transitions: Matrix | None = None
    state_names: tuple[Name, ...] | None = None
    products: tuple[Product, ...]

    def __init__(self, /, **fields: Any) -> None:
        check_format_version("instance", fields.pop("format_version", FORMAT_VERSION), FORMAT_VERSION)
        try:
            super().__init__(**fields)
        except ValidationError as error:
            raise explain(error) from None

    def __repr__(self) -> str:
        return f"Instance({self.name!r}, {self.num_products} products, load {self.load:.1%})"

    __str__ = __repr__

    @property
    def num_products(self) -> int:
        return len(self.products)

    @property
    def num_states(self) -> int:
        fields = [self.capacity, *(product.demand for product in self.products)]
        return max(len(field) if isinstance(field, tuple) else 1 for field in fields)

    @property
    def features(self) -> tuple[str, ...]:
        """The fields in use that the paper's model lacks; `capacity` stands for a list of capacities."""
        used = [
            name
            for name in PRODUCT_FEATURES
            if any(getattr(p, name) != Product.model_fields[name].default for p in self.products)
        ]
        return (
            *used,
            *["setup_carryover"] * self.setup_carryover,
            *["capacity"] * isinstance(self.capacity, tuple),
        )

    @property
    def capacities(self) -> Floats:
        """One for each state."""
        return np.full(self.num_states, self.capacity, dtype=float)

    @property
    def product_names(self) -> tuple[str, ...]:
        return tuple(product.name or f"P{number}" for number, product in enumerate(self.products, 1))

    @property
    def holding_costs(self) -> Floats:
        return column(self, "holding_cost")

    @property
    def backorder_costs(self) -> Floats:
        """0 for a product with lost sales."""
        return column(self, "backorder_cost")

    @property
    def mean_demand(self) -> Floats:
        """Each product's long-run mean, after any cutting and rounding."""
        means = np.array([[law.mean for law in row] for row in marginals(self)])
        return np.asarray(markov.stationary_law(transition_matrix(self)) @ means)

    @property
    def load(self) -> float:
        """The share of the mean capacity that all demand would take, without set-ups."""
        return float((self.mean_demand * column(self, "capacity_use")).sum() / mean_capacity(self))

    @property
    def fingerprint(self) -> str:
        """A hash of the numbers: names and descriptions do not count."""
        labels: Any = {
            "name": True,
            "description": True,
            "state_names": True,
            "products": {"__all__": {"name"}},
        }
        content = self.model_dump(mode="json", exclude=labels, exclude_defaults=True)
        return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]

    def to_dict(self) -> dict[str, Any]:
        fields = self.model_dump(mode="json", exclude_defaults=True)
        return {"format_version": FORMAT_VERSION if self.features else 1, "name": self.name, **fields}

    def replace(self, **changes: Any) -> "Instance":
        """A validated copy with some fields changed."""
        return Instance(**{**dict(self), **changes})

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write TOML or JSON, by the file's ending."""
        path = Path(path)
        if path.suffix.lower() not in (".toml", ".json"):
            raise InputError(f"{path}: end the file name with .toml or .json")
        data = self.to_dict()
        text = tomli_w.dumps(data) if path.suffix.lower() == ".toml" else json.dumps(data, indent=1) + "\n"
        write_atomic(path, text, overwrite=overwrite)

    @field_validator("products", mode="before")
    @classmethod
    def _check_count(cls, products: Any) -> Any:
        if isinstance(products, Mapping):
            raise ValueError("give a list of products; in TOML each starts with [[products]]")
        if isinstance(products, list | tuple) and not 1 <= len(products) <= MAX_PRODUCTS:
            raise ValueError(f"there are {len(products):,}; give 1 to {MAX_PRODUCTS:,}")
        return products

    @model_validator(mode="after")
    def _check_whole(self) -> Self:
        [(name, uses)] = Counter(self.product_names).most_common(1)
        if uses > 1:
            raise ValueError(f"products: the name {name!r} is used {uses} times; give each its own")
        _check_states(self)
        _check_capacity(self)
        _check_correlation(self)
        _check_alignment(self)
        _check_distributions(self)
        _check_load(self)
        return self


def column(instance: Instance, field: str) -> Floats:
    """One field of every product, with 0 where it is not given."""
    return np.array([getattr(product, field) or 0 for product in instance.products], dtype=float)


def mean_capacity(instance: Instance) -> float:
    if isinstance(instance.capacity, tuple):
        return float(markov.stationary_law(transition_matrix(instance)) @ instance.capacities)
    return instance.capacity


def utilisation(instance: Instance) -> float:
    """The share of all time that backordered demand needs, set-ups included."""
    mean = instance.mean_demand
    must = (instance.backorder_costs > 0) & (mean > 0)
    return Workload(
        mean[must],
        column(instance, "capacity_use")[must],
        column(instance, "setup_time")[must],
        instance.capacities,
        markov.stationary_law(transition_matrix(instance)),
        instance.whole_units,
        instance.setup_carryover,
    ).utilisation()


def marginals(instance: Instance) -> list[list[Marginal]]:
    """Demand by state, then product."""
    return [
        [marginal(product.demand_in(state), instance.whole_units) for product in instance.products]
        for state in range(instance.num_states)
    ]


def transition_matrix(instance: Instance) -> Floats:
    if instance.transitions is None:
        return markov.cycle_matrix(instance.num_states)
    matrix = np.array(instance.transitions)
    return np.asarray(matrix / matrix.sum(axis=1, keepdims=True))


def _square(field: str, rows: Matrix, size: int, unit: str) -> Floats:
    if len(rows) != size or any(len(row) != size for row in rows):
        raise ValueError(f"{field}: give {size} rows of {size} numbers, one for each {unit}")
    return np.array(rows)


def _check_states(instance: Instance) -> None:
    states = instance.num_states
    if isinstance(instance.capacity, tuple) and len(instance.capacity) != max(states, 1):
        raise ValueError(
            f"capacity: has {len(instance.capacity)} entries for {max(states, 1)} states; give one for each "
            "state, or one number without a list"
        )
    for index, product in enumerate(instance.products):
        if isinstance(product.demand, tuple) and len(product.demand) != max(states, 1):
            raise ValueError(
                f"products[{index}].demand: has {len(product.demand)} entries for {max(states, 1)} demand "
                "states; give one for each state, or one distribution without a list"
            )
    if states > MAX_STATES or states * instance.num_products > MAX_DISTRIBUTIONS:
        raise ValueError(
            f"demand: {states} states of {instance.num_products} products are too many; the limits are "
            f"{MAX_STATES} states, and {MAX_DISTRIBUTIONS:,} for states times products"
        )
    names = instance.state_names
    if names is not None and not len(names) == len(set(names)) == states:
        raise ValueError(f"state_names: give {states} different names, one for each demand state")
    if instance.transitions is None:
        return
    matrix = _square("transitions", instance.transitions, states, "entry of the lists of demand or capacity")
    for index, row in enumerate(matrix):
        if row.min() < 0 or abs(row.sum() - 1) > 1e-6:
            raise ValueError(f"transitions[{index}]: give probabilities that sum to 1, not {row.tolist()}")
    for start, end in np.argwhere(~markov.reachable(matrix)):
        raise ValueError(f"transitions: state {end} can never follow state {start}; connect all states")


def _check_correlation(instance: Instance) -> None:
    correlation, size = instance.correlation, instance.num_products
    if isinstance(correlation, float):
        lowest = -1 / max(size - 1, 1)
        if not lowest - 1e-9 <= correlation <= 1:
            raise ValueError(f"correlation: for {size} products give {lowest:.4g} to 1, not {correlation:g}")
    elif correlation is not None:
        matrix = _square("correlation", correlation, size, "product")
        if np.abs(matrix - matrix.T).max() > 1e-9 or np.abs(matrix.diagonal() - 1).max() > 1e-9:
            raise ValueError("correlation: the matrix must be symmetric, with 1 on its diagonal")
        if (smallest := np.linalg.eigvalsh(matrix)[0]) < -1e-9:
            raise ValueError(
                f"correlation: no demand has this matrix, as it is not positive semidefinite (eigenvalue "
                f"{smallest:.3g}); move its entries towards 0"
            )


def _check_alignment(instance: Instance) -> None:
    if not instance.aligned:
        return
    if instance.correlation is not None:
        raise ValueError("aligned: the values already fix how products move together; remove correlation")
    for state in range(instance.num_states):
        lengths = set()
        for index, product in enumerate(instance.products):
            demand = product.demand_in(state)
            if not isinstance(demand, Empirical) or demand.probabilities is not None:
                raise ValueError(
                    f"products[{index}].demand: aligned needs empirical values, no probabilities"
                )
            lengths.add(len(demand.values))
            if len(lengths) > 1:
                raise ValueError(f"products[{index}].demand: aligned needs as many values as products[0] has")


def _check_distributions(instance: Instance) -> None:
    for index, product in enumerate(instance.products):
        for state in range(instance.num_states):
            demand = product.demand_in(state)
            try:
                if instance.whole_units and demand.max is not None and not demand.max.is_integer():
                    raise ValueError(f"max {demand.max} is not a whole number, as whole_units needs")
                marginal(demand, instance.whole_units)
            except ValueError as error:
                raise ValueError(f"products[{index}].demand: {error}") from None


def _check_capacity(instance: Instance) -> None:
    capacities = instance.capacities
    if not (largest := capacities.max()):
        raise ValueError("capacity: is 0 in every state; give some state a capacity")
    # Where units or set-ups take fractions of it, a fractional capacity means something.
    if instance.whole_units and not {"capacity_use", "setup_time"} & set(instance.features):
        for capacity in capacities[capacities % 1 > 0]:
            raise ValueError(f"capacity: {capacity} is not a whole number, as whole_units needs")
    for index, product in enumerate(instance.products):
        room = largest - product.setup_time
        if room <= 0 or (instance.whole_units and room / product.capacity_use < 1 - 1e-9):
            field = "setup_time" if product.setup_time else "capacity_use"
            raise ValueError(
                f"products[{index}].{field}: {getattr(product, field):g} leaves no room for a unit in any "
                f"state, as the capacity is at most {largest:g}; lower it, or choose a longer period"
            )


def _check_load(instance: Instance) -> None:
    if (share := utilisation(instance)) < 1 - 1e-9:
        return
    capacity = mean_capacity(instance)
    if not instance.features:
        raise ValueError(
            f"capacity: {capacity:g} does not exceed the mean demand of {share * capacity:.6g} "
            f"(load {share:.1%}), so the backlog would grow without end; raise it"
        )
    raise ValueError(
        f"capacity: with a mean of {capacity:g}, backordered demand needs at least {share:.1%} of all time, "
        "counting capacity_use and setup_time, so the backlog would grow without end; raise the capacity, "
        "or give some products a lost_sale_cost instead"
    )
