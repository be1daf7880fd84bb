"""Fitting the rule for plants: base-stock, capped base-stock and (s, S) each free a part of it."""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar

import numpy as np

from flexenv.baselines.policies.fitting.evolution import Trials, evolve, trial_periods
from flexenv.baselines.policies.plants import rule
from flexenv.baselines.policies.plants.rule import RulePolicy
from flexenv.demand.streams import Purpose, check_seed, stream_keys
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike, load_instance
from flexenv.problem.model import Model, model_of
from flexenv.scoring.evaluation import default_periods, score_policy
from flexenv.scoring.rollout import Chains, warm_up_periods
from flexenv.support.compiled import Floats
from flexenv.support.errors import ConvergenceError

Candidate = TypeVar("Candidate")

NEVER = 1e30
OWN_LEVELS = 12  # kinds of product, or states, up to which each has parameters of its own
WORK = 1.5e6  # product-periods of simulation for each parameter, and each root of the products
MOST_WORK = 3e7
RATIONING = (rule.WEIGHT, rule.FLOOR, rule.FLOOR_WEIGHT)
SEQUENCING = (rule.REORDER, rule.RUN, rule.KEEP, rule.JOIN, rule.KNEE, rule.SPAN)
REFINEMENTS = (rule.CAP, rule.BLEND, rule.SMOOTH, rule.LIFT, rule.EARLY, rule.RAMP, rule.OPENING)
REORDERING = (rule.TARGET, *RATIONING, *SEQUENCING)
EVERYTHING = (*REORDERING, *REFINEMENTS)
FACTORS = [
    rule.WEIGHT,
    rule.FLOOR_WEIGHT,
    rule.SMOOTH,
    rule.RAMP,
    rule.KEEP,
    rule.JOIN,
    rule.SPAN,
]  # fitted as logarithms


def _stock_to_build(model: Model) -> Floats:
    """Stock [state, product] for coming peaks and the queue, as a first guess: the same cover for all."""
    work = model.mean @ model.use
    excess, ahead = (
        work * min(model.mean_capacity / (model.state_law @ work + 1e-300), 1) - model.capacities,
        np.zeros(model.states),
    )
    for _ in range(model.states):
        ahead = model.transitions @ (excess + ahead).clip(min=0)
    total = ahead + model.shortfall_scale * (model.slack > 0) / 2
    return np.outer(total, model.long_run_mean / (model.long_run_mean @ model.use + 1e-300))


def textbook_rule(model: Model, free: Iterable[int], lots: float = 1.0, late: bool = False) -> Floats:
    """The table that fitting starts from. What is not `free` has no effect.

    `lots` scales the economic lots. If `late`, a run makes most of its lot at its end.
    """
    levels, free, table = model.levels, set(free), np.zeros((model.states, rule.ROWS, model.products))
    build, sells = _stock_to_build(model), model.long_run_mean > 0
    sets_up = model.setup_cost + model.setup_time > 0
    lot = lots * levels.lot * (rule.REORDER in free)
    table[:, rule.TARGET] = (
        np.where(lot > 0, np.maximum(levels.reorder + lot, levels.base), levels.base) + build
    )
    table[:, rule.REORDER] = levels.reorder + 0.5 * model.whole_units + 1e-6 * model.scale + build / 2
    table[:, rule.PACE] = np.hypot(model.long_run_mean, levels.spread)
    table[:, rule.STEP] = np.hypot(model.scale, lot / 4)
    if rule.REORDER not in free:
        table[:, rule.REORDER] = table[:, rule.TARGET] + 100 * table[:, rule.PACE]
    table[:, rule.FLOOR] = levels.exposure
    table[:, rule.WEIGHT] = table[:, rule.STEP] * np.sqrt(model.use / model.holding)
    table[:, rule.FLOOR_WEIGHT] = model.scale * model.use / model.shortage
    table[:, rule.MIDDLE] = table[:, rule.TARGET] - lot / 2 - model.mean
    table[:, rule.PER_POOL] = (
        sells * model.use / (2 * math.hypot(*model.use * np.hypot(levels.spread, lot / 6)))
    )
    table[:, rule.LEAD_DEMAND] = levels.exposure / (model.lead_time + 1)
    capped = model.loses_sales & (model.lead_time > 0) & ~sets_up & (rule.CAP in free)
    table[:, rule.CAP] = np.where(capped, model.mean.max(axis=0) + build + model.scale / 2, NEVER)
    table[:, rule.BLEND], table[:, rule.SMOOTH] = rule.BLEND in free, 1.5 * model.scale
    above_base = (table[:, rule.TARGET] - levels.base - build).mean(axis=0) * model.carryover
    table[:, rule.RUN] = above_base * (1.0 if late else 0.5 * (rule.RAMP in free))
    table[:, rule.OPENING] = above_base * late
    table[:, rule.RAMP] = (0.2 if late else 1.0) if rule.RAMP in free else 1e-9
    table[:, rule.KEEP], table[:, rule.JOIN], table[:, rule.KNEE] = 0.1, 2.0, 0.7
    table[:, rule.SPAN] = 1.3
    return table


class _Part(NamedTuple):
    row: int
    directions: Floats  # [parameter, state, product]


def _product_patterns(model: Model) -> Floats:
    """Ways in which a parameter may differ between products [pattern, product]; the first is not at all."""
    traits = np.array(
        [
            model.holding,
            model.shortage,
            model.long_run_mean,
            model.scale,
            model.use,
            model.levels.lot,
            model.lead_time,
            model.loses_sales,
        ]
    )
    kinds = np.unique(traits, axis=1, return_inverse=True)[1].ravel()
    if kinds.max() < OWN_LEVELS:
        own = 0.7 * np.eye(kinds.max() + 1)[:, kinds] if kinds.max() else np.empty((0, model.products))
    else:
        ranks = np.array([np.searchsorted(np.sort(trait), trait) for trait in traits if np.ptp(trait)])
        own = (ranks - ranks.mean(axis=1, keepdims=True)) / ranks.std(axis=1, keepdims=True) / 2
    return np.vstack([np.ones(model.products), own])


def _parts(model: Model, table: Floats, free: Iterable[int]) -> list[_Part]:
    patterns, ones = _product_patterns(model), np.ones(model.products)
    sets_up, shares = model.setup_cost + model.setup_time > 0, model.products > 1
    projects = model.loses_sales & (model.lead_time > 0)
    reach = np.hypot(
        table[0, rule.STEP], np.hypot(model.levels.spread, _stock_to_build(model).max(axis=0)) / 2
    )
    units = {
        rule.TARGET: reach,
        rule.REORDER: sets_up * np.hypot(table[0, rule.PACE], reach / 2) / 2,
        rule.CAP: (table[0, rule.CAP] < NEVER) * model.scale,
        rule.FLOOR: shares * model.levels.spread,
        rule.WEIGHT: shares * ones,
        rule.FLOOR_WEIGHT: shares * 1.5 * ones,
        rule.BLEND: projects * 0.25,
        rule.SMOOTH: projects * 0.3,
        rule.RUN: model.carryover * sets_up * table[0, rule.STEP],
        rule.OPENING: model.carryover * sets_up * table[0, rule.STEP],
        rule.LIFT: shares * table[0, rule.STEP],
    }
    runs, queues = model.carryover and shares, model.has_setups and shares
    common = {
        rule.RAMP: runs,
        rule.KEEP: runs,
        rule.JOIN: queues,
        rule.SPAN: 0.5 * queues,
        rule.KNEE: 0.4 * queues,
        rule.EARLY: 0.5 * queues,
    }
    if model.states <= OWN_LEVELS:
        seasons = 0.7 * np.eye(model.states)[: model.states * (model.states > 1)]
    else:
        seasons = np.array([model.surplus, model.transitions @ model.surplus]) / (
            np.ptp(model.surplus) + 1e-300
        )
    parts = []
    for row in free:
        across = patterns * units[row] if row in units else ones[None] * common[row]
        directions = [np.outer(np.ones(model.states), each) for each in across]
        if row in (rule.TARGET, rule.REORDER, rule.CAP):
            by_state = across[1:] if 2 < len(across) <= 4 else across[:1]
            directions += [np.outer(season, each) for season in seasons for each in by_state]
        if useful := [
            each * (model.long_run_mean > 0 if row in units else 1) for each in directions if each.any()
        ]:
            parts.append(_Part(row, np.array(useful)))
    return parts


def _best_start(model: Model, free: tuple[int, ...], seed: int, late: bool = False) -> Floats:
    """Lots that last a whole number of periods are far apart, and descent does not cross between them."""
    if not (rule.REORDER in free and model.levels.lot.any()):
        return textbook_rule(model, free)
    starts = [
        textbook_rule(model, free, lots, late) for lots in (1e-6, 0.35, 0.5, 0.7, 0.85, 1.0, 1.2, 1.5, 2.0)
    ]
    trials = Trials(model, seed, Purpose.FITTING, max(64 // model.products, 2), 2 * trial_periods(model))
    return starts[trials.costs(RulePolicy("", model, each).roll for each in starts).argmin()]


def _centred(model: Model, table: Floats, seed: int) -> Floats:
    """With the pressure zero on average, so that what answers to it does not also move the mean levels."""
    chains = Chains(model, stream_keys(seed, Purpose.FITTING, max(512 // model.products, 8) * model.cycle))
    policy, view = RulePolicy("", model, table), np.empty((4, model.products, len(chains.keys)))
    gaps = []
    for length in (warm_up_periods(model), *[1] * 2 * model.states):
        for block in chains.blocks(length):
            policy.roll(chains.stock, block)
        rule.look(model.plant.table, table, chains.stock, chains.states, view)
        gaps.append(view[rule.STOCK] - table[chains.states, rule.MIDDLE].T)
    centred, reach = table.copy(), 5 * np.hypot(table[0, rule.STEP], model.levels.spread)
    centred[:, rule.MIDDLE] += np.clip(np.mean(gaps, axis=(0, 2)), -reach, reach)
    return centred


def _fitted(model: Model, start: Floats, free: tuple[int, ...], seed: int, effort: float = 1.0) -> Floats:
    start = _centred(model, start, seed)
    parts = _parts(model, start, free)
    size = sum(len(part.directions) for part in parts)
    # One matrix takes the parameters to the change in the table.
    moves, first = np.zeros((size, *start.shape)), 0
    for row, directions in parts:
        moves[first : first + len(directions), :, row] = directions
        first += len(directions)

    def table_at(parameters: Floats) -> Floats:
        change = (parameters @ moves.reshape(size, start.size)).reshape(start.shape)
        table = start + change
        table[:, FACTORS] = start[:, FACTORS] * np.exp(3 * np.tanh(change[:, FACTORS] / 3))
        if rule.REORDER not in free:
            table[:, rule.REORDER] += change[:, rule.TARGET]
        return table

    work = effort * min(WORK * (size + 4) * model.products**0.5, MOST_WORK * model.products**0.4)
    best = evolve(model, lambda each: RulePolicy("", model, table_at(each)).roll, np.zeros(size), seed, work)
    return table_at(best)


@lru_cache(maxsize=8)
def fitted_rule(model: Model, free: tuple[int, ...], seed: int) -> Floats:
    return _fitted(model, _best_start(model, free, check_seed(seed)), free, seed)


def cheapest(model: Model, policies: Sequence[Candidate], seed: int) -> Candidate:
    """On the selection stream."""

    def cost(policy: Any) -> float:
        try:
            return score_policy(policy, model, seed, Purpose.SELECTION, default_periods(model) // 2).cost
        except ConvergenceError:
            return math.inf

    return min(policies, key=cost) if len(policies) > 1 else policies[0]


@lru_cache(maxsize=4)
def full_rule(model: Model, seed: int) -> Floats:
    """With every parameter free."""
    if model.levels.lot.any():
        tables = [fitted_rule(model, REORDERING, seed)]
        starts = [tables[0].copy()]
        starts[0][:, rule.RAMP] = 0.1
        starts += [_best_start(model, EVERYTHING, seed, late=True)] if model.carryover else []
    else:
        tables, starts = [], [textbook_rule(model, EVERYTHING)]
    tables += [_fitted(model, start, EVERYTHING, check_seed(seed), 2.5 / len(starts)) for start in starts]
    return cheapest(model, [RulePolicy("", model, table) for table in tables], seed).table


def _policy(name: str, instance: InstanceLike, seed: int, *more: int) -> RulePolicy:
    model = model_of(load_instance(instance))
    table = fitted_rule(model, (rule.TARGET, *RATIONING, *more), seed)
    rows = {"caps": rule.CAP, "reorder_points": rule.REORDER}
    shown = {
        key: table[:, row] if model.states > 1 else table[0, row] for key, row in rows.items() if row in more
    }
    return RulePolicy(name, model, table, {key: values.tolist() for key, values in shown.items()})


def base_stock(instance: InstanceLike = DEFAULT_INSTANCE, *, seed: int = 0) -> RulePolicy:
    """Bring each product's inventory position up to a level."""
    return _policy("base_stock", instance, seed)


def capped_base_stock(instance: InstanceLike = DEFAULT_INSTANCE, *, seed: int = 0) -> RulePolicy:
    """The same, with a limit on each order of a product that has lost sales and a lead time."""
    return _policy("capped_base_stock", instance, seed, rule.CAP)


def s_s(instance: InstanceLike = DEFAULT_INSTANCE, *, seed: int = 0) -> RulePolicy:
    """(s, S): set a product up when its position is below s, and bring it up to S."""
    return _policy("s_s", instance, seed, *SEQUENCING)
