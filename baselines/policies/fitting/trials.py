"""Pricing many policies on common demand, and racing them until one is clearly the cheapest."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from flexenv.demand.sampling import Block
from flexenv.demand.streams import Purpose, stream_keys
from flexenv.plant.stock import Stock
from flexenv.problem.loss import LossTable, expected_cost
from flexenv.problem.model import Model
from flexenv.scoring.rollout import Chains, Roller, warm_up_periods, whole_cycles
from flexenv.support.compiled import Floats, filling_kernel, thread_map
from flexenv.support.named_rows import NamedRows, row

CONTROL_VARIATES = 3
CLEAR = 3.5  # standard errors by which a policy must trail to leave a race
RACE_WORK = 1.5e6  # product-periods for each policy that stays to the end


class _Scales(NamedRows):
    """[row, product]."""

    use = row()
    reach = row()  # the stock beyond which a unit's worth is taken to change no further
    saving = row()  # the holding cost that a sale saves, for each unit in stock


class _Sums(NamedRows):
    """[row, chain]: the cost, and then the control variates.

    Each of those is demand less its mean, times something known before it, so under any policy its mean is 0.
    """

    cost = row()
    by_stock = row()
    by_slope = row()  # of the period's cost
    by_work = row()  # all stock, in units of capacity


@filling_kernel
def _tally(
    loss: LossTable, levels: Floats, block: Block, mean: Floats, weights: Floats, scales: Floats, out: Floats
) -> None:
    (products, periods, chains), sums, own = block.demand.shape, _Sums(out), _Scales(scales)
    for t in range(periods):
        for i in range(chains if weights[t] else 0):
            state = np.uint64(block.states[t, i])
            cost = levels[products, t, i] if len(levels) > products else 0.0
            by_stock = by_slope = work = asked = 0.0
            for n in range(products):
                level, surprise = levels[n, t, i], block.demand[n, t, i] - mean[state, n]
                expected, slope = expected_cost(loss, block.states[t, i] * products + n, level)
                level = min(max(level, -own.reach[n]), own.reach[n])
                cost, by_slope = cost + expected, by_slope + surprise * slope
                by_stock += surprise * max(level, 0.0) * own.saving[n]
                work, asked = work + own.use[n] * level, asked + own.use[n] * surprise
            sums.cost[i] += weights[t] * cost
            sums.by_stock[i] += weights[t] * by_stock
            sums.by_slope[i] += weights[t] * by_slope
            sums.by_work[i] += weights[t] * work * asked


def trial_periods(model: Model) -> int:
    return whole_cycles(model, min(40 + 7 * model.relaxation + 4 * model.cycle, 20_000))


def spread_chains(model: Model, seed: int, purpose: Purpose, count: int) -> Chains:
    """Chains that start with each product set up in turn, so that no fit relies on which is listed first."""
    chains = Chains(model, stream_keys(seed, purpose, count))
    setup = Stock.of(model.plant, chains.stock).setup
    setup[:] = np.arange(len(setup)) % model.products
    return chains


class Trials:
    """Prices policies on one stretch of demand after another, the same for all."""

    def __init__(
        self, model: Model, seed: int, purpose: Purpose, chains: int, periods: int | None = None
    ) -> None:
        warm_up_periods(model)
        self.periods, self.chains = (
            periods or trial_periods(model),
            spread_chains(model, seed, purpose, chains),
        )
        # The start is another policy's doing, and a sharp end would cut order cycles short at random.
        times = (np.arange(self.periods) + 0.5) / self.periods
        self.weights = np.interp(times, [0.05, 0.25, 0.85, 1], [0, 1, 1, 0])
        pace = np.hypot(model.long_run_mean, model.scale)
        reach = 2 * (model.levels.lot + pace) + model.buffer / model.use
        # Scaled like the costs, so that a regression on them is as well posed in any units.
        use = model.use * math.sqrt((model.holding @ pace) / model.products) / (model.use @ pace)
        self._scales = _Scales.pack(model.products, use=use, reach=reach, saving=model.holding / pace).table

    def run(self, rolls: Iterable[Roller], stocks: Floats) -> Floats:
        """Move each policy's stock on. Return [policy, cost and control variates, chain], for a period."""
        chains, model, weights = self.chains, self.chains.model, self.weights / self.weights.sum()
        block = model.sampler.block(
            chains.keys, np.full(len(chains.keys), chains.time), chains.states, self.periods
        )
        chains.time, chains.states = chains.time + self.periods, block.states[-1]
        sums = np.zeros((len(stocks), 1 + CONTROL_VARIATES, len(chains.keys)))

        def tally(job: tuple[Roller, Floats, Floats]) -> None:
            roll, stock, out = job
            _tally(model.loss, roll(stock, block), block, model.mean, weights, self._scales, out)

        thread_map(tally, zip(rolls, stocks, sums, strict=True))
        return sums

    def means(self, rolls: Iterable[Roller]) -> Floats:
        """[policy, cost and control variates], all from where the last stretch's best policy ended."""
        rolls = list(rolls)
        stocks = np.repeat(self.chains.stock[None], len(rolls), axis=0)
        means: Floats = self.run(rolls, stocks).mean(axis=2)
        self.chains.stock = stocks[means[:, 0].argmin()]
        return means

    def costs(self, rolls: Iterable[Roller]) -> Floats:
        return self.means(rolls)[:, 0]


def _excess(sums: Floats, leader: Floats) -> tuple[float, float]:
    """The mean cost above the leader and its standard error, from [cost and control variates, sample]."""
    costs, *controls = sums - leader
    scaled = [each / np.abs(each).max() for each in controls if each.any() and len(costs) >= 32]
    design = np.column_stack([np.ones(len(costs)), *scaled])
    solver = np.linalg.pinv(design)
    noise = np.linalg.norm(costs - design @ (solver @ costs)) / math.sqrt(len(costs) - design.shape[1])
    return float(solver[0] @ costs), float(noise * np.linalg.norm(solver[0]))


def race(model: Model, rolls: Sequence[Roller], seed: int, effort: float = 1.0) -> Floats:
    """Each policy's long-run cost above the cheapest, as a share of that, on the selection stream.

    All run side by side, and a policy stops as soon as it clearly trails, so its figure is rough.
    """
    if len(rolls) == 1:
        return np.zeros(1)
    periods = trial_periods(model)
    count = min(max(round(1e5 / periods / model.products), 8), 64)
    trials = Trials(model, seed, Purpose.SELECTION, count)
    trials.weights[:] = 1
    stocks = np.repeat(trials.chains.stock[None], len(rolls), axis=0)
    for _ in range(2):  # each policy settles into its own long run
        trials.run(rolls, stocks)
    running, excess = np.arange(len(rolls)), np.zeros(len(rolls))
    sums = np.empty((len(rolls), 1 + CONTROL_VARIATES, 0))
    for _ in range(max(round(effort * RACE_WORK / (count * periods * model.products)), 2)):
        sums = np.concatenate([sums, trials.run([rolls[int(each)] for each in running], stocks)], axis=2)
        leader = sums[sums[:, 0].mean(axis=1).argmin()]
        means, errors = np.array([_excess(each, leader) for each in sums]).T
        excess[running] = (means - means.min()) / max(leader[0].mean(), 1e-300)
        stays = means - means.min() <= CLEAR * errors
        running, stocks, sums = running[stays], stocks[stays], sums[stays]
        if len(running) == 1 or not errors[stays].any():
            break
    return excess
