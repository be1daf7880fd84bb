"""The long-run average cost of any policy, with a 95% interval. docs/evaluation.md gives the method.

Independent chains are warmed up and then charged each period's expected cost. Control variates whose
mean is zero under every policy remove most of the luck of the demand.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from flexenv.demand.sampling import Block
from flexenv.demand.streams import Purpose, stream_keys
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike, load_instance
from flexenv.problem.loss import LossTable, shortage
from flexenv.problem.model import Model, model_of
from flexenv.scoring.policy import PolicyLike, as_policy
from flexenv.scoring.rollout import Chains, CompiledPolicy, Roller, roller, warm_up_periods, whole_cycles
from flexenv.scoring.score import Score, estimate
from flexenv.support.compiled import Floats, Keys, kernel, thread_map
from flexenv.support.errors import check_count
from flexenv.support.progress import progress

GROUP = 32  # chains that one thread runs together; fixed, so that threads do not change the sums
MAX_PERIODS = 10**11
SECOND_CHANCE = 16  # times the warm-up, for a policy that has not settled after the first
BASIS = 4


class Tally(NamedTuple):
    """Sums over the periods of one stretch; the last axis is the chain."""

    stock: Floats  # [product]: expected stock on hand at the period's end
    backlog: Floats  # [product]
    unmet: Floats  # [product]: expected demand not met at once
    moments: Floats  # [power, state]: of the total stock after production
    controls: Floats  # [whether demand is to be above its mean, shock, basis function]


@kernel
def _add_block(tally: Tally, table: LossTable, levels: Floats, block: Block, shape: Floats) -> None:
    """`shape` holds, by state, what the controls need: see `_control_shape`."""
    products, periods, chains = levels.shape
    totals, shocks = np.zeros((periods, chains)), np.zeros((periods, chains))
    for n in range(products):
        for t in range(periods):
            for i in range(chains):
                law, level = block.states[t, i] * products + n, levels[n, t, i]
                mean, missing = table.laws[law, 2], shortage(table, law, level)[0]
                tally.stock[n, i] += level - mean + missing
                tally.backlog[n, i] += missing
                tally.unmet[n, i] += min(missing, mean)
                totals[t, i] += level
                shocks[t, i] += block.demand[n, t, i] - mean
    for t in range(periods):
        for i in range(chains):
            state, total, shock = block.states[t, i], totals[t, i], shocks[t, i]
            for power, value in enumerate((1.0, total, total * total)):
                tally.moments[power, state, i] += value
            place = (total - shape[0, state]) * shape[1, state]
            squared = (shock * shock - shape[2, state]) * shape[3, state]
            jump = shape[4, block.states[t + 1, i]] - shape[5, state]
            busy = int(shape[4, state] > 0)
            for index, weight in enumerate((1.0, place, min(place, 0.0), min(place + 1.5, 0.0))):
                tally.controls[busy, 0, index, i] += weight * shock
                tally.controls[busy, 1, index, i] += weight * squared
                tally.controls[busy, 2, index, i] += weight * jump


def _control_shape(model: Model, moments: Floats) -> Floats:
    """Centre and scale of total stock, variance of demand and whether it is exact, and demand to come."""
    count, first, second = moments.sum(axis=-1)
    centre = first / np.maximum(count, 1)
    spread = math.sqrt(max((second - centre * first).sum() / max(count.sum(), 1), 0))
    per_spread = np.full(model.states, 1 / max(spread, 1e-3 * model.scale.sum()))
    exact = np.full(model.states, float(model.correlation is None))
    return np.array(
        [centre, per_spread, model.total_variance, exact, model.surplus, model.transitions @ model.surplus]
    )


def _run(
    chains: Chains, roll: Roller, periods: int, shape: Floats | None, report: Callable[[int], object]
) -> Tally:
    """Without a `shape`, the stretch is warm-up and its tally stays empty."""
    model, count = chains.model, len(chains.keys)
    stock, backlog, unmet = np.zeros((3, model.products, count))
    tally = Tally(stock, backlog, unmet, np.zeros((3, model.states, count)), np.zeros((2, 3, BASIS, count)))
    for block in chains.blocks(periods):
        levels = roll(chains.inventory, block)
        if shape is not None:
            _add_block(tally, model.loss, levels, block, shape)
        report(block.keys.size)
    return tally


def _stretches(
    model: Model, roll: Roller, keys: list[Keys], lead: int, warm_up: int, horizon: int
) -> list[Tally]:
    """Tallies of the warm-up's periods from `lead` to twice that, and of the horizon's two halves."""
    groups = [Chains(model, part, -warm_up) for part in keys]
    with progress("scoring", sum(map(len, keys)) * (warm_up + horizon), "periods") as bar:

        def run(periods: int, shape: Floats | None) -> Tally:
            parts = thread_map(lambda chains: _run(chains, roll, periods, shape, bar.update), groups)
            return Tally(*(np.concatenate(sums, axis=-1) for sums in zip(*parts, strict=True)))

        early = run(lead, _control_shape(model, run(lead, None).moments))
        run(warm_up - 2 * lead, None)
        shape = _control_shape(model, early.moments)
        return [early, run(horizon // 2, shape), run(horizon // 2, shape)]


def _costs(model: Model, tally: Tally) -> Floats:
    """Average cost [product, chain]."""
    sums = model.holding[:, None] * tally.stock + model.backorder[:, None] * tally.backlog
    return np.asarray(sums / tally.moments[0].sum(axis=0))


def _drifts(early: Floats, late: Floats) -> bool:
    """Whether the total's cost, or any product's, has moved beyond noise and by enough to matter."""
    early, late = (np.vstack([costs, costs.sum(axis=0)]) for costs in (early, late))
    change, level = np.abs((late - early).mean(axis=1)), late.mean(axis=1)
    noise = (late - early).std(axis=1, ddof=1) / math.sqrt(late.shape[1])
    return bool((change > np.maximum(5.5 * noise, 0.005 * level + 1e-5 * level[-1] + 1e-9)).any())


def _remove_luck(values: Floats, controls: Floats) -> Floats:
    """Subtract from each chain's values [chain, part] what its controls [chain, control] explain.

    Each chain's coefficients come from the other chains alone, so the mean keeps no bias.
    """
    size = np.sqrt((controls**2).mean(axis=0))
    design = np.column_stack([np.ones(len(values)), controls[:, size > 0] / size[size > 0]])
    ridge = np.diag([0.0] + [1e-3] * (design.shape[1] - 1))
    influence = np.linalg.solve(design.T @ design + ridge, design.T).T
    coefficients = influence.T @ values
    leverage = (influence * design).sum(axis=1, keepdims=True)
    left_out_residuals = (values - design @ coefficients) / (1 - leverage)
    return np.asarray(left_out_residuals * (1 - influence[:, :1]) + coefficients[0])


def default_periods(model: Model) -> int:
    """Enough for an interval of about 0.3% or less, within a budget of work where products are many."""
    wanted = max(1e6, 20_000 * model.relaxation) * (4 if model.cycle < model.states else 1)
    return int(min(wanted, 1e8, max(3e7, 1e6 * model.relaxation) / model.products))


def score_policy(
    policy: PolicyLike, model: Model, seed: int, purpose: Purpose, periods: int | None = None
) -> Score:
    """`evaluate` on a chosen stream: whatever selects among policies must not use the scoring one."""
    warm_up = warm_up_periods(model)
    keys = stream_keys(seed, purpose, 256 if model.products <= 100 else 64)
    periods = default_periods(model) if periods is None else check_count("periods", periods, 1, MAX_PERIODS)
    horizon = whole_cycles(model, max(periods / len(keys), 100, 4 * model.relaxation))
    periods = horizon * len(keys)
    demand_id = f"{model.instance.fingerprint}/{purpose.name.lower()}/{seed}/{periods}"
    roll: Roller
    if isinstance(policy, CompiledPolicy) and policy.suits(model):
        roll, groups = policy.roll, np.split(keys, len(keys) // GROUP)
    else:  # a user's code may not be safe on threads
        roll, groups = roller(as_policy(policy, model.instance), model), [keys]

    # The second attempt looks further back, to catch a cost that grows only like the root of time.
    for lead, waited in ((warm_up // 2, warm_up), (SECOND_CHANCE // 4 * warm_up, SECOND_CHANCE * warm_up)):
        early, first, second = _stretches(model, roll, groups, lead, waited, horizon)
        if not _drifts(_costs(model, early), _costs(model, second)):
            break
    else:
        unknown = (math.nan,) * model.products
        return Score(math.inf, math.nan, math.nan, math.nan, unknown, periods, waited, (), demand_id)

    tally = Tally(*((a + b) / horizon for a, b in zip(first, second, strict=True)))
    parts = np.column_stack([model.holding @ tally.stock, model.backorder @ tally.backlog])
    parts = _remove_luck(parts, tally.controls.reshape(-1, len(keys)).T)
    samples = parts.sum(axis=1)
    fill_rates = np.clip(1 - tally.unmet.mean(axis=1) / np.maximum(model.long_run_mean, 1e-300), 0, 1)
    (cost, half_width), (holding, backorder) = estimate(samples), parts.mean(axis=0).tolist()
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
    )


def evaluate(
    policy: PolicyLike,
    instance: InstanceLike = DEFAULT_INSTANCE,
    *,
    seed: int = 0,
    periods: int | None = None,
) -> Score:
    """Score a baseline, a function (see `Policy`) or a model with SB3's `predict`.

    Policies scored with the same instance, seed and periods meet the same demand. `periods` is the total
    over all chains, sized from the load by default. An infeasible plan raises `InputError`.
    """
    return score_policy(policy, model_of(load_instance(instance)), seed, Purpose.SCORING, periods)
