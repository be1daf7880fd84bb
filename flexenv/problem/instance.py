"""An instance of the problem: immutable, validated once, and able to round-trip through files."""

import hashlib
import json
import math
import os
import re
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

FORMAT_VERSION = 3  # a file is written in the oldest version that has all its fields
MAX_NAME_LENGTH = 200
MAX_PRODUCTS = 2000
MAX_STATES = 64
MAX_LEAD_TIME = 100
MAX_DISTRIBUTIONS = 8000  # products x states; each takes about 200 kB of tables


def _one_or_many(value: object) -> str:
    return "<many>" if isinstance(value, list | tuple | np.ndarray) else "<one>"


Name = Annotated[str, Field(max_length=MAX_NAME_LENGTH, coerce_numbers_to_str=True)]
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
BATCH_FEATURES = ("min_batch", "batch_multiple")
PRODUCT_FEATURES = (
    "lead_time",
    "lost_sale_cost",
    "setup_cost",
    "setup_time",
    "capacity_use",
    *BATCH_FEATURES,
)


class Product(Record):
    """One product of an `Instance`. docs/plants.md gives the order of events in a period.

    Args:
        name: A label for tables; by default P1, P2 and so on.
        holding_cost: The cost of a unit in stock at the end of a period.
        backorder_cost: The cost of a unit of demand that waits for one period.
        lost_sale_cost: In place of `backorder_cost`: the cost of a unit of demand that leaves unmet.
        lead_time: Whole periods until what is made can be sold.
        setup_cost: The cost of each set-up.
        setup_time: The capacity that each set-up takes.
        capacity_use: The capacity that one unit takes.
        min_batch: A period's quantity is 0 or at least this; 0 sets no minimum.
        batch_multiple: A period's quantity is a multiple of this; 0 allows any quantity.
        demand: The distribution of one period's demand, or a list with one for each state.
    """

    name: Name = ""
    holding_cost: Positive
    backorder_cost: Positive | None = None
    lost_sale_cost: Positive | None = None
    lead_time: int = 0
    setup_cost: NonNegative = 0.0
    setup_time: NonNegative = 0.0
    capacity_use: Annotated[Positive, Field(ge=1e-9)] = 1.0
    min_batch: NonNegative = 0.0
    batch_multiple: NonNegative = 0.0
    demand: Demand

    @model_validator(mode="before")
    @classmethod
    def _check_places(cls, fields: Any) -> Any:
        if isinstance(fields, Mapping):
            _refuse_misplaced(fields, Product)
            demand = fields.get("demand")
            for law in demand if isinstance(demand, list | tuple) else [demand]:
                if isinstance(law, Mapping):
                    _refuse_misplaced(law, Distribution)
        return fields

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
        """The distribution of demand in one state.

        Args:
            state: The state's number, from 0.
        """
        return self.demand[state] if isinstance(self.demand, tuple) else self.demand


class Instance(Record):
    """Products that share one capacity. The fields are those of an instance file (docs/instances.md).

    Args:
        **fields: The attributes below, as in a file.

    Attributes:
        name: A label for tables and messages.
        description: Free text.
        capacity: The capacity of a period, or a list with one for each state.
        whole_units: Whether demand and quantities are whole numbers.
        setup_carryover: Whether the product made last stays set up.
        correlation: One correlation for all pairs of products' demands, or a matrix.
        aligned: Whether the products' empirical values are rows of one table, drawn together.
        transitions: The chance of each next state, by state; by default the states cycle.
        state_names: A label for each state.
        products: The products, as `Product`s or as dicts of their fields.

    Raises:
        InputError: A field is wrong, or no policy could keep up with the backordered demand.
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
        """The content of the instance's file."""
        fields = self.model_dump(mode="json", exclude_defaults=True)
        version = 3 if set(BATCH_FEATURES) & set(self.features) else 2 if self.features else 1
        return {"format_version": version, "name": self.name, **fields}

    def replace(self, **changes: Any) -> "Instance":
        """A validated copy with some fields changed.

        A name like `suite/member` stands for fixed numbers, so a copy with other numbers gets the ending
        `-edited-` and the start of its fingerprint, unless you name it.

        Args:
            **changes: New values of the instance's fields.
        """
        copy = Instance(**{**dict(self), **changes})
        if "/" in self.name and "name" not in changes and copy.fingerprint != self.fingerprint:
            return marked_as_edited(copy)
        return copy

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write the instance to a file.

        Args:
            path: The file; its ending, `.toml` or `.json`, chooses the format.
            overwrite: Whether to replace a file that exists.
        """
        path = Path(path)
        if path.suffix.lower() not in (".toml", ".json"):
            raise InputError(f"{path}: end the file name with .toml or .json")
        data = self.to_dict()
        text = tomli_w.dumps(data) if path.suffix.lower() == ".toml" else json.dumps(data, indent=1) + "\n"
        write_atomic(path, text, overwrite=overwrite)

    @model_validator(mode="before")
    @classmethod
    def _check_places(cls, fields: Any) -> Any:
        if isinstance(fields, Mapping):
            _refuse_misplaced(fields, Instance)
        return fields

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
        _check_batches(self)
        _check_correlation(self)
        _check_alignment(self)
        _check_distributions(self)
        _check_load(self)
        return self


def marked_as_edited(instance: Instance) -> Instance:
    """The instance under a name that tells it from the one it was copied from, and from other copies."""
    mark = f"-edited-{instance.fingerprint[:6]}"
    original = re.sub(r"-edited-[0-9a-f]{6}$", "", instance.name)
    return instance.model_copy(update={"name": original[: MAX_NAME_LENGTH - len(mark)] + mark})


def column(instance: Instance, field: str) -> Floats:
    """One field of every product, with 0 where it is not given."""
    return np.array([getattr(product, field) or 0 for product in instance.products], dtype=float)


def mean_capacity(instance: Instance) -> float:
    if isinstance(instance.capacity, tuple):
        return float(markov.stationary_law(transition_matrix(instance)) @ instance.capacities)
    return instance.capacity


def utilisation(instance: Instance) -> float:
    """The share of all time that backordered demand needs, set-ups and batches included."""
    mean = instance.mean_demand
    must = (instance.backorder_costs > 0) & (mean > 0)
    return Workload(
        mean=mean[must],
        use=column(instance, "capacity_use")[must],
        setup_time=column(instance, "setup_time")[must],
        smallest=np.array([_smallest_batch(product) for product in instance.products])[must],
        step=np.maximum(column(instance, "batch_multiple"), instance.whole_units)[must],
        capacities=instance.capacities,
        state_law=markov.stationary_law(transition_matrix(instance)),
        carryover=instance.setup_carryover,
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


def _smallest_batch(product: Product) -> float:
    if not (multiple := product.batch_multiple):
        return product.min_batch
    return max(math.ceil(product.min_batch / multiple - 1e-9), 1) * multiple


def _refuse_misplaced(fields: Mapping[str, Any], found_in: type[Record]) -> None:
    """TOML gives a key to the last heading above it, so a key added at the end of a file goes astray."""
    for key in fields:
        if key in found_in.model_fields or key == "name":
            continue
        if key in Product.model_fields:
            raise ValueError(
                f"{key} is a field of each product; move it there (in TOML, just below [[products]])"
            )
        if key in Instance.model_fields or key == "format_version":
            raise ValueError(
                f"{key} is a field of the whole instance, not of a product; move it to the top (in TOML, "
                "above the first [[products]])" + ", or did you mean 'capacity_use'?" * (key == "capacity")
            )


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


def _check_batches(instance: Instance) -> None:
    largest = instance.capacities.max()
    for index, product in enumerate(instance.products):
        for field in BATCH_FEATURES:
            size = getattr(product, field)
            if instance.whole_units and not float(size).is_integer():
                raise ValueError(
                    f"products[{index}].{field}: {size} is not a whole number, as whole_units needs"
                )
            if 0 < size < 1e-9:
                raise ValueError(
                    f"products[{index}].{field}: give at least 1e-9, or 0 for none, not {size:g}"
                )
        smallest = _smallest_batch(product)
        needed = smallest * product.capacity_use + product.setup_time
        if needed > largest * (1 + 1e-12):
            field = "min_batch" if product.min_batch > product.batch_multiple else "batch_multiple"
            raise ValueError(
                f"products[{index}].{field}: the smallest batch of {instance.product_names[index]!r}, "
                f"{smallest:g} units, takes {needed:g} of capacity, counting any set-up time, and no state "
                f"has more than {largest:g}; lower it, or choose a longer period"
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
    batches = [field for field in BATCH_FEATURES if field in instance.features]
    raise ValueError(
        f"capacity: with a mean of {capacity:g}, backordered demand needs at least {share:.1%} of all time, "
        f"counting {', '.join([*batches, 'capacity_use'])} and setup_time, so the backlog would grow without "
        f"end; raise the capacity, {'make the batches fit it better, ' * bool(batches)}or give some products "
        "a lost_sale_cost instead"
    )
