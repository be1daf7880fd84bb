"""What training starts from, and the layers through which a network corrects a baseline."""

import json

import numpy as np
import pytest
import torch

from flexenv import UnsupportedError, evaluate, generate_instance
from flexenv.agents import load_agent, runs, train, training
from flexenv.agents.learners.sb3 import TrainingEnv
from flexenv.agents.networks.outputs import choice
from flexenv.agents.networks.outputs.path_residual import PathResidual
from flexenv.agents.search.policy import SearchPolicy
from flexenv.agents.values.fitted import FittedNetwork
from flexenv.baselines import af, tuned
from flexenv.baselines.policies.fitting.evolution import Evolution
from flexenv.baselines.policies.plants import lookahead
from flexenv.baselines.policies.plants.rule_table import EVERYTHING, textbook_rule
from flexenv.demand.streams import stream_keys
from flexenv.plant.feasibility import check_plans
from flexenv.problem.model import model_of
from flexenv.scoring.rollout import Chains
from flexenv.scoring.score import Estimate

BRIEF = {"envs": 8, "steps": 128, "checkpoints": 1}


@pytest.fixture
def poor_rule(monkeypatch, tmp_path_factory):
    """`lookahead` wins even unfitted, which saves both fits."""

    def unfitted(model, seed, among):
        return lookahead.lookahead(model.instance), textbook_rule(model, EVERYTHING)

    monkeypatch.setenv("FLEXCAP_CACHE_DIR", str(tmp_path_factory.mktemp("unfitted")))
    monkeypatch.setattr(choice, "tuned_on_plant", unfitted)
    monkeypatch.setattr(choice, "full_rule", lambda model, _: textbook_rule(model, EVERYTHING))
    monkeypatch.setattr(Evolution, "run", lambda search, **_: search.point)


@pytest.fixture
def nothing_learned(monkeypatch):
    costs = [10, 10.1]
    monkeypatch.setattr(runs, "Validator", lambda *_: lambda _: Estimate(costs.pop(0), 1.0))


@pytest.fixture(scope="module")
def machine(plant):
    products = dict(demand=3, setup_cost=30, setup_time=1), dict(demand=2, setup_cost=20, lead_time=1)
    return plant(8, *products, setup_carryover=True)


def visited(model, policy, count=200):
    chains = Chains(model, stream_keys(0, 1, count))
    for block in chains.blocks(40):
        policy.roll(chains.stock, block)
    return chains.stock, np.arange(count) % model.states


@pytest.mark.parametrize(
    ("instance", "algo", "settings", "start"),
    [
        ("stated/t9r7", "ppo", {}, "scratch"),
        ("core/seasonal-v1", "pathwise", {}, "scratch"),
        ("core/regimes-v1", "ppo", {}, "tuned"),
        ("core/n10-v1", "auto", {}, "tuned"),
        ("core/n10-v1", "ppo", {"network": "mlp"}, "scratch"),
        ("core/n10-v1", "ppo", {"rationing": False}, "scratch"),
        ("core/n10-v1", "ppo", {"envs": 12, "split_critic": True}, "tuned"),
        ("core/n10-v1", "sac", {}, "scratch"),
        ("frontier/pipeline-v1", "pathwise", {}, "rule"),
        ("frontier/n20-v1", "auto", {}, "generalist"),
    ],
)
def test_the_start_follows_from_the_instance_and_gives_way_to_other_settings(instance, algo, settings, start):
    assert training.describe(instance, algo, 0, settings).settings.start == start


@pytest.mark.parametrize(("instance", "algo"), [("frontier/pipeline-v1", "pathwise"), ("stated/t9r7", "pi")])
def test_a_start_that_the_learner_cannot_use_is_refused(instance, algo):
    with pytest.raises(UnsupportedError, match="use start=rule"):
        train(instance, algo=algo, settings={"start": "tuned"})


@pytest.mark.parametrize("algo", ["ppo", "pi"])
def test_an_agent_that_learned_nothing_is_lookahead_and_says_so(
    algo, machine, poor_rule, nothing_learned, tmp_path, capsys, monkeypatch
):
    monkeypatch.delenv("TQDM_DISABLE", raising=False)
    train(machine, algo=algo, settings={**BRIEF, "start": "tuned"}, out=tmp_path)
    assert "No checkpoint beat the baseline" in capsys.readouterr().err
    policies = load_agent(tmp_path), lookahead.lookahead(machine)
    ours, theirs = (evaluate(each, machine, periods=1).cost for each in policies)
    assert ours == pytest.approx(theirs)


@pytest.mark.parametrize("algo", ["ppo", "pathwise"])
def test_on_the_papers_model_it_is_tuned(algo, seasonal, machine, nothing_learned, tmp_path):
    train(seasonal, algo=algo, settings=BRIEF | {"start": "tuned"}, out=tmp_path)
    stock = np.random.default_rng(0).normal(0, 10, (100, 3))
    assert load_agent(tmp_path)(stock, 1) == pytest.approx(tuned(seasonal)(stock, 1))
    assert json.loads((tmp_path / "agent.json").read_text())["format_version"] == 2
    with pytest.raises(UnsupportedError, match="setup_cost"):
        load_agent(tmp_path, machine)


@pytest.mark.parametrize("seed", range(3))
def test_corrected_lookahead_stays_feasible_and_makes_more_when_told_to(seed, random_plant, poor_rule):
    model = model_of(random_plant(seed, 3, lead_time=seed % 2))
    policy = lookahead.lookahead(model.instance)
    (stock, states), terms = visited(model, policy), policy.values.terms.copy()
    controls = np.random.default_rng(seed).uniform(-4, 4, (3, 3, len(states))).astype(np.float32)
    plans = policy.plans(stock, states, controls).T
    assert check_plans(plans, model.plant, stock, states) == pytest.approx(plans)
    assert np.array_equal(policy.values.terms, terms)
    assert policy.plans(stock, states, 0 * controls) == pytest.approx(policy.plans(stock, states))
    less, more = (policy.plans(stock, states, np.full_like(controls, each)).sum() for each in (-1, 1))
    assert less < more


def test_among_many_products_untrained_values_are_as_good_as_the_priced_ones(poor_rule):
    instance = generate_instance(13, load=0.7, setup_cost=200, setup_time=5)
    model = model_of(instance)
    start = choice.fitted_residual(model, "tuned", 0)
    network = FittedNetwork(model, 8, start)
    network.follow_values()
    policy = SearchPolicy("pi", model, network.tabulate().search)
    ours, theirs = (evaluate(each, instance, periods=1).cost for each in (policy, start.baseline))
    assert ours != theirs
    assert ours < 1.005 * theirs


def test_the_gradient_through_the_path_is_the_finite_difference(seasonal):
    model, random = model_of(seasonal), np.random.default_rng(0)
    layer = PathResidual(model, {"path": torch.from_numpy(af(seasonal).path)})
    states, weights = random.integers(model.states, size=200), random.normal(size=(3, 200))
    inputs = [random.uniform(-1, 1, (3, 3, 200)), random.normal(2, 6, (3, 200))]
    plans, pull_back = layer(states, *inputs)
    assert 0.2 < np.isclose(plans.sum(axis=0), model.capacity).mean() < 0.9
    changes = [1e-8 * random.normal(size=each.shape) for each in inputs]
    moved = layer(states, *map(np.add, inputs, changes))[0]
    predicted = sum(
        (a * b).reshape(-1, 200).sum(axis=0) for a, b in zip(pull_back(weights), changes, strict=True)
    )
    assert 1e8 * predicted == pytest.approx(1e8 * (weights * (moved - plans)).sum(axis=0), abs=1e-3)


def test_a_regrouped_group_stays_together_under_the_same_actions(machine, poor_rule):
    model, settings = model_of(machine), training.describe(machine, "ppo", 0, {"envs": 8}).settings
    env, random = (
        TrainingEnv(model, settings, choice.fitted_residual(model, "rule", 0)),
        np.random.default_rng(0),
    )
    env.seed(0)
    env.reset()
    for _ in range(30):
        apart = env.step(random.uniform(-1, 1, (8, 6)))[0]
    assert len(np.unique(apart, axis=0)) > 2
    assert env.regroup().tolist() == apart[[0] * 4 + [4] * 4].tolist()
    assert len(np.unique(env.step(np.zeros((8, 6)))[0], axis=0)) == 2


def test_a_run_resumes_with_its_own_settings_where_the_defaults_differ(tiny, tmp_path):
    first = train(tiny, algo="pathwise", settings=BRIEF | {"learning_rate": 0.0123}, out=tmp_path)
    assert train(tiny, algo="pathwise", out=tmp_path, resume=True).digest == first.digest
