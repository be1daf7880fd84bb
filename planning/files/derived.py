"""Columns that follow from others, and so are no products, whatever they are called and wherever they stand.

A relation counts only if it holds to rounding, in more rows than chance or its own coefficients explain.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from flexenv.planning.files.dates import Times
from flexenv.planning.files.words import PERIOD, some, words_of
from flexenv.support.compiled import Floats

MAX_COMPARED = 2000  # columns; beyond that, only neighbours are compared
MAX_MULTIPLIED = 100
_ROWS = 500
_SPARE_ROWS = 5
_CENT = 0.0051


class Finding(NamedTuple):
    place: int
    kind: str  # calendar, total, or money or a share
    reason: str


def is_sum(total: Floats, parts: Floats) -> bool:
    """Whether `total` [case] is the sum of `parts` [case, part], by more than chance."""
    telling = (np.count_nonzero(parts, axis=1) > 1).sum()
    return bool(
        np.allclose(total, parts.sum(axis=1), rtol=1e-4, atol=0.011) and telling >= min(len(total), 8)
    )


def _is_whole(values: Floats) -> bool:
    return bool(np.abs(values - np.rint(values)).max() < 1e-6)


def _follows(column: Floats, terms: Floats) -> bool:
    """Whether it is the sum of `terms` [row, term], each of which may have been rounded."""
    misses, count = np.sort(np.abs(column - terms.sum(axis=1))), terms.shape[1]
    misses = misses[: len(misses) - np.count_nonzero(column) // 25]  # a few cells may have been mistyped
    unit = next((unit for unit in (1, 0.1) if _is_whole(column / unit)), 0.01)
    return bool(
        misses.max() <= 0.51 * unit * (count + 1) + 1e-6 * np.abs(column).max()
        and misses.mean() <= 0.02 * np.abs(np.diff(column)).mean()
        and np.count_nonzero(np.unique(column)) >= min(count + _SPARE_ROWS, 12)
    )


def _is_counter(column: Floats) -> bool:
    """It counts the rows, perhaps with a few left out or in another order, or it counts up from 0 or 1."""
    if not _is_whole(column) or len(np.unique(column)) < 3:
        return False
    steps, ordered = np.diff(column), np.diff(np.sort(column))
    is_sorted = (steps > 0).all() or (steps < 0).all()
    counts_up = (steps == 0) | (steps == 1) | ((steps < -5) & np.isin(column[1:], (0, 1)))
    return bool(
        (ordered == 1).all()
        or (is_sorted and (ordered == 1).mean() >= 0.75)
        or (counts_up.all() and column.min() in (0, 1) and column.max() > 3)
    )


def _is_cycle(column: Floats) -> bool:
    """It counts up and starts again, as weekdays do, with a holiday here and there."""
    low, high, steps = column.min(), column.max(), np.diff(column)
    if (
        not _is_whole(column)
        or high < low + 3
        or np.unique(column, return_counts=True)[1].max() > len(column) / 2
    ):
        return False
    starts_again = (column[:-1] >= high - 1) & (column[1:] <= low + 1)
    return bool(((steps == 0) | (steps == 1) | starts_again).mean() >= 0.9)


def calendar_columns(values: Floats, names: Sequence[str], times: Times | None) -> Iterator[Finding]:
    """Those that repeat a part of the date, or count."""
    if len(values) < 14:
        return
    for place, name in enumerate(names):
        if words_of(name) & (PERIOD | {"weekday"}) and _is_cycle(values[:, place]):
            yield Finding(place, "calendar", "counts days, weeks or months")
    if times and times.dated:
        days = pd.DatetimeIndex(times.values.astype("datetime64[D]"))
        monday, sunday = days.day_of_week.to_numpy(), (days.day_of_week.to_numpy() + 1) % 7
        week = days.isocalendar().week.to_numpy(int)
        for part in (days.year, days.month, days.day, week, monday, monday + 1, sunday, sunday + 1):
            if np.ptp(column := np.asarray(part)) or column[0] > 1900:
                for place in np.flatnonzero((values == column[:, None]).all(axis=0)).tolist():
                    yield Finding(place, "calendar", "repeats a part of the date")
    for place, column in enumerate(values[:_ROWS].T):
        if _is_counter(column):
            yield Finding(place, "calendar", "is a counter")


def _partners(values: Floats) -> Iterator[tuple[int, int, float]]:
    """Each column that moves closely with others, with the nearest few and the correlations."""
    moves = np.diff(values, axis=0)
    moves = moves / np.maximum(np.linalg.norm(moves, axis=0), 1e-300)
    closeness = moves.T @ moves
    np.fill_diagonal(closeness, 0)
    for place in np.flatnonzero(closeness.max(axis=1) > 0.8).tolist():
        for other in np.argsort(-closeness[place], kind="stable")[:3].tolist():
            yield place, other, float(closeness[place, other])


def _is_priced(money: Floats, units: Floats) -> bool:
    """Whether one price links them, which may change now and then."""
    if (_is_whole(units), money.sum()) <= (_is_whole(money), units.sum()) or (
        (money != 0) & (units == 0)
    ).any():
        return False  # whole numbers are the units, and failing that the smaller ones
    money, units = money[units != 0], units[units != 0]
    if (
        min(np.count_nonzero(np.unique(each)) for each in (money, units)) <= _SPARE_ROWS
        or (money == units).mean() > 0.5
    ):
        return False
    moved = np.diff(units) != 0
    rounding = _CENT * (1 + np.abs(units[1:] / units[:-1]))
    holds = np.abs(money[1:] - money[:-1] * units[1:] / units[:-1]) <= rounding
    holds &= money[1:] != 0  # a product that rarely sells is no revenue at a price of zero
    is_steady = holds[moved].mean() >= 0.7 and np.abs(np.diff(money)).mean() > 20 * _CENT
    return bool(is_steady) or _follows(money, (units * money.sum() / units.sum())[:, None])


def _multiples(values: Floats, names: Sequence[str], prices: Floats) -> Iterator[Finding]:
    """`prices` [row, column] are the table's other numbers."""
    for place, other, _ in _partners(values):
        if _is_priced(values[:, place], values[:, other]):
            yield Finding(place, "money or a share", f"is a price times {names[other]!r}")
    factors = np.column_stack([values, prices])
    if factors.shape[1] > MAX_MULTIPLIED:
        return
    sums = values.T @ factors
    for place, column in enumerate(values.T):
        for other, price in np.argwhere(np.isclose(sums, column.sum(), rtol=2e-3)).tolist():
            units, each = values[:, other], factors[:, price]
            is_price = price >= len(names) or (
                (_is_whole(each), len(np.unique(each))) < (_is_whole(units), len(np.unique(units)))
            )
            is_new = place not in (other, price) and not np.isin(each, (0, 1)).all()
            if is_price and is_new and _follows(column, (units * each)[:, None]):
                yield Finding(place, "money or a share", f"is a price times {names[other]!r}")
                if price < len(names):
                    yield Finding(price, "money or a share", f"is the price of {names[other]!r}")


def _total(place: int, parts: Sequence[int], names: Sequence[str]) -> Finding:
    return Finding(place, "total", f"equals the sum of {some((names[part] for part in sorted(parts)), 4)}")


def _sums_of_neighbours(values: Floats, names: Sequence[str]) -> Iterator[Finding]:
    """These show even where there are more columns than rows. Small ones go first, as totals nest."""
    sums, rest = values.sum(axis=0), np.ones(len(names), bool)
    sides = set()
    for place in np.argsort(sums, kind="stable").tolist():
        before, after = np.flatnonzero(rest[:place])[::-1], place + 1 + np.flatnonzero(rest[place + 1 :])
        for side, run in ((-1, before), (1, after), (0, np.concatenate([before, after]))):
            if len(run) < 2:
                continue
            parts = run[: np.abs(np.cumsum(sums[run]) - sums[place]).argmin() + 1] if side else run
            if len(parts) < 2 or abs(sums[parts].sum() - sums[place]) > 0.01 * sums[place]:
                continue
            column, terms = values[:, place], values[:, parts]
            if (is_sum(column, terms) and np.ptp(column) > 0) or (
                _follows(column, terms) and terms.any(axis=0).sum() > 1
            ):
                rest[place] = False
                sides.add(side)
                yield _total(place, parts.tolist(), names)
                break
    # Where groups have totals, a group of one has its double on the same side.
    for side in sides - {0}:
        for place in range(max(-side, 0), len(names) - max(side, 0)):
            if rest[place] and rest[place + side] and _follows(values[:, place], values[:, [place + side]]):
                rest[place] = False
                yield _total(place, [place + side], names)


def _combinations(values: Floats, names: Sequence[str], priced: bool) -> Iterator[Finding]:
    """Each column is regressed on the smaller ones; whole numbers count as smaller than fractions."""
    order = sorted(
        range(len(names)), key=lambda n: (priced and not _is_whole(values[:, n]), values[:, n].sum())
    )
    basis, known = np.empty((len(values), 0)), list[int]()
    for place in order:
        column = values[:, place]
        rest = column - basis @ (basis.T @ column)
        if known and np.abs(rest).mean() <= 0.1 * np.abs(np.diff(column)).mean():
            weights = np.linalg.lstsq(values[:, known], column)[0]
            used = np.abs(weights) * values[:, known].std(axis=0) > 5 * rest.std() + 1e-6 * column.std()
            parts = np.array(known)[used | (np.abs(weights - 1) < 0.1)].tolist()
            terms = values[:, parts]
            if len(parts) > 1 and _follows(column, terms):
                yield _total(place, parts, names)
                continue
            weights = np.linalg.lstsq(terms, column)[0]
            if priced and len(parts) > 1 and weights.min() > 0 and _follows(column, terms * weights):
                listed = some((names[part] for part in sorted(parts)), 4)
                yield Finding(place, "money or a share", f"is a weighted sum of {listed}")
                continue
        if (size := np.linalg.norm(rest)) > 1e-6 * np.linalg.norm(column):
            basis, known = np.column_stack([basis, rest / size]), [*known, place]
        if len(known) > len(values) - _SPARE_ROWS:
            return


def _running_totals(values: Floats, names: Sequence[str]) -> Iterator[Finding]:
    steps = np.diff(values, axis=0)
    for place in np.flatnonzero((steps >= 0).mean(axis=0) > 0.9).tolist():
        rises = steps[:, place] >= 0  # it may start again each month or year
        others = np.delete(values, place, axis=1).sum(axis=1)
        sources = np.column_stack([values, others])[1:][rises]
        nearest = int(np.abs(sources - steps[rises, place, None]).sum(axis=0).argmin())
        if nearest != place and _follows(steps[rises, place], sources[:, [nearest]]):
            source = repr(names[nearest]) if nearest < len(names) else "the others"
            yield Finding(place, "total", f"is the running total of {source}")


def derived_columns(
    values: Floats, names: Sequence[str], prices: Floats | None, known: Sequence[Finding] = ()
) -> list[Finding]:
    """`values` is [row, column]. Without `prices`, all are quantities, so only sums are sought."""
    rows = np.flatnonzero(values.any(axis=1))[-_ROWS:]
    found = {finding.place: finding for finding in known}
    others = None if prices is None else prices[rows]
    # Sums are sought before and after the multiples: revenue has totals too, and may stand between parts.
    tests: list[Callable[[Floats, Sequence[str]], Iterator[Finding]]] = [_sums_of_neighbours]
    if len(names) <= MAX_COMPARED and len(rows) > _SPARE_ROWS:
        if others is not None:
            tests += [lambda v, n: _multiples(v, n, others), _sums_of_neighbours]
        tests.append(lambda v, n: _combinations(v, n, others is not None))
        tests += [_running_totals] * (others is not None)
    for test in tests:
        places = [place for place in range(len(names)) if place not in found]
        if len(places) > 1 and len(rows) > 1:
            for place, kind, reason in test(values[rows][:, places], [names[n] for n in places]):
                found.setdefault(places[place], Finding(places[place], kind, reason))
    return sorted(found.values()) if len(found) < len(names) else []


def likely_revenue(values: Floats, names: Sequence[str]) -> Iterator[str]:
    """Warnings of amounts in cents that follow whole numbers closely but not exactly, as with discounts."""
    if len(values) > 2 * _SPARE_ROWS and 1 < len(names) <= MAX_COMPARED:
        values = values[-_ROWS:]
        for place, other, closeness in _partners(values):
            money, units = values[:, place], values[:, other]
            is_in_cents = _is_whole(100 * money) and (money % 1 > 0).sum() > np.count_nonzero(money) / 2
            if closeness > 0.9 and _is_whole(units) and is_in_cents:
                yield (
                    f"Kept {names[place]!r}, which moves with {names[other]!r} as its revenue would; if it "
                    "is no product, give --exclude."
                )
