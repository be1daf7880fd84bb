"""Sub-environments with a plant each, and the kernel that plays one period in all of them.

A slot holds its plant, a block of coming demand, and the frames that the block passes through. A frame is all
that follows from one outlook. Each array is packed to the width of the slot's own plant.
"""

from typing import NamedTuple

from flexenv.family.action_map import NEED_ROWS, REQUEST_ROWS, Needs, Requests, write_needs, write_plan
from flexenv.family.coefficients import Coefficients
from flexenv.family.levels import HORIZON, LEVEL_ROWS, Levels
from flexenv.family.observation import PER_PRODUCT, write_observation
from flexenv.plant.plant import Plant
from flexenv.plant.quantities import capacity_for
from flexenv.plant.setups import carried
from flexenv.plant.stock import Stock, unpack
from flexenv.plant.transition import advance_inline, period_cost
from flexenv.stepping.step import are_valid
from flexenv.support.compiled import Float32s, Floats, brief_kernel, inline_kernel
from flexenv.support.inlining import shaped
from flexenv.support.named_rows import NamedRows, row, window

BLOCK, FRAMES = 200, 17
# With one capacity, which is never read: a frame has the period's.
PLANT_ROWS = len(Plant.of(holding=1, shortage=1, rate=1, capacity=1).table)


class Status(NamedRows):
    """Each row is one number."""

    products = row()
    place = row()  # in the block
    scale = row()  # the cost that gives a reward of -1
    used = row()  # the capacity that the last period used
    available = row()  # and that it had


STATUS_ROWS = 5


class Slot(NamedTuple):
    status: Status
    plant: Plant
    needs: Needs
    path: Floats  # [period]: the frame of each, and of the one after the block
    demand: Floats  # [period, product]
    levels: Floats  # [frame, row, product]


class Slots(NamedTuple):
    """Indexed [env, ...]."""

    memory: Floats  # of a `Slot`. One more row is scratch
    stock: Floats  # packed, with room for the most products and the longest lead time
    backgrounds: Float32s  # [env, frame, number]
    rule: Floats  # packed `Coefficients`, for all envs


def slot_size(max_products: int) -> int:
    return STATUS_ROWS + BLOCK + 1 + max_products * (PLANT_ROWS + NEED_ROWS + BLOCK + FRAMES * LEVEL_ROWS)


@inline_kernel
def unpack_slot(memory: Floats, products: int) -> Slot:
    needs = STATUS_ROWS + PLANT_ROWS * products
    path = needs + NEED_ROWS * products
    demand = path + BLOCK + 1
    return Slot(
        Status(window(memory, 0, (STATUS_ROWS, 1))),
        Plant(window(memory, STATUS_ROWS, (PLANT_ROWS, products))),
        Needs(window(memory, needs, (NEED_ROWS, products))),
        window(memory, path, (BLOCK + 1,)),
        window(memory, demand, (BLOCK, products)),
        window(memory, demand + BLOCK * products, (FRAMES, LEVEL_ROWS, products)),
    )


@inline_kernel
def loaded_slot(memory: Floats) -> Slot:
    return unpack_slot(memory, int(Status(window(memory, 0, (STATUS_ROWS, 1))).products[0]))


@inline_kernel
def slot_stock(plant: Plant, rows: Floats) -> Stock:
    return unpack(plant, shaped(rows, len(rows), 1))


class Record(NamedTuple):
    """What a step reports of one env, padded with zeros."""

    production: Floats
    demand: Floats
    inventory: Floats
    lost: Floats
    pipeline: Floats  # [product, periods until it arrives]


SETUP, COST, REWARD = -3, -2, -1  # the last numbers of a record
RECORD_LISTS, RECORD_NUMBERS = 4, 3


@inline_kernel
def _unpack_record(numbers: Floats, room: int, depth: int) -> Record:
    lists = window(numbers, 0, (RECORD_LISTS, room))
    return Record(lists[0], lists[1], lists[2], lists[3], window(numbers, lists.size, (room, depth)))


@inline_kernel
def _play(slot: Slot, stock: Stock, rule: Coefficients, work: Floats, out: Record) -> float:
    """`out.production` comes with the actions."""
    plant, products, place = slot.plant, slot.plant.products, int(slot.status.place[0])
    levels, kept = Levels(slot.levels[int(slot.path[place])]), carried(plant, stock, 0)
    plan, sold, met = (
        window(out.production, 0, (products,)),
        slot.demand[place],
        shaped(work, products + 1, 1),
    )
    write_plan(plant, levels, slot.needs, kept, rule, Requests(shaped(work, REQUEST_ROWS, products)), plan)
    advance_inline(plant, stock, shaped(plan, products, 1), shaped(sold, products, 1), met)
    cost, used = met[products, 0], 0.0  # the last row has the cost of set-ups
    for n in range(products):
        left = met[n, 0] - sold[n]
        cost += period_cost(left, plant.holding[n], plant.shortage[n])
        used += capacity_for(plant, n, plan[n], kept)
        out.demand[n], out.lost[n] = sold[n], stock.inventory[n, 0] - left
    slot.status.place[0], slot.status.used[0], slot.status.available[0] = place + 1, used, levels.capacity[0]
    return float(cost)


@brief_kernel
def _step(slots: Slots, room: int, depth: int, plays: bool, observations: Float32s, records: Floats) -> float:
    envs, rule, cost = len(records), Coefficients(slots.rule), 0.0
    for env in range(envs):
        slot, record = loaded_slot(slots.memory[env]), records[env]
        plant, out = slot.plant, _unpack_record(record, room, depth)
        stock, blank = slot_stock(plant, slots.stock[env]), record[plant.products :]
        for i in range(len(blank)):
            blank[i] = 0.0
        if plays:
            record[COST] = cost = _play(slot, stock, rule, slots.memory[envs], out)
            record[REWARD] = -cost / slot.status.scale[0]
        record[SETUP] = carried(plant, stock, 0)
        for n in range(plant.products):
            out.inventory[n] = stock.inventory[n, 0]
            for k in range(int(plant.lead_time[n])):
                out.pipeline[n, k] = stock.pipeline[n, k, 0]
        frame = int(slot.path[int(slot.status.place[0])])
        levels = Levels(slot.levels[frame])
        write_needs(plant, levels, stock, 0, rule, slot.needs)
        write_observation(
            plant, levels, stock, 0, slot.needs, slots.backgrounds[env, frame], observations[env]
        )
    return cost


@brief_kernel
def step_slots(
    memory: Floats,
    stock: Floats,
    backgrounds: Float32s,
    rule: Floats,
    actions: Floats,
    plays: bool,
    observations: Float32s,
    records: Floats,
) -> float:
    """Play a period if `plays`, and report. It takes the parts of `Slots`, and other arrays of any rank.

    It returns the last env's cost, or -1 with nothing changed if the actions are not valid.
    """
    envs, size = len(stock), backgrounds.shape[2]
    room = (size - HORIZON) // PER_PRODUCT
    if not are_valid(actions, envs, room):
        return -1.0
    depth, chosen = (stock.shape[1] - 1) // room - 1, shaped(actions, envs, room)
    rows = shaped(records, envs, room * (RECORD_LISTS + depth) + RECORD_NUMBERS)
    for env in range(envs):
        production = _unpack_record(rows[env], room, depth).production
        for n in range(room):
            production[n] = chosen[env, n]
    slots = Slots(memory, stock, backgrounds, rule)
    return _step(slots, room, depth, plays, shaped(observations, envs, size), rows)
