"""The constants of the zero action's rule: one set for all plants.

`python benchmarks/zero_action.py fit` found them on the training split. They are part of the definition of
`FlexCapFamily-v0`, so they never change.
"""

from flexenv.support.named_rows import NamedRows, constant


def row_names(rows: type[NamedRows]) -> tuple[str, ...]:
    return tuple(name for name in vars(rows) if not name.startswith("_"))


class Coefficients(NamedRows):
    """All are positive and free of units. levels.py and action_map.py show where each acts."""

    reach = constant(float)  # of an action of 1, in a product's units; chosen by experiment, and not fitted
    # Lot sizes
    recent_weight = constant(float)
    setup_budget = constant(float)
    least_slack = constant(float)
    lost_slack = constant(float)
    shared_setup = constant(float)
    lot_factor = constant(float)
    lot_noise = constant(float)
    undershoot = constant(float)
    run_drain = constant(float)
    lot_outlook = constant(float)
    # Waiting for capacity
    capacity_noise = constant(float)
    queue_decay = constant(float)
    queue_slack = constant(float)
    queue_setups = constant(float)
    queue_lost = constant(float)
    queue_mean = constant(float)
    queue_spread = constant(float)
    cheap_to_hold = constant(float)
    usable_capacity = constant(float)
    usable_setups = constant(float)
    build_ahead = constant(float)
    build_lost = constant(float)
    build_spread = constant(float)
    wait_others = constant(float)
    wait_own = constant(float)
    wait_mean = constant(float)
    wait_spread = constant(float)
    # Safety stock
    tail = constant(float)
    tail_skew = constant(float)
    median_skew = constant(float)
    lost_odds = constant(float)
    lost_lead_time = constant(float)
    worth_making = constant(float)
    loss_blend = constant(float)
    loss_smoothing = constant(float)
    # Reacting to the other products' stock
    normal_stock = constant(float)
    early_setup = constant(float)
    longer_lot = constant(float)
    shared_buffer = constant(float)
    deferral = constant(float)
    deferral_start = constant(float)
    kept_base = constant(float)
    # Rationing
    pace_noise = constant(float)
    urgency_cost = constant(float)
    give_cost = constant(float)
    give_lot = constant(float)
    give_lost = constant(float)
    give_kept = constant(float)
    run_on = constant(float)
    join = constant(float)
    hold = constant(float)  # not fitted: it matters in backlogs too rare for a fit to meet


COEFFICIENTS = Coefficients.pack(
    1,
    reach=2.0,
    recent_weight=0.0399,
    setup_budget=1.2,
    least_slack=0.0397,
    lost_slack=0.107,
    shared_setup=0.604,
    lot_factor=0.784,
    lot_noise=0.575,
    undershoot=0.205,
    run_drain=0.485,
    lot_outlook=1.23,
    capacity_noise=2.11,
    queue_decay=1.05,
    queue_slack=0.06,
    queue_setups=0.371,
    queue_lost=0.5,
    queue_mean=1.8,
    queue_spread=1.08,
    cheap_to_hold=0.24,
    usable_capacity=1.37,
    usable_setups=0.148,
    build_ahead=0.994,
    build_lost=0.612,
    build_spread=0.473,
    wait_others=0.167,
    wait_own=0.364,
    wait_mean=0.598,
    wait_spread=0.612,
    tail=0.561,
    tail_skew=0.189,
    median_skew=0.202,
    lost_odds=0.513,
    lost_lead_time=0.218,
    worth_making=0.204,
    loss_blend=0.374,
    loss_smoothing=1.77,
    normal_stock=0.8,
    early_setup=0.15,
    longer_lot=0.135,
    shared_buffer=0.106,
    deferral=1.36,
    deferral_start=0.194,
    kept_base=0.255,
    pace_noise=0.765,
    urgency_cost=0.338,
    give_cost=0.949,
    give_lot=0.12,
    give_lost=3.0,
    give_kept=0.692,
    run_on=0.524,
    join=0.25,
    hold=0.5,
).table
