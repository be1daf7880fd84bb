"""Fitting by simulation without derivatives: trials on common demand, and an evolution strategy.

Set-ups make the cost a step function of a policy's parameters on any one path of demand. Its average over
Gaussian changes of them is smooth, and pairs of opposite changes estimate that average's gradient.
"""

import math
from collections.abc import Callable, Iterable
from itertools import product as cartesian

import numpy as np

from flexenv.demand.sampling import Block
from flexenv.demand.streams import Purpose, stream_keys
from flexenv.problem.loss import LossTable, expected_cost
from flexenv.problem.model import Model
from flexenv.scoring.rollout import Chains, Roller, warm_up_periods, whole_cycles
from flexenv.support.compiled import Floats, kernel, thread_map
from flexenv.support.progress import progress

CONTROLS = 2
PAIRS = 24
FEW = 3  # parameters, whose neighbours can all be tried


@kernel
def _tally(table: LossTable, levels: Floats, block: Block, weights: Floats, reach: Floats) -> Floats:
    """The weighted cost, and two sums of demand's surprises, whose mean is zero under every policy."""
    products, periods, chains = block.demand.shape
    sums = np.zeros(1 + CONTROLS)
    for n in range(products):
        for t in range(periods):
            total = by_level = by_slope = 0.0
            for i in range(chains):
                law, level = block.states[t, i] * products + n, levels[n, t, i]
                cost, slope = expected_cost(table, law, level)
                surprise = block.demand[n, t, i] - table.laws[law, 2]
                total, by_slope = total + cost, by_slope + surprise * slope
                by_level += surprise * min(max(level, 0.0), reach[0, n])
            sums[0] += weights[t] * total
            sums[1] += weights[t] * by_level * reach[1, n]
            sums[2] += weights[t] * by_slope
    for t in range(periods if len(levels) > products else 0):
        for i in range(chains):
            sums[0] += weights[t] * levels[products, t, i]
    return sums


def trial_periods(model: Model) -> int:
    return whole_cycles(model, min(40 + 7 * model.relaxation + 4 * model.cycle, 20_000))


class Trials:
    """Prices policies on one stretch of demand after another, each from where the last one's best ended."""

    def __init__(
        self, model: Model, seed: int, purpose: Purpose, chains: int, periods: int | None = None
    ) -> None:
        warm_up_periods(model)
        self.periods = periods or trial_periods(model)
        self.chains = Chains(model, stream_keys(seed, purpose, chains))
        # The start is another policy's doing, and a sharp end would cut order cycles short at random.
        times = (np.arange(self.periods) + 0.5) / self.periods
        weights = np.interp(times, [0.05, 0.25, 0.85, 1], [0, 1, 1, 0])
        self._weights = weights / weights.sum() / chains
        # In an order cycle, a unit sold from a stock of y saves about h y / (mean demand) of holding.
        pace = np.hypot(model.long_run_mean, model.scale)
        self._reach = np.array(
            [2 * (model.levels.lot + pace) + model.buffer / model.use, model.holding / pace]
        )
        self.moments = np.zeros((1 + CONTROLS, 1 + CONTROLS))  # of past pairs' differences

    def _sums(self, rolls: Iterable[Roller]) -> Floats:
        chains, model = self.chains, self.chains.model
        clocks = np.full(len(chains.keys), chains.time)
        block = model.sampler.block(chains.keys, clocks, chains.states, self.periods)

        def run(roll: Roller) -> tuple[Floats, Floats]:
            stock = chains.stock.copy()
            return _tally(model.loss, roll(stock, block), block, self._weights, self._reach), stock

        sums, ends = map(np.array, zip(*thread_map(run, rolls), strict=True))
        chains.time, chains.states = chains.time + self.periods, block.states[-1]
        chains.stock = ends[sums[:, 0].argmin()]
        return sums

    def costs(self, rolls: Iterable[Roller]) -> Floats:
        return self._sums(rolls)[:, 0]

    def downhill(
        self, roller: Callable[[Floats], Roller], centre: Floats, changes: Floats
    ) -> tuple[Floats, float]:
        """Weights for `changes` [pair, parameter] whose sum points to lower cost, and the median cost.

        The two of a pair soon fall out of step, and then demand's surprises favour one of them. Past pairs
        tell how much of a difference that explains.
        """
        sums = self._sums(map(roller, np.concatenate([centre + changes, centre - changes])))
        differences, cost = sums[len(changes) :] - sums[: len(changes)], float(np.median(sums[:, 0]))
        luck = np.linalg.lstsq(self.moments[1:, 1:], self.moments[1:, 0])[0]
        gains = differences[:, 0] - differences[:, 1:] @ luck
        # One change that ruins the policy must not drown the rest.
        typical = 1.5 * np.median(np.abs(gains)) + 1e-9 * cost + 1e-300
        kept = differences / np.maximum(np.abs(gains) / 2.5, typical)[:, None]
        self.moments = 0.97 * self.moments + kept.T @ kept
        return np.clip(gains / typical, -2.5, 2.5), cost


def evolve(
    model: Model,
    roller: Callable[[Floats], Roller],
    start: Floats,
    seed: int,
    work: float,
    name: str = "fitting",
) -> Floats:
    """Adam on the smoothed cost, for parameters in which 1 is a large change.

    `work` is in product-periods.
    """
    steps, per_chain = min(60 + 6 * len(start), 300), 2 * PAIRS * trial_periods(model) * model.products
    chains = min(max(round(work / steps / per_chain), 4), 256)
    steps = min(max(math.ceil(work / chains / per_chain), 40), steps)
    # With many products even the fewest steps can far exceed the work allowed, so each is made smaller.
    excess = steps * chains * per_chain / max(work, 1)
    chains, pairs = (1 if excess > 2 else chains), (PAIRS // 2 if excess > 6 else PAIRS)
    trials = Trials(model, seed, Purpose.FITTING, chains)
    random = np.random.default_rng(int(trials.chains.keys[0]))
    centre, average = start.copy(), start.copy()
    momentum, power = np.zeros((2, len(start)))
    with progress(name, steps, "steps") as bar:
        for step in range(1, steps + 1):
            remaining = 1 - step / steps
            changes = random.standard_normal((pairs, len(start)))
            direction = trials.downhill(roller, centre, changes * 0.05 * 5**remaining)[0] @ changes
            momentum += 0.3 * (direction - momentum)
            power += max(0.05, 1 / step) * (direction**2 - power)
            centre += 0.015 * 15**remaining * momentum / (np.sqrt(power) + 1e-12)
            average += (centre - average) / max(step - 0.8 * steps, 1)
            bar.update()
    return average if len(start) > FEW else _polished(model, roller, average, seed)


def _polished(model: Model, roller: Callable[[Floats], Roller], point: Floats, seed: int) -> Floats:
    """Step to the best neighbour on long runs, as smoothing and short runs both shift the best point."""
    trials = Trials(model, seed, Purpose.FITTING, max(128 // model.products, 4), 8 * trial_periods(model))
    moves = np.array(list(cartesian((0, -1, 1), repeat=len(point))))
    for size in (0.45, 0.25):
        for _ in range(20):
            best = int(trials.costs(map(roller, point + size * moves)).argmin())
            point = point + size * moves[best]
            if best == 0:
                break
    return point
