"""Textbook sizes of a plant: lots, safety stocks and the queue for capacity.

They place the tables and are the units of all features, which is why no currency or unit matters.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from flexenv.agents.values.stages import Stages
from flexenv.plant.quantities import smallest_batch
from flexenv.support.compiled import Floats

AMPLE = 30  # times what a period can use: more capacity makes no difference
QUEUE_COST = 0.4  # of waiting for the machine when set-ups take no time, against the cost of stock
PRICES = np.geomspace(1, 1e5, 64)[:, None, None]  # of set-up time, as multiples of a low first guess


class Sizes(NamedTuple):
    """[program, product] down to `value`, and then [program]."""

    rate: Floats  # of demand; above 0
    spread: Floats  # of demand over the lead time and a period; above 0
    batch: Floats  # the smallest, or 0 for a product without batches
    lot: Floats  # the stock that a run adds
    frequency: Floats  # of set-ups
    setup_price: Floats  # a set-up's cost, with its time priced
    width: Floats  # the standard deviation of stock over a cycle
    safety: Floats  # the newsvendor's factor
    cost: Floats  # of a period
    value: Floats  # the size of differences in the cost to come
    capacity: Floats  # its mean, up to `ceiling`
    ceiling: Floats
    spare: Floats  # after demand; above 0
    setup_time: Floats  # in a period
    busy_setup_time: Floats  # the same while a backlog is being cleared
    work_std: Floats
    queue: Floats  # the usual shortfall of work, after Kingman
    peak: Floats  # the most work that the outlook puts above capacity


def normal_density(score: Floats) -> Floats:
    return np.asarray(np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi))


def _setups(
    stages: Stages, rate: Floats, spread: Floats, capacity: Floats, spare: Floats
) -> tuple[Floats, Floats]:
    """Set-ups' prices and economic lots. Their time costs what it adds to a queue's 1 / (1 - utilisation)."""
    plant = stages.plant
    holding = plant.holding * (1 - rate * plant.use / capacity[:, None]).clip(min=0.2)
    least = QUEUE_COST * np.linalg.norm(plant.holding * spread, axis=1) / spare
    prices = PRICES[: len(PRICES) if plant.setup_time.any() else 1] * least[:, None]
    setup_prices = plant.setup_cost + prices * plant.setup_time
    lots = np.sqrt(2 * setup_prices * rate / holding)
    idle = (1 - (rate / np.maximum(lots, rate)) @ plant.setup_time / spare).clip(min=0)
    waiting = QUEUE_COST * np.linalg.norm(plant.holding * (lots / 2 + spread), axis=2)
    too_low = (prices[..., 0] * spare * idle**2 < waiting)[:-1].sum(axis=0)
    programs = np.arange(len(rate))
    return setup_prices[too_low, programs], lots[too_low, programs]


def sizes_of(stages: Stages) -> Sizes:
    plant, grain = stages.plant, float(stages.plant.whole_units)
    batch = np.zeros(plant.products)
    for n in np.flatnonzero(plant.min_batch + plant.batch_multiple).tolist():
        batch[n] = smallest_batch(plant, n)
    rate, spread = stages.average(stages.mean), np.sqrt(stages.average(stages.exposure_std**2))
    # A product with no demand in sight still needs a unit.
    unit = np.maximum(np.maximum(rate, spread), np.maximum(batch, grain))
    usual_work = (unit * plant.use).mean(axis=1, keepdims=True)
    unit = np.where(unit > 0, unit, np.where(usual_work > 0, usual_work / 100, 1.0) / plant.use)
    rate, spread = np.maximum(rate, unit / 200), np.maximum(spread, np.maximum(unit / 25, grain / 4))

    work, economic = rate @ plant.use, np.sqrt(2 * plant.setup_cost * rate / plant.holding)
    ceiling = AMPLE * ((unit + economic) @ plant.use + plant.setup_time.sum())
    capacities = np.minimum(stages.capacity, ceiling[:, None])
    capacity = np.maximum(stages.average(capacities), work / 10)
    may_overload = stages.model is None or plant.loses_sales.any()
    spare = np.maximum(capacity - work, capacity * (0.08 if may_overload else 0.002))
    setup_price, lot = _setups(stages, rate, spread, capacity, spare)
    if not plant.carryover:
        lot = np.minimum(lot, (capacities.max(axis=1)[:, None] - plant.setup_time).clip(min=0) / plant.use)
    lot = np.maximum(lot * (plant.products > 1 or not plant.carryover), batch)
    frequency = rate / np.maximum(lot, rate) * (setup_price > 0)
    if plant.carryover:  # a run lasts for periods, in which much of its lot is sold
        lot = np.maximum(lot * (1 - rate * plant.use / capacity[:, None]).clip(min=0.2), batch)
    setup_time = np.minimum(frequency @ plant.setup_time, spare)
    busy_setup_time = setup_time / 2  # lots grow with a backlog
    if not plant.carryover:  # but each period of work starts with a set-up
        largest = capacities.max(axis=1, keepdims=True)
        periods = rate * plant.use / np.maximum(largest - plant.setup_time, largest / 100 + 1e-300)
        each_period = periods @ plant.setup_time / periods.sum(axis=1) * stages.average(capacities > 0)
        busy_setup_time = np.maximum(busy_setup_time, np.minimum(each_period, 0.9 * spare))

    safety = np.broadcast_to(special.ndtri(plant.critical_ratio).clip(-3, 4.5), rate.shape)
    cost = (plant.holding + plant.shortage) * normal_density(safety) * spread + plant.holding * lot / 2
    work_std = np.sqrt(stages.average(stages.work_std**2)) + work / 100
    excess = (stages.outlook.mean @ plant.use - stages.outlook.capacity).cumsum(axis=1)
    peak = (excess - np.minimum.accumulate(excess.clip(max=0), axis=1)).max(axis=1)
    return Sizes(
        rate=rate,
        spread=spread,
        batch=np.broadcast_to(batch, rate.shape),
        lot=lot,
        frequency=frequency,
        setup_price=setup_price,
        width=np.sqrt(spread**2 + lot**2 / 12),
        safety=safety,
        cost=cost,
        value=cost * (1 + ((lot + spread) / rate).clip(max=40) / 3),
        capacity=capacity,
        ceiling=ceiling,
        spare=spare,
        setup_time=setup_time,
        busy_setup_time=busy_setup_time,
        work_std=work_std,
        queue=work_std**2 / (2 * (spare - busy_setup_time)),
        peak=peak.reshape(len(rate), -1).max(axis=1),
    )
