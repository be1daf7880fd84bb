import time
import tracemalloc
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from flexenv import InputError, TooLargeError, evaluate, load_instance
from flexenv.baselines import af, best_bound, known_optimum, lower_bound, optimal
from flexenv.plant.feasibility import check_plans
from flexenv.plant.quantities import capacity_used
from flexenv.plant.stock import Stock
from flexenv.plant.transition import advance
from flexenv.problem.model import model_of
from flexenv.problem.states import extras

CASES = Path(__file__).parents[1] / "cases"
GEOMETRIC = {"distribution": "negative_binomial", "mean": 5, "std": 30**0.5}


def coin(chance, high=1):
    return {"distribution": "empirical", "values": [0, high], "probabilities": [1 - chance, chance]}


def gamma(mean, std):
    return {"distribution": "gamma", "mean": mean, "std": std}


def outcomes(model, state):
    """Demand [product, outcome], and each outcome's chance."""
    if model.rows:
        return model.rows[state], np.full(model.rows[state].shape[1], 1 / model.rows[state].shape[1])
    atoms = [zip(law.values[::2], -np.diff(law.survival)[::2], strict=True) for law in model.marginals[state]]
    table = np.array(list(product(*atoms)))
    return table[..., 0].T, table[..., 1].prod(axis=1)


def brute_force(instance, low, high):
    """Plain value iteration on the env's own transition, over every inventory, pipeline and set-up."""
    model = model_of(instance)
    most = np.minimum(model.capacity // model.use, high - low).astype(int)
    rows = [range(0 if lost else low, high + 1) for lost in model.loses_sales]
    rows += [range(most[n] * used + 1) for (n, _), used in np.ndenumerate(model.in_transit)]
    rows += [range(model.products)] * model.carryover
    cells, floor = np.array(list(product(*rows)), float).T, np.array([row[0] for row in rows])[:, None]
    plans = np.array(list(product(*(range(each + 1) for each in most))), float)
    for n, own in enumerate(instance.products):
        is_batch = (plans[:, n] >= own.min_batch) & (plans[:, n] % (own.batch_multiple or 1) == 0)
        plans = plans[is_batch | (plans[:, n] == 0)]
    tables = []
    for state in range(model.states):
        cell, plan = np.indices((cells.shape[1], len(plans))).reshape(2, -1)
        fits = capacity_used(model.plant, plans[plan], cells[:, cell]) <= model.capacities[state] + 1e-9
        fits &= (
            (Stock.of(model.plant, cells.copy()).position[:, cell].T + plans[plan] <= high)
            | (plans[plan] == 0)
        ).all(axis=1)
        cell, made = cell[fits], plans[plan[fits]].T.copy()
        cost, moves = 0, []
        for demand, chance in zip(outcomes(model, state)[0].T, outcomes(model, state)[1], strict=True):
            stock, levels = cells.take(cell, axis=1), np.empty((model.level_rows, len(cell)))
            advance(model.plant, stock, made, np.tile(demand[:, None], len(cell)), levels)
            left = levels[: model.products] - demand[:, None]
            paid = model.holding @ left.clip(min=0) - model.shortage @ left.clip(max=0)
            cost += chance * (
                paid + levels[model.products :].sum(axis=0) + 99 * (floor - stock).clip(min=0).sum(axis=0)
            )
            moves.append(
                (chance, np.ravel_multi_index((stock - floor).astype(int), list(map(len, rows)), "clip"))
            )
        tables.append((cost, moves, np.searchsorted(cell, range(cells.shape[1]))))
    values = np.zeros((model.states, cells.shape[1]))
    while True:
        change = -values + [
            np.minimum.reduceat(cost + sum(chance * ahead[to] for chance, to in moves), starts)
            for ahead, (cost, moves, starts) in zip(model.transitions @ values, tables, strict=True)
        ]
        if np.ptp(change) < 1e-4:
            return change.mean()
        values += 0.7 * change


def test_three_known_optima(plant):
    lost = plant(
        6, {"demand": 4, "lost_sale_cost": 9}, {"demand": 3, "holding_cost": 0.5, "lost_sale_cost": 4}
    )
    carried = plant(
        8,
        {"demand": 3, "setup_cost": 30, "setup_time": 1},
        {"demand": 2, "holding_cost": 0.5, "backorder_cost": 5, "setup_cost": 20, "setup_time": 2},
        setup_carryover=True,
    )
    second = {"demand": 1.2, "holding_cost": 0.5, "backorder_cost": 4, "capacity_use": 2}
    shifts = plant([9, 9, 0], {"demand": 2, "lead_time": 1}, second)
    for instance, expected in ((lost, 8.1244), (carried, 13.2518), (shifts, 6.1496)):
        assert optimal(instance).optimum.cost == pytest.approx(expected, rel=1e-4)


@pytest.mark.parametrize(
    ("fields", "published"),
    [
        ({"demand": 10, "setup_cost": 64}, "35.022"),  # Zheng and Federgruen
        ({"demand": 21, "setup_cost": 64}, "50.406"),
        ({"demand": 64, "setup_cost": 64}, "78.402"),
        ({"demand": 5, "lead_time": 2, "lost_sale_cost": 14, "setup_cost": 5}, "11.46"),  # Bijvank
        ({"demand": 5, "lead_time": 1, "lost_sale_cost": 39}, "7.84"),  # Zipkin
        ({"demand": 5, "lead_time": 2, "lost_sale_cost": 19}, "7.66"),
        ({"demand": 5, "lead_time": 3, "lost_sale_cost": 4}, "4.60"),
        ({"demand": GEOMETRIC, "lead_time": 2, "lost_sale_cost": 9}, "15.50"),
    ],
)
def test_published_optima_to_their_last_digit(plant, fields, published):
    instance, digits = plant(1000, fields), len(published.partition(".")[2])
    assert f"{optimal(instance).optimum.cost:.{digits}f}" == published
    assert lower_bound(instance).cost == pytest.approx(
        float(published), abs=10**-digits
    )  # one product needs no prices


@pytest.fixture(scope="module")
def tiny(plant):
    lost = {"lost_sale_cost": 12}
    rows = [{"distribution": "empirical", "values": values} for values in ([0, 0, 1, 2], [0, 1, 0, 2])]
    return {
        "three carried": plant(
            4,
            {"demand": coin(0.6), "setup_cost": 3, "setup_time": 0.5, **lost},
            {"demand": coin(0.3, 2), "setup_cost": 6, "capacity_use": 1.5, **lost},
            {"demand": coin(0.5), "holding_cost": 2, **lost},
            setup_carryover=True,
        ),
        "both pipelines": plant(
            2,
            {"demand": coin(0.5), "lead_time": 2, "setup_cost": 2, **lost},
            {"demand": coin(0.3), "lead_time": 1, "setup_cost": 1, "setup_time": 1},
            setup_carryover=True,
        ),
        "regimes": plant(
            [3, 1],
            {"demand": [coin(0.2), coin(0.6)], "lead_time": 2},
            {"demand": [coin(0.5, 2), coin(0.2)], "setup_cost": 2, "capacity_use": 0.7, **lost},
            transitions=[[0.8, 0.2], [0.6, 0.4]],
        ),
        "batches, carried": plant(
            5,
            {"demand": coin(0.7), "min_batch": 3, "setup_cost": 1, "setup_time": 1, **lost},
            {"demand": coin(0.5), "batch_multiple": 2, "setup_time": 0.5, **lost},
            {"demand": coin(0.4), "min_batch": 2, "capacity_use": 2, **lost},
            setup_carryover=True,
        ),
        "batches, piped": plant(
            [4, 2],
            {"demand": coin(0.7), "batch_multiple": 2, "min_batch": 3, "lead_time": 1, **lost},
            {"demand": coin(0.4), "batch_multiple": 2},
        ),
        "dependent": plant(
            3,
            {"demand": rows[0], "lead_time": 1, **lost},
            {"demand": rows[1], "setup_time": 1, **lost},
            aligned=True,
        ),
    }


@pytest.mark.parametrize(
    "name", ["three carried", "both pipelines", "regimes", "batches, carried", "batches, piped", "dependent"]
)
def test_it_equals_brute_force(tiny, name):
    expected = brute_force(tiny[name], -5, 6 if "batches" in name else 5)
    assert optimal(tiny[name]).optimum.cost == pytest.approx(expected, rel=3e-4)
    assert best_bound(tiny[name]).cost < expected * (1 + 1e-4)


def test_the_policy_is_feasible_everywhere_and_the_same_when_called(tiny):
    instance = tiny["both pipelines"]
    policy, model, rng = optimal(instance), model_of(instance), np.random.default_rng(0)
    stock = rng.integers(0, 9, (7, 500)).astype(float)
    stock[1], stock[5], stock[6] = rng.integers(-40, 20, 500), 0, rng.integers(-1, 2, 500)
    plans = policy(stock[:2].T, **extras(model, stock))
    assert check_plans(plans, model.plant, stock, np.zeros(500, int)).any()

    def called(inventory, pipeline, setup):
        return policy(inventory, pipeline=pipeline, setup=setup)

    scores = [evaluate(each, instance, periods=30_000).cost for each in (policy, called)]
    assert scores[0] == pytest.approx(scores[1], rel=1e-9)
    assert known_optimum(instance) == policy.optimum == optimal(instance).optimum


def test_continuous_units_match_a_closed_form(plant):
    # With exponential demand of mean 1, the best (s, S) costs h (sqrt(2 K / h) + s), where the root is S - s.
    instance = plant(100, {"demand": gamma(1, 1), "setup_cost": 8}, whole_units=False)
    assert optimal(instance).optimum.cost == pytest.approx(4 + np.log(10 / 5), rel=3e-4)
    assert 0.99 * (4 + np.log(2)) < lower_bound(instance).cost < 4 + np.log(2)


def test_a_continuous_plan_uses_the_capacity_that_set_ups_leave(plant):
    fields = {"demand": gamma(3, 1.5), "capacity_use": 1.3, "lead_time": 1}
    timed = plant(5.37, {**fields, "setup_time": 0.77}, whole_units=False)
    plain = load_instance(
        {
            "capacity": 4.6 / 1.3,
            "products": [{"holding_cost": 1, "backorder_cost": 9, "demand": gamma(3, 1.5)}],
        }
    )
    no_lead = plant(5.37, {**fields, "setup_time": 0.77, "lead_time": 0}, whole_units=False)
    assert optimal(no_lead).optimum.cost == pytest.approx(lower_bound(plain).cost, rel=5e-4)
    assert optimal(timed).optimum.cost > 1.02 * lower_bound(plain).cost


@pytest.mark.parametrize("products", [[{"lead_time": 10, "lost_sale_cost": 4}], [{"setup_cost": 200}] * 20])
def test_a_large_plant_is_refused_at_once(plant, products):
    instance = plant(200, *({"demand": 5, **fields} for fields in products))
    tracemalloc.start()
    start = time.process_time()
    with pytest.raises(TooLargeError, match=r"needs at least .* states and .* GB"):
        optimal(instance)
    assert tracemalloc.get_traced_memory()[1] < 50e6
    assert time.process_time() - start < 3
    tracemalloc.stop()


def test_whole_units_need_a_whole_step(tiny):
    with pytest.raises(InputError, match="step: this plant has whole units"):
        optimal(tiny["dependent"], step=0.5)


def test_constant_demand_costs_nothing():
    policy = optimal(CASES / "constant.json")
    assert policy.optimum.cost == pytest.approx(0, abs=1e-6)
    assert policy([0, 0]) == pytest.approx([3.3, 4.1])


def test_products_of_unlike_size_get_lattices_of_their_own():
    instance = load_instance(CASES / "huge_and_tiny.json")
    alone = sum(lower_bound(instance.replace(products=[each])).cost for each in instance.products)
    found = optimal(instance).optimum
    assert found.cost == pytest.approx(alone, rel=1e-3)  # the tiny one hardly takes capacity
    assert found.steps[0] > 1000 * found.steps[1]


def test_a_product_that_never_sells_changes_neither_the_bound_nor_af():
    instance = load_instance(CASES / "never_sells.json")
    alone = instance.replace(products=instance.products[:1])
    assert lower_bound(instance).cost == pytest.approx(62.0, abs=0.01)
    assert best_bound(instance).cost == pytest.approx(lower_bound(alone).cost)
    assert af(instance).base_stocks == pytest.approx([*af(alone).base_stocks, 0], rel=1e-6)
    assert af(instance)([-50, 0]) == pytest.approx([12.5, 0])


@pytest.mark.parametrize("fields", [{"batch_multiple": 2.7}, {"batch_multiple": 2.7, "min_batch": 2}])
def test_continuous_batches_match_a_closed_form(plant, fields):
    # The best policy orders whole batches up into (r, r + Q], where the stock is then uniform (Veinott).
    def cost(level):
        return np.where(level > 0, level - 1 + 10 * np.exp(-level), 9 * (1 - level))

    within = 2.7 * (np.arange(1000) + 0.5) / 1000
    expected = min(cost(reorder + within).mean() for reorder in np.linspace(0, 3, 601))
    instance = plant(100, {"demand": gamma(1, 1), **fields}, whole_units=False)
    assert optimal(instance).optimum.cost == pytest.approx(expected, rel=5e-4)
    assert 0.95 * expected < lower_bound(instance).cost < expected


def test_a_continuous_minimum_batch_lies_between_none_and_multiples(plant):
    def pair(**fields):
        first = {"demand": gamma(1, 0.6), "setup_time": 0.3, **fields}
        return plant(4.1, first, {"demand": gamma(1.2, 0.6), "lost_sale_cost": 8}, whole_units=False)

    free, least, multiples = pair(), pair(min_batch=1.7), pair(batch_multiple=1.7)
    costs = [optimal(each, step=0.1).optimum.cost for each in (free, least, multiples)]
    assert 1.01 * costs[0] < costs[1] < costs[2]
    assert lower_bound(free).cost < lower_bound(least).cost < costs[1]
    with pytest.raises(InputError, match=r"step: give a number that divides the batch of 1\.7"):
        optimal(least, step=4.1)
