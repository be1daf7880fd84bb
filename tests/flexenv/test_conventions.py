"""What Gymnasium promises of every env, for the single and the native vector env."""

import copy
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.vector import AutoresetMode

from flexenv import InputError, load_instance

MAKERS = pytest.mark.parametrize(
    "make_env", [gym.make, partial(gym.make_vec, num_envs=2)], ids=["one", "two"]
)


def demand(env, **options):
    env.reset(**options)
    return [env.step(np.zeros(env.action_space.shape, "f"))[4]["demand"].tolist() for _ in range(3)]


@MAKERS
def test_np_random_seed_replays_unseeded_episodes(make_env):
    env = make_env("FlexCap-v0")
    first, second = demand(env), demand(env)
    assert first != second != demand(make_env("FlexCap-v0")) != first
    assert [demand(env, seed=env.np_random_seed), demand(env)] == [first, second]


@MAKERS
def test_a_generator_that_is_set_decides_the_episodes(make_env):
    def episodes(seed, used):
        env = make_env("FlexCap-v0")
        if used:
            env.reset(seed=9)
        env.np_random = np.random.default_rng(seed)
        return demand(env), demand(env), demand(env, seed=5)

    first, second, seeded = episodes(1, used=False)
    assert episodes(1, used=True) == (first, second, seeded)
    assert second != first != episodes(2, used=True)[0]
    assert seeded == demand(make_env("FlexCap-v0"), seed=5)


@MAKERS
@pytest.mark.parametrize("as_file", [False, True])
def test_a_spec_that_holds_an_instance_survives_json(make_env, as_file, tmp_path):
    instance = load_instance("core/regimes-v1").replace(name="mine")
    instance.save(tmp_path / "mine.toml")
    given = tmp_path / "mine.toml" if as_file else instance
    env = make_env("FlexCap-v0", instance=given)
    assert env.spec.kwargs["instance"] == given
    twin = make_env(EnvSpec.from_json(copy.deepcopy(env).spec.to_json()))
    assert (twin.unwrapped.instance, demand(twin, seed=0)) == (instance, demand(env, seed=0))


@pytest.mark.parametrize("mode", list(AutoresetMode))
def test_the_autoreset_mode_is_public(mode):
    envs = gym.make_vec("FlexCap-v0", 2, autoreset_mode=mode)
    assert envs.autoreset_mode is envs.metadata["autoreset_mode"] is mode
    assert gym.make_vec(EnvSpec.from_json(envs.spec.to_json())).autoreset_mode is mode


@pytest.mark.parametrize(("limit", "mode", "ends"), [(None, None, 0), (None, "sync", 1), (-1, "sync", 0)])
def test_no_time_limit_is_asked_for_as_documented(limit, mode, ends):
    envs = gym.make_vec("FlexCap-v0", 1, vectorization_mode=mode, max_episode_steps=limit)
    envs.reset(seed=0)
    assert sum(envs.step(np.zeros((1, 3), "f"))[3].sum() for _ in range(1001)) == ends


@pytest.mark.parametrize("seed", [None, 3])
def test_what_a_step_returned_never_changes(random_plant, seed):
    env = gym.make("FlexCap-v0", **{} if seed is None else {"instance": random_plant(seed, lead_time=2)})
    env.reset(seed=0)
    kept, copies = [], []
    for _ in range(300):
        kept.append(env.step(env.action_space.sample()))
        copies.append(copy.deepcopy(kept[-1]))
    np.testing.assert_equal(kept, copies)
    action = env.action_space.sample()
    np.testing.assert_equal(copy.deepcopy(env).step(action), env.step(action))


@pytest.mark.parametrize("shape", [(3, 2), (6,), (1, 3), (2, 4), (1, 2, 3), (2, 0)])
@pytest.mark.parametrize("is_plant", [False, True])
def test_actions_of_another_shape_are_refused(shape, is_plant, random_plant):
    envs = gym.make_vec("FlexCap-v0", 2, **{"instance": random_plant(3)} if is_plant else {})
    envs.reset(seed=0)
    with pytest.raises(InputError, match=r"action: give shape \(2, 3\)"):
        envs.step(np.zeros(shape, "f"))
