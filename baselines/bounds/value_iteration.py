"""Relative value iteration over demand states, and the relaxed problem on total stock that it solves."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft

from flexenv.baselines.bounds.lattice import Lattice
from flexenv.demand import markov
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats
from flexenv.support.errors import ConvergenceError
from flexenv.support.progress import progress

Backup = Callable[[int, Floats], Floats]  # (demand state, expected next values) -> values

MEMORY, STRIDE = 6, 5  # extrapolation: the results that it mixes, and the sweeps between them
CORRECTIONS = 3


class Gain(NamedTuple):
    """The optimal average cost lies within `error` of `cost`."""

    cost: float
    error: float


def negligible_cost(model: Model) -> float:
    """What counts as no cost at all, in the instance's own currency and units."""
    sells = model.long_run_mean > 0
    return 1e-9 * float(np.minimum(model.plant.holding, model.plant.shortage) @ (model.scale * sells) or 1.0)


def next_values(model: Model, values: list[Floats], state: int) -> Floats:
    first, *others = map(int, np.flatnonzero(model.transitions[state]))
    if not others:
        return values[first]
    expected: Floats = sum(
        (float(model.transitions[state, s]) * values[s] for s in others),
        float(model.transitions[state, first]) * values[first],
    )
    return expected


class _Extrapolator:
    """Anderson acceleration. Any values bracket the gain, so a poor jump costs time and never accuracy."""

    def __init__(self, size: int, unit: float) -> None:
        """Changes are measured in `unit`, a typical cost, to keep their squares within float32."""
        self._unit = float(unit)
        self._moves, self._turns = np.zeros((2, MEMORY, size), np.float32)
        self._last: tuple[Floats, Floats] | None = None
        self._count = 0

    def jump(self, before: Floats, after: Floats) -> Floats:
        """The mix of recent results whose change is closest to a constant."""
        change = after - before
        change /= self._unit
        change -= change.mean()
        last, self._last = self._last, (after, change)
        if last is None:
            return after
        np.subtract(after, last[0], out=self._moves[self._count % MEMORY])
        np.subtract(change, last[1], out=self._turns[self._count % MEMORY])
        self._count += 1
        moves, turns = self._moves[: self._count], self._turns[: self._count]
        products = (turns @ turns.T).astype(float)
        products += np.diag(1e-5 * products.diagonal() + 1e-300)
        weights = np.linalg.solve(products, turns @ change.astype(np.float32, copy=False))
        return np.asarray(after - weights.astype(np.float32) @ moves)


def iterate(
    model: Model,
    backup: Backup,
    values: list[Floats],
    tolerance: float,
    description: str,
    damping: float = 0,
    correct: Callable[[list[Floats]], None] | None = None,
) -> Gain:
    """Improve `values` in place until the span of their change is within `tolerance` of the gain.

    A sweep runs backwards once round the chain's cycle. Plain iteration would oscillate on a season.
    `damping` is the share of each change that is held back, against any other oscillation. `correct`
    takes the last changes and moves the values, in place of the first extrapolations.
    """
    classes = markov.cyclic_classes(model.transitions)
    floor = 1e5 * negligible_cost(model)  # for a gain of zero
    limit = math.ceil((3000 + 300 * model.relaxation) / len(classes)) + 50
    extrapolator = _Extrapolator(len(classes[0]) * values[0].size, model.shortage @ model.scale)
    before: Floats | None = None
    with progress(description, unit="sweeps") as bar:
        for sweep in range(1, limit + 1):
            previous = [values[state] for state in classes[0]]
            for states in reversed(classes):
                updated = [backup(state, next_values(model, values, state)) for state in states]
                for state, new in zip(states, updated, strict=True):
                    values[state] = new
            changes = [
                np.subtract(values[s], old, out=old) for s, old in zip(classes[0], previous, strict=True)
            ]
            low = min(float(change.min()) for change in changes) / len(classes)
            high = max(float(change.max()) for change in changes) / len(classes)
            for state_values in values:
                state_values -= low * len(classes)
            if high - low <= tolerance * max(high, floor):
                return Gain(float(low + high) / 2, float(high - low) / 2)
            for state, change in zip(classes[0], changes, strict=True) if damping else ():
                values[state] -= damping * (change - low * len(classes))
            if correct is not None and sweep <= CORRECTIONS * STRIDE:
                if sweep % STRIDE == STRIDE - 1:
                    correct(changes)
            elif sweep % STRIDE == 0 and sweep < limit // 2:  # plain sweeps, which must converge, come last
                after = np.concatenate([values[state].ravel() for state in classes[0]])
                after -= after.mean()
                before = after if before is None else extrapolator.jump(before, after)
                for state, jumped in zip(classes[0], np.split(before.copy(), len(classes[0])), strict=True):
                    values[state] = jumped.reshape(values[state].shape)
            bar.set_postfix_str(f"span {high - low:.2g}", refresh=False)
            bar.update()
    raise ConvergenceError(
        f"{description}: value iteration has not converged after {limit:,} sweeps, with the cost between "
        f"{low:.6g} and {high:.6g}; lower the load or use a coarser step"
    )


class RelaxedProblem:
    """Stock may move freely between products, so the state is the total stock and the demand state.

    Stock that falls off the bottom of the range is made good for free, which can only lower the cost.
    """

    def __init__(
        self, model: Model, costs: list[Floats], demands: list[Lattice], capacity: float | Floats
    ) -> None:
        """`costs` is F1 by state, on consecutive points; `capacity` is in lattice steps, for all or each."""
        self.model, self.costs, self.demands = model, costs, demands
        size = len(costs[0])
        self._places, self._capacity = np.arange(size), np.full(model.states, capacity, dtype=float)
        self._length = fft.next_fast_len(size + max(len(demand.masses) for demand in demands), real=True)
        self._spectra = [fft.rfft(demand.masses, self._length) for demand in demands]
        self._sources = [
            np.arange(1 - demand.first - len(demand.masses), size - demand.first).clip(0, size - 1)
            for demand in demands
        ]

    def after_demand(self, state: int, values: Floats) -> Floats:
        """The expected value, for each total stock after production."""
        spectrum = fft.rfft(values[self._sources[state]], self._length) * self._spectra[state]
        return np.asarray(
            fft.irfft(spectrum, self._length)[len(self.demands[state].masses) - 1 :][: len(values)]
        )

    def backup(self, state: int, values: Floats) -> Floats:
        to_go = self.costs[state] + self.after_demand(state, values)
        whole, share = divmod(float(self._capacity[state]), 1)
        best, most = to_go.argmin(), self._places + min(int(whole), len(to_go))
        near = to_go[np.clip(best, self._places, most)]
        return np.asarray(
            near + share * (to_go[np.clip(best, self._places, most + 1)] - near) if share else near
        )

    def solve(self, values: list[Floats], tolerance: float) -> tuple[Gain, list[int]]:
        """Return the gain, and each state's best total as a place in the range."""
        gain = iterate(self.model, self.backup, values, tolerance, "lower bound")
        expected = (
            self.after_demand(s, next_values(self.model, values, s)) for s in range(self.model.states)
        )
        return gain, [int((cost + ahead).argmin()) for cost, ahead in zip(self.costs, expected, strict=True)]


def backlog_depth(model: Model) -> float:
    """How far the total stock can fall below zero, but for a probability of about 1e-6."""
    swing = float(np.ptp(model.surplus))
    burst = swing if model.cycle < model.states else 0.0  # a random peak can last several times its mean
    tail = max(float(law.exceeded_with(1e-8)) - law.mean for row in model.marginals for law in row)
    return 14 * max(model.shortfall_scale, burst) + swing + tail + 6 * math.sqrt(model.total_variance.max())
