"""Fitting by simulation without derivatives: trials on common demand, and an evolution strategy.

Set-ups make the cost a step function of a policy's parameters on any one path of demand. Its average over
Gaussian changes of them is smooth, and pairs of opposite changes estimate that average's gradient.
"""

import math
from collections.abc import Callable, Iterable
from itertools import product as cartesian

import numpy as np

from flexenv.demand.streams import Purpose, stream_keys
from flexenv.problem.loss import LossTable, expected_cost
from flexenv.problem.model import Model
from flexenv.scoring.rollout import Chains, Roller, warm_up_periods, whole_cycles
from flexenv.support.compiled import Floats, Ints, kernel, thread_map
from flexenv.support.progress import progress

PAIRS = 12
FEW = 3  # parameters, whose neighbours can all be tried


@kernel
def _weighted_cost(table: LossTable, levels: Floats, states: Ints, weights: Floats, products: int) -> float:
    total = 0.0
    for n in range(len(levels)):
        for t in range(len(weights)):
            cost = 0.0
            for i in range(levels.shape[2]):
                level = levels[n, t, i]
                cost += expected_cost(table, states[t, i] * products + n, level)[0] if n < products else level
            total += weights[t] * cost
    return total


def trial_periods(model: Model) -> int:
    return whole_cycles(model, min(60 + 12 * model.relaxation + 4 * model.cycle, 20_000))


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

    def costs(self, rolls: Iterable[Roller]) -> Floats:
        chains, model = self.chains, self.chains.model
        clocks = np.full(len(chains.keys), chains.time)
        block = model.sampler.block(chains.keys, clocks, chains.states, self.periods)

        def run(roll: Roller) -> tuple[float, Floats]:
            stock = chains.stock.copy()
            return _weighted_cost(
                model.loss, roll(stock, block), block.states, self._weights, model.products
            ), stock

        costs, ends = zip(*thread_map(run, rolls), strict=True)
        chains.time, chains.states = chains.time + self.periods, block.states[-1]
        chains.stock = ends[int(np.argmin(costs))]
        return np.array(costs)


def downhill(
    trials: Trials, roller: Callable[[Floats], Roller], centre: Floats, changes: Floats
) -> tuple[Floats, float]:
    """Weights for `changes` [pair, parameter] whose sum points to lower cost, and the median cost."""
    costs = trials.costs(map(roller, np.concatenate([centre + changes, centre - changes])))
    gains = costs[len(changes) :] - costs[: len(changes)]
    # One change that ruins the policy must not drown the rest.
    return np.clip(gains / (1.5 * np.median(np.abs(gains)) + 1e-9 * costs.mean() + 1e-300), -2.5, 2.5), float(
        np.median(costs)
    )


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
    chains = min(max(round(work / steps / per_chain), 2), 256)
    steps = min(max(math.ceil(work / chains / per_chain), 40), steps)
    trials = Trials(model, seed, Purpose.FITTING, chains)
    random = np.random.default_rng(int(trials.chains.keys[0]))
    centre, average = start.copy(), start.copy()
    momentum, power = np.zeros((2, len(start)))
    with progress(name, steps, "steps") as bar:
        for step in range(1, steps + 1):
            remaining = 1 - step / steps
            changes = random.standard_normal((PAIRS, len(start)))
            direction = downhill(trials, roller, centre, changes * 0.05 * 5**remaining)[0] @ changes
            momentum += 0.3 * (direction - momentum)
            power += max(0.05, 1 / step) * (direction**2 - power)
            centre += 0.015 * 15**remaining * momentum / (np.sqrt(power) + 1e-12)
            average += (centre - average) / max(step - 0.8 * steps, 1)
            bar.update()
    if len(start) > FEW:
        return average
    # With whole units the best point of the smoothed cost may lie a step from the best of the true one.
    nearby = average + 0.3 * np.array(list(cartesian((0, -1, 1), repeat=len(start))))
    costs = sum(trials.costs(map(roller, nearby)) for _ in range(8))
    return np.asarray(nearby[np.argmin(costs)])
