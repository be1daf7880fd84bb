"""The plans from which the generalist's search starts. They need no fitted baseline."""

import math
from typing import NamedTuple

import numpy as np

from flexenv.agents.search.axis import read, slope
from flexenv.agents.search.moves import most_within
from flexenv.agents.search.tables import Case, Grid, Values, congestion_at, place_of, setup_cost, work_place
from flexenv.plant.plant import Plant
from flexenv.plant.quantities import allowed_above, capacity_for, most_of
from flexenv.plant.setups import carried
from flexenv.plant.stock import Stock, position, unpack
from flexenv.support.compiled import Floats, Ints, filling_kernel, inline_kernel


class Start(NamedTuple):
    """[product, case], or [case] for the last."""

    stock: Floats  # as the tables read it
    urgency: Floats
    plans: Floats
    is_valued: Floats  # 0 where the values are not to be trusted, and the plan stands


class Demand(NamedTuple):
    mean: Floats  # [state, period, product], at least up to the longest lead time
    std: Floats
    deep_backlog: Floats  # [state], in units of capacity


@inline_kernel
def _sales_to_be_lost(plant: Plant, demand: Demand, stock: Stock, state: int, n: int, i: int) -> float:
    """Before what is made now arrives. Stock on hand is taken to be normal before each cut at zero."""
    mean, variance, lost = stock.inventory[n, i], 0.0, 0.0
    for k in range(int(plant.lead_time[n] * plant.loses_sales[n])):
        mean += stock.pipeline[n, k, i] - demand.mean[state, k, n]
        std = math.sqrt(variance + demand.std[state, k, n] ** 2) + 1e-100
        score = min(max(mean / std, -30.0), 30.0)
        chance, height = (
            math.erfc(-score / math.sqrt(2)) / 2,
            math.exp(-score * score / 2) / math.sqrt(2 * math.pi),
        )
        left = mean * chance + std * height
        variance = max((mean * mean + std * std) * chance + mean * std * height - left * left, 0.0)
        lost, mean = lost + left - mean, left
    return lost


@inline_kernel
def _offer(
    plant: Plant, values: Values, case: Case, n: int, room: float, price: float
) -> tuple[float, float]:
    """A product's next quantity, and what that saves for each unit of capacity, when work is worth `price`.

    A first lot must repay its set-up, so all sizes are tried. After that it grows a step at a time.
    """
    now = case.plan[n]
    taken, before = capacity_for(plant, n, now, case.kept), place_of(values, case, n, now)
    most, value = most_within(plant, values, case, n, room + taken), read(values.curves, before)
    is_lumpy = now == 0 and n != case.kept and (plant.setup_cost[n] > 0 or plant.setup_time[n] > 0)
    longest = max(
        1 / Grid(values.grid).density[case.state, n], 1 / values.congestion.density[case.state] / plant.use[n]
    )
    best, best_rate, amount, place, tries = now, -np.inf, now, before, 0
    while amount < most and tries < (values.core + values.tail if is_lumpy else 1):
        to_knot = ((1.0 if place.share < 0.999 else 2.0) - place.share) / place.density
        step = to_knot if place.share < 1 else amount - now + longest
        amount = min(allowed_above(plant, n, amount + (step if is_lumpy else min(step, longest))), most)
        place, tries = place_of(values, case, n, amount), tries + 1
        saving = value - read(values.curves, place) + price * (read(values.works, place) - case.works[n])
        paid = setup_cost(plant, case, n, amount) - setup_cost(plant, case, n, now)
        rate = (saving - paid) / (capacity_for(plant, n, amount, case.kept) - taken)
        if rate > best_rate:
            best, best_rate = amount, rate
        if saving < 0 and tries > 2:
            break
    return best, best_rate


@inline_kernel
def _rank(tree: Ints, rates: Floats, n: int) -> None:
    """Mend a tournament tree after one rate has changed. Its root, at 1, is the product with the highest."""
    node = (len(rates) + n) // 2
    while node:
        left, right = tree[2 * node], tree[2 * node + 1]
        tree[node], node = left if rates[left] >= rates[right] else right, node // 2


@inline_kernel
def _allocate(plant: Plant, values: Values, case: Case, offers: Floats, rates: Floats, tree: Ints) -> None:
    """Marginal allocation on the curves alone: capacity goes, step by step, to whoever saves most with it."""
    products, room, work = plant.products, plant.capacity[case.state], 0.0
    for n in range(products):
        case.works[n] = read(values.works, place_of(values, case, n, 0.0))
        work += case.works[n]
        tree[n], tree[products + n] = n, n
    # Work is priced as it will be once a usual period's worth is made.
    usual = 0.0
    for n in range(products):
        usual += read(values.works, place_of(values, case, n, plant.rate[n])) - case.works[n]
    price = -slope(
        values.congestion.curves[case.state], work_place(values, case.state, work + min(usual, room))
    )
    for n in range(products):
        offers[n], rates[n] = _offer(plant, values, case, n, room, price)
        case.urgency[n] = rates[n]
    for n in range(products):
        _rank(tree, rates, n)
    while rates[tree[1]] > -np.inf:
        n = tree[1]
        now, amount = case.plan[n], offers[n]
        extra = capacity_for(plant, n, amount, case.kept) - capacity_for(plant, n, now, case.kept)
        more_work = read(values.works, place_of(values, case, n, amount)) - case.works[n]
        relief = congestion_at(values, case.state, work) - congestion_at(values, case.state, work + more_work)
        if extra > room + 1e-9 * extra:
            offers[n], rates[n] = _offer(plant, values, case, n, room, price)
            rates[n] = rates[n] if offers[n] < amount else -np.inf
        elif rates[n] * extra - price * more_work + relief > 0:
            case.plan[n], room, work = amount, room - extra, work + more_work
            case.works[n] += more_work
            offers[n], rates[n] = _offer(plant, values, case, n, room, price)
        else:
            rates[n] = -np.inf
        _rank(tree, rates, n)


@inline_kernel
def _clear_backlog(plant: Plant, case: Case) -> None:
    """Finish the run in progress, then clear the largest backlog. Runs grow with it, so it cannot last."""
    room = plant.capacity[case.state]
    for n in range(plant.products):
        case.urgency[n] = -case.stock[n] * plant.use[n] if n != case.kept or case.stock[n] >= 0 else np.inf
    for _ in range(plant.products):
        n = 0
        for other in range(plant.products):
            n = other if case.urgency[other] > case.urgency[n] else n
        if case.urgency[n] <= 0 or room <= 0:
            break
        most = most_of(plant, n, room - (plant.setup_time[n] if n != case.kept else 0.0))
        case.plan[n], case.urgency[n] = min(allowed_above(plant, n, plant.rate[n] - case.stock[n]), most), 0.0
        room -= capacity_for(plant, n, case.plan[n], case.kept)


@filling_kernel
def _write_first_plans(
    plant: Plant,
    values: Values,
    demand: Demand,
    rows: Floats,
    states: Ints,
    start: Start,
    work: Floats,
    tree: Ints,
) -> None:
    """`work` is [6, product] scratch, and `tree` [2 x product]."""
    stock, unused = unpack(plant, rows), values.weights[0]
    seen, urgency, plan, offers, rates = work[0], work[1], work[2], work[3], work[4]
    for i, state in enumerate(states):
        case, backlog = (
            Case(state, carried(plant, stock, i), seen, seen, urgency, plan, work[5], unused, unused),
            0.0,
        )
        for n in range(plant.products):
            seen[n] = position(plant, stock, n, i) + _sales_to_be_lost(plant, demand, stock, state, n, i)
            backlog, plan[n] = backlog + plant.use[n] * max(-seen[n], 0.0), 0.0
        start.is_valued[i] = backlog <= demand.deep_backlog[state]
        if start.is_valued[i]:
            _allocate(plant, values, case, offers, rates, tree)
        else:
            _clear_backlog(plant, case)
        for n in range(plant.products):
            start.stock[n, i], start.urgency[n, i], start.plans[n, i] = seen[n], urgency[n], plan[n]


def first_plans(plant: Plant, values: Values, demand: Demand, stock: Floats, states: Ints) -> Start:
    """For packed stock [row, case]."""
    products, cases = plant.products, len(states)
    start = Start(*np.empty((3, products, cases)), np.empty(cases))  # type: ignore[call-arg]
    work, tree = np.empty((6, products)), np.empty(2 * products, np.int64)
    _write_first_plans(plant, values, demand, stock, states, start, work, tree)
    return start
