"""The plan that each product's own values rank best, within the capacity. `lookahead.py` makes the values."""

from typing import NamedTuple

import numpy as np

from flexenv.baselines.policies.plants.knapsack import OPTION_ROWS, Options, choose
from flexenv.plant.plant import Plant
from flexenv.plant.quantities import most_of
from flexenv.plant.setups import carried, needs_setup, next_setup
from flexenv.plant.stock import Stock, position
from flexenv.problem.model import Model
from flexenv.scoring.plant_policy import KernelPolicy, compile_rollout
from flexenv.support.compiled import Float32s, Floats, Ints, Keys, filling_kernel, inline_kernel
from flexenv.support.named_rows import NamedRows, row

LOTS, FEW_LOTS = 10, 3  # sizes that are tried for each product, and where over that many are made
BAND, MAX_CELLS = 32, 1024  # the capacity is cut into cells: so many to what is wanted beyond it, or at most
_NO_CHANGES = np.empty((3, 0, 0))


class Terms(NamedRows):
    """[row, product]. Saved agents hold this order."""

    # The lattice of the product's values.
    step = row()
    low = row()
    lead = row()  # the part of a lost-sales lead time whose orders are told apart
    radix = row()
    first_queue = row()
    # What fitting moves.
    setup_charge = row()
    drain = row()  # the demand that the other orders are taken to meet
    keep_bonus = row()  # for making only the product that is set up
    run_ahead = row()  # the stock that this product builds beyond its usual level


class Values(NamedTuple):
    """All products' tables end to end. Making q in state x leads to y = `firsts[x] + q`, in lattice steps."""

    to_go: Floats  # [demand state, set up afterwards, y]
    firsts: Ints
    ends: Ints
    queues: Ints  # [the later arrivals as a number, 2]: the first x with them, and how many there are
    terms: Floats


class _Changes(NamedRows):
    """The terms that an agent's three controls move, [row, product, case]."""

    low = row()
    setup_charge = row()
    keep_bonus = row()


class _Survey(NamedRows):
    """Scratch for one case, [row, product]."""

    place = row()  # where the product stands in its values, and the first and last place that it can reach
    first = row()
    last = row()
    idle = row()  # the value of making nothing, and not being set up afterwards
    lot = row()  # the best, and what it gains on that
    gain = row()
    lot_held = row()  # the same, if it is set up afterwards
    gain_held = row()
    chosen_lot = row()  # before the knapsack cuts it


class _Tables(NamedTuple):
    values: Values
    best: Ints
    changes: Floats
    survey: Floats  # scratch, as are the rest
    options: Floats
    knapsack: Floats
    listed: Ints
    counts: Ints
    chosen: Ints


class _Case(NamedTuple):
    number: int
    state: int
    kept: int


@filling_kernel
def _write_best_places(values: Values, best: Ints) -> None:
    """The cheapest y [demand state, set up afterwards, x] that each x can reach with no limit on capacity."""
    to_go, firsts, ends = values.to_go, values.firsts, values.ends
    for state in range(len(best)):
        for held in range(best.shape[1]):
            own, found = to_go[state, held], 0
            for x in range(len(firsts) - 1, -1, -1):
                is_nested = x + 1 < len(firsts) and ends[x] == ends[x + 1]
                found = found if is_nested else ends[x] - 1
                for y in range((firsts[x + 1] if is_nested else ends[x]) - 1, firsts[x] - 1, -1):
                    found = y if own[y] <= own[found] else found
                best[state, held, x] = found


@inline_kernel
def _locate(plant: Plant, tables: _Tables, stock: Stock, n: int, i: int) -> int:
    """Return the product's x, and note its place. Backlog may lie below its range."""
    values, terms, survey = tables.values, Terms(tables.values.terms), _Survey(tables.survey)
    lead, step, queue = int(terms.lead[n]), terms.step[n], 0
    if lead == 0:
        level = position(plant, stock, n, i) - plant.lead_time[n] * terms.drain[n]
    else:  # the orders that arrive before those told apart meet steady demand
        early, level = int(plant.lead_time[n]) - lead, stock.inventory[n, i] + stock.pipeline[n, 0, i]
        for k in range(1, early + 1):
            level = max(level - terms.drain[n], 0.0) + stock.pipeline[n, k, i]
        for k in range(early + 1, early + lead):
            digit = int(min(stock.pipeline[n, k, i] / step + 0.5, terms.radix[n] - 1))
            queue = queue * int(terms.radix[n]) + digit
    queue += int(terms.first_queue[n])
    first, count = values.queues[queue, 0], values.queues[queue, 1]
    level -= terms.low[n] + terms.run_ahead[n] * (n == carried(plant, stock, i))
    offset = min(level / step, count - 1.0)
    x = first + int(max(offset + 0.5 * (lead > 0), 0.0))
    survey.first[n], survey.last[n] = values.firsts[x if lead else first], values.ends[x] - 1
    survey.place[n] = survey.first[n] + offset * (lead == 0)
    return int(x)


@inline_kernel
def _value(tables: _Tables, state: int, held: int, n: int, amount: float) -> float:
    survey, to_go = _Survey(tables.survey), tables.values.to_go
    place = min(survey.place[n] + amount / Terms(tables.values.terms).step[n], survey.last[n])
    below = int(max(min(place, survey.last[n] - 1), survey.first[n]))
    low, high = to_go[state, held, below], to_go[state, held, min(below + 1, int(survey.last[n]))]
    return float(low + (place - below) * (high - low))


@inline_kernel
def _cost(tables: _Tables, case: _Case, held: int, n: int, amount: float) -> float:
    """Against making nothing and not being set up."""
    charge = Terms(tables.values.terms).setup_charge[n] * needs_setup(n, amount, case.kept)
    return float(_value(tables, case.state, held, n, amount) + charge - _Survey(tables.survey).idle[n])


@inline_kernel
def _find_lots(plant: Plant, tables: _Tables, stock: Stock, case: _Case) -> None:
    """Each product's best lots, were it alone."""
    survey, steps = _Survey(tables.survey), Terms(tables.values.terms).step
    for n in range(plant.products):
        survey.gain[n] = survey.gain_held[n] = survey.lot_held[n] = 0.0
        if plant.rate[n] == 0:
            continue
        x = _locate(plant, tables, stock, n, case.number)
        survey.idle[n] = _value(tables, case.state, 0, n, 0.0)
        most = most_of(plant, n, plant.capacity[case.state] - plant.setup_time[n] * (n != case.kept))
        for held in range(tables.best.shape[1]):
            lot = max(tables.best[case.state, held, x] - survey.place[n], 0.0) * steps[n]
            if held and n != case.kept:  # it must make something to take the set-up over
                lot = max(lot, 1.0 if plant.whole_units else 1e-3 * steps[n])
            lot = min(np.rint(lot) if plant.whole_units else lot, most)
            gain = -_cost(tables, case, held, n, lot) * (lot > 0 or n == case.kept)
            if held:
                survey.lot_held[n], survey.gain_held[n] = lot, gain
            else:
                survey.lot[n], survey.gain[n] = lot, gain


@inline_kernel
def _shortlist(survey: _Survey, kept: int, listed: Ints) -> int:
    """Those that gain by a lot, and the two others that gain most by taking the set-up over."""
    count, first, second, gains = 0, -1, -1, survey.gain_held
    for n in range(len(listed)):
        if survey.gain[n] > 0:
            listed[count], count = n, count + 1
        elif n != kept and gains[n] > 0:
            if first < 0 or gains[n] > gains[first]:
                first, second = n, first
            elif second < 0 or gains[n] > gains[second]:
                second = n
    for n in (first, second):
        if n >= 0:
            listed[count], count = n, count + 1
    return count


@inline_kernel
def _wanted(survey: _Survey, n: int, held: int, kept: int) -> float:
    if held:
        return float(survey.lot_held[n] * (survey.gain_held[n] > 0 and n != kept))
    return float(survey.lot[n] * (survey.gain[n] > 0))


@inline_kernel
def _list_options(plant: Plant, tables: _Tables, case: _Case, listed: Ints) -> int:
    """Return the capacity in the cells that the options' weights count."""
    survey, capacity, kept = _Survey(tables.survey), plant.capacity[case.state], case.kept
    excess = -capacity
    for n in listed:
        lot = max(_wanted(survey, n, 0, kept), _wanted(survey, n, 1, kept))
        excess += plant.use[n] * lot + plant.setup_time[n] * (n != kept)
    band = max(BAND, 2 * len(listed))
    cells = min(int(band * capacity / min(max(excess, 1e-9 * capacity), capacity)), MAX_CELLS)
    if plant.whole_units and capacity == int(capacity) and capacity <= cells and plant.use[listed[0]] >= 1:
        cells = int(capacity)
    cell, lots = capacity / cells, LOTS if len(listed) <= LOTS else FEW_LOTS
    for j, n in enumerate(listed):
        options, count, time = Options(tables.options[j]), 1, plant.setup_time[n] * (n != kept)
        options.weight[0] = options.cost[0] = options.marked[0] = options.amount[0] = 0.0
        for held in range(2):
            amount = _wanted(survey, n, held, kept)
            weight = top = int((plant.use[n] * amount + time) / cell + 0.5)
            stride = int(min(plant.use[n] * amount, excess) / cell / lots + 1) if excess > 0 else 0
            for _ in range(lots + 1 if stride else 1):
                if amount <= 0 or (top - weight - stride) * cell > max(excess, 0.0):
                    break
                options.weight[count], options.marked[count] = weight, held
                options.cost[count], options.amount[count] = _cost(tables, case, held, n, amount), amount
                count, weight = count + 1, weight - stride
                amount = most_of(plant, n, weight * cell - time)
        tables.counts[j] = count
    return cells if excess > 0 else MAX_CELLS + len(listed)


@inline_kernel
def _fit(plant: Plant, case: _Case, listed: Ints, wanted: Floats, plan: Floats) -> None:
    """Cells are rough, so cut the plan to the capacity, and give what is left to lots that were cut."""
    room, used = plant.capacity[case.state], 0.0
    for n in listed:
        time = plant.setup_time[n] * needs_setup(n, plan[n], case.kept)
        plan[n], room = (plan[n], room - time) if time <= room else (0.0, room)
        used += plant.use[n] * plan[n]
    share = room / used if used > room else 1.0
    for n in listed:
        plan[n] = most_of(plant, n, share * plant.use[n] * plan[n])
        room -= plant.use[n] * plan[n]
    for n in listed:
        extra = min(wanted[n] - plan[n], most_of(plant, n, room)) * (plan[n] > 0)
        plan[n], room = plan[n] + extra, room - plant.use[n] * extra


@inline_kernel
def _keep_if_cheaper(tables: _Tables, case: _Case, keeper: int, listed: Ints, plan: Floats) -> None:
    """Compare the plan, after which `keeper` is set up, with making only the product that is set up now."""
    survey, kept, total = _Survey(tables.survey), case.kept, 0.0
    for n in listed:
        total += _cost(tables, case, 0, n, plan[n])
    if keeper != kept:
        held = _value(tables, case.state, 1, keeper, plan[keeper])
        total += held - _value(tables, case.state, 0, keeper, plan[keeper])
    if keeper == kept or total >= -survey.gain_held[kept] - Terms(tables.values.terms).keep_bonus[kept]:
        for n in listed:
            plan[n] = 0.0
        plan[kept] = survey.lot_held[kept]


@inline_kernel
def _plan(plant: Plant, tables: _Tables, stock: Stock, states: Ints, _: Keys, plans: Floats) -> None:
    terms, changes, survey = Terms(tables.values.terms), _Changes(tables.changes), _Survey(tables.survey)
    carries = tables.best.shape[1] - 1
    for i in range(len(states)):
        if plant.capacity[states[i]] == 0:
            continue
        for n in range(tables.changes.shape[1]):
            terms.low[n], terms.setup_charge[n] = changes.low[n, i], changes.setup_charge[n, i]
            terms.keep_bonus[n] = changes.keep_bonus[n, i]
        case, plan = _Case(i, states[i], carried(plant, stock, i) if carries else -1), plans[:, i]
        _find_lots(plant, tables, stock, case)
        count = _shortlist(survey, case.kept, tables.listed)
        listed = tables.listed[:count]
        if count:
            cells = _list_options(plant, tables, case, listed)
            choose(tables.options, tables.counts[:count], cells, carries, tables.knapsack, tables.chosen)
            for j, n in enumerate(listed):
                options, chosen = Options(tables.options[j]), tables.chosen[j]
                plan[n] = options.amount[chosen]
                survey.chosen_lot[n] = survey.lot_held[n] if options.marked[chosen] else survey.lot[n]
            _fit(plant, case, listed, survey.chosen_lot, plan)
        if case.kept >= 0:
            _keep_if_cheaper(tables, case, next_setup(plant, stock, plans, i), listed, plan)


def cost_unit(model: Model) -> Floats:
    """About what each product pays for a set-up that is one period early."""
    return np.asarray(model.holding * np.hypot(model.levels.lot / 2, model.scale))


class RankingPolicy(KernelPolicy):
    handles = (
        *("lead_time", "lost_sale_cost", "capacity", "capacity_use"),
        *("setup_cost", "setup_time", "setup_carryover"),
    )
    instead = "s_s or tuned"
    rollout = compile_rollout(_plan)

    def __init__(self, model: Model, values: Values, parameters: dict[str, float] | None = None) -> None:
        super().__init__("lookahead", model, parameters)
        self.model, self.values = model, values
        self._best = np.empty((*values.to_go.shape[:2], len(values.firsts)), np.int64)
        _write_best_places(values, self._best)

    def tables(self, cases: int, controls: Float32s | None = None) -> _Tables:
        model, values, changes, products = self.model, self.values, _NO_CHANGES, self.model.products
        if controls is not None:
            terms, cost = Terms(values.terms), cost_unit(model) * (model.setup_cost + model.setup_time > 0)
            units = np.array([np.hypot(model.scale, model.levels.lot / 4), -cost, cost])
            usual = np.array([terms.low, terms.setup_charge, terms.keep_bonus])
            changes = usual[..., None] + units[..., None] * controls
            values = values._replace(terms=values.terms.copy())
        return _Tables(
            values,
            self._best,
            changes,
            np.empty((_Survey.rows_through("chosen_lot"), products)),
            np.empty((products, OPTION_ROWS, 2 * LOTS + 3)),
            np.empty((products + 1, 2, MAX_CELLS + products + 2)),
            *np.empty((3, products), np.int64),
        )

    def plans(self, stock: Floats, states: Ints, controls: Float32s | None = None) -> Floats:
        """`controls` [control, product, case] raise a level, hasten a set-up, and prolong a run."""
        return self.plans_from(self.tables(len(states), controls), stock, states)

    @property
    def has_curves(self) -> bool:
        """Whether every product's value depends on its inventory position alone."""
        return bool(self.model.long_run_mean.all() and not Terms(self.values.terms).lead.any())

    def curves(self, positions: Floats) -> Floats:
        """The values [set up, state, product, case] of `positions` [product, case] after production."""
        (to_go, firsts, ends, queues, _), terms = self.values, Terms(self.values.terms)
        x = queues[terms.first_queue.astype(int), :1]
        lowest = (terms.low + self.model.lead_time * terms.drain)[:, None]
        places = np.minimum(firsts[x] + (positions - lowest) / terms.step[:, None], ends[x] - 1)
        below = np.clip(places, firsts[x], ends[x] - 2).astype(int)
        low, high = to_go[..., below], to_go[..., below + 1]
        return np.asarray(low + (places - below) * (high - low)).swapaxes(0, 1)
