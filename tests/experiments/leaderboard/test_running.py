import os
import sys

import numpy as np
import pytest
from scipy import stats

import flexenv
from flexenv import InputError, TooLargeError, baselines
from flexenv.experiments import references
from flexenv.experiments.leaderboard import run_leaderboard


def order_up_to(instance, level=5):
    def policy(inventory):
        wanted = np.maximum(level - inventory, 0)
        first = np.minimum(wanted[:, 0], instance.capacity)
        return np.column_stack([first, np.minimum(wanted[:, 1], instance.capacity - first)])

    return policy


def seeded(instance, seed):
    return order_up_to(instance, 4 + seed)


def global_generator(instance):
    return order_up_to(instance, 5 + np.random.randint(50))


def chatty(instance):
    print("chatter")
    return order_up_to(instance)


def crashes(instance):
    return os._exit(7) if instance.name == "tight" else order_up_to(instance)


def declines(instance):
    raise NotImplementedError("one product only")


AGENTS = {
    "plain": order_up_to,
    "seeded": seeded,
    "global generator": global_generator,
    "chatty": chatty,
    "idle": lambda inventory: 0 * inventory,
    "raises": lambda inventory: 1 / 0,
    "exits": lambda inventory: sys.exit(),
    "infeasible": lambda inventory: 0 * inventory + 100,
    "declines": declines,
}
SETTINGS = {"seeds": 2, "seed": 3, "periods": 1000}


@pytest.fixture(scope="module")
def document(suite):
    return run_leaderboard(suite, ["af", "priority"], {**AGENTS, "crashes": crashes}, **SETTINGS).to_dict()


def policies(document, position):
    return {policy["name"]: policy for policy in document["results"][position]["policies"]}


def test_cost_is_the_newsvendors_where_capacity_never_binds(document):
    demand = np.arange(60)
    over, short = (stats.poisson.pmf(demand, 3) @ np.maximum(each, 0) for each in (5 - demand, demand - 5))
    assert policies(document, 0)["plain"]["cost"] == pytest.approx(1.5 * over + 12 * short)


def test_scores_are_the_evaluators(document, suite):
    found = policies(document, 1)
    for name, policy in (
        ("priority", baselines.priority(suite[1], seed=3)),
        ("plain", order_up_to(suite[1])),
    ):
        score = flexenv.evaluate(policy, suite[1], seed=3, periods=1000)
        assert (found[name]["cost"], found[name]["half_width"]) == (score.cost, score.half_width)
        assert found[name]["gap"] == score.cost / baselines.lower_bound(suite[1]).cost - 1


def test_a_function_of_the_seed_runs_once_a_seed_on_the_same_demand(document, suite):
    runs = policies(document, 1)["seeded"]["runs"]
    assert [run["seed"] for run in runs] == [3, 4]
    assert runs[1]["cost"] == flexenv.evaluate(order_up_to(suite[1], 8), suite[1], seed=3, periods=1000).cost


def test_failures_are_shown_and_stop_nothing(document):
    found = policies(document, 1)
    assert {name: each["status"] for name, each in found.items() if each["cost"] is None} == {
        "idle": "unstable",
        "declines": "unavailable",
        **dict.fromkeys(("raises", "exits", "infeasible", "crashes"), "error"),
    }
    assert found["raises"]["message"].startswith("ZeroDivisionError: division by zero (in <lambda>, line")
    assert "exit code 7" in found["crashes"]["message"]
    assert policies(document, 0)["crashes"]["status"] == "ok"
    assert [each["instances_scored"] for each in document["summary"]] == [2] * 6 + [1] + [0] * 5


def test_two_workers_give_the_same_numbers_and_keep_stdout_clean(document, suite, samples, capfd):
    found = run_leaderboard(suite, ["af", "priority"], AGENTS, workers=2, **SETTINGS).to_dict()
    assert samples(found).items() <= samples(document).items()
    out, err = capfd.readouterr()
    assert out == ""
    assert "chatter" in err
    assert "warning: <object 1> on tight: ZeroDivisionError" in err


def test_the_optimum_is_the_reference_where_it_can_be_solved(suite, monkeypatch):
    large = flexenv.generate_instance(12, load=0.5)
    board = run_leaderboard([suite[0], large], ["optimal", "af"], periods=1000)
    solved, unsolved = board.to_dict()["results"]
    assert solved["optimum"] == pytest.approx(solved["lower_bound"], rel=1e-3)
    assert unsolved["optimum"] is None
    assert unsolved["policies"][0]["status"] == "unavailable"
    assert "optimum on 1 of 2 instances" in board.table()
    assert (
        run_leaderboard(suite[0], ["af"], periods=1000).to_dict()["results"][0]["optimum"]
        == solved["optimum"]
    )
    # A slow optimum in the cache must not make one user's table differ from another's.
    monkeypatch.setattr(references, "expected_seconds", lambda model: 100)
    board = run_leaderboard(suite[0], ["af"], periods=1000)
    assert board.to_dict()["results"][0]["optimum"] is None
    assert "add optimal to --policies; it should take minutes" in board.table()


def test_trained_and_saved_agents(suite, tmp_path):
    from flexenv.agents import train

    agents = [
        train(instance, algo="pathwise", steps=60_000, seed=0, out=tmp_path / instance.name)
        for instance in suite
    ]
    saved = {"own": [tmp_path / "loose", tmp_path / "tight"], "lent": tmp_path / "loose"}
    board = run_leaderboard(suite[1], [], saved, train=["pathwise"], seeds=2, steps=60_000, periods=1000)
    found = policies(board.to_dict(), 0)
    expected = flexenv.evaluate(agents[1], suite[1], periods=1000).cost
    assert [run["cost"] for run in found["own"]["runs"]] == [expected]
    assert found["own"]["seconds"] == agents[1].history[-1]["seconds"]
    assert [run["borrowed"] for run in found["lent"]["runs"]] == [True]
    first, second = found["pathwise (trained)"]["runs"]
    assert first["cost"] == expected != second["cost"]
    assert first["seconds"] > 0


@pytest.mark.parametrize(
    ("suite_text", "names"),
    [
        ("suite", ["loose", "tight"]),
        ("suite/tight.json, stated/t1r1", ["tight", "stated/t1r1"]),
        ("stated/t1r[12]", ["stated/t1r1", "stated/t1r2"]),
    ],
)
def test_ways_to_name_a_suite(workplace, suite_text, names):
    results = run_leaderboard(suite_text, ["af"], periods=1000).to_dict()["results"]
    assert [result["instance"] for result in results] == names


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"suite": []}, "suite: give at least one"),
        ({"policies": []}, "policies: name at least one"),
        ({"agents": {"af": order_up_to}}, "the name 'af' is taken"),
        ({"agents": [order_up_to]}, "agents: give names"),
        ({"agents": {"a": 3}}, "must be a function"),
        ({"agents": {"": order_up_to}}, "needs a name"),
        ({"agents": {"a": lambda inventory, held=(n for n in ()): inventory}}, "cannot be sent"),
        ({"workers": 2, "scheduler": "tcp://127.0.0.1:1"}, "scheduler: "),
        ({"seeds": 3}, "seeds: nothing here is trained"),
        ({"steps": 3}, "steps: "),
        ({"seed": 2**63 - 1, "seeds": 2, "train": ["ppo"]}, "seed: "),
    ],
)
def test_bad_arguments_are_refused(suite, arguments, message):
    with pytest.raises(InputError, match=message):
        run_leaderboard(**{"suite": suite, "policies": ["af"], **arguments})


def test_two_instances_cannot_share_a_name(suite):
    with pytest.raises(InputError, match="2 different instances are named 'loose'"):
        run_leaderboard([suite[0], suite[1].replace(name="loose")])


def test_too_many_runs_are_refused_at_once():
    with pytest.raises(TooLargeError, match="8,000"):
        run_leaderboard("stated", [], train=["ppo"], seeds=100)
