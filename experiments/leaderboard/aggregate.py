"""Gaps over a whole suite, after Agarwal et al., "Deep RL at the Edge of the Statistical Precipice" (2021).

Every instance weighs the same, and its runs share that weight. A run without a cost has an infinite gap, so
failing is never better than any result. The bootstrap keeps the instances, and draws runs and chains.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from statistics import median
from typing import NamedTuple

import numpy as np

from flexenv.experiments.leaderboard.digests import digest
from flexenv.experiments.leaderboard.paired import LEVEL, MARGIN
from flexenv.experiments.leaderboard.records import InstanceResult, Results
from flexenv.support.compiled import Floats

DRAWS = 2000


class Interval(NamedTuple):
    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Aggregate:
    name: str
    scored: int  # instances on which every run has a cost
    mean: Interval
    interquartile_mean: Interval
    simulation_half_width: float | None  # of the mean, from each source of noise alone
    seed_half_width: float | None
    seconds: float | None
    gaps: Floats  # [run], over all instances
    weights: Floats
    mean_draws: Floats
    tied: bool = False

    def share_within(self, thresholds: Floats) -> Floats:
        """The performance profile."""
        return np.asarray((self.gaps <= thresholds[:, None]) @ self.weights)


def _weighted_mean(values: Floats, weights: Floats) -> Floats:
    return np.asarray((np.where(weights > 1e-12, values, 0) * weights).sum(axis=-1) / weights.sum(axis=-1))


def interquartile_mean(values: Floats, weights: Floats) -> Floats:
    """The mean of the middle half of the weight, along the last axis."""
    order = np.argsort(values, axis=-1)
    values, weights = (np.take_along_axis(each, order, axis=-1) for each in (values, weights))
    edges = np.clip(np.cumsum(weights, axis=-1) / weights.sum(axis=-1, keepdims=True), 0.25, 0.75)
    return _weighted_mean(values, np.diff(edges, axis=-1, prepend=0.25))


def _resample(size: int, *stream: object) -> Floats:
    """Weights [draw, item]. Drawing one item fewer than there are leaves the variance unbiased."""
    generator, drawn = np.random.default_rng(int(digest(*stream), 16)), max(size - 1, 1)
    return np.asarray(generator.multinomial(drawn, np.full(size, 1 / size), DRAWS) / drawn)


@lru_cache(maxsize=2)
def _chain_weights(chains: int, seed: int) -> Floats:
    """A chain has the same random numbers for every entrant and instance, so all share these draws."""
    return _resample(chains, seed)


def _interval(value: Floats, draws: Floats) -> Interval:
    if not np.isfinite(value):
        return Interval(math.inf, math.inf, math.inf)
    return Interval(float(value), *np.quantile(draws, [LEVEL / 2, 1 - LEVEL / 2], method="nearest").tolist())


def _half_width(gaps: Floats, weights: Floats) -> float:
    return float(np.ptp(np.quantile(_weighted_mean(gaps, weights), [LEVEL / 2, 1 - LEVEL / 2])) / 2)


def _aggregate(name: str, results: list[InstanceResult], seed: int) -> Aggregate:
    gaps, weights, drawn_gaps, drawn_weights = [], [], [], []
    entries = [result.entry(name) for result in results]
    for result, entry in zip(results, entries, strict=True):
        runs = [run.samples if run.status == "ok" else () for run in entry.runs] or [()]
        for samples in runs:
            reference = result.reference or math.nan
            by_chain = np.subtract(samples, (samples and result.optimal_samples) or reference) / reference
            gaps.append(by_chain.mean() if samples else math.inf)
            drawn_gaps.append(
                _chain_weights(len(samples), seed) @ by_chain if samples else np.full(DRAWS, math.inf)
            )
        weights += [1 / len(runs) / len(results)] * len(runs)
        drawn_weights.append(_resample(len(runs), seed, name, result.instance))
    point, drawn = (
        (np.array(gaps), np.array(weights)),
        (np.column_stack(drawn_gaps), np.hstack(drawn_weights)),
    )
    mean_draws, complete = _weighted_mean(*drawn), bool(np.isfinite(gaps).all())
    seconds = [run.seconds for entry in entries for run in entry.runs if run.seconds is not None]
    return Aggregate(
        name,
        sum(entry.status == "ok" for entry in entries),
        _interval(_weighted_mean(*point), mean_draws),
        _interval(interquartile_mean(*point), interquartile_mean(*drawn)),
        _half_width(drawn[0], point[1]) if complete else None,
        _half_width(point[0], drawn[1]) if complete and len(gaps) > len(results) else None,
        median(seconds) if seconds else None,
        *point,
        mean_draws,
    )


def with_gaps(results: Results) -> list[InstanceResult]:
    return sorted((result for result in results.results if result.reference), key=lambda each: each.instance)


def _ties(entrant: Aggregate, best: Aggregate) -> bool:
    """Whether the bootstrap's interval for the paired difference reaches zero, or the difference is tiny."""
    if not math.isfinite(entrant.mean.value):
        return False
    as_good = np.mean(entrant.mean_draws <= best.mean_draws)
    return bool(as_good > LEVEL / 2) or entrant.mean.value < best.mean.value + MARGIN


def aggregates(results: Results) -> list[Aggregate]:
    """Best first. Whoever lacks a cost somewhere comes after all who do not."""
    if not (counted := with_gaps(results)):
        return []
    ranked = sorted(
        (_aggregate(name, counted, results.seed) for name in results.names),
        key=lambda each: (-each.scored, each.mean.value, each.interquartile_mean.value, each.name),
    )
    return [replace(each, tied=_ties(each, ranked[0])) for each in ranked]
