"""Demand on a lattice. A value between two points is split between them, which keeps the mean exact."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from flexenv.problem.loss import expected_costs
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats

REPLICATES = 8
NEGLIGIBLE = 1e-14


class Lattice(NamedTuple):
    """P(demand = (first + k) * step) is masses[k]."""

    first: int
    masses: Floats

    def trimmed(self) -> "Lattice":
        """Without the noise that transforms and differences leave in the tails."""
        kept = np.flatnonzero(self.masses > NEGLIGIBLE)
        masses = self.masses[kept[0] : kept[-1] + 1].clip(min=0)
        return Lattice(self.first + int(kept[0]), masses / masses.sum())


def is_integral(model: Model) -> bool:
    """Whether the lattice of whole numbers loses nothing."""
    laws = [law for row in model.marginals for law in row]
    whole = model.capacity.is_integer() and all(
        law.table is None and not (law.values % 1).any() for law in laws
    )
    return model.whole_units or whole


def product_lattice(model: Model, state: int, product: int, step: float, limit: float = math.inf) -> Lattice:
    """Demand above `limit` counts as `limit`."""
    law = model.marginals[state][product]
    first = math.floor(min(law.values[0], limit) / step)
    points = np.arange(first, math.ceil(min(law.values[-1], limit) / step) + 1) * step
    pieces = law.pieces()
    piece = pieces[np.maximum(np.searchsorted(pieces[:, 0], points, side="right") - 1, 0)]
    along = points - piece[:, 0]
    excess = np.where(
        along < 0, law.mean - points, piece[:, 1] - along * (piece[:, 2] - along * piece[:, 3] / 2)
    )
    above = -np.diff(excess) / step  # the mean of P(demand > y) between neighbouring points
    return Lattice(first, -np.diff(above, prepend=1.0, append=0.0))


def product_costs(model: Model, state: int, levels: list[Floats]) -> list[Floats]:
    """G at each product's own levels."""
    longest = max(map(len, levels))
    padded = np.array([np.resize(row, longest) for row in levels])
    costs, _ = expected_costs(model.loss, padded, np.full(longest, state))
    return [row[: len(own)] for row, own in zip(costs, levels, strict=True)]


def scatter(values: Floats, step: float, weights: Floats | float = 1.0) -> Lattice:
    below, share = np.divmod(values / step, 1)
    places = (below - below.min()).astype(np.int64)
    size = int(places.max()) + 2
    masses = np.bincount(places, weights * (1 - share), size) + np.bincount(places + 1, weights * share, size)
    return Lattice(int(below.min()), masses / masses.sum())


def total_range(model: Model, state: int) -> tuple[float, float]:
    """Bounds that the sum of independent demands leaves with negligible probability."""
    lows, highs = np.array([law.values[[0, -1]] for law in model.marginals[state]]).T
    mean, reach = model.mean[state], 10 * math.sqrt((model.std[state] ** 2).sum())
    low = max(lows.sum(), mean.sum() - reach - (mean - lows).max())
    return low, min(highs.sum(), mean.sum() + reach + (highs - mean).max())


def independent_total(model: Model, state: int, step: float, exact: bool) -> Lattice:
    # Each product's split adds variance, so the products are summed on a finer lattice.
    fine = step if exact else step / math.ceil(math.sqrt(model.products))
    low, high = total_range(model, state)
    first = math.floor(low / fine) - model.products
    size = fft.next_fast_len(math.ceil(high / fine) + model.products + 1 - first, real=True)
    spectrum, shift = np.ones(size // 2 + 1, complex), -first
    for product in range(model.products):
        part = product_lattice(model, state, product, fine)
        spectrum *= fft.rfft(part.masses, size)
        shift += part.first
    total = Lattice(first, np.roll(fft.irfft(spectrum, size), shift % size)).trimmed()
    return scatter(
        (total.first + np.arange(len(total.masses), dtype=float)) * fine, step, total.masses
    ).trimmed()


def copula_samples(model: Model, state: int) -> Iterator[Floats]:
    """Independent scrambles of a Sobol set of joint demands [product, draw]; the same on every call."""
    from scipy.stats import qmc

    # A reflection lines up the best-spread coordinate with the direction that moves the total most.
    mirror = model.scale / np.linalg.norm(model.scale) + (np.arange(model.products) == 0)
    for replicate in range(REPLICATES):
        points = qmc.Sobol(model.products, rng=replicate).random_base2(17 if model.products <= 10 else 13)
        normals = special.ndtri(points.T + 2.0**-31)
        normals = normals - np.outer(2 * mirror / (mirror @ mirror), mirror @ normals)
        yield model.sampler.from_normals(np.ascontiguousarray(normals), np.full(len(points), state))


def sampled_totals(model: Model, state: int) -> Floats:
    """Totals [replicate, draw] of dependent demand: the observed periods, or the copula's samples."""
    if model.rows:
        return np.asarray(model.rows[state].sum(axis=0, keepdims=True))
    totals = np.array([sample.sum(axis=0) for sample in copula_samples(model, state)])
    return np.asarray(
        totals * model.mean[state].sum() / np.maximum(totals.mean(axis=1, keepdims=True), 1e-300)
    )
