import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode

from flexenv import InputError, TooLargeError
from flexenv.vector import FlexCapVectorEnv


def assert_same_info(ours, theirs):
    for key in theirs:
        if key == "final_info":
            assert_same_info(ours[key], theirs[key])
        elif not key.startswith("_"):
            mask = theirs[f"_{key}"]
            assert (ours[f"_{key}"] == mask).all()
            np.testing.assert_array_equal(np.stack(ours[key][mask]), np.stack(theirs[key][mask]))


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("name", ["FlexCap-v0", "FlexCapRegimes-v0", "FlexCapNegative-v0"])
def test_it_equals_gymnasiums_loop_over_single_envs(name, mode):
    arguments = {"num_envs": 5, "max_episode_steps": 70, "reward_mode": "expected"}
    ours = gym.make_vec(name, autoreset_mode=mode, **arguments)
    theirs = gym.make_vec(
        name, vectorization_mode="sync", vector_kwargs={"autoreset_mode": mode}, **arguments
    )
    assert isinstance(ours, FlexCapVectorEnv)
    assert (ours.observation_space, ours.action_space) == (theirs.observation_space, theirs.action_space)
    np.testing.assert_array_equal(ours.reset(seed=11)[0], theirs.reset(seed=11)[0])
    rng = np.random.default_rng(0)
    for period in range(160):
        actions = rng.uniform(-0.5, 1, (5, 3)).astype(np.float32)
        (*our_step, our_info), (*their_step, their_info) = ours.step(actions), theirs.step(actions)
        for first, second in zip(our_step, their_step, strict=True):
            np.testing.assert_allclose(first, second, rtol=1e-12)
        assert_same_info(our_info, their_info)
        mask = their_step[3] | (np.arange(5) == 2) & (period == 20)
        if mode is AutoresetMode.DISABLED and mask.any():
            np.testing.assert_array_equal(*(e.reset(options={"reset_mask": mask})[0] for e in (ours, theirs)))


@pytest.mark.parametrize("limit", [None, -1])
def test_it_can_run_without_a_time_limit(limit):
    envs = gym.make_vec("FlexCap-v0", 2, max_episode_steps=limit)
    envs.reset(seed=0)
    assert not any(envs.step(np.zeros((2, 3)))[3].any() for _ in range(1100))


def test_one_bad_action_moves_no_env_and_a_pickle_keeps_the_state():
    envs, actions = gym.make_vec("FlexCap-v0", 4), np.zeros((4, 3))
    envs.reset(seed=0)
    twin = pickle.loads(pickle.dumps(envs))
    with pytest.raises(InputError, match="NaN"):
        envs.step(np.where(np.arange(12).reshape(4, 3) == 11, np.nan, actions))
    np.testing.assert_array_equal(envs.step(actions)[1], twin.step(actions)[1])


def test_sizes_beyond_the_limits_are_refused():
    with pytest.raises(InputError, match="num_envs"):
        gym.make_vec("FlexCap-v0", 10**9)
    with pytest.raises(TooLargeError, match="at most 335,544"):
        gym.make_vec("FlexCapN100-v0", 10**6)
