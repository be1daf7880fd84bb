"""Choosing rows with `--where`, and noticing rows that should not be summed with the others."""

import re
from itertools import groupby

import numpy as np
import pandas as pd

from flexenv.planning.files.columns import Column, Mask
from flexenv.planning.files.options import Condition, Options
from flexenv.planning.files.sheets import Sheet
from flexenv.planning.files.words import TOTALS, counted, find, fold, words_of
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import InputError

_WHOLE = TOTALS | {"all", "overall", "national", "nationwide", "worldwide"}
_MOST_PARTS = 1000
_FEWEST_CASES = 8


def _key(text: str) -> str:
    return re.sub(r"^(\d+)\.0+$", r"\1", fold(text))


def _holds(column: Column, conditions: list[Condition]) -> Mask:
    keys = set(map(_key, column.texts))
    for condition in conditions:
        if _key(condition.value) not in keys:
            find(f"where: in {column.name!r}", condition.value, list(column.texts), "value")
    wanted = {_key(condition.value) for condition in conditions}
    return column.where(lambda text: _key(text) in wanted)


def choose_rows(sheet: Sheet, options: Options) -> Mask:
    """Keep the rows that suit `options.where`, and return which those were.

    Several values of one column are alternatives, and every column must suit.
    """
    kept = np.ones(len(sheet.rows), bool)
    if not options.conditions:
        return kept
    named = [each._replace(column=sheet.column("where", each.column).name) for each in options.conditions]
    spent = set()
    for (name, is_wanted), group in groupby(sorted(named, key=lambda c: c[::2]), lambda c: c[::2]):
        column = sheet.column("where", str(name))
        suits = _holds(column, list(group)) == is_wanted
        if empty := int((~suits & ~column.where(bool)).sum()) * bool(is_wanted):
            sheet.warnings.append(f"--where left out {counted(empty, 'row')} in which {name!r} is empty.")
        kept &= suits
        if column.kind == "number" and column.role is None:  # a code, which must not pass for a product
            spent.add(fold(column.name))
    if not kept.any():
        raise InputError("where: no row suits all the conditions; give fewer")
    sheet.drop(~kept)
    spent -= {
        fold(name or "") for name in (options.product_column, options.date_column, options.quantity_column)
    }
    sheet.columns = [column for column in sheet.columns if fold(column.name) not in spent] or sheet.columns
    sheet.chosen = f"{kept.sum():,} of {len(kept):,}, where " + ", ".join(
        f"{column} {'=' if is_wanted else '!='} {value}" for column, value, is_wanted in named
    )
    return kept


def total_among(column: Column, times: Ints, products: Ints, quantities: Floats) -> int | None:
    """The code of a label, such as a country among its regions, whose rows seem to repeat all the others.

    Either the label says so and its rows are the largest, or they are close to the others' sum in nearly
    every period. The total may hold parts that the table lacks.

    Args:
        column: A column that was not used, and so was summed over.
        times: Each cell's time. This and the next broadcast to the shape of `quantities`.
        products: Each cell's product, or -1.
        quantities: [row, cell].
    """
    is_label = column.kind == "text" or column.role in ("place", "group")
    if not is_label or not 2 < len(column.texts) <= _MOST_PARTS:
        return None
    sold = np.nan_to_num(quantities) * (products >= 0)
    largest = int(np.bincount(column.codes, sold.sum(axis=1)).argmax())
    cases = pd.factorize(np.broadcast_to(times * (products.max() + 2) + products, sold.shape).ravel())[0]
    is_own = (column.codes == largest)[:, None]
    own, others = (np.bincount(cases, (sold * side).ravel()) for side in (is_own, ~is_own))
    if (both := (own > 0) & (others > 0)).sum() < max(np.count_nonzero(others) / 2, 1):
        return None  # the labels sort the products or the periods, and no figure is there twice
    ratios = own[both] / others[both]
    is_near = len(ratios) >= _FEWEST_CASES and ((ratios > 0.98) & (ratios < 1.25)).mean() >= 0.9
    return largest if is_near or words_of(column.texts[largest]) & _WHOLE else None
