"""The value of the stock that a plan leaves, as tables, and one system whose plan is being chosen.

    value = sum of a curve for each product + a curve of their total work + one hidden layer

The hidden layer is sum_h w_h sqrt(z_h^2 + 1), where z is the sum of a vector for each product. Curves and
vectors are tables over a product's stock, so a change to two products is valued in the same time for any
number of them. With carry-over, the product that stays set up adds a second curve and vector.
"""

from typing import NamedTuple

import numpy as np

from flexenv.agents.search.axis import Axis, Place, locate, read, slope
from flexenv.plant.plant import Plant
from flexenv.plant.setups import claim_setup, needs_setup
from flexenv.support.compiled import Float32s, Floats, inline_kernel, summing_kernel
from flexenv.support.named_rows import NamedRows, row


class Grid(NamedRows):
    """Where each product's tables lie. Rows are indexed [state, product]."""

    low = row()
    density = row()
    first_row = row()
    stride = row()  # the search first tries steps of a quarter of this
    top = row()  # the most stock that a plan may leave


class Congestion(NamedTuple):
    """What sharing the capacity adds, as a curve of the work that all the stock embodies."""

    curves: Floats  # [state, knot]
    low: Floats  # [state]
    density: Floats
    tail: int


class Values(NamedTuple):
    grid: Floats  # a `Grid`'s table
    core: int
    tail: int
    carry_rows: int  # from a product's rows to those of what being set up adds
    curves: Floats  # [row]
    period_costs: Floats  # [row]: the part of `curves` that is paid when this period's production arrives
    works: Floats  # [row]: the capacity that the stock embodies, or that its lost sales save
    vectors: Float32s  # [row, hidden]
    weights: Float32s  # [state, hidden]
    congestion: Congestion


class Case(NamedTuple):
    """One system during the search. Arrays are indexed [product]."""

    state: int
    kept: int  # the product that needs no set-up, or -1
    stock: Floats  # what the tables are read at: the position, and sales to be lost within the lead time
    positions: Floats
    urgency: Floats  # of a set-up; only the order counts
    plan: Floats
    works: Floats  # `Values.works`, under the plan
    pooled: Float32s  # the sum of all vectors
    others: Float32s  # the same without those of the products that move


class Outcome(NamedTuple):
    setup_cost: float
    value: float
    keeper: int  # the product that stays set up, or -1
    work: float


@inline_kernel
def place_of(values: Values, case: Case, product: int, amount: float) -> Place:
    """Where in all the tables' rows a product lies, once this amount is made."""
    grid, state, n = Grid(values.grid), np.uint64(case.state), np.uint64(product)
    axis = Axis(grid.low[state, n], grid.density[state, n], values.core, values.tail)
    place = locate(axis, case.stock[n] + amount)
    return Place(int(grid.first_row[state, n]) + place.knot, place.share, place.density)


@inline_kernel
def set_up_place(values: Values, place: Place) -> Place:
    return Place(place.knot + values.carry_rows, place.share, place.density)


@inline_kernel
def work_place(values: Values, state: int, work: float) -> Place:
    curves, low, density, tail = values.congestion
    return locate(Axis(low[state], density[state], curves.shape[1] - 2 * tail, tail), work)


@inline_kernel
def congestion_at(values: Values, state: int, work: float) -> float:
    return read(values.congestion.curves[state], work_place(values, state, work))


@inline_kernel
def add_vector(values: Values, place: Place, sign: float, total: Float32s) -> None:
    here, ahead = values.vectors[place.knot], values.vectors[place.knot + 1]
    near, far = np.float32(sign * (1 - place.share)), np.float32(sign * place.share)
    for h in range(len(total)):
        total[h] += near * here[h] + far * ahead[h]


@summing_kernel
def hidden_layer(
    values: Values,
    state: int,
    pooled: Float32s,
    places: tuple[Place, Place, Place],
    counts: tuple[float, float, float],
) -> float:
    """For `pooled` and three more vectors, each of which counts 0 or 1 times."""
    vectors, weights, total = values.vectors, values.weights[state], np.float32(0)
    first, second, third = np.uint64(places[0].knot), np.uint64(places[1].knot), np.uint64(places[2].knot)
    far = (
        np.float32(counts[0] * places[0].share),
        np.float32(counts[1] * places[1].share),
        np.float32(counts[2] * places[2].share),
    )
    near = np.float32(counts[0]) - far[0], np.float32(counts[1]) - far[1], np.float32(counts[2]) - far[2]
    one = np.uint64(1)
    for h in range(len(pooled)):
        z = pooled[h] + near[0] * vectors[first, h] + far[0] * vectors[first + one, h]
        z = z + near[1] * vectors[second, h] + far[1] * vectors[second + one, h]
        z = z + near[2] * vectors[third, h] + far[2] * vectors[third + one, h]
        total += weights[h] * np.sqrt(z * z + np.float32(1))
    return float(total)


@inline_kernel
def setup_cost(plant: Plant, case: Case, product: int, amount: float) -> float:
    return float(plant.setup_cost[product]) if needs_setup(product, amount, case.kept) else 0.0


@inline_kernel
def count_claim(
    plant: Plant, case: Case, product: int, amount: float, claim: tuple[int, float]
) -> tuple[int, float]:
    """`claim_setup`, if this amount needs a set-up that can be kept."""
    if plant.carryover and needs_setup(product, amount, case.kept):
        return claim_setup(plant, product, case.positions[product] + amount, claim[0], claim[1])
    return claim


@inline_kernel
def appraise(plant: Plant, values: Values, case: Case) -> Outcome:
    """What the case's plan costs and leaves. It also pools the plan's vectors."""
    paid, total, work, claim = 0.0, 0.0, 0.0, (case.kept, np.inf)
    for h in range(len(case.pooled)):
        case.pooled[h] = 0
    for n in range(plant.products):
        place = place_of(values, case, n, case.plan[n])
        add_vector(values, place, 1.0, case.pooled)
        total += read(values.curves, place)
        paid += setup_cost(plant, case, n, case.plan[n])
        case.works[n] = read(values.works, place)
        work += case.works[n]
        claim = count_claim(plant, case, n, case.plan[n], claim)
    keeper, place = claim[0], Place(0, 0.0, 0.0)
    if keeper >= 0:
        place = set_up_place(values, place_of(values, case, keeper, case.plan[keeper]))
        total += read(values.curves, place)
    total += hidden_layer(
        values, case.state, case.pooled, (place, place, place), (1.0 * (keeper >= 0), 0.0, 0.0)
    )
    return Outcome(paid, total + congestion_at(values, case.state, work), keeper, work)


@inline_kernel
def write_slopes(plant: Plant, values: Values, case: Case, work: float, slopes: Floats) -> None:
    """After `appraise`: how the cost of later periods changes with each product's stock."""
    pooled, gradient = case.pooled, case.others
    for h in range(len(pooled)):
        gradient[h] = values.weights[case.state, h] * pooled[h] / np.sqrt(pooled[h] ** 2 + np.float32(1))
    price = slope(values.congestion.curves[case.state], work_place(values, case.state, work))
    for n in range(plant.products):
        place, rise = place_of(values, case, n, case.plan[n]), 0.0
        for h in range(len(pooled)):
            rise += gradient[h] * (values.vectors[place.knot + 1, h] - values.vectors[place.knot, h])
        own = slope(values.curves, place) - slope(values.period_costs, place)
        slopes[n] = own + rise * place.density + price * slope(values.works, place)
