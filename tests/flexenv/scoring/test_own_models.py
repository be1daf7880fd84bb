"""Models with `predict`, each against a plain rollout in the env that it was made for."""

from copy import deepcopy
from itertools import pairwise
from unittest import mock

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from sb3_contrib import MaskablePPO, RecurrentPPO
from stable_baselines3 import PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnvWrapper,
    VecFrameStack,
    VecNormalize,
)

from flexenv import InputError, as_policy, evaluate, load_instance, row_by_row
from flexenv.agents import FlexCapVecEnv
from flexenv.agents.sb3_policies import ProductPolicy
from flexenv.experiments.leaderboard import run_leaderboard
from flexenv.planning import backtest, plan
from flexenv.scoring.player import announce

pytestmark = pytest.mark.filterwarnings("error::flexenv.scoring.user_code.PolicyWarning")
SEASONAL = "core/seasonal-v1"
SMALL = {"n_steps": 16, "batch_size": 16, "n_epochs": 1, "seed": 0}


class Recurrent:
    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        hidden = 0.5 * (np.zeros_like(observation) if state is None else state[0]) + 0.1
        return hidden - 0.2, (hidden,)


class Features(gym.Wrapper):
    """Reads `info` and the reward, keeps state on both sides, and gives a dict."""

    def __init__(self, env):
        super().__init__(env)
        extra = gym.spaces.Box(-np.inf, np.inf, (env.action_space.shape[0] + 1,))
        self.observation_space = gym.spaces.Dict({"stock": env.observation_space, "past": extra})

    def reset(self, **options):
        observation, info = self.env.reset(**options)
        self.action, self.past = 0, np.zeros(self.observation_space["past"].shape, "f")
        return {"stock": observation, "past": self.past}, info

    def step(self, action):
        self.action = (self.action + action) / 2
        observation, reward, *ends, info = self.env.step(self.action)
        self.past = (self.past / 2 + np.append(info["demand"], reward) / 100).astype("f")
        return {"stock": observation, "past": self.past}, reward, *ends, info


class Shaped(gym.Wrapper):
    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation, reward / 100, *rest


class VecShaped(VecEnvWrapper):
    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        observations, rewards, *rest = self.venv.step_wait()
        return observations, rewards / 100, *rest


def env_of(instance=SEASONAL, **settings):
    return gym.make("FlexCap-v0", instance=instance, **settings)


def one(env):
    return DummyVecEnv([lambda: env])


def lively(model):
    """An untrained PPO's actions are near zero whatever it sees, which would hide every fault."""
    with torch.no_grad():
        model.policy.action_net.weight *= 30
    return model


def rescaled_action(env):
    return wrappers.RescaleAction(env, np.float32(0), np.float32(1))


def rescaled_observation(env):
    return wrappers.RescaleObservation(env, np.float32(-1), np.float32(1))


def assert_plays_as_in(envs, model, policy, periods=25):
    """Roll the model in its own vector env, and then give the policy the same states and demand."""
    base = envs.envs[0].unwrapped
    envs.seed(3)
    observations, memory, starts = envs.reset(), None, np.ones(envs.num_envs, bool)
    infos = [envs.unwrapped.reset_infos[0]]
    for _ in range(periods):
        actions, memory = model.predict(observations, memory, starts, deterministic=True)
        observations, _, starts, (info, *_) = envs.step(actions)
        infos.append(info)
    demand = np.array([info["demand"] for info in infos[1:]])[:, None]
    states = np.arange(periods + 1)[:, None] % base.instance.num_states
    policy.reset()
    for t, (before, after) in enumerate(pairwise(infos)):
        if t % 10 == 0:
            announce(policy, demand[t : t + 10], states[t : t + 11])
        plant = {key: np.array(before[key])[None] for key in ("pipeline", "setup") if key in before}
        plans = policy(before["inventory"][None], states[t], **plant)
        assert plans[0] == pytest.approx(after["production"], abs=1e-3), t
    assert np.ptp([info["production"] for info in infos[1:]], axis=0).max() > 1


def test_a_recurrent_predictor_gets_its_state_back_and_the_assumed_mode_is_named():
    with pytest.warns(UserWarning, match="action_mode='order_up_to'") as said:
        score = evaluate(Recurrent(), periods=200_000)
    assert [each.filename for each in said] == [__file__]
    assert score.cost == pytest.approx(42.73, abs=1.5 * score.half_width)
    assert evaluate(as_policy(Recurrent(), action_mode="order_up_to"), periods=200_000) == score


@pytest.mark.parametrize("wrap", [None, rescaled_observation])
def test_recurrent_ppo_plays_as_in_its_env(wrap):
    envs = one((wrap or Shaped)(env_of()))
    model = lively(RecurrentPPO("MlpLstmPolicy", envs, policy_kwargs={"lstm_hidden_size": 8}, **SMALL))
    policy = as_policy(model, wrap=wrap)
    for _ in range(2):
        assert_plays_as_in(envs, model, policy)


@pytest.fixture(scope="module")
def normalised():
    envs = VecNormalize(make_vec_env(env_of))
    model = lively(PPO("MlpPolicy", envs, **SMALL).learn(64))
    envs.training = False
    return model


def test_statistics_and_the_instance_come_from_the_models_env(normalised):
    assert_plays_as_in(normalised.get_env(), normalised, as_policy(normalised))
    assert evaluate(normalised, periods=1).demand_id.startswith(load_instance(SEASONAL).fingerprint)


def test_missing_statistics_are_refused_and_either_remedy_works(normalised, tmp_path):
    normalised.save(tmp_path / "model")
    normalised.get_env().save(tmp_path / "statistics")

    def wrap(env):
        return VecNormalize.load(tmp_path / "statistics", one(env))

    with pytest.raises(InputError, match=r"statistics are missing.*VecNormalize\.load"):
        evaluate(bare := PPO.load(tmp_path / "model"), SEASONAL)
    with pytest.raises(InputError, match="its VecNormalize has no statistics"):
        as_policy(bare, SEASONAL, wrap=lambda env: VecNormalize(one(env)))
    with pytest.warns(UserWarning, match="statistics are missing"):
        as_policy(PPO.load(tmp_path / "model", env=env_of()))
    fresh = PPO.load(tmp_path / "model", env=VecNormalize(one(env_of())))
    for wrappers_given in (None, lambda env: VecNormalize(one(env))):
        with pytest.raises(InputError, match="VecNormalize has no statistics"):
            as_policy(fresh, wrap=wrappers_given)
    fresh.get_env().reset()
    with pytest.warns(UserWarning, match="64 steps, but its VecNormalize has seen only 1;"):
        as_policy(fresh)
    for policy in (
        as_policy(PPO.load(tmp_path / "model", env=wrap(env_of()))),
        as_policy(bare, SEASONAL, wrap=wrap, action_mode="order_up_to"),
    ):
        assert_plays_as_in(normalised.get_env(), normalised, policy)


@pytest.mark.parametrize(
    ("algorithm", "instance", "envs", "norm_obs", "verdict"),
    [
        (PPO, "printed/t9r7", 1, True, "refused"),
        (PPO, "printed/t9r7", 1, False, "scored"),
        (PPO, SEASONAL, 1, False, "scored"),
        (PPO, "stated/t9r7", 1, True, "doubted"),
        (SAC, "stated/t9r7", 4, True, "refused"),
        (SAC, "stated/t9r7", 4, False, "scored"),
        (SAC, "stated/t9r7", 4, None, "scored"),
        (SAC, SEASONAL, 1, True, "refused"),
    ],
)
def test_signs_of_normalisation_in_a_model_without_its_env(algorithm, instance, envs, norm_obs, verdict):
    env = FlexCapVecEnv(instance, envs)
    settings = (
        SMALL if algorithm is PPO else {"buffer_size": 100, "policy_kwargs": {"net_arch": [4]}, "seed": 0}
    )
    model = algorithm(
        "MlpPolicy", env if norm_obs is None else VecNormalize(env, norm_obs=norm_obs), **settings
    )
    model.learn(16).env = None
    try:
        found = as_policy(model, instance, action_mode="order_up_to") and "scored"
    except (InputError, UserWarning) as error:
        found = "refused" if isinstance(error, InputError) else "doubted"
    assert found == verdict


@pytest.mark.parametrize(
    "make", [env_of, FlexCapVecEnv, lambda *a, **k: SubprocVecEnv([lambda: env_of(*a, **k)], "fork")]
)
def test_the_action_mode_comes_from_the_models_env(make):
    model = SAC(
        "MlpPolicy",
        make("stated/t9r7", action_mode="quantity"),
        buffer_size=1,
        policy_kwargs={"net_arch": [8]},
        seed=0,
    )
    policy = as_policy(model)
    assert_plays_as_in(one(env_of("stated/t9r7", action_mode="quantity")), model, policy)
    with pytest.raises(InputError, match="env has 'quantity', not 'order_up_to'"):
        as_policy(model, action_mode="order_up_to")
    if make is env_of:
        assert not evaluate(policy, periods=1).stable
    model.get_env().close()


@pytest.mark.parametrize(
    "wrap",
    [
        rescaled_action,
        Features,
        lambda env: wrappers.TransformObservation(env, lambda seen: seen.clip(-3, 3), None),
        lambda env: wrappers.TransformAction(env, lambda action: action / 2, None),
        lambda env: wrappers.TimeAwareObservation(wrappers.TimeLimit(env, 1000)),
        lambda env: wrappers.FlattenObservation(wrappers.FrameStackObservation(env, 3)),
        lambda env: VecFrameStack(VecNormalize(one(env)), 2),
    ],
)
def test_a_wrapper_that_changes_anything_is_refused_until_it_is_given(wrap):
    model = PPO("MultiInputPolicy" if wrap is Features else "MlpPolicy", wrap(env_of()), **SMALL)
    envs = lively(model.learn(16)).get_env()
    if normaliser := model.get_vec_normalize_env():
        normaliser.training = False
    with pytest.raises(InputError, match=r"trained under .*wrap=wrap"):
        evaluate(model)
    assert_plays_as_in(envs, model, as_policy(model, wrap=wrap))


def test_gymnasiums_own_normaliser_is_frozen_and_applied():
    env = wrappers.NormalizeObservation(env_of())
    model = lively(PPO("MlpPolicy", env, **SMALL).learn(32))
    env.update_running_mean, before = False, deepcopy(env.obs_rms.mean)
    for wrap in (None, wrappers.NormalizeObservation):
        assert_plays_as_in(model.get_env(), model, as_policy(model, wrap=wrap))
    assert (env.obs_rms.mean == before).all()


def test_a_vec_normalize_over_the_wrappers_is_added_by_itself():
    envs = VecNormalize(make_vec_env(env_of, wrapper_class=Features))
    model = lively(PPO("MultiInputPolicy", envs, **SMALL).learn(32))
    envs.training = False
    assert_plays_as_in(envs, model, as_policy(model, wrap=Features))


def test_wrappers_that_only_shape_rewards_need_no_mention(tmp_path):
    envs = VecShaped(VecNormalize(make_vec_env(env_of, 2, wrapper_class=Shaped), norm_obs=False))
    model = lively(PPO("MlpPolicy", envs, **SMALL))
    assert_plays_as_in(envs, model, as_policy(model))
    with (tmp_path / "log").open("w") as envs.file, pytest.warns(UserWarning, match="without VecShaped"):
        as_policy(model)


@pytest.mark.parametrize("wrap", [rescaled_action, rescaled_observation])
def test_an_untrained_sac_under_rescaling_is_known_by_its_spaces(wrap):
    model = SAC("MlpPolicy", wrap(env_of("stated/t9r7")), buffer_size=1, seed=0)
    assert_plays_as_in(model.get_env(), model, as_policy(model, wrap=wrap))
    model.env = None
    with pytest.raises(InputError, match=r"space is Box.*wrap=wrap"):
        evaluate(model)


def test_a_wrapped_model_meets_everyones_demand_and_its_memory_restarts_with_each_episode(make):
    instance = make(12, (1, 9, [2, 6]), transitions=[[0.7, 0.3], [0.4, 0.6]])

    def act(observations):
        return observations[:, 1:2] / 2 - observations[:, :1] / 10

    class Plain:
        action_mode = "order_up_to"

        def predict(self, observation, episode_start):
            starts.append(episode_start.mean())
            return act(observation), None

    starts = []
    plain = evaluate(Plain(), instance, periods=1)
    starts.clear()
    wrapped = evaluate(
        as_policy(Plain(), instance, wrap=lambda env: Shaped(wrappers.TimeLimit(env, 70))), periods=1
    )
    assert wrapped.difference(plain) == pytest.approx((0, 0), abs=1e-9)
    assert np.flatnonzero(starts)[:3].tolist() == [0, 70, 140]
    function = as_policy(act, instance, wrap=Shaped, action_mode="order_up_to")
    assert plan(instance, [1], function).production == plan(instance, [1], Plain()).production


@pytest.mark.parametrize(
    ("wrap", "message"),
    [
        (lambda env: env_of("stated/t9r7"), "return the one env that it is given"),
        (lambda env: None, "return the one env that it is given"),
        (lambda env: wrappers.MaxAndSkipObservation(env, 2), "stepped the env twice"),
    ],
)
def test_a_wrap_that_cannot_be_scored_is_refused(wrap, message):
    with pytest.raises(InputError, match=message):
        evaluate(as_policy(Recurrent(), wrap=wrap, action_mode="order_up_to"))


def test_a_predictor_for_one_observation_is_refused_and_scored_row_by_row():
    class Single:
        action_mode = "order_up_to"

        def predict(self, observation, deterministic):
            return 0 * observation - observation.mean() / 10, None

    with pytest.raises(InputError, match="row_by_row"):
        evaluate(Single(), periods=1)
    stock = np.array([[0.0, 5, 9], [30, 2, -4]])
    alone = [as_policy(Single())(row[None], np.zeros(1, int))[0] for row in stock]
    assert as_policy(row_by_row(Single()))(stock, np.zeros(2, int)) == pytest.approx(np.array(alone))


def test_a_leaderboard_scores_models_as_evaluate_does_and_says_what_it_assumed(normalised, capfd):
    agents = {"normalised": normalised, "bare": Recurrent()}
    board = run_leaderboard([SEASONAL, "stated/t9r7"], [], agents, periods=1).to_dict()["results"]
    assert board[0]["policies"][0]["cost"] == pytest.approx(evaluate(normalised, periods=1).cost)
    assert "observation space" in board[1]["policies"][0]["message"]
    assert "carries no env" in board[1]["policies"][1]["message"]
    assert capfd.readouterr().err.count("warning: bare: this model carries no env") == 1


@pytest.mark.parametrize("wrap", [None, Features])
def test_a_model_plays_a_plant_as_in_its_env(wrap, random_plant):
    instance = random_plant(
        0, lead_time=2, lost_sales=0.5, setup_cost=9, setup_carryover=True, shifts=[2, 0, 1]
    )
    envs = VecNormalize(one((wrap or Shaped)(env_of(instance))))
    model = lively(PPO("MultiInputPolicy" if wrap else "MlpPolicy", envs, **SMALL).learn(16))
    envs.training = False
    assert_plays_as_in(envs, model, as_policy(model, wrap=wrap))


def test_a_back_test_plays_memory_and_wrappers_as_the_env_replays_them(tmp_path):
    demand = np.random.default_rng(0).poisson(9, 60)
    days = np.datetime64("2024-01-01") + np.arange(60)
    (tmp_path / "sales.csv").write_text(
        "date,A\n" + "".join(f"{day},{n}\n" for day, n in zip(days, demand, strict=True))
    )

    def wrap(env):
        return wrappers.TransformAction(env, lambda action: action + 0.3, None)

    def make(instance):
        return as_policy(Recurrent(), instance, wrap=wrap, action_mode="order_up_to")

    with mock.patch("flexenv.planning.backtesting.PREDICTION_PERIODS", 1):
        result = backtest(
            tmp_path / "sales.csv", [], {"mine": make}, capacity=30, holding_cost=1, backorder_cost=9
        )
    env, memory = wrap(env_of(result.fit.instance)), None
    observation, _ = env.reset(options=result.reset_options())
    for made in result.replays["mine"].production:
        action, memory = Recurrent().predict(observation, memory)
        observation, *_, info = env.step(action)
        assert info["production"] == made


def test_an_off_policy_model_whose_loading_hid_its_normaliser_is_doubted(tmp_path):
    SAC("MlpPolicy", env_of(), buffer_size=100, policy_kwargs={"net_arch": [4]}).learn(8).save(tmp_path / "m")
    with pytest.warns(UserWarning, match="VecNormalize.*force_reset=False"):
        as_policy(SAC.load(tmp_path / "m", env=env_of()))
    as_policy(SAC.load(tmp_path / "m", env=env_of(), force_reset=False))


def test_our_network_is_refused_under_normalised_observations():
    model = PPO(ProductPolicy, one(env_of()), policy_kwargs={"instance": SEASONAL}, **SMALL)
    model.env = VecNormalize(model.env)
    with pytest.raises(InputError, match="norm_obs=False"):
        evaluate(model)


class OneOrder(gym.ActionWrapper):
    """Makes nothing or all that it can, and masks whichever is not an (s, Q) policy's choice."""

    def __init__(self, env):
        super().__init__(env)
        self.action_space = gym.spaces.Discrete(2)

    def reset(self, **options):
        observation, self.info = self.env.reset(**options)
        return observation, self.info

    def step(self, action):
        *rest, self.info = super().step(action)
        return *rest, self.info

    def action(self, action):
        return np.float32([2 * action - 1])

    def action_masks(self):
        return np.arange(2) == (self.info["inventory"][0] < 4)


def test_a_maskable_model_is_given_its_wrappers_masks(make):
    instance = make(8, (1, 9, 2), whole_units=True)
    model = MaskablePPO("MlpPolicy", OneOrder(env_of(instance, action_mode="quantity")), **SMALL)
    truth = evaluate(lambda stock: 8.0 * (stock < 4), instance, periods=1)
    assert evaluate(as_policy(model, wrap=OneOrder), periods=1).cost == pytest.approx(truth.cost)

    def unmasked(env):
        return wrappers.TransformAction(env, lambda action: np.float32([2 * action - 1]), model.action_space)

    with pytest.raises(InputError, match="nothing here has action_masks"):
        as_policy(model, wrap=unmasked)


def test_the_user_says_whose_scales_a_model_sees(make):
    home, away = make(9, (1, 9, 3), name="home"), make(9, (1, 9, 5), name="away")
    model = lively(PPO("MlpPolicy", env_of(home), **SMALL))
    with pytest.warns(UserWarning, match="trained on home.*assumed="):
        unsaid = evaluate(model, away, periods=1)
    blind = evaluate(model, away, periods=1, assumed=home)
    assert unsaid == evaluate(model, away, periods=1, assumed=away) != blind
    assert blind == evaluate(as_policy(model, home), away, periods=1)
