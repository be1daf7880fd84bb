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
    hold = constant(float)


COEFFICIENTS = Coefficients.pack(
    1,
    reach=2.0,
    recent_weight=0.1,
    setup_budget=0.6,
    least_slack=0.02,
    lost_slack=0.12,
    shared_setup=0.3,
    lot_factor=1.0,
    lot_noise=0.3,
    undershoot=0.4,
    run_drain=0.5,
    lot_outlook=0.5,
    capacity_noise=0.5,
    queue_decay=1.2,
    queue_slack=0.03,
    queue_setups=0.3,
    queue_lost=0.3,
    queue_mean=0.7,
    queue_spread=1.2,
    cheap_to_hold=0.7,
    usable_capacity=1.0,
    usable_setups=0.4,
    build_ahead=0.9,
    build_lost=0.7,
    build_spread=0.6,
    wait_others=0.4,
    wait_own=0.3,
    wait_mean=0.5,
    wait_spread=0.6,
    tail=0.55,
    tail_skew=0.15,
    median_skew=0.15,
    lost_odds=1.0,
    lost_lead_time=0.3,
    worth_making=0.8,
    loss_blend=0.6,
    loss_smoothing=1.0,
    normal_stock=0.5,
    early_setup=0.5,
    longer_lot=0.1,
    shared_buffer=0.1,
    deferral=0.5,
    deferral_start=0.7,
    kept_base=0.3,
    pace_noise=0.5,
    urgency_cost=0.4,
    give_cost=0.7,
    give_lot=0.2,
    give_lost=1.0,
    give_kept=0.5,
    run_on=0.3,
    join=0.5,
    hold=1.0,
).table
