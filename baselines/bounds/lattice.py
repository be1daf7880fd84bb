"""Demand on a lattice. A value between two points is split between them, which keeps the mean exact."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from flexenv.demand.marginal import Marginal
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats

REPLICATES = 8
NEGLIGIBLE = 1e-14

Group = tuple[int, ...]  # products


class Lattice(NamedTuple):
    """P(demand = (first + k) * step) is masses[k]."""

    first: int
    masses: Floats

    def trimmed(self) -> "Lattice":
        """Without the noise that transforms and differences leave in the tails."""
        kept = np.flatnonzero(self.masses > NEGLIGIBLE)
        masses = self.masses[kept[0] : kept[-1] + 1].clip(min=0)
        return Lattice(self.first + int(kept[0]), masses / masses.sum())


def selling(model: Model) -> Group:
    """The products that have demand. No other can hold backlog, or ever lose the stock that it is given."""
    return tuple(np.flatnonzero(model.long_run_mean > 0).tolist()) or (0,)


def is_integral(model: Model) -> bool:
    """Whether the lattice of whole numbers loses nothing."""
    laws = [law for row in model.marginals for law in row]
    whole = model.capacity.is_integer() and all(
        law.table is None and not (law.values % 1).any() for law in laws
    )
    return model.whole_units or whole


def demand_grain(model: Model, product: int) -> float:
    """The largest amount of which all the product's demands are multiples, or 0 if there is none."""
    laws = [row[product] for row in model.marginals]
    values = np.unique(np.concatenate([law.values for law in laws]))
    if any(law.table is not None and law.variance > 1e-18 * law.mean**2 for law in laws) or not values[-1]:
        return 0.0
    return common_grain(values.tolist())


def common_grain(amounts: list[float]) -> float:
    """The largest amount of which all of these are multiples, or 0 if there is none."""
    grain = largest = max(amounts)
    for amount in amounts:
        while amount > 1e-9 * largest:
            grain, amount = amount, abs(math.remainder(grain, amount))
    return grain if grain > 1e-6 * largest else 0.0


def shortages(law: Marginal, levels: Floats) -> Floats:
    """E(demand - level)+."""
    pieces = law.pieces()
    piece = pieces[np.maximum(np.searchsorted(pieces[:, 0], levels, side="right") - 1, 0)]
    along = levels - piece[:, 0]
    return np.where(
        along < 0, law.mean - levels, piece[:, 1] - along * (piece[:, 2] - along * piece[:, 3] / 2)
    )


def product_lattice(model: Model, state: int, product: int, step: float, limit: float = math.inf) -> Lattice:
    """Demand above `limit` counts as `limit`."""
    law = model.marginals[state][product]
    first = math.floor(min(law.values[0], limit) / step)
    points = np.arange(first, math.ceil(min(law.values[-1], limit) / step) + 1) * step
    above = -np.diff(shortages(law, points)) / step  # the mean of P(demand > y) between neighbouring points
    return Lattice(first, -np.diff(above, prepend=1.0, append=0.0))


def level_costs(model: Model, product: int, levels: Floats, step: float) -> Floats:
    """The expected cost [state, level] of the stock after production, on consecutive lattice points.

    With backorders and a lead time, that is the position, and the cost is of the period when it is all there.
    """
    lead = 0 if model.loses_sales[product] else int(model.lead_time[product])
    below = max(round(levels[0] / step), 0) if lead else 0  # from zero down, the shortage is a straight line
    points = np.append(levels[0] - step * np.arange(below, 0, -1), levels)
    missing = np.array([shortages(row[product], points) for row in model.marginals])
    coming = model.mean[:, product]
    for _ in range(lead):
        missing, coming = model.transitions @ missing, model.mean[:, product] + model.transitions @ coming
        for state, own in enumerate(missing):
            first, masses = product_lattice(model, state, product, step).trimmed()
            extended = np.append(own[0] + step * np.arange(first + len(masses) - 1, 0, -1), own)
            own[:] = np.convolve(extended, masses, "valid")[: len(own)]
    holding, backorder = model.holding[product], model.shortage[product]
    return np.asarray(holding * (levels - coming[:, None]) + (holding + backorder) * missing[:, below:])


def scatter(values: Floats, step: float, weights: Floats | float = 1.0) -> Lattice:
    below, share = np.divmod(values / step, 1)
    places = (below - below.min()).astype(np.int64)
    size = int(places.max()) + 2
    masses = np.bincount(places, weights * (1 - share), size) + np.bincount(places + 1, weights * share, size)
    return Lattice(int(below.min()), masses / masses.sum())


def total_range(model: Model, state: int, group: Group | None = None) -> tuple[float, float]:
    """Bounds that the sum of independent demands leaves with negligible probability."""
    members = list(group or selling(model))
    lows, highs = np.array([model.marginals[state][n].values[[0, -1]] for n in members]).T
    mean, reach = model.mean[state, members], 10 * math.sqrt((model.std[state, members] ** 2).sum())
    low = max(lows.sum(), mean.sum() - reach - (mean - lows).max())
    return low, min(highs.sum(), mean.sum() + reach + (highs - mean).max())


def independent_total(
    model: Model, state: int, step: float, exact: bool, group: Group | None = None
) -> Lattice:
    members = group or selling(model)
    if len(members) == 1:
        return product_lattice(model, state, members[0], step).trimmed()
    # Each product's split adds variance, so the products are summed on a finer lattice.
    fine = step if exact else step / math.ceil(math.sqrt(len(members)))
    low, high = total_range(model, state, members)
    first = math.floor(low / fine) - len(members)
    size = fft.next_fast_len(math.ceil(high / fine) + len(members) + 1 - first, real=True)
    spectrum, shift = np.ones(size // 2 + 1, complex), -first
    for product in members:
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
