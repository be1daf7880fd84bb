"""The long-run average cost of any policy, with a 95% interval. docs/evaluation.md gives the method.

Independent chains are warmed up and then charged each period's expected cost. Control variates whose
mean is zero under every policy remove most of the noise of the demand.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from flexenv.demand.streams import Purpose, check_seed, child_keys, stream_keys
from flexenv.problem.model import Model
from flexenv.problem.replay import Replay
from flexenv.scoring.adapters import ProblemLike, as_problem, policy_on, problem_for
from flexenv.scoring.assuming import check_assumed, hiding_states, keeps_setup_alike, moves_alike
from flexenv.scoring.player import Player, playing, restart
from flexenv.scoring.policy import PolicyLike
from flexenv.scoring.replays import score_replay
from flexenv.scoring.rollout import Chains, CompiledPolicy, Roller, roller, warm_up_periods, whole_cycles
from flexenv.scoring.score import Score, estimate
from flexenv.scoring.settling import Attempt, attempts, drifts, in_step, runaway
from flexenv.scoring.tally import ControlShape, Tally, add_block, apply_controls, control_shape
from flexenv.scoring.user_code import drop_our_frames
from flexenv.support.compiled import Floats, Keys, thread_map
from flexenv.support.errors import ConvergenceError, InputError, check_count
from flexenv.support.progress import progress

GROUP = 32  # chains that one thread runs together; fixed, so that threads do not change the sums
MAX_PERIODS = 10**11
MAX_CHAINS = 4096
FEW_CHAINS = 64  # fewer cannot fit the coefficients of all the control variates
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
        shape: ControlShape,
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


def _default_chains(model: Model) -> int:
    return 256 if model.products <= 100 else 64


def _run_size(model: Model, periods: int | None, chains: int | None) -> tuple[int, int]:
    """The chains, and the periods that each is scored for."""
    chains = _default_chains(model) if chains is None else check_count("chains", chains, GROUP, MAX_CHAINS)
    if chains % GROUP:
        raise InputError(f"chains: give a multiple of {GROUP}, not {chains}")
    periods = default_periods(model) if periods is None else check_count("periods", periods, 1, MAX_PERIODS)
    return chains, whole_cycles(model, max(periods / chains, 100, 4 * model.relaxation))


def demand_id_of(
    model: Model,
    seed: int,
    periods: int | None,
    purpose: Purpose = Purpose.SCORING,
    chains: int | None = None,
) -> str:
    """Scores with the same id met the same demand."""
    chains, horizon = _run_size(model, periods, chains)
    size = chains * horizon if chains == _default_chains(model) else f"{chains}x{horizon}"
    return f"{model.instance.fingerprint}/{purpose.name.lower()}/{seed}/{size}"


def _rolling(policy: PolicyLike, model: Model, assumed: Model) -> tuple[PolicyLike, Roller, bool]:
    """The policy as it is played, its roller, and whether that may run on threads."""
    roll: Roller
    if isinstance(policy, CompiledPolicy) and policy.suits(assumed) and moves_alike(model, assumed):
        roll, on_threads = policy.roll, True
    else:  # a user's code may not be safe on threads
        policy = policy_on(policy, assumed)
        if isinstance(policy, Player) and policy.foresee and not keeps_setup_alike(model, assumed):
            raise InputError(
                "assumed: with carry-over, mean demand decides which product stays set up, so the wrappers' "
                "env would lose track of it; keep the means, or score the model without `wrap`"
            )
        roll, on_threads = roller(policy, model), False
    return policy, hiding_states(roll) if assumed.states < model.states else roll, on_threads


def score_policy(
    policy: PolicyLike,
    model: Model,
    seed: int,
    purpose: Purpose,
    periods: int | None = None,
    assumed: Model | None = None,
    chains: int | None = None,
) -> Score:
    """`evaluate` on a chosen stream: whatever selects among policies must not use the scoring one."""
    warm_up_periods(model)
    demand_id = demand_id_of(model, seed, periods, purpose, chains)
    chains, horizon = _run_size(model, periods, chains)
    keys, periods = stream_keys(seed, purpose, chains), chains * horizon
    policy, roll, on_threads = _rolling(policy, model, assumed or model)
    groups = np.split(keys, chains // GROUP) if on_threads else [keys]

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
            f"policy: its cost neither settles nor grows in {waited:,} periods, so it is not scored; "
            "shorten its order cycle, or whatever else it does that slowly"
        )

    tally = Tally(*((a + b) / horizon for a, b in zip(first, second, strict=True)))
    plant = model.plant
    parts = np.column_stack(
        [
            plant.holding @ tally.stock,
            (plant.shortage * ~plant.loses_sales) @ tally.backlog,
            tally.setups,
            (plant.shortage * plant.loses_sales) @ tally.backlog,
        ]
    )
    controls = tally.controls if chains >= FEW_CHAINS else tally.controls[:, :, :1]
    parts = apply_controls(parts, controls.reshape(-1, chains).T)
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
    instance: ProblemLike | None = None,
    *,
    seed: int = 0,
    periods: int | None = None,
    assumed: ProblemLike | None = None,
    chains: int | None = None,
) -> Score:
    """Score a policy: its long-run average cost on an instance, or its average cost on a replay.

    Policies scored with the same instance, seed, periods and chains meet the same demand.

    Args:
        policy: A baseline, an agent, or anything that `as_policy` takes.
        instance: A name, a file, a dict, an `Instance` or a `Replay`. By default, that of the model's env,
            and else `stated/t9r7`.
        seed: Of the demand, and of any random numbers that the policy draws.
        periods: The total over all chains, sized from the load by default. A replay has its own length.
        assumed: The instance that the policy believes in. It is built for this one and sees its scales and
            outlook, while demand and costs come from `instance`.
        chains: Independent copies of the system, a multiple of 32; 256 by default, or 64 beyond 100
            products. Each must warm up, so fewer are quicker for a slow policy.

    Returns:
        The cost with its 95% interval. An unstable policy has an infinite cost.

    Raises:
        InputError: If a plan is infeasible.
    """
    problem, seed = problem_for(policy, instance), check_seed(seed)
    believed = problem if assumed is None else as_problem(assumed)
    if assumed is not None:
        check_assumed(problem, believed)
    if isinstance(problem, Replay) and (periods, chains) != (None, None):
        given = "chains" if periods is None else "periods"
        raise InputError(f"{given}: the replay {problem.name} is one path of its own length; leave it out")
    try:
        ready = policy_on(policy, believed, seed, is_assumed=assumed is not None)
        if isinstance(problem, Replay):
            return score_replay(ready, problem, seed)
        assert isinstance(problem, Model)
        assert isinstance(believed, Model)
        with playing(ready, seed):
            return score_policy(ready, problem, seed, Purpose.SCORING, periods, believed, chains)
    except Exception as error:
        drop_our_frames(error)
        raise
