import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.utils import set_random_seed

from flexenv import InputError
from flexenv.agents import FlexCapVecEnv, ProductPolicy
from flexenv.baselines import lower_bound


def started(*arguments, seed=0, **options):
    env = FlexCapVecEnv(*arguments, **options)
    env.seed(seed)
    env.reset()
    return env


def rewards(env, steps=20):
    return np.array([env.step(np.zeros((env.num_envs, 3), np.float32))[1] for _ in range(steps)])


def test_it_costs_what_the_gymnasium_env_costs():
    envs = gym.make_vec("FlexCap-v0", num_envs=512)
    envs.reset(seed=0)
    assert rewards(started(num_envs=512), 300).mean() == pytest.approx(rewards(envs, 300).mean(), rel=0.03)


def test_a_time_limit_truncates_with_the_last_observation():
    short, long = (started(num_envs=4, max_episode_steps=limit) for limit in (3, 100))
    for step in (1, 2, 3):
        (seen, _, ended, infos), (unbroken, *_) = (env.step(np.zeros((4, 3))) for env in (short, long))
        assert ended.tolist() == [step == 3] * 4
    assert all(info["TimeLimit.truncated"] for info in infos)
    assert np.array_equal([info["terminal_observation"] for info in infos], unbroken)
    assert not seen.any()
    assert not np.array_equal(rewards(short, 3), rewards(started(num_envs=4), 3))


def test_seeds_repeat_and_share_no_demand():
    first, again, other = (rewards(started(num_envs=8, seed=seed)) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert len(np.unique(np.hstack([first, other]), axis=1).T) == 16


def test_only_neighbours_share_demand():
    costs = rewards(started(num_envs=4, shared_demand=2)).T
    assert [np.array_equal(costs[i], costs[i + 1]) for i in range(3)] == [True, False, True]


def test_the_product_policy_moves_between_product_counts():
    small, large = (
        PPO(ProductPolicy, FlexCapVecEnv(name, 8), n_steps=8, n_epochs=1, policy_kwargs={"instance": name})
        for name in ("stated/t9r7", "core/n10-v1")
    )
    observations = torch.ones(1, 10)
    assert not large.predict(observations.numpy(), deterministic=True)[0].any()
    large.policy.load_state_dict(small.learn(128).policy.state_dict())
    assert large.predict(observations.numpy(), deterministic=True)[0].all()


def test_the_product_policy_refuses_another_instance():
    with pytest.raises(InputError, match="give the env's instance"):
        PPO(ProductPolicy, FlexCapVecEnv("core/n10-v1", 8))


def test_the_example_scores_a_users_own_model(capsys):
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "own_sb3_model.py"))
    score = example["main"](4096)
    assert lower_bound().cost < score.cost < 2 * lower_bound().cost
    assert f"mine {score}" in capsys.readouterr().out


def test_every_step_has_infos_of_its_own():
    env = started(num_envs=2)
    env.step(np.zeros((2, 3)))[3][0]["note"] = "a wrapper's"
    assert env.step(np.zeros((2, 3)))[3] == [{}, {}]


def test_without_a_seed_it_follows_set_random_seed():
    def episode(seed):
        set_random_seed(seed)
        return rewards(started(num_envs=2, seed=None)).tolist()

    assert episode(1) == episode(1) != episode(2)


def test_envs_without_options_start_as_usual(plant):
    env = started(plant(20, {"demand": 3, "lead_time": 1}, {"demand": 2}, setup_carryover=True), 3)
    usual = env.simulator.stock[:, 0].tolist()
    env.set_options([{"inventory": [-7, 9]}, {}, {"pipeline": [[8], [0]], "setup": 1}])
    env.reset()
    assert env.simulator.stock.T.tolist() == [[-7, 9, *usual[2:]], usual, [*usual[:2], 8, 0, 1]]
    env.set_options([{}])
    with pytest.raises(InputError, match="options: give one dict, or 3"):
        env.reset()
