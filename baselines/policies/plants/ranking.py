"""The plan that each product's own values rank best, within the capacity. `lookahead.py` makes the values."""

from typing import NamedTuple

import numpy as np

from flexenv.baselines.policies.compiled_policy import PlantPolicy
from flexenv.baselines.policies.plants.knapsack import AMOUNT, COST, MARKED, WEIGHT, choose
from flexenv.demand.sampling import Block
from flexenv.problem.dynamics import (
    CAPACITY,
    LEAD_TIME,
    MEAN,
    SETUP_TIME,
    TIE,
    USE,
    WHOLE_UNITS,
    advance_inline,
    carried,
    most_of,
    pipeline_row,
    position,
)
from flexenv.problem.model import Model
from flexenv.support.compiled import Float32s, Floats, Ints, inline_kernel, kernel

# Rows of `Values.terms`. LEAD is the part of a lost-sales lead time whose orders are told apart.
TERMS = 9
STEP, LOW, LEAD, RADIX, QUEUES, CHARGE, DRAIN, KEEP, AHEAD = range(TERMS)
STEERED = (LOW, CHARGE, KEEP)  # the rows that an agent's three controls move
# Rows of a view: where a product stands in its values, its best lot without and with the set-up, and so on.
PLACE, FIRST, LAST, IDLE, LOT, LOT_HELD, GAIN, GAIN_HELD = range(8)
LOTS, FEW_LOTS = 10, 3  # sizes that are tried for each product, and where over that many are made
BAND, MAX_CELLS = 32, 1024  # the capacity is cut into cells: so many to what is wanted beyond it, or at most


class Values(NamedTuple):
    """All products' tables end to end. Making q in state x leads to y = `firsts[x] + q`, in lattice steps."""

    to_go: Floats  # [demand state, set up afterwards, y]
    firsts: Ints
    ends: Ints
    queues: Ints  # [the later arrivals as a number, 2]: the first x with them, and how many there are
    terms: Floats  # [row, product]


@kernel
def best_places(values: Values) -> Ints:
    """The cheapest y [demand state, set up afterwards, x] that each x can reach with no limit on capacity."""
    to_go, firsts, ends = values.to_go, values.firsts, values.ends
    best = np.empty((to_go.shape[0], to_go.shape[1], len(firsts)), np.int64)
    for state in range(len(best)):
        for held in range(best.shape[1]):
            own, found = to_go[state, held], 0
            for x in range(len(firsts) - 1, -1, -1):
                is_nested = x + 1 < len(firsts) and ends[x] == ends[x + 1]
                found = found if is_nested else ends[x] - 1
                for y in range((firsts[x + 1] if is_nested else ends[x]) - 1, firsts[x] - 1, -1):
                    found = y if own[y] <= own[found] else found
                best[state, held, x] = found
    return best


@inline_kernel
def _locate(plant: Floats, values: Values, stock: Floats, n: int, i: int, view: Floats) -> int:
    """Return the product's x, and note its place. Backlog may lie below its range."""
    terms = values.terms
    lead, step, queue = int(terms[LEAD, n]), terms[STEP, n], 0
    if lead == 0:
        level = position(plant, stock, n, i) - plant[LEAD_TIME, n] * terms[DRAIN, n]
    else:  # the orders that arrive before those told apart meet steady demand
        row, early = pipeline_row(plant, n), int(plant[LEAD_TIME, n]) - lead
        level = stock[n, i] + stock[row, i]
        for k in range(1, early + 1):
            level = max(level - terms[DRAIN, n], 0.0) + stock[row + k, i]
        for k in range(early + 1, early + lead):
            queue = queue * int(terms[RADIX, n]) + int(
                min(stock[row + k, i] / step + 0.5, terms[RADIX, n] - 1)
            )
    first, count = values.queues[int(terms[QUEUES, n]) + queue]
    level -= terms[LOW, n] + terms[AHEAD, n] * (n == carried(plant, stock, i))
    offset = min(level / step, count - 1.0)
    x = first + int(max(offset + 0.5 * (lead > 0), 0.0))
    view[FIRST, n], view[LAST, n] = values.firsts[x if lead else first], values.ends[x] - 1
    view[PLACE, n] = view[FIRST, n] + offset * (lead == 0)
    return int(x)


@inline_kernel
def _value(values: Values, view: Floats, state: int, held: int, n: int, amount: float) -> float:
    place = min(view[PLACE, n] + amount / values.terms[STEP, n], view[LAST, n])
    below = int(max(min(place, view[LAST, n] - 1), view[FIRST, n]))
    low, high = (
        values.to_go[state, held, below],
        values.to_go[state, held, min(below + 1, int(view[LAST, n]))],
    )
    return float(low + (place - below) * (high - low))


@inline_kernel
def _cost(values: Values, view: Floats, state: int, held: int, n: int, amount: float, kept: int) -> float:
    """Against making nothing and not being set up."""
    charge = values.terms[CHARGE, n] * (n != kept and amount > 0)
    return float(_value(values, view, state, held, n, amount) + charge - view[IDLE, n])


@inline_kernel
def _survey(
    plant: Floats, values: Values, best: Ints, stock: Floats, i: int, state: int, view: Floats
) -> None:
    kept = carried(plant, stock, i) if best.shape[1] > 1 else -1
    for n in range(plant.shape[1]):
        if plant[MEAN, n] == 0:
            view[GAIN, n] = view[GAIN_HELD, n] = view[LOT_HELD, n] = 0.0
            continue
        x = _locate(plant, values, stock, n, i, view)
        view[IDLE, n], view[LOT_HELD, n], view[GAIN_HELD, n] = (
            _value(values, view, state, 0, n, 0.0),
            0.0,
            0.0,
        )
        most = most_of(plant, n, plant[CAPACITY + state, 0] - plant[SETUP_TIME, n] * (n != kept))
        for held in range(best.shape[1]):
            lot = max(best[state, held, x] - view[PLACE, n], 0.0) * values.terms[STEP, n]
            if held and n != kept:  # it must make something to take the set-up over
                lot = max(lot, 1.0 if plant[WHOLE_UNITS, 0] else 1e-3 * values.terms[STEP, n])
            lot = min(np.rint(lot) if plant[WHOLE_UNITS, 0] else lot, most)
            gain = -_cost(values, view, state, held, n, lot, kept)
            view[LOT + held, n], view[GAIN + held, n] = lot, gain * (lot > 0 or n == kept)


@inline_kernel
def _shortlist(view: Floats, kept: int, listed: Ints) -> int:
    """Those that gain by a lot, and the two others that gain most by taking the set-up over."""
    count, first, second = 0, -1, -1
    for n in range(view.shape[1]):
        if view[GAIN, n] > 0:
            listed[count], count = n, count + 1
        elif n != kept and view[GAIN_HELD, n] > 0:
            if first < 0 or view[GAIN_HELD, n] > view[GAIN_HELD, first]:
                first, second = n, first
            elif second < 0 or view[GAIN_HELD, n] > view[GAIN_HELD, second]:
                second = n
    for n in (first, second):
        if n >= 0:
            listed[count], count = n, count + 1
    return count


@inline_kernel
def _wanted(view: Floats, n: int, held: int, kept: int) -> float:
    return float(view[LOT + held, n] * (view[GAIN + held, n] > 0 and not (held and n == kept)))


@inline_kernel
def _list_options(
    plant: Floats,
    values: Values,
    view: Floats,
    state: int,
    kept: int,
    listed: Ints,
    options: Floats,
    counts: Ints,
) -> int:
    """Return the capacity in the cells that the options' weights count."""
    capacity = plant[CAPACITY + state, 0]
    excess = -capacity
    for n in listed:
        lot = max(_wanted(view, n, 0, kept), _wanted(view, n, 1, kept))
        excess += plant[USE, n] * lot + plant[SETUP_TIME, n] * (n != kept)
    cells = min(
        int(max(BAND, 2 * len(listed)) * capacity / min(max(excess, 1e-9 * capacity), capacity)), MAX_CELLS
    )
    if (
        plant[WHOLE_UNITS, 0]
        and capacity == int(capacity)
        and capacity <= cells
        and plant[USE, listed[0]] >= 1
    ):
        cells = int(capacity)
    cell, lots = capacity / cells, LOTS if len(listed) <= LOTS else FEW_LOTS
    for j, n in enumerate(listed):
        count, time = 1, plant[SETUP_TIME, n] * (n != kept)
        for row in range(4):
            options[j, row, 0] = 0.0
        for held in range(2):
            amount = _wanted(view, n, held, kept)
            weight = top = int((plant[USE, n] * amount + time) / cell + 0.5)
            stride = int(min(plant[USE, n] * amount, excess) / cell / lots + 1) if excess > 0 else 0
            for _ in range(lots + 1 if stride else 1):
                if amount <= 0 or (top - weight - stride) * cell > max(excess, 0.0):
                    break
                options[j, WEIGHT, count], options[j, MARKED, count] = weight, held
                options[j, COST, count] = _cost(values, view, state, held, n, amount, kept)
                options[j, AMOUNT, count], count, weight = amount, count + 1, weight - stride
                amount = most_of(plant, n, weight * cell - time)
        counts[j] = count
    return cells if excess > 0 else MAX_CELLS + len(listed)


@inline_kernel
def _fit(plant: Floats, state: int, kept: int, listed: Ints, wanted: Floats, plan: Floats) -> None:
    """Cells are rough, so cut the plan to the capacity, and give what is left to lots that were cut."""
    room, used = plant[CAPACITY + state, 0], 0.0
    for n in listed:
        time = plant[SETUP_TIME, n] * (n != kept and plan[n] > 0)
        plan[n], room = (plan[n], room - time) if time <= room else (0.0, room)
        used += plant[USE, n] * plan[n]
    share = room / used if used > room else 1.0
    for n in listed:
        plan[n] = most_of(plant, n, share * plant[USE, n] * plan[n])
        room -= plant[USE, n] * plan[n]
    for j, n in enumerate(listed):
        extra = min(wanted[j] - plan[n], most_of(plant, n, room)) * (plan[n] > 0)
        plan[n], room = plan[n] + extra, room - plant[USE, n] * extra


@inline_kernel
def _keep_if_cheaper(
    plant: Floats, values: Values, stock: Floats, i: int, state: int, view: Floats, listed: Ints, plan: Floats
) -> None:
    """Compare the plan, in which the least cover takes the set-up, with making only the carried product."""
    kept, last, least, total = carried(plant, stock, i), -1, 0.0, 0.0
    for n in listed:
        total += _cost(values, view, state, 0, n, plan[n], kept)
        cover = (position(plant, stock, n, i) + plan[n]) / plant[MEAN, n]
        if (
            n != kept
            and plan[n] > 0
            and (last < 0 or cover < least - TIE * abs(least) * (1 if n > last else -1))
        ):
            last, least = n, cover
    if last >= 0:
        total += _value(values, view, state, 1, last, plan[last]) - _value(
            values, view, state, 0, last, plan[last]
        )
    if kept >= 0 and (last < 0 or total >= -view[GAIN_HELD, kept] - values.terms[KEEP, kept]):
        for n in listed:
            plan[n] = 0.0
        plan[kept] = view[LOT_HELD, kept]


class _Scratch(NamedTuple):
    view: Floats
    options: Floats
    table: Floats
    lists: Ints
    wanted: Floats


def _scratch(products: int) -> _Scratch:
    return _Scratch(
        np.empty((8, products)),
        np.empty((products, 4, 2 * LOTS + 3)),
        np.empty((products + 1, 2, MAX_CELLS + products + 2)),
        np.empty((3, products), np.int64),
        np.empty(products),
    )


@kernel
def _plans(
    plant: Floats, values: Values, best: Ints, stock: Floats, states: Ints, scratch: _Scratch, steered: Floats
) -> Floats:
    """[case, product]. If `steered` [control, product, case] has rows, they overwrite those of the terms."""
    view, options, table, lists, wanted = scratch
    plans, carries = np.zeros((len(states), plant.shape[1])), best.shape[1] - 1
    for i, state in enumerate(states):
        if plant[CAPACITY + state, 0] == 0:
            continue
        for control in range(len(steered)):
            for n in range(plant.shape[1]):
                values.terms[STEERED[control], n] = steered[control, n, i]
        kept = carried(plant, stock, i) if carries else -1
        _survey(plant, values, best, stock, i, state, view)
        count = _shortlist(view, kept, lists[0])
        listed, counts, chosen = lists[0, :count], lists[1, :count], lists[2, :count]
        if count:
            cells = _list_options(plant, values, view, state, kept, listed, options, counts)
            choose(options, counts, cells, carries, table, chosen)
            for j, n in enumerate(listed):
                plans[i, n] = options[j, AMOUNT, chosen[j]]
                wanted[j] = view[LOT + int(options[j, MARKED, chosen[j]]), n]
            _fit(plant, state, kept, listed, wanted, plans[i])
        if carries:
            _keep_if_cheaper(plant, values, stock, i, state, view, listed, plans[i])
    return plans


@kernel
def _roll(
    plant: Floats, values: Values, best: Ints, stock: Floats, block: Block, scratch: _Scratch, levels: Floats
) -> None:
    for t in range(levels.shape[1]):
        plans = _plans(plant, values, best, stock, block.states[t], scratch, np.empty((0, 0, 0)))
        advance_inline(plant, stock, plans.T, block.demand[:, t], levels[:, t])


def cost_unit(model: Model) -> Floats:
    """About what each product pays for a set-up that is one period early."""
    return np.asarray(model.holding * np.hypot(model.levels.lot / 2, model.scale))


class RankingPolicy(PlantPolicy):
    def __init__(self, model: Model, values: Values, parameters: dict[str, float] | None = None) -> None:
        super().__init__("lookahead", model, parameters)
        self.values, self._best = values, best_places(values)

    def plans(self, stock: Floats, states: Ints, controls: Float32s | None = None) -> Floats:
        """`controls` [control, product, case] raise a level, hasten a set-up, and prolong a run."""
        model, values, steered = self.model, self.values, np.empty((0, 0, 0))
        if controls is not None:
            cost = cost_unit(model) * (model.setup_cost + model.setup_time > 0)
            units = np.array([np.hypot(model.scale, model.levels.lot / 4), -cost, cost])
            steered = values.terms[STEERED, :, None] + units[..., None] * controls
            values = values._replace(terms=values.terms.copy())
        return _plans(
            model.plant.table, values, self._best, stock, states, _scratch(model.products), steered
        ).T

    @property
    def has_curves(self) -> bool:
        """Whether every product's value depends on its inventory position alone."""
        return bool(self.model.long_run_mean.all() and not self.values.terms[LEAD].any())

    def curves(self, positions: Floats) -> Floats:
        """The values [set up, state, product, case] of `positions` [product, case] after production."""
        (to_go, firsts, ends, queues, terms), model = self.values, self.model
        x = queues[terms[QUEUES].astype(int), :1]
        lowest = (terms[LOW] + model.lead_time * terms[DRAIN])[:, None]
        places = np.minimum(firsts[x] + (positions - lowest) / terms[STEP, :, None], ends[x] - 1)
        below = np.clip(places, firsts[x], ends[x] - 2).astype(int)
        low, high = to_go[..., below], to_go[..., below + 1]
        return np.asarray(low + (places - below) * (high - low)).swapaxes(0, 1)

    def fill_levels(self, stock: Floats, block: Block, levels: Floats) -> None:
        _roll(
            self.model.plant.table,
            self.values,
            self._best,
            stock,
            block,
            _scratch(self.model.products),
            levels,
        )
