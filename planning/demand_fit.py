"""The demand part of an instance: observed periods as they are, or marginals joined by a Gaussian copula."""

from typing import Any

import numpy as np

from flexenv.demand.distributions import MAX_VARIATION
from flexenv.support.compiled import Floats, Ints
from flexenv.support.errors import TooLargeError

DISTRIBUTIONS = ("empirical", "gamma", "lognormal", "normal", "negative_binomial", "poisson", "exponential")
COUNTING = ("empirical", "negative_binomial", "poisson")  # these keep whole numbers whole
MAX_RESAMPLED = 2_000_000  # periods x products; the instance file then stays within its own limit
MAX_MATRIX = 200  # products; more share one correlation


def marginal_of(values: Floats, distribution: str) -> dict[str, Any]:
    """Parameters come from the mean and the standard deviation."""
    if distribution == "empirical":
        return {"distribution": distribution, "values": values.tolist()}
    mean, std = float(f"{values.mean():.8g}"), float(f"{values.std(ddof=1):.8g}")
    if distribution == "negative_binomial" and std**2 <= 1.001 * mean:
        distribution = "poisson"
    if distribution in ("poisson", "exponential"):
        return {"distribution": distribution, "mean": mean}
    return {"distribution": distribution, "mean": mean, "std": min(std, MAX_VARIATION * mean)}


def dependence(demand: Floats, states: Ints, distribution: str) -> dict[str, Any]:
    """The instance's fields that say how products move together."""
    from scipy import stats

    products = demand.shape[1]
    if distribution == "empirical":
        if demand.size > MAX_RESAMPLED:
            raise TooLargeError(
                f"distribution: {len(demand):,} periods of {products:,} products are over the limit of "
                f"{MAX_RESAMPLED:,} values to resample; give --distribution gamma, --start or --products"
            )
        return {"aligned": True}
    if products == 1:
        return {}
    # Ranks are taken within each state, as the season already accounts for the rest.
    scores = np.empty_like(demand)
    for state in range(states.max() + 1):
        group = demand[states == state]
        normal = stats.norm.ppf(stats.rankdata(group, axis=0) / (len(group) + 1))
        scores[states == state] = normal - normal.mean(axis=0)
    scores /= np.maximum(np.linalg.norm(scores, axis=0), 1e-9)
    matrix = 0.999 * scores.T @ scores  # a little inside the valid matrices, so that rounding stays there
    np.fill_diagonal(matrix, 1)
    if products > MAX_MATRIX:
        return {"correlation": round(float(matrix.sum() - products) / (products * (products - 1)), 9)}
    return {"correlation": ((matrix + matrix.T) / 2).round(6).tolist()}
