import tracemalloc
from itertools import product

import numpy as np
import pytest
from scipy import optimize, sparse

from flexenv import ConvergenceError, InputError, TooLargeError, evaluate, load_instance
from flexenv.baselines import known_optimum, lower_bound, optimal, tuned
from flexenv.baselines.exact import optimum


def empirical(*probabilities):
    return {
        "distribution": "empirical",
        "values": list(range(len(probabilities))),
        "probabilities": probabilities,
    }


def linear_program(instance, outcomes, transitions, low, high):
    """The least average cost over frequencies of (state, stock, plan); `outcomes` are joint laws by state."""
    cells = list(product(range(len(outcomes)), *[range(low, high + 1)] * 2))
    row_of = {cell: row for row, cell in enumerate(cells)}
    costs, entries = [], []
    for (state, *stock), plan in product(cells, product(range(int(instance.capacity) + 1), repeat=2)):
        level = np.add(stock, plan)
        if sum(plan) > instance.capacity or level.max() > high:
            continue
        column, cost = len(costs), 0.0
        entries += [(row_of[state, *stock], column, 1.0), (len(cells), column, 1.0)]
        for demand, chance in outcomes[state].items():
            end = level - demand
            cost += chance * np.maximum(instance.holding_costs * end, -instance.backorder_costs * end).sum()
            cost += chance * 1e3 * np.maximum(low - end, 0).sum()  # leaving the box must never pay
            for following, move in enumerate(transitions[state]):
                entries.append((row_of[following, *np.maximum(end, low)], column, -chance * move))
        costs.append(cost)
    rows, columns, values = zip(*entries, strict=True)
    balance = sparse.coo_array((values, (rows, columns)))
    return optimize.linprog(costs, A_eq=balance, b_eq=np.eye(len(cells) + 1)[-1]).fun


def independent(first, second):
    return {(i, j): p * q for (i, p), (j, q) in product(enumerate(first), enumerate(second))}


LOW, HIGH, OTHER = (0.6, 0.25, 0.1, 0.05), (0.2, 0.3, 0.5), (0.6, 0.25, 0.05, 0.1)


@pytest.mark.parametrize(
    ("laws", "transitions"),
    [([LOW], [[1]]), ([LOW, LOW, HIGH], np.roll(np.eye(3), 1, 1)), ([LOW, HIGH], [[0.9, 0.1], [0.6, 0.4]])],
    ids=["independent", "season", "regimes"],
)
def test_it_equals_a_linear_program(make, laws, transitions):
    products = (1, 12, [empirical(*law) for law in laws]), (0.4, 3, empirical(*OTHER))
    instance = make(2, *products, whole_units=True, transitions=transitions)
    expected = linear_program(instance, [independent(law, OTHER) for law in laws], transitions, -18, 7)
    found = optimal(instance).optimum
    assert found.cost == pytest.approx(expected, rel=5e-4)
    assert lower_bound(instance).cost < 0.997 * expected


def test_it_equals_a_linear_program_with_dependent_demand(make):
    rows = [(0, 0), (0, 0), (0, 1), (1, 0), (2, 1), (1, 2), (0, 0), (0, 2)]
    laws = [{"distribution": "empirical", "values": column} for column in zip(*rows, strict=True)]
    instance = make(2, (1, 12, laws[0]), (0.4, 3, laws[1]), whole_units=True, aligned=True)
    expected = linear_program(instance, [{row: rows.count(row) / 8 for row in rows}], [[1]], -13, 6)
    assert optimal(instance).optimum.cost == pytest.approx(expected, rel=5e-4)


@pytest.fixture
def small(make):
    return make(6, (2, 20, 2), (1, 8, 2), (0.5, 2, 1.4), whole_units=True)


def test_the_gain_lies_between_the_bound_and_its_policys_cost(small):
    policy = optimal(small)
    score = evaluate(policy, small)
    assert lower_bound(small).cost < policy.optimum.cost < score.cost + 2 * score.half_width
    assert score.cost == pytest.approx(policy.optimum.cost, rel=0.002)
    assert evaluate(lambda stock: policy(stock), small).cost == pytest.approx(score.cost, rel=1e-9)
    assert 0.998 < evaluate(tuned(small), small).cost / policy.optimum.cost < 1.007


def test_the_box_grows_out_of_a_start_that_is_too_small(small, monkeypatch, tmp_path):
    expected = optimal(small).optimum
    monkeypatch.setenv("FLEXCAP_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(optimum, "_visited_box", lambda _: optimum.Box(np.full(3, -2.0), np.full(3, 4.0)))
    assert optimal(small).optimum.cost == pytest.approx(expected.cost, rel=5e-4)


def test_the_policy_recovers_from_far_outside_its_box(small):
    policy, stock = optimal(small), np.array([[-500.0, 300, -200], [200, -400, 0]])
    for _ in range(1500):
        plans = policy(stock)
        assert plans.min() >= 0
        assert plans.sum(axis=1).max() <= 6
        stock += plans - [2, 2, 1]
    assert np.abs(stock).max() < 20


def test_solutions_are_cached_by_content_and_a_damaged_file_is_solved_again(make, monkeypatch, tmp_path):
    monkeypatch.setenv("FLEXCAP_CACHE_DIR", str(tmp_path))
    instance = make(3, (1, 9, 1), (1, 3, 1), whole_units=True)
    assert known_optimum(instance) is None
    solved = optimal(instance).optimum
    assert known_optimum(instance.replace(name="renamed")) == solved
    assert known_optimum(instance.replace(capacity=4)) is None
    [file] = tmp_path.rglob("*.npz")
    file.write_bytes(file.read_bytes()[:100])
    assert known_optimum(instance) is None
    assert optimal(instance).optimum == solved


def test_a_product_without_demand_changes_nothing(make):
    alone, joined = make(4, (1, 9, 3)), make(4, (1, 9, 3), (0.1, 0.5, 0))
    assert optimal(joined).optimum.cost == pytest.approx(lower_bound(alone).cost, rel=5e-4)


def test_a_large_instance_is_refused_with_its_size_before_allocating():
    instance = load_instance("core/n10-v1")
    tracemalloc.start()
    with pytest.raises(TooLargeError, match=r"needs at least .* states and .* GB"):
        optimal(instance)
    assert tracemalloc.get_traced_memory()[1] < 50e6
    tracemalloc.stop()


def test_failure_to_converge_is_an_error(make, monkeypatch):
    monkeypatch.setattr(optimum, "TOLERANCE", -1)
    with pytest.raises(ConvergenceError, match="not converged"):
        optimal(make(4, (1, 7, 1), (1, 3, 1), whole_units=True))


def test_a_lattice_too_coarse_for_its_policy_is_an_error():
    with pytest.raises(ConvergenceError, match="finer lattice"):
        optimal(step=12)
    with pytest.raises(InputError, match="step: give a number that divides the capacity"):
        optimal(step=5)
