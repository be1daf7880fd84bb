"""The long-run average cost of any policy, with a 95% interval. docs/evaluation.md gives the method.

Independent chains are warmed up and then charged each period's expected cost. Control variates whose
mean is zero under every policy remove most of the luck of the demand.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from flexenv.demand.streams import Purpose, check_seed, child_keys, stream_keys
from flexenv.problem.catalogue import InstanceLike
from flexenv.problem.model import Model, model_of
from flexenv.scoring.adapters import as_policy, instance_for
from flexenv.scoring.player import playing, restart
from flexenv.scoring.policy import PolicyLike
from flexenv.scoring.rollout import Chains, CompiledPolicy, Roller, roller, warm_up_periods, whole_cycles
from flexenv.scoring.score import Score, estimate
from flexenv.scoring.settling import Attempt, attempts, drifts, in_step, runaway
from flexenv.scoring.tally import Tally, add_block, control_shape, remove_luck
from flexenv.scoring.user_code import drop_our_frames
from flexenv.support.compiled import Floats, Keys, thread_map
from flexenv.support.errors import ConvergenceError, check_count
from flexenv.support.progress import progress

GROUP = 32  # chains that one thread runs together; fixed, so that threads do not change the sums
MAX_PERIODS = 10**11
DELAY_COUNTER = 2**62  # a time that no chain reaches


class _Window(NamedTuple):
    start: int
    length: int


class _Group(Chains):
    """Chains that run together, with their delays and how far they stray in each half of the run."""

    def __init__(self, model: Model, keys: Keys, attempt: Attempt, middle: int | None) -> None:
        super().__init__(model, keys, -attempt.warm_up)
        places = np.uint64(max(attempt.spread // model.cycle, 1))
        self.delays = model.cycle * (child_keys(keys, DELAY_COUNTER) % places).astype(np.int64)
        self.middle, self.reach = middle, np.zeros((2, model.products, len(keys)))

    def run(
        self,
        roll: Roller,
        until: int,
        windows: Sequence[_Window],
        shape: Floats,
        report: Callable[[int], object],
    ) -> list[Tally]:
        model = self.model
        tallies = [Tally.empty(model, len(self.keys)) for _ in windows]
        for block in self.blocks(until - self.time):
            levels, began = roll(self.stock, block), self.time - len(block.keys)
            for tally, (start, length) in zip(tallies, windows, strict=True):
                if start < self.time and began < start + length + self.delays.max():
                    add_block(tally, model.loss, levels, block, shape, start + self.delays - began, length)
            if self.middle is not None:
                distance = np.abs(levels[: model.products] - model.start[:, None, None])
                halves = np.split(distance, [max(self.middle - began, 0)], axis=1)
                self.reach = np.maximum(self.reach, [half.max(axis=1, initial=0) for half in halves])
            report(block.keys.size)
        return tallies


def _stretches(
    model: Model, roll: Roller, keys: list[Keys], attempt: Attempt, horizon: int, *, watch: bool
) -> tuple[list[Tally], Floats]:
    """Tallies of an early part of the warm-up and of the horizon's two halves; and, if watched, the reach."""
    lead, warm_up, spread = attempt
    middle = (horizon + spread - warm_up) // 2 if watch else None
    groups = [_Group(model, part, attempt, middle) for part in keys]
    with progress("scoring", sum(map(len, keys)) * (warm_up + horizon + spread), "periods") as bar:

        def run(until: int, windows: list[_Window], moments: Floats) -> list[Tally]:
            shape = control_shape(model, moments)
            parts = thread_map(lambda group: group.run(roll, until, windows, shape, bar.update), groups)
            return [
                Tally(*(np.concatenate(sums, axis=-1) for sums in zip(*tallies, strict=True)))
                for tallies in zip(*parts, strict=True)
            ]

        [early] = run(0, [_Window(lead - warm_up, lead)], Tally.empty(model, 1).moments)
        halves = run(
            horizon + spread, [_Window(0, horizon // 2), _Window(horizon // 2, horizon // 2)], early.moments
        )
    return [early, *halves], np.concatenate([group.reach for group in groups], axis=-1)


def default_periods(model: Model) -> int:
    """Enough for an interval of about 0.3% or less, within a budget of work where products are many."""
    wanted = max(1e6, 20_000 * model.relaxation) * (4 if model.cycle < model.states else 1)
    return int(min(wanted, 1e8, max(3e7, 1e6 * model.relaxation) / model.products))


def score_policy(
    policy: PolicyLike, model: Model, seed: int, purpose: Purpose, periods: int | None = None
) -> Score:
    """`evaluate` on a chosen stream: whatever selects among policies must not use the scoring one."""
    warm_up_periods(model)
    keys = stream_keys(seed, purpose, 256 if model.products <= 100 else 64)
    periods = default_periods(model) if periods is None else check_count("periods", periods, 1, MAX_PERIODS)
    horizon = whole_cycles(model, max(periods / len(keys), 100, 4 * model.relaxation))
    periods = horizon * len(keys)
    demand_id = f"{model.instance.fingerprint}/{purpose.name.lower()}/{seed}/{periods}"
    roll: Roller
    if isinstance(policy, CompiledPolicy) and policy.suits(model):
        roll, groups = policy.roll, np.split(keys, len(keys) // GROUP)
    else:  # a user's code may not be safe on threads
        policy = as_policy(policy, model.instance)
        roll, groups = roller(policy, model), [keys]

    for number, attempt in enumerate(attempts(model, len(keys))):
        restart(policy)
        tallies, reach = _stretches(model, roll, groups, attempt, horizon, watch=number > 0)
        (early, first, second), waited = tallies, attempt.warm_up
        if not drifts(model, early, second):
            if not in_step(model, tallies):
                break
        elif evidence := runaway(model, early, second, waited + 0.75 * horizon - 1.5 * attempt.lead, reach):
            nan, unknown = math.nan, (math.nan,) * model.products
            return Score(math.inf, nan, nan, nan, unknown, periods, waited, (), demand_id, nan, nan, evidence)
    else:
        raise ConvergenceError(
            f"policy: its cost neither settles nor runs away in {waited:,} periods, so it is not scored; "
            "shorten its order cycle, or whatever else it does that slowly"
        )

    tally = Tally(*((a + b) / horizon for a, b in zip(first, second, strict=True)))
    parts = np.column_stack(
        [
            model.holding @ tally.stock,
            model.backorder @ tally.backlog,
            tally.setups,
            model.lost_sale @ tally.backlog,
        ]
    )
    parts = remove_luck(parts, tally.controls.reshape(-1, len(keys)).T)
    samples = parts.sum(axis=1)
    fill_rates = np.clip(1 - tally.unmet.mean(axis=1) / np.maximum(model.long_run_mean, 1e-300), 0, 1)
    (cost, half_width), (holding, backorder, setups, lost) = estimate(samples), parts.mean(axis=0).tolist()
    return Score(
        cost,
        half_width,
        holding,
        backorder,
        tuple(fill_rates.tolist()),
        periods,
        waited,
        tuple(samples.tolist()),
        demand_id,
        setups,
        lost,
    )


def evaluate(
    policy: PolicyLike,
    instance: InstanceLike | None = None,
    *,
    seed: int = 0,
    periods: int | None = None,
) -> Score:
    """Score a baseline, or anything that `as_policy` takes: a function, a model, or what builds one.

    The instance is by default that of the model's env, and else `stated/t9r7`.
    Policies scored with the same instance, seed and periods meet the same demand. `periods` is the total
    over all chains, sized from the load by default. An infeasible plan raises `InputError`.
    """
    instance, seed = instance_for(policy, instance), check_seed(seed)
    try:
        ready = as_policy(policy, instance, seed=seed)
        with playing(ready, seed):
            return score_policy(ready, model_of(instance), seed, Purpose.SCORING, periods)
    except Exception as error:
        drop_our_frames(error)
        raise
