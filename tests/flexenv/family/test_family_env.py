import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from flexenv import InputError, Instance, evaluate, generate_instance, load_problem
from flexenv.baselines import fit_policy, optimal
from flexenv.family import FamilyCodec
from flexenv.plant.feasibility import check_plans
from flexenv.problem.model import model_of
from flexenv.problem.states import extras
from flexenv.scoring.rollout import Chains

ID = "FlexCapFamily-v0"


def random_actions(env, seed, steps):
    return np.random.default_rng(seed).uniform(-1, 1, (steps, *env.action_space.shape)).astype(np.float32)


@pytest.mark.parametrize("family", ["plants-v1", "drift-v1", "real-v1"])
def test_it_passes_the_checker(family):
    env = gym.make(ID, family=family).unwrapped
    check_env(env, skip_render_check=True)
    assert env.reset(seed=0)[0]["mask"].sum() == env.instance.num_products


@pytest.mark.parametrize("seed", range(12))
def test_any_action_is_feasible_and_the_books_balance(seed):
    env = gym.make(ID, family=["plants-v1", "drift-v1"][seed % 2])
    before = env.reset(seed=seed)[1]
    problem = env.unwrapped.instance
    plant = (model_of(problem) if isinstance(problem, Instance) else problem).plant
    real = slice(plant.products)
    for action in random_actions(env, seed, 60):
        observation, reward, _, _, info = env.step(action)
        assert observation in env.observation_space
        assert reward == pytest.approx(-info["cost"] / env.unwrapped.reward_scale)
        held, had = (each["inventory"] + each["pipeline"].sum(axis=1) for each in (info, before))
        assert held == pytest.approx(had + info["production"] - info["demand"] + info["lost"], abs=1e-6)
        made, left = info["production"][real], info["inventory"][real]
        set_up = (made > 0) & ~(plant.carryover & (np.arange(plant.products) == before["setup"]))
        assert made @ plant.use + set_up @ plant.setup_time <= plant.capacity.max() * (1 + 1e-9)
        short = np.maximum(-left, 0) + info["lost"][real]
        cost = plant.holding @ np.maximum(left, 0) + plant.shortage @ short + plant.setup_cost @ set_up
        assert info["cost"] == pytest.approx(cost)
        before = info


def test_a_sub_environment_equals_the_single_env():
    envs = gym.make_vec(ID, 3, family=["plants-v1", "drift-v1"])
    actions = random_actions(envs, 0, 20)
    envs.reset(seed=5)
    steps = [envs.step(action) for action in actions]
    for index in range(3):
        env = gym.make(ID, family=["plants-v1", "drift-v1"])
        env.reset(seed=5 + index)
        for action, (observations, rewards, *_) in zip(actions, steps, strict=True):
            observation, reward, *_ = env.step(action[index])
            assert reward == rewards[index]
            assert all(np.array_equal(observation[key], observations[key][index]) for key in observation)


def test_each_episode_has_a_new_plant_and_splits_do_not_meet():
    seen = []
    for split in ("train", "validation", "test"):
        env = gym.make(ID, split=split)
        for seed in range(8):
            env.reset(seed=seed)
            seen.append((split, env.unwrapped.instance.fingerprint))
    owners = {}
    assert all(owners.setdefault(fingerprint, split) == split for split, fingerprint in seen)
    assert len(owners) >= 20


def converted(instance, money=1.0, units=1.0, order=slice(None)):
    fields = copy.deepcopy(instance.to_dict())
    fields["capacity"] *= units
    for product in fields["products"]:
        for name in product.keys() & {"holding_cost", "backorder_cost", "lost_sale_cost"}:
            product[name] *= money / units
        product["setup_cost"] *= money
        product["setup_time"] *= units
        product["demand"] = {
            **product["demand"],
            **{k: product["demand"][k] * units for k in ("mean", "std")},
        }
    return Instance(**{**fields, "products": fields["products"][order]})


def test_currency_units_and_order_change_nothing():
    products = [
        dict(holding_cost=h, backorder_cost=b, setup_cost=k, setup_time=t)
        | {"demand": {"distribution": "gamma", "mean": mean, "std": 3}}
        for h, b, k, t, mean in [(1, 9, 80, 2, 10), (2, 30, 50, 1, 6), (0.5, 4, 90, 3, 8)]
    ]
    instance = Instance(capacity=40, products=products)
    stock, action = np.array([-3.0, 2, 9]), np.array([0.3, -0.1, 0.4])
    codec = FamilyCodec(instance, 3)
    other = FamilyCodec(converted(instance, 100, 12, slice(None, None, -1)), 3)
    seen, seen_there = codec.observe(stock), other.observe(12 * stock[::-1])
    for key in ("products", "outlook"):
        assert seen_there[key][::-1] == pytest.approx(seen[key], abs=1e-4)
    assert other.plans(action[::-1], 12 * stock[::-1])[::-1] == pytest.approx(12 * codec.plans(action, stock))
    assert other.reward_scale == pytest.approx(100 * codec.reward_scale)


@pytest.mark.parametrize("seed", range(8))
def test_every_feasible_plan_can_be_asked_for(seed, random_plant):
    instance = random_plant(seed)
    model, codec, random = model_of(instance), FamilyCodec(instance), np.random.default_rng(seed)
    chains = Chains(model, random.integers(2**63, size=200, dtype=np.uint64))
    fit_policy("zero_action", instance).roll(chains.stock, next(chains.blocks(7)))
    plant, capacity = model.plant, model.plant.capacity[chains.states, None]
    made = random.random((200, 3)) < 0.6
    made &= made @ plant.setup_time[:, None] < capacity
    room = capacity - made @ plant.setup_time[:, None]
    plans = made * room * random.dirichlet(np.ones(4), 200)[:, :3] / plant.use
    plans = check_plans(np.floor(plans) if plant.whole_units else plans, plant, chains.stock, chains.states)
    state = {"inventory": chains.stock[:3].T, "demand_state": chains.states, **extras(model, chains.stock)}
    actions = codec.actions(plans, **state)
    assert np.abs(actions).max() <= 1
    assert codec.plans(actions, **state) == pytest.approx(plans, abs=1e-4)


def test_the_zero_action_is_near_the_optimum_with_set_ups():
    name = "frontier/changeover-v1"
    rule = evaluate(fit_policy("zero_action", name), name, periods=50_000)
    assert 1 < rule.cost / optimal(name).optimum.cost < 1.2


def test_the_env_plays_a_replay_as_the_scorer_does():
    replay = load_problem("drift/01-v1")
    env, costs, ended = gym.make(ID, max_episode_steps=-1), [], False
    env.reset(seed=0, options={"instance": replay})
    while not ended:
        *_, ended, info = env.step(np.zeros(12, np.float32))
        costs.append(info["cost"])
    assert evaluate(fit_policy("zero_action", replay), replay).cost == pytest.approx(
        np.mean(costs[replay.warm_up :])
    )


def test_a_plain_sb3_model_is_scored_on_any_plant_that_it_has_room_for():
    from stable_baselines3 import PPO

    model = PPO("MultiInputPolicy", gym.make(ID), n_steps=16, batch_size=16, seed=0).learn(16)
    for parameter in model.policy.action_net.parameters():
        parameter.data.zero_()
    for problem in ("frontier/everything-v1", "stated/t9r7", load_problem("drift/01-v1")):
        options = {"periods": 2000} if isinstance(problem, str) else {}
        rule = evaluate(fit_policy("zero_action", problem), problem, **options)
        assert evaluate(model, problem, **options).cost == pytest.approx(rule.cost)
    with pytest.raises(InputError, match=r"12 .*13|13 .*12"):
        evaluate(model, generate_instance(13))


@pytest.mark.parametrize(
    ("options", "field"),
    [({"family": "plant-v1"}, "family"), ({"split": "dev"}, "split"), ({"max_products": 1}, "max_products")],
)
def test_a_bad_argument_is_named(options, field):
    with pytest.raises(InputError, match=field):
        gym.make(ID, **options).reset(seed=0)
