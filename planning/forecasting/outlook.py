"""A forecast with its uncertainty."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from flexenv.support.compiled import Floats

PRIOR_ERRORS = 50  # with this many errors, they and the normal law have equal say
NORMAL_SAMPLES = 1000


def quantiles(samples: Floats, chances: Floats) -> Floats:
    """Of `samples` [sample, product] at `chances` [chance, product]. Few samples lean on the normal law."""
    ordered, count = np.sort(samples, axis=0), len(samples)
    places = (chances * (count + 1) - 1).clip(0, count - 1)
    below = places.astype(np.int64)
    low, high = (np.take_along_axis(ordered, rows, 0) for rows in (below, np.minimum(below + 1, count - 1)))
    usual = ordered.clip(ordered[count // 50], ordered[-1 - count // 50])
    spread, scores = usual.std(axis=0), special.ndtri(chances)
    edge = special.ndtri(count / (count + 1))
    observed = low + (places - below) * (high - low) + spread * (scores - edge).clip(min=0)
    trust = count**2 / (count**2 + PRIOR_ERRORS**2)
    return np.asarray(trust * observed + (1 - trust) * (usual.mean(axis=0) + spread * scores))


@dataclass(frozen=True, eq=False)
class Outlook:
    """Demand in a coming period is `mean` plus `scale` times an error. The first period is this one."""

    mean: Floats  # [period, product]
    scale: Floats  # [period, product]
    errors: Floats  # [sample, period, product], for the first few periods; one sample is one past forecast

    @classmethod
    def normal(cls, mean: Floats, std: Floats, depth: int) -> "Outlook":
        """With independent normal errors: evenly spread scores, in a fixed shuffle."""
        scores = special.ndtri((np.arange(NORMAL_SAMPLES) + 0.5) / NORMAL_SAMPLES)
        errors = np.broadcast_to(scores[:, None, None], (NORMAL_SAMPLES, depth, mean.shape[1]))
        return cls(mean, std, np.random.default_rng(0).permuted(errors, axis=0))

    def paths(self) -> Floats:
        """Samples of demand, indexed like `errors`."""
        depth = self.errors.shape[1]
        return (self.mean[:depth] + self.scale[:depth] * self.errors).clip(min=0)
