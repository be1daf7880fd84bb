"""The plant model in the environments, against a period worked out from the manual's rules."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from flexenv import InputError, as_predictor, evaluate

SEEDS = range(12)
MODES = ["order_up_to", "quantity"]


@pytest.fixture(scope="module")
def example(plant):
    return plant(
        12,
        dict(name="A", demand=3, setup_cost=30, setup_time=2),
        dict(
            name="B",
            demand=1,
            holding_cost=0.5,
            lost_sale_cost=6,
            lead_time=2,
            setup_cost=20,
            setup_time=1,
            capacity_use=2,
        ),
        dict(name="C", demand=2, holding_cost=2, backorder_cost=12, setup_cost=10),
        setup_carryover=True,
    )


def act(plan, observation, instance, mode):
    return as_predictor(lambda _: np.array([plan], float), instance, action_mode=mode).predict(observation)[0]


@pytest.mark.parametrize("mode", MODES)
def test_the_worked_example(example, mode):
    rows = [
        ([2, 3, 3], [3, 2, 1], 12, 43, [3, 0, 2], [2, 3], 2, [0, 1, 0]),
        ([0, 0, 4], [5, 1, 2], 4, 26.5, [-2, 1, 4], [3, 0], 2, [0, 0, 0]),
        ([7, 0, 3], [1, 0, 3], 12, 44, [4, 4, 4], [0, 0], 0, [0, 0, 0]),
        ([0, 0, 0], [2, 1, 2], 0, 7.5, [2, 3, 2], [0, 0], 0, [0, 0, 0]),
    ]
    env = gym.make("FlexCap-v0", instance=example, action_mode=mode, render_mode="ansi")
    start = {"inventory": [4, 1, 0], "pipeline": [[0, 0], [0, 2], [0, 0]], "setup": 0}
    observation, info = env.reset(options={**start, "demand": [row[1] for row in rows]})
    assert (info["pipeline"].tolist(), info["setup"], info["lost"].tolist()) == (
        start["pipeline"],
        0,
        [0] * 3,
    )
    for made, _, used, cost, inventory, pipeline, setup, lost in rows:
        observation, reward, _, truncated, info = env.step(act(made, observation, example, mode))
        assert (info["production"].tolist(), info["cost"], reward) == (made, cost, -cost)
        assert (info["inventory"].tolist(), info["pipeline"][1].tolist()) == (inventory, pipeline)
        assert (info["setup"], info["lost"].tolist()) == (setup, lost)
        lines = env.render().splitlines()
        assert lines[-1].endswith(f"{used}.0 of 12")
        assert lines[1 + setup].endswith("set up")
        assert f"on order {sum(pipeline)}.0" in lines[2]
    assert truncated


def test_the_first_listed_wins_a_tie_for_the_set_up(plant):
    instance = plant(30, dict(demand=1), dict(demand=3), dict(demand=2), dict(demand=7), setup_carryover=True)
    env = gym.make("FlexCap-v0", instance=instance)
    observation, _ = env.reset(options={"inventory": [0] * 4})
    assert env.step(act([1, 3, 2, 7], observation, instance, "order_up_to"))[-1]["setup"] == 1


def field(instance, name):
    return np.array([getattr(product, name) or 0 for product in instance.products])


def needs_setup(plan, info):
    return (plan > 0) & (np.arange(len(plan)) != info.get("setup", -1))


def used(instance, plan, info):
    return plan @ field(instance, "capacity_use") + needs_setup(plan, info) @ field(instance, "setup_time")


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("seed", SEEDS)
def test_any_action_keeps_the_rules(seed, mode, random_plant):
    instance, random = random_plant(seed), np.random.default_rng(seed)
    env = gym.make("FlexCap-v0", instance=instance, action_mode=mode)
    _, before = env.reset(seed=seed)
    lead, loses = field(instance, "lead_time"), field(instance, "lost_sale_cost") > 0
    orders = [list(before["pipeline"][n, :periods]) if periods else [] for n, periods in enumerate(lead)]
    for period in range(150):
        observation, reward, _, _, info = env.step(
            random.normal(-0.3, 0.8, 3) * 10.0 ** random.choice([0, 0, 9])
        )
        plan = info["production"]
        assert observation in env.observation_space
        assert plan.min() >= 0
        assert not (instance.whole_units and (plan % 1).any())
        assert used(instance, plan, before) <= instance.capacities[period % instance.num_states] * (1 + 1e-9)
        position = before["inventory"] + [sum(queue) for queue in orders] + plan
        for queue, made in zip(orders, plan, strict=True):
            queue.append(made)
        net = before["inventory"] + [queue.pop(0) for queue in orders] - info["demand"]
        assert info["inventory"] == pytest.approx(np.where(loses, net.clip(min=0), net))
        assert info.get("lost", np.zeros(3)) == pytest.approx(loses * (-net).clip(min=0))
        new = needs_setup(plan, before)
        short = field(instance, "backorder_cost") + field(instance, "lost_sale_cost")
        cost = (
            instance.holding_costs @ net.clip(min=0)
            - short @ net.clip(max=0)
            + new @ field(instance, "setup_cost")
        )
        assert -reward == pytest.approx(cost)
        if instance.setup_carryover:
            cover = np.where(new, position / instance.mean_demand, np.inf)
            assert info["setup"] == (cover.argmin() if new.any() else before["setup"])
        before = info


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("seed", SEEDS)
def test_every_feasible_plan_can_be_asked_for(seed, mode, random_plant):
    instance, random = random_plant(seed), np.random.default_rng(seed)
    env = gym.make("FlexCap-v0", instance=instance, action_mode=mode)
    for _ in range(40):
        state = int(random.integers(instance.num_states))
        options = {"inventory": random.integers(0, 200, 3), "demand_state": state}
        observation, info = env.reset(options=options)
        plan = random.random(3) * (random.random(3) < 0.6)
        room = instance.capacities[state] - needs_setup(plan, info) @ field(instance, "setup_time")
        plan *= max(room, 0) * random.choice([0.02, 0.5, 1]) / (plan @ field(instance, "capacity_use") or 1)
        plan = np.floor(plan) if instance.whole_units else plan
        made = env.step(act(plan, observation, instance, mode))[-1]["production"]
        assert made == pytest.approx(plan, abs=1e-3)
        assert (made > 0).tolist() == (plan > 0).tolist()


@pytest.mark.parametrize("reward_mode", ["realized", "expected"])
@pytest.mark.parametrize("seed", SEEDS[:6])
def test_single_equals_vector(seed, reward_mode, random_plant):
    options = {"instance": random_plant(seed), "reward_mode": reward_mode, "max_episode_steps": 9}
    native, looped = (
        gym.make_vec("FlexCap-v0", 3, mode, **options) for mode in ("vector_entry_point", "sync")
    )
    results = [(native.reset(seed=seed), looped.reset(seed=seed))]
    for actions in np.random.default_rng(seed).uniform(-1, 1, (25, 3, 3)):
        results.append((native.step(actions), looped.step(actions)))
    for (*ours, info), (*theirs, their_info) in results:
        assert info.keys() == their_info.keys()
        for a, b in [*zip(ours, theirs, strict=True), *((info[key], their_info[key]) for key in info)]:
            np.testing.assert_allclose(a, b, rtol=1e-12)


def test_gymnasium_accepts_a_plant_and_a_copy_goes_on_alike(example):
    env = gym.make("FlexCap-v0", instance=example, render_mode="rgb_array").unwrapped
    check_env(env)
    twin = copy.deepcopy(env)
    assert [env.step(np.ones(3))[1] for _ in range(5)] == [twin.step(np.ones(3))[1] for _ in range(5)]


class Zero:
    def predict(self, observation, deterministic=True):
        return np.zeros((len(observation), self.products)), None

    def __init__(self, products):
        self.products = products


@pytest.mark.filterwarnings("ignore:.*action_mode")
@pytest.mark.parametrize("carryover", [False, True])
def test_the_zero_action_is_stable_where_set_ups_take_most_of_the_slack(plant, carryover):
    products = [dict(demand=2, setup_time=3)] * 3 + [dict(demand=9, lost_sale_cost=50, setup_time=1)]
    instance = plant(10, *products, setup_carryover=carryover)
    assert evaluate(Zero(4), instance, periods=1).stable


@pytest.mark.filterwarnings("ignore:.*action_mode")
def test_the_zero_action_is_close_to_the_best_reorder_policy(plant):
    assert evaluate(Zero(1), plant(200, dict(demand=10, setup_cost=64)), periods=1).cost < 1.02 * 35.022


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"inventory": [0, -1, 0]}, "inventory: .*no backlog"),
        ({"pipeline": [1, 2]}, "pipeline: give 2 numbers for each of 3"),
        ({"pipeline": [[1, 0], [0, 0], [0, 0]]}, "own lead time"),
        ({"pipeline": [[0, 0], [0.5, 0], [0, 0]]}, "whole numbers"),
        ({"setup": 3}, "setup: .*0 to 2"),
    ],
)
def test_a_wrong_start_is_refused(example, options, message):
    with pytest.raises(InputError, match=message):
        gym.make("FlexCap-v0", instance=example).reset(options=options)
