"""Drawing demand whose level is hidden and moves, and a forecast of it from the past alone.

Demand is a plant's usual rate, times a pattern that the forecast roughly knows, times a hidden level, times
noise. docs/suites.md gives the method. Every line here is part of a released family.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from flexenv.problem.families.chains import WEEK
from flexenv.problem.families.chance import (
    amount,
    bell,
    between,
    fraction,
    happens,
    log_uniform,
    near,
    rounded,
    whole_between,
)
from flexenv.problem.families.draws import PlantDraws
from flexenv.support.compiled import Floats, Ints, Keys, filling_kernel, inline_kernel

MONTHS = 12
REVERSION = 1 / 150  # the share of its distance from the usual level that the hidden one loses in a period
FURTHEST_LEVEL = 1.2  # in logarithms
# The mean periods between two of each event.
TREND_TURNS, LEVEL_SHIFTS, SURGES, PROMOTIONS, SHUTDOWNS = 80.0, 130.0, 55.0, 45.0, 90.0
LONGEST_PROMOTION = 5
ERROR_SMOOTHING = 0.05  # the weight of the newest squared error
LARGEST_EXACT_POISSON = 25.0


class DriftDraws(NamedTuple):
    """Entries past a case's own products are 0.

    Before period t, the outlook for k periods ahead has the mean `level[t] * pattern[t + k]` and the standard
    deviation `error[t] * pattern[t + k] * sqrt(1 + growth * k)`.
    """

    plants: PlantDraws  # of which the arrays by state do not apply
    demand: Floats  # [case, period, product]
    level: Floats
    error: Floats
    pattern: Floats  # [case, period, product], a horizon longer: the week, and announced promotions
    capacity: Floats  # [case, period], a horizon longer
    growth: Floats  # [case, product]
    inventory: Floats  # [case, product], at the start, when the first product is set up
    pipeline: Floats  # [case, product]: what arrives in each period of the first lead time
    season: Ints  # [case]: the length of the pattern and of the shifts

    @classmethod
    def blank(cls, plants: PlantDraws, periods: int, horizon: int) -> "DriftDraws":
        cases, products = plants.rate.shape
        demand, level, error = np.zeros((3, cases, periods, products))
        pattern, capacity = (
            np.zeros((cases, periods + horizon, products)),
            np.zeros((cases, periods + horizon)),
        )
        by_product, season = np.zeros((3, cases, products)), np.zeros(cases, np.int64)
        return cls(plants, demand, level, error, pattern, capacity, *by_product, season)  # type: ignore[call-arg]


class Scratch(NamedTuple):
    """Working space for one case at a time."""

    shared_level: Floats  # [period]: what all products share, as a logarithm
    shared_noise: Floats
    level: Floats  # [period]: one product's
    shared_pattern: Floats  # [place in the season]
    pattern: Floats


class Motion(NamedTuple):
    """How a plant's hidden levels move. Each is 0 where it does not."""

    wander: float  # the std of a period's step
    trend: float  # a period
    shift: float  # a jump; all three are logarithms
    wave: float  # the amplitude
    wave_length: float


class Smoother(NamedTuple):
    """The settings of one product's forecast."""

    first_level: float
    first_error: float
    weight: float  # of the newest error, in the level
    confidence: float  # the size of recent errors, over the std that the outlook states


@inline_kernel
def _signed(stream: Keys, size: float) -> float:
    return size * between(stream, 0.5, 1.0) * (1 if happens(stream, 0.5) else -1)


@inline_kernel
def _wait(stream: Keys, mean: float) -> int:
    return 1 + int(-mean * math.log(1 - fraction(stream)))


@inline_kernel
def _draw_level(stream: Keys, motion: Motion, weight: float, logarithms: Floats) -> None:
    """One path of the hidden level: a walk with trends and shifts that is pulled back to 0, plus a wave."""
    level, slope, next_turn, next_shift = 0.0, 0.0, 0, _wait(stream, LEVEL_SHIFTS)
    phase, turn = between(stream, 0.0, 2 * math.pi), 2 * math.pi / motion.wave_length
    wave, earlier_wave, twice_cosine = math.sin(phase), math.sin(phase - turn), 2 * math.cos(turn)
    for t in range(len(logarithms)):
        if t == next_turn:
            slope, next_turn = _signed(stream, motion.trend), t + _wait(stream, TREND_TURNS)
        if t == next_shift:
            level, next_shift = level + _signed(stream, motion.shift), t + _wait(stream, LEVEL_SHIFTS)
        logarithms[t] = weight * (level + motion.wave * wave)
        level += slope + motion.wander * bell(stream) - REVERSION * level
        level = min(max(level, -FURTHEST_LEVEL), FURTHEST_LEVEL)
        wave, earlier_wave = twice_cosine * wave - earlier_wave, wave


@inline_kernel
def _add_surges(stream: Keys, ranges: Any, logarithms: Floats) -> None:
    """Spells in which all products sell more, or now and then less. No forecast sees them coming."""
    start = _wait(stream, SURGES)
    while start < len(logarithms):
        end = start + round(log_uniform(stream, ranges.surge_length))
        lift = math.log(log_uniform(stream, ranges.surge)) * (-1.5 if happens(stream, 0.3) else 1.0)
        for t in range(start, min(end, len(logarithms))):
            logarithms[t] += lift
        start = end + _wait(stream, SURGES)


@inline_kernel
def _add_promotions(stream: Keys, ranges: Any, logarithms: Floats, pattern: Floats) -> None:
    """An announced promotion enters the forecast's pattern, at a guess of its size."""
    start = _wait(stream, PROMOTIONS)
    while start < len(pattern):
        end = start + whole_between(stream, 1, LONGEST_PROMOTION)
        lift = math.log(log_uniform(stream, ranges.promotion))
        guess = (
            rounded(math.exp(lift * between(stream, 0.7, 1.3))) if happens(stream, ranges.announced) else 1.0
        )
        for t in range(start, min(end, len(pattern))):
            pattern[t] *= guess
            if t < len(logarithms):
                logarithms[t] += lift
        start = end + _wait(stream, PROMOTIONS)


@inline_kernel
def _draw_pattern(stream: Keys, swing: float, diversity: float, shared: Floats, pattern: Floats) -> None:
    total = 0.0
    for place in range(len(pattern)):
        pattern[place] = swing ** near(stream, shared[place], diversity)
        total += pattern[place]
    for place in range(len(pattern)):
        pattern[place] *= len(pattern) / total


@inline_kernel
def _poisson(stream: Keys, mean: float) -> float:
    if mean > LARGEST_EXACT_POISSON:
        return max(float(np.rint(mean + math.sqrt(mean) * bell(stream))), 0.0)
    count, mass = 0.0, math.exp(-mean)
    left = fraction(stream) - mass
    while left > 0 and mass > 1e-18:
        count += 1
        mass *= mean / count
        left -= mass
    return count


@inline_kernel
def _draw_demand(
    stream: Keys, draws: DriftDraws, case: int, n: int, scratch: Scratch, selling_share: float
) -> None:
    plants, season = draws.plants, draws.season[case]
    rate, correlation = plants.rate[case, n], plants.correlation[case]
    sigma = math.sqrt(math.log1p(plants.variability[case, n] ** 2))
    # With a negative correlation, every other product moves against the rest.
    shared = sigma * math.sqrt(abs(correlation)) * (-1 if correlation < 0 and n % 2 else 1)
    own = sigma * math.sqrt(1 - abs(correlation))
    grain = 2.0 ** math.floor(math.log2(rate / 1000))  # hides the last bit, in which machines' `exp` differ
    for t in range(len(scratch.level)):
        noise = shared * scratch.shared_noise[t] + own * bell(stream) - sigma**2 / 2
        mean = (
            rate * scratch.pattern[t % season] * math.exp(scratch.shared_level[t] + scratch.level[t] + noise)
        )
        if selling_share < 1:
            mean = mean / selling_share if happens(stream, selling_share) else 0.0
        sold = _poisson(stream, mean) if plants.whole_units[case] else np.rint(mean / grain) * grain
        draws.demand[case, t, n] = sold


@inline_kernel
def _forecast(draws: DriftDraws, case: int, n: int, smoother: Smoother) -> None:
    """Simple exponential smoothing of demand over the known pattern, and of its squared errors."""
    level, variance, weight = smoother.first_level, smoother.first_error**2, smoother.weight
    for t in range(draws.demand.shape[1]):
        draws.level[case, t, n], draws.error[case, t, n] = level, math.sqrt(variance) / smoother.confidence
        error = draws.demand[case, t, n] / draws.pattern[case, t, n] - level
        level += weight * error
        variance += ERROR_SMOOTHING * (error * error - variance)
    draws.growth[case, n] = weight * weight


@inline_kernel
def _first_stock(draws: DriftDraws, case: int, n: int) -> None:
    """Half a lot and one standard deviation are on hand, and the forecast level is on its way."""
    plants, level = draws.plants, draws.level[case, 0, n]
    half_lot = math.sqrt(plants.setup_cost[case, n] * level / plants.holding[case, n] / 2)
    inventory = half_lot + draws.error[case, 0, n] * math.sqrt(1 + plants.lead_time[case, n])
    draws.inventory[case, n] = amount(inventory, plants.whole_units[case])
    draws.pipeline[case, n] = amount(level, plants.whole_units[case]) * (plants.lead_time[case, n] > 0)


@inline_kernel
def _draw_capacity(stream: Keys, ranges: Any, draws: DriftDraws, case: int) -> None:
    """Shifts and planned shutdowns. If the backlog could never be cleared, all of it is raised."""
    plants, capacity, periods = draws.plants, draws.capacity[case], draws.demand.shape[1]
    for t in range(len(capacity)):
        capacity[t] = plants.capacity[case, t % plants.states[case]]
    start = _wait(stream, SHUTDOWNS) if happens(stream, ranges.shutdowns) else len(capacity)
    while start < len(capacity):
        end = start + round(log_uniform(stream, ranges.shutdown_length))
        for t in range(start, min(end, len(capacity))):
            capacity[t] = 0.0
        start = end + _wait(stream, SHUTDOWNS)
    work, available = 0.0, 0.0
    for t in range(periods):
        available += capacity[t]
        for n in range(plants.products[case]):
            work += draws.demand[case, t, n] * plants.use[case, n] * (1 - plants.loses_sales[case, n])
    if work > ranges.load[1] * available:
        factor = rounded(work / (ranges.load[1] * available))
        for t in range(len(capacity)):
            capacity[t] = np.ceil(capacity[t] * factor) if plants.whole_units[case] else capacity[t] * factor


@inline_kernel
def _draw_motion(stream: Keys, ranges: Any) -> Motion:
    return Motion(
        log_uniform(stream, ranges.wander),
        log_uniform(stream, ranges.trend) * happens(stream, ranges.trends),
        math.log(log_uniform(stream, ranges.level_shift)) * happens(stream, ranges.level_shifts),
        math.log(log_uniform(stream, ranges.wave_swing)) / 2 * happens(stream, ranges.waves),
        log_uniform(stream, ranges.wave_length),
    )


@inline_kernel
def _draw_case(stream: Keys, ranges: Any, draws: DriftDraws, case: int, scratch: Scratch) -> None:
    plants, motion = draws.plants, _draw_motion(stream, ranges)
    swing = log_uniform(stream, ranges.pattern_swing) if happens(stream, ranges.patterns) else 1.0
    calendar = WEEK if happens(stream, 0.75) else MONTHS
    season = draws.season[case] = plants.states[case] if plants.states[case] > 1 or swing == 1 else calendar
    for place in range(season):
        scratch.shared_pattern[place] = fraction(stream)
    diversity = between(stream, 0.1, 0.8)  # the part of its level and pattern that is a product's own
    _draw_level(stream, motion, math.sqrt(1 - diversity), scratch.shared_level)
    surges = happens(stream, ranges.surges)
    if surges:
        _add_surges(stream, ranges, scratch.shared_level)
    for t in range(len(scratch.shared_noise)):
        scratch.shared_noise[t] = bell(stream)
    promotions, intermittent = happens(stream, ranges.promotions), happens(stream, ranges.intermittent)
    confidence = rounded(log_uniform(stream, ranges.confidence))
    # Roughly the std of a period's change in the level, which a forecaster would have learned.
    drift = math.sqrt(
        motion.wander**2
        + 10 * (motion.trend**2 + (4 * motion.wave / motion.wave_length) ** 2)
        + motion.shift**2 / LEVEL_SHIFTS
        + 0.04**2 * surges
    )

    for n in range(plants.products[case]):
        rate, pattern, known = plants.rate[case, n], scratch.pattern[:season], draws.pattern[case, :, n]
        selling_share = (
            log_uniform(stream, ranges.selling_share) if intermittent and happens(stream, 0.5) else 1.0
        )
        poisson = plants.whole_units[case] / rate
        noise = math.sqrt((1 + plants.variability[case, n] ** 2) / selling_share - 1 + poisson)
        _draw_pattern(stream, swing, diversity / 2, scratch.shared_pattern, pattern)
        for place in range(season):  # as if estimated from some thirty seasons
            known[place] = rounded(
                pattern[place] * math.exp(min(noise, 1.0) * bell(stream) / 5.5 * (swing > 1))
            )
        for t in range(season, len(known)):
            known[t] = known[t - season]
        _draw_level(stream, motion, math.sqrt(diversity), scratch.level)
        first = rate * math.exp(scratch.shared_level[0] + scratch.level[0])
        if promotions and happens(stream, 0.6):
            _add_promotions(stream, ranges, scratch.level, known)
        _draw_demand(stream, draws, case, n, scratch, selling_share)
        ratio = drift / noise * 2 ** between(stream, -0.7, 0.7)  # misjudged, as a fitted one would be
        weight = max(ratio * (math.sqrt(ratio**2 + 4) - ratio) / 2, 0.03)  # the Kalman gain for a random walk
        guess = first * math.exp(min(noise, 1.0) * math.sqrt(weight / 2) * bell(stream))
        error = first * noise / math.sqrt(1 - weight)
        _forecast(draws, case, n, Smoother(rounded(guess), rounded(error), rounded(weight), confidence))
        _first_stock(draws, case, n)
    _draw_capacity(stream, ranges, draws, case)


@filling_kernel
def _draw_cases(streams: Keys, ranges: NDArray[Any], draws: DriftDraws, scratch: Scratch) -> None:
    for case in range(len(streams)):
        _draw_case(streams[case : case + 1], ranges[0], draws, case, scratch)


def draw_drift(streams: Keys, ranges: NDArray[Any], plants: PlantDraws) -> DriftDraws:
    """Paths for plants that were drawn from these same streams."""
    periods = int(ranges[0].periods)
    draws = DriftDraws.blank(plants, periods, int(ranges[0].horizon))
    _draw_cases(streams, ranges, draws, Scratch(*np.empty((3, periods)), *np.empty((2, MONTHS))))
    return draws
