"""The parameters of the rule for plants, and their textbook values. docs/baselines.md has the formulas."""

import math

import numpy as np

from flexenv.problem.model import Model
from flexenv.support.compiled import Floats
from flexenv.support.named_rows import NamedRows, constant, row

NEVER = 1e30


class RuleRows(NamedRows):
    """One demand state of a rule's table, which is [state, row, product]. Saved agents hold this order."""

    # What to make, and when.
    target = row()
    reorder = row()
    cap = row()
    # Who is cut when requests do not fit.
    floor = row()
    weight = row()
    floor_weight = row()
    # The sales to be lost during the lead time.
    lost_share = row()
    smoothing = row()
    # What a run that is carried over leaves for its later periods.
    run_holdback = row()
    opening_holdback = row()
    # How requests answer to the total shortfall.
    target_feedback = row()
    # Set-ups, for all products alike.
    holdback_ramp = constant(float)
    run_weight = constant(float)
    crowding_penalty = constant(float)
    crowding_breakpoint = constant(float)
    crowding_cap = constant(float)
    urgency_feedback = constant(float)
    # Scales, which fitting leaves alone.
    urgency_unit = row()
    quantity_unit = row()
    usual_position = row()
    shortfall_weight = row()
    lead_demand = row()  # in each period of the lead time


RULE_ROWS = RuleRows.rows_through("lead_demand")

# The rows that each baseline fits.
BASE_STOCK = "target", "weight", "floor", "floor_weight"
CAPPED = (*BASE_STOCK, "cap")
REORDERING = (
    *BASE_STOCK,
    *("reorder", "run_holdback", "run_weight", "crowding_penalty", "crowding_breakpoint", "crowding_cap"),
)
EVERYTHING = (
    *REORDERING,
    *("cap", "lost_share", "smoothing", "target_feedback", "urgency_feedback"),
    *("holdback_ramp", "opening_holdback"),
)


def by_state(table: Floats) -> RuleRows:
    """A rule's rows as views [state, product]. Reach its constants with `index_of`."""
    return RuleRows(table.swapaxes(0, 1))


def index_of(name: str) -> int:
    return int(getattr(RuleRows, name).index)


def is_made_in_lots(model: Model) -> Floats:
    """1 for each product that waits for its reorder point, as it needs a set-up or a batch."""
    plant = model.plant
    return np.asarray(plant.setup_cost + plant.setup_time + plant.min_batch + plant.batch_multiple > 0, float)


def stock_to_build(model: Model) -> Floats:
    """Stock [state, product] for coming peaks and the queue, as a first guess: the same cover for all."""
    work = model.mean @ model.use
    excess = work * min(model.mean_capacity / (model.state_law @ work + 1e-300), 1) - model.capacities
    ahead = np.zeros(model.states)
    for _ in range(model.states):
        ahead = model.transitions @ (excess + ahead).clip(min=0)
    total = ahead + model.shortfall_scale * (model.slack > 0) / 2
    return np.outer(total, model.long_run_mean / (model.long_run_mean @ model.use + 1e-300))


def textbook_rule(
    model: Model, free: tuple[str, ...] = EVERYTHING, lots: float = 1.0, late: bool = False
) -> Floats:
    """The table [state, row, product] that fitting starts from. It takes no simulation.

    Args:
        model: The plant and its demand.
        free: The rows that will be fitted. The others are given values that have no effect.
        lots: Scales the economic lots.
        late: Whether a run that is carried over makes most of its lot at its end.
    """
    levels, build, has_reorder = model.levels, stock_to_build(model), "reorder" in free
    lot = lots * levels.lot * has_reorder
    target = np.where(lot > 0, np.maximum(levels.reorder + lot, levels.base), levels.base) + build
    reorder = levels.reorder + 0.5 * model.whole_units + 1e-6 * model.scale + build / 2
    urgency_unit, quantity_unit = np.hypot(model.long_run_mean, levels.spread), np.hypot(model.scale, lot / 4)
    capped = model.loses_sales & (model.lead_time > 0) & (is_made_in_lots(model) == 0) & ("cap" in free)
    above_base, ramps = (target - levels.base - build).mean(axis=0) * model.carryover, "holdback_ramp" in free
    pooled_spread = math.hypot(*model.use * np.hypot(levels.spread, lot / 6))
    rows = RuleRows.pack(
        (model.states, model.products),
        target=target,
        reorder=reorder if has_reorder else target + 100 * urgency_unit,
        cap=np.where(capped, model.mean.max(axis=0) + build + model.scale / 2, NEVER),
        floor=levels.exposure,
        weight=quantity_unit * np.sqrt(model.use / model.holding),
        floor_weight=model.scale * model.use / model.shortage,
        lost_share="lost_share" in free,
        smoothing=1.5 * model.scale,
        run_holdback=above_base * (1.0 if late else 0.5 * ramps),
        opening_holdback=above_base * late,
        target_feedback=0.0,
        holdback_ramp=(0.2 if late else 1.0) if ramps else 1e-9,
        run_weight=0.1,
        crowding_penalty=2.0,
        crowding_breakpoint=0.7,
        crowding_cap=1.3,
        urgency_feedback=0.0,
        urgency_unit=urgency_unit,
        quantity_unit=quantity_unit,
        usual_position=target - lot / 2 - model.mean,
        shortfall_weight=(model.long_run_mean > 0) * model.use / (2 * pooled_spread),
        lead_demand=levels.exposure / (model.lead_time + 1),
    )
    return np.ascontiguousarray(rows.table.swapaxes(0, 1))
