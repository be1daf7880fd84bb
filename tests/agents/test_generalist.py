import csv
import json

import numpy as np
import pytest
import torch

from flexenv import InputError, Instance, evaluate, generate_instance, load_family, load_problem
from flexenv.agents import FallbackWarning, Generalist, load_agent, train, train_generalist, validation
from flexenv.agents.generalist_ppo import training as ppo_training
from flexenv.agents.ppo_settings import Settings
from flexenv.agents.saved.generalist import shipped_network
from flexenv.agents.values.policy import value_policy
from flexenv.baselines import fit_policy, optimal
from flexenv.demand.outlook import Outlook
from flexenv.demand.streams import stream_keys
from flexenv.plant.feasibility import check_plans
from flexenv.problem.model import Model, model_of
from flexenv.problem.replay import Replay
from flexenv.scoring.rollout import Chains

TINY = {"envs": 8, "window": 6, "batches": 1, "width": 8, "checkpoints": 2}


@pytest.mark.parametrize(
    "products",
    [
        [dict(demand=3, setup_cost=30, setup_time=1), dict(demand=2, setup_cost=20, lead_time=1)],
        [dict(demand=3, min_batch=5), dict(demand=2, batch_multiple=4, setup_cost=9)],
        [dict(demand=5, lost_sale_cost=9, lead_time=2)],
    ],
)
def test_it_is_near_the_optimum_of_plants_that_it_has_not_seen(products, plant):
    instance = plant(10, *products)
    agent = load_agent("generalist", instance)
    assert evaluate(agent, instance, periods=50_000).cost < 1.04 * optimal(instance).optimum.cost
    assert not agent.note


@pytest.mark.parametrize("seed", range(8))
def test_it_clears_a_deep_backlog_with_feasible_plans(seed):
    model = Model(load_family("plants-v1", products=[2, 6]).problem(seed, "validation"))
    policy, chains = value_policy("", model, shipped_network()), Chains(model, stream_keys(seed, 1, 4))
    backlog = np.rint(60 * model.plant.rate * ~model.loses_sales)
    chains.stock[: model.products] -= backlog[:, None]
    for _ in range(5):
        plans = policy.plans(chains.stock, chains.states).T
        assert check_plans(plans, model.plant, chains.stock, chains.states) == pytest.approx(plans)
        for block in chains.blocks(600):
            policy.roll(chains.stock, block)
    left = chains.stock[: model.products].clip(max=0).mean(axis=1)
    assert -left @ model.plant.use <= 0.2 * backlog @ model.plant.use


def test_plans_follow_the_order_of_products_and_ignore_the_currency():
    instance = generate_instance(4, load=0.7, setup_cost=90, setup_time=3, whole_units=True)
    fields, stock = instance.to_dict(), np.random.default_rng(0).integers(-5, 40, (200, 4))
    dearer = [
        {k: 8 * v if k.endswith("_cost") else v for k, v in each.items()} for each in fields["products"]
    ]
    agent = load_agent("generalist", instance)
    assert agent(stock).tolist() == agent.on(Instance(**{**fields, "products": dearer}))(stock).tolist()
    there = agent.on(Instance(**{**fields, "products": dearer[::-1]}))(stock[:, ::-1])[:, ::-1]
    assert np.abs(agent(stock) - there).sum() < 0.05 * there.sum()  # the search tries moves in turn


def test_it_plans_a_thousand_products():
    instance = generate_instance(1000, load=0.7, setup_cost=90, setup_time=1)
    model = model_of(instance)
    stock, states = np.zeros((len(model.initial), 1)), np.zeros(1, np.int64)
    plans = value_policy("", model, shipped_network()).plans(stock, states).T
    assert check_plans(plans, model.plant, stock, states).any()


def test_a_plan_on_a_replay_reads_no_later_outlook_or_demand():
    replay = load_family("drift-v1").problem(0, "validation")
    seen, later = replay.forecasts, np.where(np.arange(replay.states) > 3, 2.0, 1.0)[:, None, None]
    outlook = Outlook(seen.mean * later, seen.std * later, seen.capacity)
    other = Replay("other", replay.plant, 2 * replay.demand, outlook, replay.initial, 10, replay.season)
    stock, states = np.zeros((len(replay.initial), 8)), np.arange(8)
    ours, theirs = (load_agent("generalist", each).plans(stock, states) for each in (replay, other))
    assert ours[:, :4] == pytest.approx(theirs[:, :4])
    assert ours[:, 4:] != pytest.approx(theirs[:, 4:])


def test_a_network_that_loses_its_check_gives_way_to_the_rule():
    name = "frontier/changeover-v1"
    weights = shipped_network().state_dict()
    weights["curve.weight"] = 5 * torch.randn(4, 64, generator=torch.Generator().manual_seed(0))
    agent = Generalist(load_agent("generalist").description, weights, name)
    with pytest.warns(FallbackWarning, match="zero_action"):
        cost = evaluate(agent, name, periods=5000).cost
    assert cost == pytest.approx(evaluate(fit_policy("zero_action", name), name, periods=5000).cost)
    assert "zero_action" in agent.note


def test_on_the_papers_model_it_is_never_far_behind_af():
    name = "core/tight-v1"
    with pytest.warns(FallbackWarning, match="the rule af"):
        own = evaluate(load_agent("generalist", name), name, periods=1)
    assert own.cost < 1.02 * evaluate(fit_policy("af", name), name, periods=1).cost


def test_auto_fine_tunes_it_and_the_result_is_saved(plant, tmp_path):
    instance = plant(8, dict(demand=3, setup_cost=30), dict(demand=2, min_batch=3), setup_carryover=True)
    agent = train(instance, algo="auto", steps=100_000, out=tmp_path, settings={"checkpoints": 1})
    assert json.loads((tmp_path / "agent.json").read_text())["format_version"] == 3
    assert (agent.description.settings.start, load_agent(tmp_path).digest) == ("generalist", agent.digest)
    assert evaluate(agent, instance, periods=50_000).cost < 1.04 * optimal(instance).optimum.cost


def test_a_resumed_run_on_families_equals_an_unbroken_one(flexcap, tmp_path, monkeypatch, interrupted_at):
    monkeypatch.setattr(validation, "PROBLEMS", {"plants": 2, "drift": 1})
    family, out = tmp_path / "mine.toml", tmp_path / "run"
    family.write_text('based_on = "plants-v1"\nproducts = [2, 3]\n')
    settings = [f"--set={name}={value}" for name, value in TINY.items()]

    with interrupted_at(2):
        code, _, err = flexcap("train", "--family", family, "--steps", 2000, "--out", out, *settings)
    assert (code, "--resume" in err) == (130, True)
    assert flexcap("train", "--resume", "--out", out)[0] == 0
    unbroken = train_generalist(family, steps=2000, settings=TINY)
    last = list(csv.DictReader((out / "progress.csv").read_text().splitlines()))[-1]
    assert float(last["train/value_error"]) == pytest.approx(unbroken.history[-1]["train/value_error"], 1e-4)
    assert load_agent(out, "frontier/unlike-v1").digest == unbroken.digest


@pytest.mark.parametrize(
    ("arguments", "field"),
    [(["--algo", "ppo"], "algo"), (["--instance", "stated/t9r7"], "instance"), (["--seed", "0,1"], "seed")],
)
def test_what_does_not_go_with_a_family_is_named(flexcap, arguments, field):
    code, _, err = flexcap("train", "--family", "plants-v1", *arguments)
    assert code != 0
    assert f"{field}:" in err


class Scores:
    def ratios(self, _):
        return {"all": 1.0}


def test_generalist_ppo_resumes_exactly_and_plans_any_size(tmp_path):
    settings = Settings(steps=320, checkpoints=2, envs=8, episode_steps=20, batch_size=80, width=8)
    for name, stops in (("whole", [None]), ("parts", [1, None])):
        for stop in stops:
            ppo_training.train(tmp_path / name, settings, Scores(), stop)
    whole, parts = (load_agent(tmp_path / name, generate_instance(20)) for name in ("whole", "parts"))
    assert whole.digest == parts.digest
    assert whole(np.zeros(20)).shape == (20,)
    with pytest.raises(InputError, match="another width"):
        ppo_training.train(tmp_path / "parts", settings.model_copy(update={"width": 9}))


@pytest.mark.parametrize("agent", ["generalist", "generalist-ppo"])
def test_the_shipped_agents_beat_the_rule_on_drifting_demand(agent):
    replays = [load_family("drift-v1").problem(seed, "validation") for seed in range(100, 106)]
    own = [evaluate(load_agent(agent, each), each).cost for each in replays]
    rule = [evaluate(fit_policy("zero_action", each), each).cost for each in replays]
    assert np.log(np.divide(own, rule)).mean() < 0
    with pytest.raises(InputError, match="use generalist"):
        load_agent("pi", load_problem("drift/01-v1"))
