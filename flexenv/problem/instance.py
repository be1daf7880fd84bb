"""An instance of the problem: immutable, validated once, and able to round-trip through files."""

import hashlib
import json
import os
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import tomli_w
from pydantic import Discriminator, Field, Tag, ValidationError, field_validator, model_validator

from flexenv.demand import markov
from flexenv.demand.distributions import AnyDistribution, Distribution, Empirical, marginal
from flexenv.demand.marginal import Floats, Marginal
from flexenv.support.errors import InputError
from flexenv.support.files import check_format_version, write_atomic
from flexenv.support.schema import Number, Positive, Record, explain

FORMAT_VERSION = 1
MAX_PRODUCTS = 2000
MAX_STATES = 64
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


class Product(Record):
    name: Name = ""
    holding_cost: Positive
    backorder_cost: Positive
    demand: Demand

    def demand_in(self, state: int) -> Distribution:
        return self.demand[state] if isinstance(self.demand, tuple) else self.demand


class Instance(Record):
    """Products that share one capacity. The fields are those of an instance file (docs/instances.md).

    Wrong fields raise `InputError`.
    """

    name: Name = "custom"
    description: str = ""
    capacity: Positive
    whole_units: bool = False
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
        return max(len(p.demand) if isinstance(p.demand, tuple) else 1 for p in self.products)

    @property
    def product_names(self) -> tuple[str, ...]:
        return tuple(product.name or f"P{number}" for number, product in enumerate(self.products, 1))

    @property
    def holding_costs(self) -> Floats:
        return np.array([product.holding_cost for product in self.products])

    @property
    def backorder_costs(self) -> Floats:
        return np.array([product.backorder_cost for product in self.products])

    @property
    def mean_demand(self) -> Floats:
        """Each product's long-run mean, after any cutting and rounding."""
        means = np.array([[law.mean for law in row] for row in marginals(self)])
        return np.asarray(markov.stationary_law(transition_matrix(self)) @ means)

    @property
    def load(self) -> float:
        return float(self.mean_demand.sum() / self.capacity)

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
        return {"format_version": FORMAT_VERSION, "name": self.name, **fields}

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
        if self.whole_units and not self.capacity.is_integer():
            raise ValueError(f"capacity: {self.capacity} is not a whole number, as whole_units needs")
        _check_states(self)
        _check_correlation(self)
        _check_alignment(self)
        _check_distributions(self)
        if (load := self.load) >= 1 - 1e-9:
            raise ValueError(
                f"capacity: {self.capacity:g} does not exceed the mean demand of {load * self.capacity:.6g} "
                f"(load {load:.1%}), so the backlog would grow without end; raise it"
            )
        return self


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
    matrix = _square("transitions", instance.transitions, states, "entry of the products' demand lists")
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
