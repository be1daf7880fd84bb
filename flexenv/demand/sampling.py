"""Drawing demand by inversion, which lets one path serve every distribution and the copula too.

A draw starts as a signed tail probability: p in the lower half, -p in the upper, so both tails keep
full precision. The bits of that float index the quantile table of marginal.py without a logarithm.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from flexenv.demand.marginal import HALF, KNOT_BITS, SURVIVAL, TAILS, Marginal
from flexenv.demand.streams import DEMAND_SLOT, STATE_SLOT, random_bits, uniform, write_period_keys
from flexenv.support.compiled import Floats, Ints, Keys, filling_kernel, inline_kernel, kernel

FRACTION_BITS = 52 - KNOT_BITS
FRACTIONS = 1 << FRACTION_BITS
SMALLEST_TAIL = float(TAILS[0])
FIRST_BITS = int(TAILS[0].view(np.int64))
ROW = 2 * HALF + 2  # one spare entry, read with weight zero at the last knot
BLOCK_DRAWS = 2**17  # fits the processor's cache, and is enough work that threads seldom wait for Python


class Tables(NamedTuple):
    """Indexed [product, state]. For a discrete law, `quantiles` holds places in `atoms` to search from."""

    quantiles: Floats
    cuts: Floats
    spans: Ints  # each discrete law's first and last place in `atoms`; -1 for a continuous law
    atoms: Floats  # value, P(demand > value)
    whole_units: bool


class Block(NamedTuple):
    """Consecutive periods of many chains."""

    demand: Floats  # [product, period, chain]
    states: Ints  # [period, chain], with one more row: the state after the last period
    keys: Keys  # [period, chain]: the source of each period's random numbers


@filling_kernel
def _follow_states(period_keys: Keys, cumulative: Floats, states: Ints) -> None:
    for t in range(len(period_keys)):
        for i in range(states.shape[1]):
            chance, following = uniform(period_keys[t, i], STATE_SLOT), 0
            for state in range(len(cumulative) - 1):
                following += cumulative[np.uint64(states[t, i]), state] <= chance
            states[t + 1, i] = following


@filling_kernel
def _signed_tails(keys: Keys, tails: Floats) -> None:
    for n in range(len(tails)):
        for i in range(len(keys)):
            tails[n, i] = (float(np.int64(random_bits(keys[i], DEMAND_SLOT + n)) >> 11) + 0.5) * 2.0**-53


@inline_kernel
def quantile_at(quantiles: Floats, state: int, tail: float) -> float:
    place = np.float64(max(abs(tail), SMALLEST_TAIL)).view(np.int64) - FIRST_BITS
    place = place if tail > 0 else (2 * HALF << FRACTION_BITS) - place
    knot = np.uint64(state * ROW + (place >> FRACTION_BITS))
    share = (place & (FRACTIONS - 1)) * (1 / FRACTIONS)
    return float(quantiles[knot] + share * (quantiles[knot + np.uint64(1)] - quantiles[knot]))


@inline_kernel
def _find_atom(atoms: Floats, first: int, last: int, guess: float, tail: float) -> float:
    survival = 1 - tail if tail > 0 else -tail
    atom = int(guess)
    while atom > first and atoms[atom - 1, 1] <= survival:
        atom -= 1
    while atom < last and atoms[atom, 1] > survival:
        atom += 1
    return float(atoms[atom, 0])


@filling_kernel
def _invert_continuous(quantiles: Floats, cuts: Floats, tails: Floats, states: Ints) -> None:
    """Turn tails into demand, in place."""
    for n in range(len(tails)):
        for i in range(len(states)):
            value = quantile_at(quantiles[n], states[i], tails[n, i])
            tails[n, i] = min(max(value, 0.0), cuts[n, np.uint64(states[i])])


@filling_kernel
def _invert_any(tables: Tables, tails: Floats, states: Ints) -> None:
    for n in range(len(tails)):
        quantiles, cuts, spans = tables.quantiles[n], tables.cuts[n], tables.spans[n]
        for i in range(len(states)):
            state = states[i]
            value = quantile_at(quantiles, state, tails[n, i])
            if spans[state, 0] >= 0:
                value = _find_atom(tables.atoms, spans[state, 0], spans[state, 1], value, tails[n, i])
            tails[n, i] = min(max(value, 0.0), cuts[state])


def _invert(tables: Tables, tails: Floats, states: Ints) -> Floats:
    if len(tables.atoms):
        _invert_any(tables, tails, states)
    else:
        _invert_continuous(tables.quantiles, tables.cuts, tails, states)
    return np.rint(tails, out=tails) if tables.whole_units else tails


@kernel
def _mix(root: Floats, normals: Floats) -> Floats:
    """root @ normals. BLAS would round differently from one block size to the next."""
    products, draws = normals.shape
    mixed = np.zeros((products, draws))
    for n in range(products):
        if len(root) == products:
            for m in range(products):
                for i in range(draws):
                    mixed[n, i] += root[n, m] * normals[m, i]
        else:  # one correlation for all pairs: root holds the weights of a normal itself and of the sum
            for i in range(draws):
                mixed[0, i] += root[0, 1] * normals[n, i]
    for n in range(products - 1 if len(root) < products else -1, -1, -1):
        for i in range(draws):
            mixed[n, i] = mixed[0, i] + root[0, 0] * normals[n, i]
    return mixed


@kernel
def _resample(rows: Floats, starts: Ints, keys: Keys, states: Ints) -> Floats:
    demand = np.empty((len(rows), len(keys)))
    for i in range(len(keys)):
        first, count = starts[states[i]], starts[states[i] + 1] - starts[states[i]]
        row = first + int(uniform(keys[i], DEMAND_SLOT) * count)
        for n in range(len(rows)):
            demand[n, i] = rows[n, row]
    return demand


def _square_root(correlation: float | tuple[tuple[float, ...], ...], products: int) -> Floats:
    if isinstance(correlation, tuple):
        values, vectors = np.linalg.eigh(np.array(correlation))
        return np.asarray(vectors * np.sqrt(np.where(values > 1e-10, values, 0)) @ vectors.T)
    own = np.sqrt(1 - correlation)
    return np.array([[own, (np.sqrt(max(1 + (products - 1) * correlation, 0)) - own) / products]])


def _tables(marginals: list[list[Marginal]], whole_units: bool) -> Tables:
    shape = len(marginals[0]), len(marginals)
    quantiles, cuts, spans = np.empty((*shape, ROW)), np.empty(shape), np.full((*shape, 2), -1)
    atoms, count = [np.empty((0, 2))], 0
    for n, state in np.ndindex(shape):
        law = marginals[state][n]
        cuts[n, state] = law.values[-1]
        table = law.table
        if table is None:
            atoms.append(np.column_stack([law.values[1::2], law.survival[1::2]]))
            table = count + np.searchsorted(-atoms[-1][:, 1], -SURVIVAL).astype(float)
            spans[n, state] = count, count + len(atoms[-1]) - 1
            count += len(atoms[-1])
        quantiles[n, state] = np.append(table, table[-1])
    return Tables(quantiles.reshape(shape[0], -1), cuts, spans, np.concatenate(atoms), whole_units)


class Sampler:
    def __init__(
        self,
        marginals: list[list[Marginal]],
        whole_units: bool,
        transitions: Floats,
        correlation: float | tuple[tuple[float, ...], ...] | None,
        rows: list[Floats],
    ) -> None:
        # Once glibc has freed this much in one piece, it keeps freed blocks for reuse. Until then it gives
        # them back to the system, and fetching their pages again takes longer than filling them.
        np.empty(16 * BLOCK_DRAWS)
        self.products = len(marginals[0])
        self.cumulative = np.cumsum(transitions, axis=1)
        self._tables = _tables(marginals, whole_units)
        self._root = None if correlation is None else _square_root(correlation, self.products)
        self._rows = np.concatenate(rows, axis=1) if rows else None
        self._starts = np.cumsum([0, *(part.shape[1] for part in rows)])

    def from_normals(self, normals: Floats, states: Ints) -> Floats:
        """Demand [product, draw] from independent standard normals, through the copula."""
        mixed = normals if self._root is None else _mix(self._root, normals)
        return _invert(self._tables, np.copysign(special.ndtr(-np.abs(mixed)) + 1e-300, -mixed), states)

    def draw(self, keys: Keys, states: Ints) -> Floats:
        """Demand [product, draw]: a pure function of each draw's key and demand state."""
        if self._rows is not None:
            return _resample(self._rows, self._starts, keys, states)
        _signed_tails(keys, tails := np.empty((self.products, len(keys))))
        if self._root is None:
            return _invert(self._tables, tails, states)
        return self.from_normals(np.copysign(special.ndtri(np.abs(tails)), -tails), states)

    def block(self, keys: Keys, clocks: Ints, states: Ints, periods: int) -> Block:
        """The next periods of chains with these keys, at these times and in these demand states."""
        period_keys, path = (
            np.empty((periods, len(keys)), np.uint64),
            np.zeros((periods + 1, len(keys)), np.int64),
        )
        write_period_keys(keys, clocks, period_keys)
        if len(self.cumulative) > 1:
            path[0] = states
            _follow_states(period_keys, self.cumulative, path)
        demand = self.draw(period_keys.ravel(), path[:-1].ravel())
        return Block(demand.reshape(self.products, periods, len(keys)), path, period_keys)

    def block_periods(self, chains: int) -> int:
        # With many products, at least 256 draws in a row from each table repay fetching it.
        return max(BLOCK_DRAWS // (self.products * chains), -(-256 // chains))
