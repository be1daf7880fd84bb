import json

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

from flexenv import InputError, UnsupportedError, evaluate
from flexenv.agents import ProductPolicy, load_agent, runs, train, training
from flexenv.agents.learners.returns import _learned_values
from flexenv.agents.networks.features.plant import PlantFeatures
from flexenv.agents.networks.outputs import choice
from flexenv.agents.networks.outputs.plant_residual import PlantResidual
from flexenv.agents.networks.outputs.smooth_rule import SmoothRule
from flexenv.agents.values.fitted import FittedNetwork
from flexenv.baselines import optimal
from flexenv.baselines.policies.plants.rule import RulePolicy
from flexenv.baselines.policies.plants.rule_table import EVERYTHING, by_state, textbook_rule
from flexenv.demand.streams import stream_keys
from flexenv.plant.feasibility import check_plans
from flexenv.problem.model import model_of
from flexenv.problem.states import extras
from flexenv.scoring.rollout import Chains
from flexenv.scoring.score import Estimate

BRIEF = {
    "pathwise": {"envs": 8, "steps": 288, "window": 4},
    "pi": {"start": "tuned", "envs": 8, "steps": 432, "window": 8, "batches": 2},
    "ppo": {"envs": 8, "steps": 192, "n_steps": 8, "batch_size": 32},
    "a2c": {"envs": 8, "steps": 192, "n_steps": 4},
    "sac": {"envs": 8, "steps": 48, "batch_size": 16},
    "td3": {"envs": 8, "steps": 48, "batch_size": 16},
}


def residual_of(model, table=None):
    table = textbook_rule(model, EVERYTHING) if table is None else table
    return PlantResidual.of(model, table)


@pytest.fixture(autouse=True)
def unfitted_rule(monkeypatch):
    """Starting from textbook levels saves the fit, and leaves the learner something to find."""
    monkeypatch.setattr(choice, "fitted_residual", lambda model, *_: residual_of(model))


@pytest.fixture(scope="module")
def line(plant):
    """Every field but set-ups."""
    return plant([9, 9, 0], dict(demand=2, lead_time=1, lost_sale_cost=12), dict(demand=1.2, capacity_use=2))


@pytest.fixture(scope="module")
def machine(plant):
    products = (
        dict(demand=3, setup_cost=30, setup_time=1),
        dict(demand=2, setup_cost=20, setup_time=2, lead_time=1),
    )
    return plant(8, *products, setup_carryover=True)


def random_stock(model, random, cases=300):
    stock = model.initial[:, None] * random.uniform(0, 2, (len(model.initial), cases))
    stock[: model.products] -= ~model.loses_sales[:, None] * random.exponential(30, (model.products, cases))
    return stock, random.integers(model.states, size=cases)


@pytest.mark.parametrize("seed", range(6))
def test_the_torch_rule_is_the_compiled_one(seed, random_plant):
    instance = random_plant(
        seed, 4, whole_units=False, setup_cost=0, setup_time=0, setup_carryover=False, lead_time=seed % 3 * 2
    )
    model, random = model_of(instance), np.random.default_rng(seed)
    table = textbook_rule(model, EVERYTHING)
    table = (table + 0.1) * random.lognormal(0, 0.2, table.shape[1:])
    (stock, states), controls = random_stock(model, random), random.uniform(-1, 1, (3, 300, 4))
    pipeline = extras(model, stock).get("pipeline", np.zeros((300, 4, 0)))
    smooth, tensors = (
        SmoothRule(model, table, torch.device("cpu")),
        [torch.tensor(a).float() for a in (stock[:4].T, pipeline, controls)],
    )
    seen = smooth.assess(*tensors[:2], torch.tensor(states))
    assert seen.features.numpy() == pytest.approx(PlantFeatures(model, table)(states, stock)[0], abs=1e-3)
    compiled = residual_of(model, table).plans(controls.transpose(1, 0, 2).reshape(300, -1), stock.T, states)
    assert smooth.plans(seen, tensors[2], torch.tensor(states)).numpy() == pytest.approx(compiled, abs=0.01)


@pytest.mark.parametrize("algo", BRIEF)
def test_a_resumed_run_equals_an_unbroken_one(algo, line, machine, tmp_path, monkeypatch, interrupted_at):
    costs = list(range(100, 0, -1))
    monkeypatch.setattr(runs, "Validator", lambda *_: lambda _: Estimate(costs.pop(0), 0.0))

    def run(**options):
        instance = line if algo == "pathwise" else machine
        return train(instance, algo=algo, settings={**BRIEF[algo], "checkpoints": 3}, **options)

    with interrupted_at(2), pytest.raises(KeyboardInterrupt):
        run(out=tmp_path)
    stopped, resumed = load_agent(tmp_path), run(out=tmp_path, resume=True)
    assert stopped.digest != resumed.digest == run().digest == load_agent(tmp_path).digest
    stored = json.loads((tmp_path / "agent.json").read_text())
    assert (stored["format_version"], stored["settings"]["start"]) == (
        2,
        "rule" if algo == "pathwise" else "tuned",
    )


@pytest.mark.parametrize(
    ("algo", "settings"),
    [
        ("pi", {"start": "tuned", "steps": 200_000}),
        ("pathwise", {"steps": 80_000, "envs": 32}),
        ("ppo", {"steps": 80_000, "envs": 64, "batch_size": 256, "noise": 0.2}),
    ],
)
def test_a_learner_mends_a_rule_that_holds_too_much(algo, settings, line, monkeypatch):
    best, model = optimal(line).optimum.cost, model_of(line)
    table = textbook_rule(model, EVERYTHING)
    by_state(table).target[:] += 3
    monkeypatch.setattr(choice, "fitted_residual", lambda *_: residual_of(model, table))
    start = evaluate(RulePolicy("", model, table), line, periods=50_000).cost
    agent = train(line, algo=algo, settings={**settings, "checkpoints": 1})
    assert evaluate(agent, line, periods=50_000).cost - best < (start - best) / 3


def test_what_cannot_work_is_refused_with_the_reason(machine):
    with pytest.raises(UnsupportedError, match=r"set-ups .* no gradient; use pi"):
        train(machine, algo="pathwise")
    with pytest.raises(UnsupportedError, match="use start=tuned"):
        train(machine, settings={"start": "scratch"})
    with pytest.raises(InputError, match="needs network=shared"):
        train(machine, settings={"network": "mlp"})
    with pytest.raises(UnsupportedError, match="setup_cost"):
        load_agent("ppo@stated/t9r7", machine)


def test_batches_are_honoured_or_refused(plant):
    instance = plant(12, dict(demand=3, min_batch=5), dict(demand=2, batch_multiple=4, setup_cost=9))
    for algo in ("pi", "pathwise"):
        with pytest.raises(UnsupportedError, match=r"use pi, auto or ppo|min_batch, batch_multiple"):
            train(instance, algo=algo, settings={"start": "rule"})
    agent = train(instance, algo="ppo", settings={**BRIEF["ppo"], "checkpoints": 1})
    first, second = agent(np.random.default_rng(0).integers(-9, 9, (200, 2))).T
    assert (first[first > 0].min(), set(second)) == (5, {0, 4, 8, 12})


def test_product_policy_saves_and_loads_on_a_plant(machine, tmp_path):
    env = gym.make("FlexCap-v0", instance=machine)
    model = PPO(
        ProductPolicy, env, n_steps=16, batch_size=16, policy_kwargs={"instance": machine, "width": 8}
    ).learn(32)
    model.policy.save(tmp_path / "policy.pt")
    observation = env.reset(seed=0)[0]
    action = ProductPolicy.load(tmp_path / "policy.pt").predict(observation, deterministic=True)[0]
    assert action.any()
    assert action.tolist() == model.predict(observation, deterministic=True)[0].tolist()


def test_product_policy_says_when_it_assumes_the_instance():
    with pytest.warns(UserWarning, match="no instance was given"):
        PPO(ProductPolicy, "FlexCap-v0")


def test_policy_iteration_nears_the_optimum_with_set_ups(machine):
    agent = train(machine, algo="auto", steps=500_000, settings={"start": "tuned", "checkpoints": 1})
    best = optimal(machine).optimum.cost
    assert (agent.description.algo, agent.history[0]["validation/cost"] > 1.05 * best) == ("pi", True)
    assert evaluate(agent, machine, periods=100_000).cost < 1.015 * best


@pytest.mark.parametrize("seed", range(10))
def test_the_search_gives_feasible_plans_and_prices_them_as_the_network_does(seed, random_plant):
    model = model_of(random_plant(seed, 5))
    torch.manual_seed(seed)
    network, chains = FittedNetwork(model, 8, residual_of(model)), Chains(model, stream_keys(seed, 1, 40))
    torch.nn.init.normal_(network.weights)
    network.follow_values()
    tables = network.tabulate()
    for _ in range(8):
        plans = tables.search.plans(chains.stock, chains.states).T
        assert check_plans(plans, model.plant, chains.stock, chains.states).tolist() == plans.tolist()
        states, [block] = chains.states, chains.blocks(2)
        rollout = tables.search.explore(chains.stock, block, 2, (0.5, network.scale))
        learned = network.scale * _learned_values(tables, rollout, states).detach().numpy()
        assert learned + rollout.shares.period_cost[0].sum(axis=1) == pytest.approx(
            rollout.totals.taken[0], abs=1e-3 * network.scale, rel=1e-4
        )
        assert not model.carryover or rollout.totals.keeper[1].tolist() == chains.stock[-1].tolist()


def test_a_run_that_only_harms_the_rule_warns_and_keeps_it(machine, monkeypatch):
    costs = [10, 20]
    monkeypatch.setattr(runs, "Validator", lambda *_: lambda _: Estimate(costs.pop(0), 0.0))
    with pytest.warns(training.DivergenceWarning, match="checkpoint at 0 steps"):
        agent = train(machine, algo="pi", settings={**BRIEF["pi"], "checkpoints": 1})
    model = model_of(machine)
    state = [[1, 0], [9, -2]], 0, [[0], [1]], 0
    assert (
        agent(*state[:2], pipeline=state[2], setup=0).tolist()
        == RulePolicy("", model, textbook_rule(model, EVERYTHING))(*state).tolist()
    )
