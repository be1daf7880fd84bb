"""The lower bound of Lemma 11, which pools the products' stock.

The bound lets stock move freely between products. Without demand states it is min over S of
E F1(S - V), where V is the stationary total shortfall, V' = (V + D - capacity)+. With them it is the
optimum of a dynamic program over total stock and demand state. Neither simulates the system.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, special

from flexenv.baselines.bounds.lattice import (
    Lattice,
    independent_total,
    is_integral,
    sampled_totals,
    scatter,
    selling,
    total_range,
)
from flexenv.baselines.bounds.myopic import myopic_split
from flexenv.baselines.bounds.value_iteration import RelaxedProblem, backlog_depth
from flexenv.problem.model import Model
from flexenv.scoring.rollout import warm_up_periods
from flexenv.scoring.score import estimate
from flexenv.support.compiled import Floats
from flexenv.support.errors import TooLargeError

MAX_POINTS = 2**23
POINTS_PER_STD = 64


@dataclass(frozen=True)
class Bound:
    """A lower bound on every policy's long-run average cost.

    Attributes:
        cost: The bound, for a period.
        error: An estimate of the effect of lattices and of sampling. The paper's bound lies within it on
            either side; the others have had it taken off already.
        total_base_stocks: The total stock at which the paper's bound is attained, in each demand state.
            Empty on a plant.
    """

    cost: float
    error: float
    total_base_stocks: tuple[float, ...]


def shortfall_law(demand: Lattice, capacity: int) -> Floats:
    """P(V = k), by a Wiener-Hopf factorisation (Spitzer's identity) on a circle where it is stable."""
    moves = demand.first - capacity + np.arange(len(demand.masses))
    if moves[-1] <= 0:
        return np.ones(1)
    log_masses = np.log(np.maximum(demand.masses, 1e-300))
    decay = 64.0  # ends within a factor of 1.2 under the rate at which V's tail decays
    while special.logsumexp(log_masses + decay * moves) >= 0 and decay > 1 / MAX_POINTS:
        decay /= 1.2
    size = fft.next_fast_len(int(max(50 / decay, 2 * len(moves), 4 * moves[-1])) + 64, real=True)
    if size > MAX_POINTS:
        raise TooLargeError(
            f"capacity: this close to the mean demand, the bound needs over {MAX_POINTS:,} points; raise it"
        )
    tilted = np.bincount(moves % size, np.exp(log_masses + decay / 2 * moves), size)
    ladder = fft.irfft(-np.log1p(-fft.rfft(tilted)), size)[: size // 2] * np.exp(
        -decay / 2 * np.arange(size // 2)
    )
    ladder[0] = 0
    law = fft.irfft(np.exp(fft.rfft(ladder, size) - ladder.sum()), size)[: size // 2]
    return np.asarray(law.clip(min=0) / law.clip(min=0).sum())


def _without_states(model: Model, demand: Lattice, step: float) -> Bound:
    law = shortfall_law(demand, round(model.capacity / step))
    totals = model.newsvendor.sum() + step * np.arange(1 - len(law), len(law))
    size = fft.next_fast_len(len(totals), real=True)
    spectrum = fft.rfft(myopic_split(model, 0).cost(totals), size) * fft.rfft(law, size)
    costs = fft.irfft(spectrum, size)[len(law) - 1 : len(totals)]
    return Bound(max(float(costs.min()), 0.0), 0.0, (float(totals[len(law) - 1 + costs.argmin()]),))


class _WithStates:
    """Solves one lattice after another, each starting from the last one's values."""

    def __init__(self) -> None:
        self.totals, self.values = np.zeros(1), [np.zeros(1)]

    def __call__(self, model: Model, demands: list[Lattice], step: float) -> Bound:
        top = model.newsvendor.sum(axis=1).max() + model.buffer
        while True:
            totals = step * np.arange(-math.ceil(backlog_depth(model) / step), math.ceil(top / step) + 2)
            costs = [myopic_split(model, state).cost(totals) for state in range(model.states)]
            values = [
                np.interp(totals, self.totals, self.values[s % len(self.values)]) for s in range(model.states)
            ]
            gain, best = RelaxedProblem(model, costs, demands, round(model.capacity / step)).solve(
                values, 1e-5
            )
            self.totals, self.values = totals, values
            if max(best) < len(totals) - 1:
                return Bound(max(gain.cost, 0.0), gain.error, tuple(totals[best].tolist()))
            top *= 2


def _step(model: Model) -> tuple[float, bool]:
    """The lattice step, which divides the capacity twice over, and whether the lattice is exact."""
    scale = model.scale[list(selling(model))]
    spread = max(math.sqrt(model.variance_rate), min(8 * model.slack, float(np.linalg.norm(scale))))
    widest = max(np.ptp(total_range(model, state)) for state in range(model.states))
    if model.states == 1:
        step = max(spread / POINTS_PER_STD, widest * math.sqrt(len(scale)) / 2**19)
    else:
        step = max(spread / POINTS_PER_STD * 2, (backlog_depth(model) + widest) / 2**14)
    if is_integral(model) and step <= (4 if model.states == 1 else 1):
        return 1.0, True
    return model.capacity / (2 * math.ceil(model.capacity / step / 2)), False


@lru_cache(maxsize=8)
def bound_of(model: Model) -> Bound:
    model.require("the paper's lower bound")
    if model.states > 1:
        warm_up_periods(model)  # value iteration slows with the load just as simulation does
    step, exact = _step(model)
    states, with_states = range(model.states), _WithStates()
    samples = [] if model.independent else [sampled_totals(model, state) for state in states]

    def solve(step: float, replicate: int | slice = slice(None)) -> Bound:
        if samples:
            demands = [scatter(totals[replicate].ravel(), step).trimmed() for totals in samples]
        else:
            demands = [independent_total(model, state, step, exact) for state in states]
        return (
            _without_states(model, demands[0], step)
            if model.states == 1
            else with_states(model, demands, step)
        )

    rough_step = step if exact else 2 * step
    sampling_error = 0.0
    if model.correlation is not None:
        sampling_error = estimate(
            [solve(rough_step, each).cost for each in range(len(samples[0]))]
        ).half_width
    rough = solve(rough_step)
    fine = rough if exact else solve(step)
    # The lattice's error falls with the square of the step, so a third of the change remains.
    cost = max(fine.cost - max(rough.cost - fine.cost, 0) / 3, 0.0)
    return Bound(cost, abs(rough.cost - fine.cost) + fine.error + sampling_error, fine.total_base_stocks)
