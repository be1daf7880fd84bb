"""The costs table: what each product costs to hold and to lack, and how it is made."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from flexenv.planning.files import words
from flexenv.planning.files.columns import Column
from flexenv.planning.files.options import PathLike
from flexenv.planning.files.product_values import (
    BACKORDER,
    HOLDING,
    Field,
    ProductTable,
    ProductValues,
    by_product,
    check_complete,
    is_path,
    value_column,
)
from flexenv.planning.files.sheets import naming
from flexenv.planning.files.words import some, words_of
from flexenv.problem.instance import MAX_LEAD_TIME
from flexenv.support.compiled import Floats
from flexenv.support.errors import InputError

_PERIODS = {"day": words.DAY, "week": words.WEEK, "month": words.MONTH}
_CLOCK = {
    "hour": {"h", "hr", "hour"},
    "minute": {"min", "minute"},
    "second": {"sec", "second"},
}
_SETUP = frozenset({"setup", "setups", "changeover"})
_DURATION = frozenset({"time", "duration", "hours", "minutes", "mins", "seconds"}).union(*_CLOCK.values())
_USE = frozenset({"use", "usage", "used", "unit", "consumption"})
_SIZES = frozenset({"batch", "lot", "pack", "pallet", "losgrosse"})
_LEAST = frozenset({"min", "minimum", "smallest", "moq", "mindest", "mindestlosgrosse"})
_BATCH = words.QUANTITY | {"batch", "lot", "order", "run", "production", "moq", "mindestlosgrosse"}
SERVICE = Field(
    "service-level",
    "service_level",
    frozenset({"service", "fill", "fillrate", "servicegrad"}),
    without_words=words.MONEY | _DURATION,
)
LOWEST_SERVICE, HIGHEST_SERVICE = 0.5, 0.9999
# They claim their columns first, so that "lost sale penalty" and "set-up time (h)" are no costs of stock.
_PLANT_FIELDS = (
    Field("costs", "lost_sale_cost", frozenset({"lost"})),
    Field("costs", "setup_cost", _SETUP, with_words=words.MONEY),
    Field("costs", "setup_time", _SETUP, with_words=_DURATION),
    Field("costs", "lead_time", frozenset({"lead"})),
    Field("costs", "capacity_use", frozenset({"capacity"}), with_words=_USE),
    Field("costs", "batch_multiple", frozenset({"multiple", "multiples", "increment", "rounding"})),
    Field("costs", "min_batch", _LEAST, with_words=_BATCH, without_words=words.MONEY),
)
DEFAULTS = {
    "lead_time": 0,
    "setup_cost": 0,
    "setup_time": 0,
    "capacity_use": 1,
    "min_batch": 0,
    "batch_multiple": 0,
}


def _units(column: Column, known: dict[str, frozenset[str]] | dict[str, set[str]]) -> set[str]:
    said = {word.removesuffix("s") for text in (column.name, *column.sample) for word in words_of(text)}
    return {unit for unit, spellings in known.items() if said & spellings}


def check_counts_periods(column: Column, period: str) -> None:
    if period != "period" and (other := _units(column, _PERIODS) - {period}):
        raise InputError(f"{column.name!r} is in {min(other)}s, but a period is a {period}; convert it")


def _read_table(path: Path, names: Sequence[str], period: str, warnings: list[str]) -> dict[str, Floats]:
    table = ProductTable(path, names, [HOLDING.heading, BACKORDER.heading], warnings)
    found: dict[str, Column] = {}
    for field in (*_PLANT_FIELDS, SERVICE, HOLDING, BACKORDER):
        free = [column for column in table.columns if column not in found.values()]
        if column := value_column(free, field, is_alone=False):
            found[field.heading] = column
    if not found:
        raise InputError(f"name the columns {HOLDING.heading!r} and {BACKORDER.heading!r}")
    if "lead_time" in found:
        check_counts_periods(found["lead_time"], period)
    timed = [found[heading] for heading in ("setup_time", "capacity_use") if heading in found]
    clocks = set().union(*(_units(column, _CLOCK) for column in timed))
    if len(clocks) > 1 or (clocks and "capacity_use" not in found):
        raise InputError(
            f"{timed[0].name!r} is a time; give setup_time, capacity_use and the capacity in one unit"
        )
    table.name_unused(found.values())
    if sizes := [c.name for c in table.columns if c not in found.values() and words_of(c.name) & _SIZES]:
        table.warn(
            f"To use {sizes[0]!r}, name it min_batch (at least this) or batch_multiple (multiples of it)."
        )
    if SERVICE.heading in found:
        found[SERVICE.heading] = found[SERVICE.heading].respelled(lambda text: text.removesuffix("%").strip())
    numbers = table.numbers(list(found.values())).T
    return {key: table.by_product(found[key], values) for key, values in zip(found, numbers, strict=True)}


def _service_levels(
    stated: Floats | None, given: ProductValues | None, names: Sequence[str], warnings: list[str]
) -> Floats:
    """Shares, or NaN for a product without one. The flag stands in where the table `stated` none."""
    levels = np.full(len(names), np.nan) if stated is None else np.where(stated == 0, np.nan, stated)
    if given is not None:
        is_typed = isinstance(given, str) and not is_path(given)
        typed = re.sub(r"(?<=\d)\s*%(?=\s*([,;]|$))", "", str(given)) if is_typed else given
        levels = np.where(np.isnan(levels), by_product(typed, names, SERVICE, warnings), levels)
    shares = np.where(levels > 1, (levels / 100).round(12), levels)
    if (wrong := (shares < LOWEST_SERVICE) | (shares > HIGHEST_SERVICE)).any():
        raise InputError(
            f"service-level: {names[int(wrong.argmax())]!r} has {levels[wrong][0]:g}; give the share of "
            f"demand to meet from stock, from {LOWEST_SERVICE} to {HIGHEST_SERVICE}, such as 0.98 or 98%"
        )
    return shares


def read_costs(
    names: Sequence[str],
    period: str,
    table: PathLike | None,
    holding_cost: ProductValues | None,
    backorder_cost: ProductValues | None,
    warnings: list[str],
    service_level: ProductValues | None = None,
) -> dict[str, Floats]:
    """Read each product's costs and how it is made. The flags stand in where the table has no value.

    Args:
        names: The products.
        period: What a period is, such as day, to check the unit of lead times.
        table: The path of the costs table, if there is one.
        holding_cost: The flag's value: one number, or one for each product.
        backorder_cost: Likewise.
        warnings: Gains a line for all that was left out or assumed.
        service_level: Likewise, the share of demand to meet from stock, in place of a shortage cost.

    Returns:
        An array [product] for each field of `Product`. Of the two costs of a shortage, one is NaN. If some
        product has a service level, `service_level` holds them, with NaN for the others. Such a product may
        have no shortage cost, and its `lost_sale_cost` only says that its sales are lost.
    """
    headings = [field.heading for field in (HOLDING, BACKORDER, *_PLANT_FIELDS)]
    fields, labels = {heading: np.full(len(names), np.nan) for heading in headings}, np.array(names, object)
    if table is not None:
        with naming(path := Path(table).expanduser()):
            fields |= _read_table(path, names, period, warnings)
    backorder, lost = fields["backorder_cost"], fields["lost_sale_cost"]
    backorder[(backorder == 0) & (lost > 0)] = np.nan  # people write 0 for "does not apply"
    lost[(lost == 0) & (backorder > 0)] = np.nan
    if (both := ~np.isnan(backorder + lost)).any():
        raise InputError(
            f"costs: give a backorder_cost or a lost_sale_cost, not both, for {some(labels[both])}"
        )
    levels = _service_levels(fields.pop(SERVICE.heading, None), service_level, names, warnings)
    has_level, has_cost = ~np.isnan(levels), ~(np.isnan(backorder) & np.isnan(lost))
    if (replaced := has_level & (has_cost | (backorder_cost is not None and has_level.all()))).any():
        warnings.append(
            f"The service level takes the place of the shortage cost for {some(labels[replaced])}."
        )
    for field, fallback, applies in (
        (HOLDING, holding_cost, np.ones(len(names), bool)),
        (BACKORDER, backorder_cost, np.isnan(lost) & ~has_level),
    ):
        values = fields[field.heading]
        if fallback is not None:
            lacking = np.isnan(values) & applies
            values[lacking] = by_product(fallback, names, field, warnings)[lacking]
            if table is not None and lacking.any() and not lacking.all():
                warnings.append(f"--{field.flag} stands in for the table for {some(labels[lacking])}.")
        flags = f"--{field.flag}" + " or --service-level" * (field is BACKORDER)
        fix = f"give {flags}, or fill the column {field.heading} in --costs"
        check_complete(values[applies], labels[applies].tolist(), field, fix, warnings)
    for heading, default in DEFAULTS.items():
        fields[heading] = np.nan_to_num(fields[heading], nan=default)
    for heading, values in fields.items():
        may_be_zero = DEFAULTS.get(heading) == 0
        wrong, fix = (values < 0, "0 or more") if may_be_zero else (values <= 0, "a number above 0")
        if heading == "lead_time":
            wrong, fix = (
                wrong | (values % 1 > 0) | (values > MAX_LEAD_TIME),
                f"whole periods, 0 to {MAX_LEAD_TIME}",
            )
        if wrong.any():
            flag = heading.replace("_", "-") if heading in headings[:2] else f"costs: {heading}"
            raise InputError(f"{flag}: {labels[wrong][0]!r} has {values[wrong][0]:g}; give {fix}")
    return fields | {SERVICE.heading: levels} if has_level.any() else fields
