"""A forecast's errors as samples, which keep their shape and how products and periods err together."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import special

from flexenv.support.compiled import Floats

PRIOR_ERRORS = 50  # with this many errors, they and the normal law have equal say
NORMAL_SAMPLES = 1000


@dataclass(frozen=True, eq=False)
class ForecastErrors:
    """Errors in a unit of the forecaster's own.

    Attributes:
        samples: [sample, period, product], for the first few periods. One sample is one past forecast.
        spread: Their standard deviation in that unit, [product]. It is above 0.
    """

    samples: Floats
    spread: Floats


@lru_cache(maxsize=4)
def normal_errors(periods: int, products: int) -> ForecastErrors:
    """Independent normal errors: evenly spread scores, in a fixed shuffle."""
    scores = special.ndtri((np.arange(NORMAL_SAMPLES) + 0.5) / NORMAL_SAMPLES)
    samples = np.broadcast_to(scores[:, None, None], (NORMAL_SAMPLES, periods, products))
    return ForecastErrors(np.random.default_rng(0).permuted(samples, axis=0), np.ones(products))


def without_outliers(ordered: Floats) -> Floats:
    """Sorted samples [sample, product], with the outer 2% on each side moved in."""
    return np.asarray(ordered.clip(ordered[len(ordered) // 50], ordered[-1 - len(ordered) // 50]))


def quantiles(samples: Floats, chances: Floats) -> Floats:
    """Of `samples` [sample, product] at `chances` [chance, product]. Few samples lean on the normal law."""
    ordered, count = np.sort(samples, axis=0), len(samples)
    places = (chances * (count + 1) - 1).clip(0, count - 1)
    below = places.astype(np.int64)
    low, high = (np.take_along_axis(ordered, rows, 0) for rows in (below, np.minimum(below + 1, count - 1)))
    usual = without_outliers(ordered)
    spread, scores = usual.std(axis=0), special.ndtri(chances)
    edge = special.ndtri(count / (count + 1))
    observed = low + (places - below) * (high - low) + spread * (scores - edge).clip(min=0)
    trust = count**2 / (count**2 + PRIOR_ERRORS**2)
    return np.asarray(trust * observed + (1 - trust) * (usual.mean(axis=0) + spread * scores))
