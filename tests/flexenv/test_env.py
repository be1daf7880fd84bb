import copy
import json
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import flexenv
from flexenv import InputError, as_predictor, baselines
from flexenv.stepping.rendering import BACKLOG_COLOUR, MADE_COLOUR, STOCK_COLOUR

MODES = ["order_up_to", "quantity"]
INSTANCES = ["stated/t9r7", "printed/t9r7", "core/regimes-v1", "core/n10-v1"]


def demands(env, seed, action, periods=200):
    env.reset(seed=seed)
    return np.array([env.step(np.full(3, action))[4]["demand"] for _ in range(periods)])


@pytest.mark.parametrize("action_mode", MODES)
@pytest.mark.parametrize("name", flexenv.ENVIRONMENTS)
def test_both_checkers_are_silent(name, action_mode):
    from stable_baselines3.common import env_checker

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        env = gym.make(name, action_mode=action_mode)
        check_env(env.unwrapped)
        env_checker.check_env(env)
    assert [str(warning.message) for warning in caught] == []
    assert json.loads(env.spec.to_json())["id"] == name


@pytest.mark.parametrize("action_mode", MODES)
@pytest.mark.parametrize("instance", INSTANCES)
def test_every_finite_action_is_a_feasible_plan_and_the_books_balance(instance, action_mode):
    env, rng = gym.make("FlexCap-v0", instance=instance, action_mode=action_mode), np.random.default_rng(0)
    problem, stock = env.unwrapped.instance, env.reset(seed=0)[1]["inventory"]
    for period in range(1, 1001):
        action = rng.normal(size=problem.num_products) * rng.choice([0, 0.3, 1, 1e300])
        observation, reward, terminated, truncated, info = env.step(action)
        plan = info["production"]
        assert plan.min() >= 0
        assert plan.sum() <= problem.capacity * (1 + 1e-12)
        assert not problem.whole_units or (plan % 1 == 0).all()
        stock = stock + plan - info["demand"]
        cost = problem.holding_costs @ stock.clip(min=0) - problem.backorder_costs @ stock.clip(max=0)
        assert np.allclose([*info["inventory"], info["cost"], -reward], [*stock, cost, cost])
        assert observation in env.observation_space
        assert (terminated, truncated) == (False, period == 1000)


def test_actions_mean_what_the_manual_says():
    def made(action, stock, **arguments):
        env = gym.make("FlexCap-v0", instance="printed/t9r7", **arguments)
        env.reset(options={"inventory": stock})
        return env.step(np.array(action))[4]["production"].tolist()

    assert made([0, 0, 0], [50, 20, 30]) == [10, 9, 0]  # up to the newsvendor levels 60, 29 and 16
    assert made([-1, -1, -1], [-900, 0, 0]) == [0, 0, 0]
    assert made([0, 0, 1], [30, 11, 16]) == [30, 18, 0]  # stock above those levels waits
    assert made([-1, 0, -0.5], [0, 0, 0], action_mode="quantity") == [0, 24, 12]
    assert made([1, 1, 1], [0, 0, 0], action_mode="quantity") == [16, 16, 16]


def test_the_true_state_is_never_clipped():
    env = gym.make("FlexCap-v0")
    env.reset(options={"inventory": [-1e15, 1e15, 0]})
    observation, *_, info = env.step(-np.ones(3))
    assert observation in env.observation_space
    assert info["inventory"] == pytest.approx([-1e15, 1e15, 0] - info["demand"], abs=1)


@pytest.mark.parametrize("action", [[0, np.nan, 0], [np.inf, 0, 0], [0, 0], [[0, 0, 0]], 0.0, "abc", None])
def test_a_bad_action_raises_and_changes_nothing(action):
    env = gym.make("FlexCap-v0").unwrapped
    env.reset(seed=1)
    twin = copy.deepcopy(env)
    with pytest.raises(InputError, match="action"):
        env.step(action)
    assert env.step(np.zeros(3))[1] == twin.step(np.zeros(3))[1]


@pytest.mark.parametrize(
    "options",
    [{"inventory": [1, 2]}, {"inventory": [0.5, 0, 0]}, {"demand_state": 2}, {"demand": [[1, -1, 1]]}],
)
def test_a_bad_start_is_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        gym.make("FlexCapRegimes-v0").reset(options=options)


def test_bad_arguments():
    with pytest.raises(TypeError):
        gym.make("FlexCap-v0", colour="red")
    with pytest.raises(InputError, match="did you mean 'quantity'"):
        gym.make("FlexCap-v0", action_mode="quantities")


def test_demand_depends_on_the_seed_alone():
    env = gym.make("FlexCapRegimes-v0")
    assert (demands(env, 5, -1) == demands(env, 5, 0.7)).all()
    assert (demands(env, 5, 0) != demands(env, 6, 0)).any()
    assert (demands(env, None, 0) != demands(env, None, 0)).any()


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_copies_keep_the_state(clone):
    env = gym.make("FlexCapRegimes-v0")
    demands(env, 3, 0.2, 70)
    twin = clone(env)
    first, second = ([each.step(np.zeros(3))[1] for _ in range(500)] for each in (env, twin))
    assert first == second


def test_the_expected_reward_has_the_same_mean_and_less_noise():
    def rewards(reward_mode):
        envs = gym.make_vec("FlexCapSeasonal-v0", 2000, reward_mode=reward_mode)
        envs.reset(seed=0)
        return np.array([envs.step(np.zeros((2000, 3)))[1] for _ in range(70)])

    realized, expected = rewards("realized"), rewards("expected")
    assert expected.mean() == pytest.approx(realized.mean(), rel=0.01)
    assert expected.std() < 0.9 * realized.std()


def test_a_history_is_replayed_in_order():
    env, history = gym.make("FlexCapSeasonal-v0"), [[1, 2, 3], [4, 5, 6], [7, 8, 9]]
    env.reset(options={"demand": history, "demand_state": 5, "foreign": 1})
    steps = [env.step(np.zeros(3)) for _ in history]
    assert [step[4]["demand"].tolist() for step in steps] == history
    assert [(step[0][3:].argmax(), step[3]) for step in steps] == [(6, False), (0, False), (1, True)]


@pytest.mark.parametrize("action_mode", MODES)
@pytest.mark.parametrize("instance", ["stated/t9r7", "core/variable-v1", "core/regimes-v1", "core/tight-v1"])
def test_a_baseline_can_be_played_through_either_mode(instance, action_mode):
    policy, twin = baselines.af(instance), baselines.af(instance)
    predictor = as_predictor(policy, instance, action_mode=action_mode)
    env = gym.make("FlexCap-v0", instance=instance, action_mode=action_mode)
    observation, info = env.reset(seed=0)
    for _ in range(300):
        wanted = twin(info["inventory"], observation[3:].argmax() if len(observation) > 3 else 0)
        observation, *_, info = env.step(predictor.predict(observation)[0])
        assert info["production"] == pytest.approx(wanted, abs=1e-3)


def test_a_baseline_runs_through_evaluate_policy():
    from stable_baselines3.common.evaluation import evaluate_policy
    from stable_baselines3.common.monitor import Monitor

    env = Monitor(gym.make("FlexCap-v0", reward_mode="expected"))
    env.reset(seed=0)
    total, _ = evaluate_policy(as_predictor(baselines.af()), env, n_eval_episodes=5)
    assert -total / 1000 == pytest.approx(baselines.lower_bound().cost, rel=0.06)


def test_rendering_shows_stock_backlog_and_capacity(make):
    constant = {"distribution": "empirical", "values": [2]}
    instance = make(10, (1, 5, constant), (1, 5, constant)).to_dict()
    instance["products"][0]["name"] = "A\x1b[2J"

    def frame(render_mode):
        env = gym.make("FlexCap-v0", instance=instance, action_mode="quantity", render_mode=render_mode)
        env.reset(options={"inventory": [4, -6]})
        env.step(np.array([0, -1]))
        return env.render()

    text = frame("ansi")
    assert all(part in text for part in ("stock 7.0", "backlog 8.0", "5.0 of 10"))
    assert "\x1b" not in text
    picture = frame("rgb_array")
    stock, backlog, used = (
        (picture == list(bytes.fromhex(colour[1:]))).all(axis=-1).sum()
        for colour in (STOCK_COLOUR, BACKLOG_COLOUR, MADE_COLOUR)
    )
    assert (stock / backlog, used / backlog) == pytest.approx((7 / 8, 1), rel=0.12)
