"""Gaps over a whole suite, after Agarwal et al., "Deep RL at the Edge of the Statistical Precipice" (2021).

Every instance weighs the same, and its runs share that weight. A run without a cost has an infinite gap, so
failing is never better than any result. The bootstrap draws runs and chains. Where the instances are a sample
of a family, as in the held-out suites, it draws them too.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache
from statistics import fmean, median
from typing import NamedTuple

import numpy as np

from flexenv.experiments.leaderboard.digests import digest
from flexenv.experiments.leaderboard.paired import LEVEL, MARGIN
from flexenv.experiments.leaderboard.records import InstanceResult, Results
from flexenv.experiments.references import gap
from flexenv.experiments.suites import GROUPS, group_of, sampling_unit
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
    worst: float  # the largest gap on any instance
    worst_instance: str
    second_gap: float  # the mean gap to the best known costs, or the median gap to perfect foresight
    fallbacks: int  # instances on which it gave way to a rule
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


def _instance_weights(results: list[InstanceResult], seed: int) -> Floats:
    """Weights [draw, instance], which all entrants share. A stratum keeps its number of instances."""
    weights = np.ones((DRAWS, len(results)))
    units = {n: sampling_unit(result.instance) for n, result in enumerate(results) if result.is_sampled}
    for stratum in {stratum for stratum, _ in units.values()}:
        members = sorted({unit for unit in units.values() if unit[0] == stratum})
        drawn = len(members) * _resample(len(members), seed, "instances", stratum)
        for n, unit in units.items():
            if unit in members:
                weights[:, n] = drawn[:, members.index(unit)]
    return weights


def _aggregate(name: str, results: list[InstanceResult], seed: int, instance_weights: Floats) -> Aggregate:
    gaps, weights, drawn_gaps, run_weights, by_instance = [], [], [], [], {}
    entries = [result.entry(name) for result in results]
    on_replays = results[0].kind == "forecast"
    # A replay has one path, whose noise is part of how replays differ. Drawing both would count it twice.
    draws_chains = not (on_replays and np.ptp(instance_weights) > 0)
    for result, entry in zip(results, entries, strict=True):
        runs = [run.samples if run.status == "ok" else () for run in entry.runs] or [()]
        for samples in runs:
            reference = result.reference or math.nan
            by_chain = np.subtract(samples, (samples and result.reference_samples) or reference) / reference
            gaps.append(by_chain.mean() if samples else math.inf)
            drawn_gaps.append(
                _chain_weights(len(samples), seed) @ by_chain
                if samples and draws_chains
                else np.full(DRAWS, gaps[-1])
            )
        by_instance[result.instance] = fmean(gaps[-len(runs) :])
        weights += [1 / len(runs) / len(results)] * len(runs)
        run_weights.append(_resample(len(runs), seed, name, result.instance))
    point = np.array(gaps), np.array(weights)
    drawn_weights = [
        runs * share[:, None] for runs, share in zip(run_weights, instance_weights.T, strict=True)
    ]
    drawn = np.column_stack(drawn_gaps), np.hstack(drawn_weights)
    mean_draws, complete = _weighted_mean(*drawn), bool(np.isfinite(gaps).all())
    seconds = [run.seconds for entry in entries for run in entry.runs if run.seconds is not None]
    second_gaps = [
        gap(entry.cost, each.second_reference) for each, entry in zip(results, entries, strict=True)
    ]
    worst = max(by_instance, key=by_instance.__getitem__)
    return Aggregate(
        name,
        sum(entry.status == "ok" for entry in entries),
        _interval(_weighted_mean(*point), mean_draws),
        _interval(interquartile_mean(*point), interquartile_mean(*drawn)),
        _half_width(drawn[0], point[1]) if complete else None,
        _half_width(point[0], np.hstack(run_weights)) if complete and len(gaps) > len(results) else None,
        median(seconds) if seconds else None,
        *point,
        mean_draws,
        worst=by_instance[worst],
        worst_instance=worst,
        # Foresight may cost next to nothing on a replay, and such a gap would swamp a mean.
        second_gap=(median if on_replays else fmean)(
            math.inf if each is None else each for each in second_gaps
        ),
        fallbacks=sum(bool(entry.fallback) for entry in entries),
    )


def with_gaps(results: Results) -> list[InstanceResult]:
    return sorted((result for result in results.results if result.reference), key=lambda each: each.instance)


def _ties(entrant: Aggregate, best: Aggregate) -> bool:
    """Whether the bootstrap's interval for the paired difference reaches zero, or the difference is tiny."""
    if not math.isfinite(entrant.mean.value):
        return False
    as_good = np.mean(entrant.mean_draws <= best.mean_draws)
    return bool(as_good > LEVEL / 2) or entrant.mean.value < best.mean.value + MARGIN


def groups_of(results: Results) -> dict[str, list[InstanceResult]]:
    """Empty unless there are several."""
    groups = {
        group: members
        for names in GROUPS.values()
        for group in names
        if (members := [result for result in with_gaps(results) if group_of(result.instance) == group])
    }
    return groups if len(groups) > 1 else {}


def aggregates(results: Results, counted: list[InstanceResult]) -> list[Aggregate]:
    """Over the `counted` instances, best first. Whoever lacks a cost somewhere comes after all who do not."""
    if not counted:
        return []
    instance_weights = _instance_weights(counted, results.seed)
    ranked = sorted(
        (_aggregate(name, counted, results.seed, instance_weights) for name in results.names),
        key=lambda each: (-each.scored, each.mean.value, each.interquartile_mean.value, each.name),
    )
    return [replace(each, tied=_ties(each, ranked[0])) for each in ranked]
