"""What an agent sees of a plant, its stock and its outlook. docs/family.md gives the formulas.

An observation is one row of float32, of which the four arrays of the env's dict are views. They lie in the
order of their names, so the row is also what Gymnasium's `flatten` gives.
"""

import math
from typing import NamedTuple

from flexenv.family.action_map import Needs
from flexenv.family.coefficients import Coefficients, row_names
from flexenv.family.levels import HORIZON, TINY, Ahead, Levels, write_levels
from flexenv.plant.plant import Plant
from flexenv.plant.quantities import smallest_batch, step_of
from flexenv.plant.setups import carried
from flexenv.plant.stock import Stock
from flexenv.support.compiled import Float32s, Floats, filling_kernel, inline_kernel, vector_kernel
from flexenv.support.named_rows import NamedRows, row, window

BOUND = 10.0


class _ProductFeatures(NamedRows):
    # These follow the stock ...
    inventory = row()
    safety_stock = row()
    reorder_gap = row()
    target_gap = row()
    target_work = row()
    is_set_up = row()
    # ... and these the plant and the outlook.
    load = row()
    unit_work = row()
    variability = row()
    holding_cost = row()
    shortage_ratio = row()
    loses_sales = row()
    lead_time = row()
    setup_cost = row()
    setup_time = row()
    cycle = row()
    min_batch = row()
    batch_multiple = row()
    carryover = row()
    plant_load = row()


class _OutlookFeatures(NamedRows):
    mean = row()
    std = row()
    arrivals = row()


PRODUCT_FEATURES = row_names(_ProductFeatures)
OUTLOOK_FEATURES = row_names(_OutlookFeatures)
FEATURES, PERIOD_FEATURES = len(PRODUCT_FEATURES), len(OUTLOOK_FEATURES)
PER_PRODUCT = FEATURES + HORIZON * PERIOD_FEATURES + 1


class Observation(NamedTuple):
    capacity: Float32s
    mask: Float32s
    outlook: Float32s
    products: Float32s


@inline_kernel
def _parts(numbers: Float32s) -> Observation:
    products = (len(numbers) - HORIZON) // PER_PRODUCT
    return Observation(
        window(numbers, 0, (HORIZON,)),
        window(numbers, HORIZON, (products,)),
        window(numbers, HORIZON + products, (products, HORIZON, PERIOD_FEATURES)),
        window(numbers, len(numbers) - products * FEATURES, (products, FEATURES)),
    )


@inline_kernel
def squash(amount: float, unit: float) -> float:
    """Nearly amount / unit while that is small, and never beyond BOUND."""
    return BOUND * amount / (BOUND * unit + abs(amount) + TINY)


@inline_kernel
def _write_background(plant: Plant, ahead: Ahead, levels: Levels, numbers: Float32s) -> None:
    """Fill all that does not depend on the stock, in the rows of real products."""
    parts, supply, work, cost = _parts(numbers), levels.supply[0], 0.0, 0.0
    for n in range(plant.products):
        work, cost = work + levels.mean[n] * plant.use[n], cost + levels.cost[n] / plant.products
    for k in range(HORIZON):
        parts.capacity[k] = squash(ahead.capacity[k], work)
    features = _ProductFeatures(parts.products.T)
    for n in range(plant.products):
        unit, pace, coming = levels.unit[n], levels.pace[n], _OutlookFeatures(parts.outlook[n].T)
        parts.mask[n] = 1.0
        features.load[n] = squash(levels.mean[n] * plant.use[n], supply)
        features.unit_work[n] = squash(unit * plant.use[n], supply)
        features.variability[n] = squash(levels.std[n], pace)
        features.holding_cost[n] = squash(plant.holding[n] * unit, cost)
        features.shortage_ratio[n] = squash(math.log(plant.shortage[n] / plant.holding[n]), 2.0)
        features.loses_sales[n] = plant.loses_sales[n]
        features.lead_time[n] = squash(plant.lead_time[n], 4.0)
        features.setup_cost[n] = squash(plant.setup_cost[n], 4 * cost)
        features.setup_time[n] = squash(plant.setup_time[n], supply)
        features.cycle[n] = squash(levels.lot[n], 4 * pace)
        features.min_batch[n] = squash(smallest_batch(plant, n), unit)
        features.batch_multiple[n] = squash(step_of(plant, n), unit)
        features.carryover[n] = plant.carryover
        features.plant_load[n] = squash(work, supply)
        for k in range(HORIZON):
            coming.mean[k], coming.std[k] = squash(ahead.mean[k, n], pace), squash(ahead.std[k, n], pace)
            coming.arrivals[k] = 0.0


@filling_kernel
def write_frame(table: Floats, ahead: Ahead, rule: Floats, levels: Floats, background: Float32s) -> None:
    """A frame is all that follows from one outlook: the levels and, if it has room, the background."""
    write_levels(Plant(table), ahead, Coefficients(rule), Levels(levels))
    if len(background):
        _write_background(Plant(table), ahead, Levels(levels), background)


@vector_kernel
def _copy_padded(source: Float32s, first: int, used: int, size: int, target: Float32s) -> None:
    source, target = window(source, first, (used,)), window(target, first, (size,))
    for i in range(used):
        target[i] = source[i]
    padding = window(target, used, (size - used,))
    for i in range(size - used):
        padding[i] = 0.0


@inline_kernel
def write_observation(
    plant: Plant,
    levels: Levels,
    stock: Stock,
    case: int,
    needs: Needs,
    background: Float32s,
    numbers: Float32s,
) -> None:
    parts, real, kept = _parts(numbers), plant.products, carried(plant, stock, case)
    room, per_outlook = len(parts.mask), HORIZON * PERIOD_FEATURES
    _copy_padded(background, 0, HORIZON + real, HORIZON + room, numbers)
    _copy_padded(background, HORIZON + room, real * per_outlook, room * per_outlook, numbers)
    _copy_padded(background, len(numbers) - room * FEATURES, real * FEATURES, room * FEATURES, numbers)
    features = _ProductFeatures(parts.products.T)
    for n in range(real):
        unit, coming = levels.unit[n], _OutlookFeatures(parts.outlook[n].T)
        features.inventory[n] = squash(stock.inventory[n, case], 2 * levels.pace[n])
        features.safety_stock[n] = squash(needs.position[n] - levels.exposure[n], 2 * unit)
        features.reorder_gap[n] = squash(needs.gap[n], unit)
        features.target_gap[n] = squash(needs.want[n], unit)
        features.target_work[n] = squash(needs.want[n] * plant.use[n], levels.supply[0])
        features.is_set_up[n] = n == kept
        for k in range(min(int(plant.lead_time[n]), HORIZON)):
            coming.arrivals[k] = squash(stock.pipeline[n, k, case], levels.pace[n])
