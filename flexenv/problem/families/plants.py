"""Drawing plants: which fields a plant uses, then its numbers, again if they could not meet demand.

docs/suites.md gives the method. Every line here is part of a released family: a change alters its plants.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from flexenv.problem.families.chains import draw_breakdowns, draw_demand_states, draw_shifts
from flexenv.problem.families.chance import (
    along,
    amount,
    between,
    fraction,
    happens,
    log_uniform,
    near,
    rounded,
    whole_between,
    whole_log_uniform,
)
from flexenv.problem.families.draws import PlantDraws
from flexenv.support.compiled import Floats, Keys, filling_kernel, inline_kernel

ATTEMPTS, ATTEMPTS_PER_MIX = 2000, 40
LINKED_FIELDS = 0.35  # the share of plants whose fields come and go together, so that some have none or all
LONGEST_RELAXATION = 400.0  # periods; a load that would make a queue slower than this is lowered
LONGEST_SETUP = 0.55  # of the largest capacity
LEAST_SPARE = 0.2  # of the capacity: what set-up times are sized by where lost sales allow any load
USABLE_SPARE = 0.6  # the share of spare capacity that set-ups, batches and whole units may waste
VARIABILITIES = 2.0 ** (np.arange(-20, 9) / 4)  # few, so that plants can share tables of gamma quantiles


class Fields(NamedTuple):
    """What a plant uses."""

    setup_costs: bool
    setup_times: bool
    carryover: bool
    lead_times: bool
    lost_sales: bool
    unequal_use: bool
    batches: bool
    shifts: bool
    breakdowns: bool
    seasons: bool
    regimes: bool


@inline_kernel
def _rarity(stream: Keys, linked: float) -> float:
    """A plant uses a field whose share is above this."""
    return linked if linked < 1 else fraction(stream)


@inline_kernel
def _draw_fields(stream: Keys, ranges: Any) -> Fields:
    linked = fraction(stream) / LINKED_FIELDS
    setups = _rarity(stream, linked) < ranges.setups
    costs, times = happens(stream, ranges.setup_costs), happens(stream, ranges.setup_times)
    uneven = _rarity(stream, linked) < ranges.shifts + ranges.breakdowns
    shifts = between(stream, 0.0, ranges.shifts + ranges.breakdowns) < ranges.shifts
    demand_chain = fraction(stream)
    return Fields(
        setups and costs,
        setups and times,
        setups and (costs or times) and happens(stream, ranges.carryover),
        _rarity(stream, linked) < ranges.lead_times,
        _rarity(stream, linked) < ranges.lost_sales,
        _rarity(stream, linked) < ranges.unequal_use,
        _rarity(stream, linked) < ranges.batches,
        uneven and shifts,
        uneven and not shifts,
        demand_chain < ranges.seasons,
        ranges.seasons <= demand_chain < ranges.seasons + ranges.regimes,
    )


@inline_kernel
def _draw_products(
    stream: Keys, ranges: Any, draws: PlantDraws, case: int, fields: Fields, diversity: float
) -> None:
    """All that does not depend on the capacity."""
    products, whole_units = draws.products[case], draws.whole_units[case]
    size, noise, holding, delay = fraction(stream), fraction(stream), fraction(stream), fraction(stream)
    longest = whole_log_uniform(stream, ranges.longest_lead_time) * fields.lead_times
    slowest, surely_lost = whole_between(stream, 0, products - 1), whole_between(stream, 0, products - 1)
    lost_share = 1.0 if happens(stream, ranges.all_lost) else between(stream, 0.1, 0.7)
    sizes = ranges.whole_demand if whole_units else ranges.bulk_demand
    for n in range(products):
        draws.rate[case, n] = along(sizes, near(stream, size, diversity))
        step = round(
            4 * math.log2(along(ranges.variability, near(stream, noise, diversity)) / VARIABILITIES[0])
        )
        is_poisson = whole_units > 0 and happens(stream, ranges.poisson)
        draws.variability[case, n] = 0.0 if is_poisson else VARIABILITIES[step]
        draws.holding[case, n] = rounded(along(ranges.holding_cost, near(stream, holding, diversity)))
        draws.lead_time[case, n] = longest if n == slowest else int(near(stream, delay, 0.7) * (longest + 1))
        draws.loses_sales[case, n] = fields.lost_sales and (n == surely_lost or happens(stream, lost_share))
        use = amount(log_uniform(stream, ranges.capacity_use), whole_units) if fields.unequal_use else 1.0
        draws.use[case, n] = max(use, whole_units)


@inline_kernel
def _work_variability(draws: PlantDraws, case: int, capacity_memory: float, demand_memory: float) -> float:
    """Roughly the std of a period's work, net of capacity and with spells counted, over the mean work."""
    products, states, law = draws.products[case], draws.states[case], draws.state_law[case]
    work, variance, summed_std, capacity = 0.0, 0.0, 0.0, 0.0
    for n in range(products):
        rate, use = draws.rate[case, n], draws.use[case, n]
        std = use * math.sqrt((draws.variability[case, n] * rate) ** 2 + draws.whole_units[case] * rate)
        work, variance, summed_std = work + rate * use, variance + std**2, summed_std + std
    relative = (variance + max(draws.correlation[case], 0.0) * (summed_std**2 - variance)) / work**2
    for state in range(states):
        capacity += law[state] * draws.capacity[case, state]
    for state in range(states):
        busy = 0.0
        for n in range(products):
            busy += draws.mean[case, state, n] * draws.rate[case, n] * draws.use[case, n] / work
        relative += 2 * law[state] * demand_memory * (busy - 1) ** 2
        relative += 2 * law[state] * capacity_memory * (draws.capacity[case, state] / capacity - 1) ** 2
    return math.sqrt(relative)


@inline_kernel
def _draw_load(stream: Keys, ranges: Any, fields: Fields, work_variability: float) -> float:
    if fields.lost_sales and happens(stream, ranges.overloaded):
        return between(stream, ranges.overload[0], ranges.overload[1])
    low, high = ranges.load[0], ranges.load[1]
    high = max(min(high, 1 / (1 + work_variability / math.sqrt(LONGEST_RELAXATION))), low)
    # Heavy loads are the hard ones, above all where no set-up ties the products together.
    return float(high - (high - low) * fraction(stream) ** (1.5 if fields.setup_times else 2.2))


@inline_kernel
def _size_plant(draws: PlantDraws, case: int, load: float) -> float:
    """Give capacity and demand their final size, and return the mean capacity.

    The capacity is rounded first, and demand then scaled to keep the load.
    """
    products, states, law = draws.products[case], draws.states[case], draws.state_law[case]
    capacity, whole_units = draws.capacity[case], draws.whole_units[case]
    work, open_share, mean_capacity = 0.0, 0.0, 0.0
    for n in range(products):
        work += draws.rate[case, n] * draws.use[case, n]
    for state in range(states):
        open_share += law[state] * capacity[state]
    largest = max(amount(work / load / open_share, whole_units), whole_units)
    for state in range(states):
        capacity[state] = amount(largest * capacity[state], whole_units)
        mean_capacity += law[state] * capacity[state]
    for n in range(products):
        rate, draws.rate[case, n] = draws.rate[case, n] * load * mean_capacity / work, 0.0
        for state in range(states):
            mean = rounded(rate * draws.mean[case, state, n])
            std = draws.variability[case, n] * mean
            draws.mean[case, state, n] = mean
            draws.std[case, state, n] = math.sqrt(mean + std**2) if whole_units else std
            draws.rate[case, n] += law[state] * mean
    return mean_capacity


@inline_kernel
def _draw_setup_times(
    stream: Keys, ranges: Any, draws: PlantDraws, case: int, diversity: float, spare: float
) -> bool:
    """One set-up of each product takes `setup_rotation` periods' spare capacity. False if all round to 0."""
    products, whole_units = draws.products[case], draws.whole_units[case]
    typical, total = log_uniform(stream, ranges.setup_rotation) * spare / products, 0.0
    for n in range(products):
        time = min(typical * 2 * near(stream, 0.5, 0.8 * diversity), LONGEST_SETUP * draws.capacity[case, 0])
        draws.setup_time[case, n] = amount(time, whole_units)
        total += draws.setup_time[case, n]
    return total > 0


@inline_kernel
def _draw_batches(stream: Keys, ranges: Any, draws: PlantDraws, case: int) -> bool:
    """Most products get a minimum, a multiple or both. False if none is large enough to matter."""
    whole_units, matters = draws.whole_units[case], False
    for n in range(draws.products[case]):
        most = (draws.capacity[case, 0] - draws.setup_time[case, n]) / draws.use[case, n]
        size, kind = (
            draws.rate[case, n] * log_uniform(stream, ranges.batch_cover),
            whole_between(stream, 0, 3),
        )
        least = amount(min(size, 0.8 * most), whole_units) if kind in (1, 3) else 0.0
        multiple = (
            amount(min(size * between(stream, 0.2, 0.7), 0.45 * most), whole_units) if kind > 1 else 0.0
        )
        draws.min_batch[case, n] = least if least > max(whole_units, multiple) else 0.0
        draws.batch_multiple[case, n] = multiple if multiple > whole_units else 0.0
        matters |= draws.min_batch[case, n] + draws.batch_multiple[case, n] > 0
    return matters


@inline_kernel
def _largest_run(draws: PlantDraws, case: int, n: int, room: float) -> float:
    most, step = (
        max(room, 0.0) / draws.use[case, n],
        max(draws.batch_multiple[case, n], draws.whole_units[case]),
    )
    most = math.floor(most / step + 1e-9) * step if step else most
    return float(most) if most >= draws.min_batch[case, n] else 0.0


@inline_kernel
def _keeps_up(draws: PlantDraws, case: int, mean_capacity: float, highest_load: float) -> bool:
    """Whether giving whole periods to each product in turn meets backordered demand with time to spare."""
    load, busy = 0.0, 0.0
    for n in range(draws.products[case]):
        setup_time, output = draws.setup_time[case, n], 0.0
        if not _largest_run(draws, case, n, draws.capacity[case, 0] - setup_time):
            return False
        for state in range(draws.states[case]):
            room = draws.capacity[case, state] - setup_time * (1 - draws.carryover[case])
            output += draws.state_law[case, state] * _largest_run(draws, case, n, room)
        if not draws.loses_sales[case, n]:
            load += draws.rate[case, n] * draws.use[case, n] / mean_capacity
            busy += draws.rate[case, n] / output
    return load <= highest_load * 1.001 and busy <= load + USABLE_SPARE * (1 - load)


@inline_kernel
def _draw_costs(
    stream: Keys, ranges: Any, draws: PlantDraws, case: int, fields: Fields, diversity: float
) -> None:
    typical_cycle, typical_ratio = fraction(stream), fraction(stream)
    for n in range(draws.products[case]):
        holding, rate, loses_sales = draws.holding[case, n], draws.rate[case, n], draws.loses_sales[case, n]
        cycle = along(ranges.setup_cycle, near(stream, typical_cycle, 0.7 * diversity)) * fields.setup_costs
        setup_cost = draws.setup_cost[case, n] = rounded(holding * rate * cycle**2 / 2)
        ratios = ranges.lost_sale_ratio if loses_sales else ranges.backorder_ratio
        shortage = holding * along(ratios, near(stream, typical_ratio, 0.7 * diversity))
        if loses_sales:  # a sale must also pay for its share of a lot, or the best plan would make nothing
            lot = max(rate * cycle, rate, draws.min_batch[case, n], draws.batch_multiple[case, n])
            if not fields.carryover:
                lot = min(
                    lot, _largest_run(draws, case, n, draws.capacity[case, 0] - draws.setup_time[case, n])
                )
            shortage += setup_cost / lot + holding * max(lot / rate - 1, 0.0) / 2
        draws.shortage[case, n] = rounded(shortage)


@inline_kernel
def _clear(values: Floats) -> None:
    for index in range(values.size):
        values.flat[index] = 0.0


@inline_kernel
def _draw_numbers(stream: Keys, ranges: Any, draws: PlantDraws, case: int, fields: Fields) -> bool:
    """One attempt. It says whether the plant can be kept."""
    for table in (draws.mean[case], draws.std[case], draws.transitions[case]):
        _clear(table)
    for row in (draws.capacity[case], draws.state_law[case]):
        _clear(row)
    if fields.breakdowns:
        capacity_memory = draw_breakdowns(stream, ranges, draws, case)
    else:
        capacity_memory = draw_shifts(stream, draws, case, fields.shifts)
    demand_memory = draw_demand_states(stream, ranges, draws, case, fields.seasons, fields.regimes)
    diversity = between(stream, ranges.diversity[0], ranges.diversity[1])
    _draw_products(stream, ranges, draws, case, fields, diversity)
    load = _draw_load(stream, ranges, fields, _work_variability(draws, case, capacity_memory, demand_memory))
    mean_capacity = _size_plant(draws, case, load)
    spare = mean_capacity * max(1 - load, LEAST_SPARE * fields.lost_sales)
    if fields.setup_times and not _draw_setup_times(stream, ranges, draws, case, diversity, spare):
        return False
    if fields.batches and not _draw_batches(stream, ranges, draws, case):
        return False
    if not _keeps_up(draws, case, mean_capacity, ranges.load[1]):
        return False
    _draw_costs(stream, ranges, draws, case, fields, diversity)
    return True


@inline_kernel
def _draw_plant(stream: Keys, ranges: Any, draws: PlantDraws, case: int) -> bool:
    for _ in range(ATTEMPTS // ATTEMPTS_PER_MIX):
        fields, products = _draw_fields(stream, ranges), whole_log_uniform(stream, ranges.products)
        draws.products[case], draws.carryover[case] = products, fields.carryover
        draws.whole_units[case] = happens(stream, ranges.whole_units)
        least = -0.95 / max(products - 1, 1)  # no more products than that can all move against each other
        correlation = between(stream, max(ranges.correlation[0], least), max(ranges.correlation[1], least))
        is_correlated = products > 1 and happens(stream, ranges.correlated)
        draws.correlation[case] = np.trunc(correlation * 1000) / 1000 if is_correlated else 0.0
        for _ in range(ATTEMPTS_PER_MIX):
            if _draw_numbers(stream, ranges, draws, case, fields):
                return True
        for row in (
            draws.holding[case],
            draws.loses_sales[case],
            draws.lead_time[case],
            draws.setup_time[case],
            draws.use[case],
            draws.min_batch[case],
            draws.batch_multiple[case],
            draws.rate[case],
            draws.variability[case],
        ):
            _clear(row)
    return False


@filling_kernel
def draw_plants(streams: Keys, ranges: NDArray[Any], draws: PlantDraws) -> bool:
    """Fill blank `draws`, a case from each stream. False if the ranges gave no stable plant for one."""
    for case in range(len(streams)):  # noqa: SIM110  (numba has no generator expressions)
        if not _draw_plant(streams[case : case + 1], ranges[0], draws, case):
            return False
    return True
