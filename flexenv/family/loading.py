"""Kernels that load a family's draws into slots, without making an `Instance` or a `Replay` of each."""

import math
from typing import NamedTuple

import numpy as np

from flexenv.demand.sampling import quantile_at
from flexenv.demand.streams import DEMAND_SLOT, STATE_SLOT, random_bits, uniform
from flexenv.family.levels import HORIZON, Ahead, Levels
from flexenv.family.observation import write_frame
from flexenv.family.slots import BLOCK, FRAMES, PLANT_ROWS, Slot, Slots, loaded_slot, slot_stock, unpack_slot
from flexenv.problem.families.draws import PlantDraws
from flexenv.problem.families.drift import DriftDraws
from flexenv.support.compiled import Floats, Ints, Keys, filling_kernel, inline_kernel

LARGEST_COUNT = 500.0  # the mean up to which whole units are drawn here; the chance of none must be a float
RECIPROCALS = 1 / np.arange(1.0, 257.0)


class Places(NamedTuple):
    """Which case of the draws goes to which env, and the periods that it has played."""

    envs: Ints
    cases: Ints
    clocks: Ints


class Laws(NamedTuple):
    """Tables of quantiles, as the sampler keeps them, and where each case's chain is."""

    normal: Floats
    gammas: Floats  # with a mean of 1, one after another
    gamma_of: Ints  # [case, product]
    keys: Keys  # [case]
    states: Ints  # [case]


@inline_kernel
def _new_slot(slots: Slots, env: int, tables: Floats, case: int, products: int) -> Slot:
    """`tables` holds packed plants, [row, case, product]."""
    slot = unpack_slot(slots.memory[env], products)
    slot.status.products[0], slot.status.place[0], slot.status.scale[0] = products, 0.0, 0.0
    slot.status.used[0] = slot.status.available[0] = 0.0
    for row in range(PLANT_ROWS):
        for n in range(products):
            slot.plant.table[row, n] = tables[row, case, n]
    return slot


@inline_kernel
def _add_frame(slots: Slots, env: int, slot: Slot, frame: int, ahead: Ahead) -> float:
    """Write it, and return its rough cost in a period."""
    write_frame(slot.plant.table, ahead, slots.rule, slot.levels[frame], slots.backgrounds[env, frame])
    cost = 0.0
    for n in range(slot.plant.products):
        cost += Levels(slot.levels[frame]).cost[n]
    return cost


@inline_kernel
def _fill_stock(slots: Slots, env: int, slot: Slot, n: int, inventory: float, arriving: float) -> None:
    stock = slot_stock(slot.plant, slots.stock[env])
    stock.inventory[n, 0] = inventory
    for k in range(slot.plant.depth):
        stock.pipeline[n, k, 0] = arriving if k < slot.plant.lead_time[n] else 0.0
    if slot.plant.carryover:
        stock.setup[0] = 0.0


@inline_kernel
def _markov_outlook(draws: PlantDraws, case: int, first: int, chances: Floats, ahead: Ahead) -> None:
    """`chances` [period, state] is scratch."""
    states, products = draws.states[case], draws.products[case]
    for state in range(states):
        chances[0, state] = state == first
    for k in range(HORIZON):
        ahead.capacity[k] = 0.0
        for n in range(products):
            ahead.mean[k, n] = ahead.std[k, n] = 0.0
        for state in range(states):
            chances[k + 1, state] = 0.0
        for state in range(states):
            chance = chances[k, state]
            if chance == 0:
                continue
            ahead.capacity[k] += chance * draws.capacity[case, state]
            for n in range(products):
                mean = draws.mean[case, state, n]
                ahead.mean[k, n] += chance * mean
                ahead.std[k, n] += chance * (draws.std[case, state, n] ** 2 + mean**2)
            for following in range(states):
                chances[k + 1, following] += chance * draws.transitions[case, state, following]
        for n in range(products):
            ahead.std[k, n] = math.sqrt(max(ahead.std[k, n] - ahead.mean[k, n] ** 2, 0.0))


@filling_kernel
def start_plants(
    slots: Slots, places: Places, tables: Floats, draws: PlantDraws, ahead: Ahead, chances: Floats
) -> None:
    """Each state gets a frame. Stock starts half-way through a cycle, with mean demand on its way."""
    for env, case in zip(places.envs, places.cases):  # noqa: B905  (numba has no `strict`)
        slot, states = _new_slot(slots, env, tables, case, draws.products[case]), draws.states[case]
        for state in range(states):
            _markov_outlook(draws, case, state, chances, ahead)
            slot.status.scale[0] += _add_frame(slots, env, slot, state, ahead) / states
        plant, levels = slot.plant, Levels(slot.levels[0])
        for n in range(plant.products):
            arriving = np.rint(plant.rate[n]) if plant.whole_units else plant.rate[n]
            inventory = max((levels.reorder[n] + levels.target[n]) / 2 - levels.exposure[n], 0.0)
            _fill_stock(slots, env, slot, n, np.rint(inventory) if plant.whole_units else inventory, arriving)


@inline_kernel
def _count_law(mean: float, std: float, law: Floats) -> None:
    """The chance of 0, and a and b such that the chance of k + 1 is that of k times (a + b k) / (k + 1)."""
    if std**2 <= mean * (1 + 1e-6):
        law[0], law[1], law[2] = math.exp(-mean), mean, 0.0
    else:
        success = mean / std**2
        law[0], law[1], law[2] = success ** (mean * success / (1 - success)), mean * success, 1 - success


@inline_kernel
def _count_at(law: Floats, tail: float) -> float:
    mass, rise, slope, count = law[0], law[1], law[2], 0
    left = (tail if tail > 0 else 1 + tail) - mass
    while left > 0 and (mass > 1e-18 or rise > count):
        mass *= rise * (RECIPROCALS[np.uint64(count)] if count < len(RECIPROCALS) else 1 / (count + 1))
        left, rise, count = left - mass, rise + slope, count + 1
    return float(count)


@inline_kernel
def _correlate(normal: Floats, correlation: float, tails: Floats) -> None:
    """Pass independent signed tails through a Gaussian copula, in place."""
    own, total = math.sqrt(1 - correlation), 0.0
    shared = (math.sqrt(max(1 + (len(tails) - 1) * correlation, 0.0)) - own) / len(tails)
    for n in range(len(tails)):
        tails[n] = quantile_at(normal, 0, tails[n])
        total += tails[n]
    for n in range(len(tails)):
        mixed = own * tails[n] + shared * total
        tails[n] = math.copysign(math.erfc(abs(mixed) / math.sqrt(2)) / 2 + 1e-300, -mixed)


@filling_kernel
def draw_demand(slots: Slots, places: Places, draws: PlantDraws, laws: Laws, counts: Floats) -> None:
    """A block for each env, from the random numbers that the instance's own sampler would use.

    `counts` [state, product, 3] is scratch.
    """
    for env, case, clock in zip(places.envs, places.cases, places.clocks):  # noqa: B905
        slot, state, states = loaded_slot(slots.memory[env]), laws.states[case], draws.states[case]
        products, whole_units = slot.plant.products, slot.plant.whole_units
        for each in range(states * whole_units):
            for n in range(products):
                _count_law(draws.mean[case, each, n], draws.std[case, each, n], counts[each, n])
        for t in range(BLOCK):
            key, sold = random_bits(laws.keys[case], clock + t), slot.demand[t]
            for n in range(products):
                sold[n] = (float(np.int64(random_bits(key, DEMAND_SLOT + n)) >> 11) + 0.5) * 2.0**-53
            if draws.correlation[case]:
                _correlate(laws.normal, draws.correlation[case], sold)
            for n in range(products):
                if whole_units:
                    sold[n] = _count_at(counts[state, n], sold[n])
                else:
                    sold[n] = draws.mean[case, state, n] * quantile_at(
                        laws.gammas, laws.gamma_of[case, n], sold[n]
                    )
            slot.path[t], chance, reached, following = state, uniform(key, STATE_SLOT), 0.0, 0
            for each in range(states - 1):
                reached += draws.transitions[case, state, each]
                following += reached <= chance
            state = following
        slot.path[BLOCK], laws.states[case], slot.status.place[0] = state, state, 0.0


@inline_kernel
def _drift_outlook(draws: DriftDraws, case: int, t: int, ahead: Ahead) -> None:
    horizon = draws.pattern.shape[1] - draws.demand.shape[1]
    season = min(draws.season[case], horizon)
    for k in range(HORIZON):
        known = k if k < horizon else horizon - season + (k - horizon) % season
        ahead.capacity[k] = draws.capacity[case, t + known]
        for n in range(draws.plants.products[case]):
            pattern, widening = (
                draws.pattern[case, t + known, n],
                math.sqrt(1 + draws.growth[case, n] * known),
            )
            ahead.mean[k, n] = draws.level[case, t, n] * pattern
            ahead.std[k, n] = draws.error[case, t, n] * pattern * widening


@filling_kernel
def load_drift(
    slots: Slots, places: Places, tables: Floats, draws: DriftDraws, ahead: Ahead, scaled_at: Ints
) -> None:
    """A block with a frame for each period, and at clock 0 the plant too. The last period repeats."""
    for env, case, clock in zip(places.envs, places.cases, places.clocks):  # noqa: B905
        if clock == 0:
            slot = _new_slot(slots, env, tables, case, draws.plants.products[case])
            for t in scaled_at:
                _drift_outlook(draws, case, t, ahead)
                slot.status.scale[0] += _add_frame(slots, env, slot, 0, ahead) / len(scaled_at)
            for n in range(slot.plant.products):
                _fill_stock(slots, env, slot, n, draws.inventory[case, n], draws.pipeline[case, n])
        slot = loaded_slot(slots.memory[env])
        slot.status.place[0] = 0.0
        for frame in range(FRAMES):
            t = min(clock + frame, draws.demand.shape[1] - 1)
            _drift_outlook(draws, case, t, ahead)
            _add_frame(slots, env, slot, frame, ahead)
            slot.path[frame] = frame
            for n in range(slot.plant.products):
                slot.demand[frame, n] = draws.demand[case, t, n]
