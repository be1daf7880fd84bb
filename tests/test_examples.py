"""The examples for other RL libraries, each against the real package where that is installed."""

import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

import flexenv

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))


def test_the_cleanrl_stack_and_its_predictor_act_alike():
    example = runpy.run_path(str(EXAMPLES / "cleanrl_wrappers.py"))
    episodes = example["episodes"]
    assert episodes["l"].tolist() == [1000] * 4
    assert -episodes["r"].mean() / 1000 == pytest.approx(example["score"].cost, rel=0.15)

    wrapped, plain = example["envs"].envs[0], example["gym"].make("FlexCap-v0")
    seen, raw = (env.reset(seed=1, options={"inventory": [-9, 0, 30]})[0] for env in (wrapped, plain))
    predictor = example["Predictor"](lambda observation: observation, wrapped.get_wrapper_attr("obs_rms"))
    assert predictor.predict(raw)[0] == pytest.approx(seen, rel=1e-5)


def test_minari_records_the_baseline_and_recovers_the_env(tmp_path, monkeypatch):
    pytest.importorskip("minari")
    monkeypatch.setenv("MINARI_DATASETS_PATH", str(tmp_path))
    dataset = runpy.run_path(str(EXAMPLES / "minari_dataset.py"))["dataset"]
    assert dataset.total_steps == 10_000
    episode, env = dataset[3], dataset.recover_environment()
    env.reset(seed=3)
    assert [env.step(action)[1] for action in episode.actions] == episode.rewards.tolist()
    plans = flexenv.baselines.tuned("stated/t9r7")(episode.infos["inventory"][:-1])
    assert np.abs(plans - episode.infos["production"][1:]).max() < 1e-3


def test_rl_zoo3_trains_from_the_config_and_its_model_is_scored(flexcap):
    pytest.importorskip("rl_zoo3")
    options = "--algo ppo --env FlexCap-v0 --gym-packages flexenv --eval-freq -1 --seed 0 -n 4096"
    command = [sys.executable, "-m", "rl_zoo3.train", *options.split()]
    subprocess.run([*command, "--conf-file", EXAMPLES / "rl_zoo3.yml"], check=True)
    agent = f"{EXAMPLES / 'rl_zoo3_agent.py'}:latest"
    code, out, _ = flexcap("compare", "--agent", agent, "--policies", "af", "--periods", 1000)
    assert code == 0
    assert agent in out
    assert "unstable" not in out


@pytest.mark.parametrize("library", ["torchrl", "tianshou"])
def test_another_librarys_ppo_improves_on_the_zero_action(library):
    pytest.importorskip(library)
    example = runpy.run_path(str(EXAMPLES / f"{library}_ppo.py"))
    untrained = flexenv.evaluate(SimpleNamespace(predict=lambda seen, **_: (0 * seen, None)))
    change = example["main"](40_000).difference(untrained)
    assert change.mean + change.half_width < 0


def test_torchrl_sees_the_vector_envs_own_episodes():
    torchrl_envs = pytest.importorskip("torchrl.envs")
    native, twin = (
        gym.make_vec("FlexCap-v0", 2, autoreset_mode="Disabled", max_episode_steps=3) for _ in "ab"
    )
    wrapped = torchrl_envs.GymWrapper(native)
    wrapped.set_seed(4)
    steps = wrapped.rollout(6, break_when_any_done=False, tensordict=wrapped.reset(), auto_reset=False)
    assert steps["next", "truncated"][0].ravel().tolist() == [False, False, True] * 2
    twin.reset(seed=4)
    twin.reset()  # `set_seed` resets too
    for period in range(6):
        _, rewards, _, truncated, _ = twin.step(steps["action"][:, period].numpy())
        assert steps["next", "reward"][:, period].ravel().tolist() == pytest.approx(rewards)
        if truncated.all():
            twin.reset()
