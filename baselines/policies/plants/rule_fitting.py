"""Fitting the rows of the rule for plants: where to start, and which directions the search may take."""

from collections.abc import Iterator

import numpy as np

from flexenv.baselines.policies.fitting.assortment import Mask, best_to_give_up, sole_survivor
from flexenv.baselines.policies.fitting.evolution import Evolution
from flexenv.baselines.policies.fitting.trials import Trials, race, spread_chains, trial_periods
from flexenv.baselines.policies.plants.rule import RulePolicy
from flexenv.baselines.policies.plants.rule_table import (
    NEVER,
    by_state,
    index_of,
    is_made_in_lots,
    stock_to_build,
    textbook_rule,
)
from flexenv.demand.streams import Purpose
from flexenv.problem.model import Model
from flexenv.scoring.rollout import Roller, warm_up_periods
from flexenv.support.compiled import Floats

OWN_LEVELS = 12  # kinds of product, or states, up to which each has parameters of its own
WORK = 1.2e6  # product-periods of simulation for each parameter, and each root of the products
MOST_WORK = 2.4e7
HEAT = 0.3  # the share of the search after which all starts but the best are dropped
LOT_SCALES = 1e-6, 0.35, 0.5, 0.7, 0.85, 1.0, 1.2, 1.5, 2.0
BY_STATE = "target", "reorder", "cap"
LOGARITHMIC = [
    index_of(name)
    for name in (
        *("weight", "floor_weight", "smoothing"),
        *("holdback_ramp", "run_weight", "crowding_penalty", "crowding_cap"),
    )
]


def _product_patterns(model: Model) -> Floats:
    """Ways in which a parameter may differ between products [pattern, product]; the first is not at all."""
    costs = model.holding, model.shortage, model.use, model.levels.lot
    traits = np.array([*costs, model.long_run_mean, model.scale, model.lead_time, model.loses_sales])
    kinds = np.unique(traits, axis=1, return_inverse=True)[1].ravel()
    if kinds.max() < OWN_LEVELS:
        own = 0.7 * np.eye(kinds.max() + 1)[:, kinds] if kinds.max() else np.empty((0, model.products))
    else:
        ranks = np.array([np.searchsorted(np.sort(trait), trait) for trait in traits if np.ptp(trait)])
        own = (ranks - ranks.mean(axis=1, keepdims=True)) / ranks.std(axis=1, keepdims=True) / 2
    return np.vstack([np.ones(model.products), own])


def _state_patterns(model: Model) -> Floats:
    if model.states <= OWN_LEVELS:
        return 0.7 * np.eye(model.states)[: model.states * (model.states > 1)]
    return np.array([model.surplus, model.transitions @ model.surplus]) / (np.ptp(model.surplus) + 1e-300)


def _large_changes(model: Model, table: Floats) -> dict[str, Floats | float]:
    """For each row: one for each product, or one for all. It is 0 where the row has no effect."""
    rule, in_lots, shares = (
        by_state(table),
        is_made_in_lots(model),
        np.full(model.products, model.products > 1),
    )
    unit, projects = rule.quantity_unit[0], model.loses_sales & (model.lead_time > 0)
    reach = np.hypot(unit, np.hypot(model.levels.spread, stock_to_build(model).max(axis=0)) / 2)
    runs, queues = float(model.carryover and shares[0]), float(in_lots.any() and shares[0])
    return {
        "target": reach,
        "reorder": in_lots * np.hypot(rule.urgency_unit[0], reach / 2) / 2,
        "cap": (rule.cap[0] < NEVER) * model.scale,
        "floor": shares * model.levels.spread,
        "weight": shares * 1.0,
        "floor_weight": shares * 1.5,
        "lost_share": projects * 0.25,
        "smoothing": projects * 0.3,
        "run_holdback": model.carryover * in_lots * unit,
        "opening_holdback": model.carryover * in_lots * unit,
        "target_feedback": shares * unit,
        "holdback_ramp": runs,
        "run_weight": runs,
        "crowding_penalty": queues,
        "crowding_cap": 0.5 * queues,
        "crowding_breakpoint": 0.4 * queues,
        "urgency_feedback": 0.5 * queues,
    }


def _directions(model: Model, table: Floats, free: tuple[str, ...]) -> Floats:
    """What each parameter adds to the table, [parameter, state, row, product]."""
    patterns, changes, directions = _product_patterns(model), _large_changes(model, table), []
    for name in free:
        change = changes[name]
        across = patterns * change * (model.long_run_mean > 0) if np.ndim(change) else patterns[:1] * change
        moves = [np.outer(np.ones(model.states), each) for each in across]
        if name in BY_STATE:
            own = across[1:] if 2 < len(across) <= 4 else across[:1]
            moves += [np.outer(season, each) for season in _state_patterns(model) for each in own]
        for move in filter(np.any, moves):
            directions.append(np.zeros(table.shape))
            directions[-1][:, index_of(name)] = move
            if name == "target" and "reorder" not in free:
                directions[-1][:, index_of("reorder")] = move
    return np.reshape(directions, (-1, *table.shape))


def _best_start(model: Model, free: tuple[str, ...], seed: int, late: bool) -> Floats:
    """Lots that last a whole number of periods are far apart, and descent does not cross between them."""
    if not ("reorder" in free and model.levels.lot.any()):
        return textbook_rule(model, free)
    starts = [textbook_rule(model, free, lots, late) for lots in LOT_SCALES]
    trials = Trials(model, seed, Purpose.FITTING, max(64 // model.products, 2), 2 * trial_periods(model))
    return starts[trials.costs(RulePolicy("", model, each).roll for each in starts).argmin()]


def _centred(model: Model, table: Floats, seed: int) -> Floats:
    """With the shortfall zero on average, so that what answers to it does not also move the mean levels."""
    chains = spread_chains(model, seed, Purpose.FITTING, max(256 // model.products // model.cycle, 8))
    policy, rule, gaps = RulePolicy("", model, table), by_state(table), []
    for length in (warm_up_periods(model), *[1] * 2 * model.states):
        for block in chains.blocks(length):
            policy.roll(chains.stock, block)
        gaps.append(
            policy.status(chains.stock, chains.states).position - rule.usual_position[chains.states].T
        )
    centred, reach = table.copy(), 5 * np.hypot(rule.quantity_unit[0], model.levels.spread)
    by_state(centred).usual_position[:] += np.clip(np.mean(gaps, axis=(0, 2)), -reach, reach)
    return centred


def _without(model: Model, table: Floats, given_up: Mask) -> Floats:
    rule = by_state(changed := table.copy())
    out_of_reach = -10 * (rule.quantity_unit + rule.urgency_unit)
    rule.target[:, given_up] = rule.reorder[:, given_up] = out_of_reach[:, given_up]
    rule.target_feedback[:, given_up] = 0
    sole = sole_survivor(model, given_up)
    rule.reorder[:, sole], rule.run_holdback[:, sole] = rule.target[:, sole], 0
    return changed


class _Descent:
    """The search from one start."""

    def __init__(self, model: Model, start: Floats, free: tuple[str, ...], seed: int, effort: float) -> None:
        self._model, self._start = model, _centred(model, start, seed) if "target_feedback" in free else start
        self._directions = _directions(model, self._start, free)
        size = len(self._directions)
        work = effort * min(WORK * (size + 4) * model.products**0.5, MOST_WORK * model.products**0.4)
        self._evolution = Evolution(model, self._rollers, size, seed, work)

    def _tables(self, points: Floats) -> Floats:
        changes = np.tensordot(points, self._directions, 1)
        tables: Floats = self._start + changes
        factors = np.exp(3 * np.tanh(changes[:, :, LOGARITHMIC] / 3))
        tables[:, :, LOGARITHMIC] = self._start[:, LOGARITHMIC] * factors
        return tables

    def _rollers(self, points: Floats) -> Iterator[Roller]:
        return (RulePolicy("", self._model, table).roll for table in self._tables(points))

    def run(self, share: float) -> RulePolicy:
        return RulePolicy("", self._model, self._tables(self._evolution.run(share)[None])[0])


class RuleSearch:
    """Fits the `free` rows from each promising start, and soon drops all starts but the best.

    Args:
        model: The plant and its demand.
        free: The names of the rows to fit.
        seed: Of the demand that is fitted on.
        effort: Scales the work.
    """

    def __init__(self, model: Model, free: tuple[str, ...], seed: int, effort: float = 1.0) -> None:
        self._model, self._seed = model, seed
        can_wait = "opening_holdback" in free and model.carryover and model.levels.lot.any()
        starts = [_best_start(model, free, seed, late) for late in (False, True)[: 1 + can_wait]]
        descents = [_Descent(model, start, free, seed, effort) for start in starts]
        policies = [each.run(HEAT) for each in descents]
        best = int(race(model, [each.roll for each in policies], seed, 0.5).argmin())
        self.so_far, self._descent = policies[best], descents[best]

    def finish(self) -> Floats:
        """The fitted table."""
        model, table = self._model, self._descent.run(1.0).table

        def roller(given_up: Mask) -> Roller:
            return RulePolicy("", model, _without(model, table, given_up)).roll

        return _without(model, table, best_to_give_up(model, roller, self._seed))
