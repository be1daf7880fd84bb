"""The speed of the stable-baselines3 adapter: python benchmarks/speed_training.py"""

import time
from itertools import cycle, islice
from typing import Any

import gymnasium as gym
import numpy as np
import torch
from speed import Job, race, show
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

import flexenv
from flexenv.agents import FlexCapVecEnv
from flexenv.agents.learners.sb3 import SB3Learner
from flexenv.agents.training import describe
from flexenv.problem.model import model_of

ENVS = 1024


def stepping(env: VecEnv, steps: int) -> Job:
    env.seed(0)
    env.reset()
    actions = np.random.default_rng(0).uniform(-1, 1, (64, ENVS, 3)).astype(np.float32)

    def job() -> float:
        for action in islice(cycle(actions), steps):
            env.step(action)
        return steps * ENVS

    return job


def adapter() -> None:
    # Ours runs whole episodes, so it pays for their ends; the loop over single envs never reaches one.
    looped = DummyVecEnv([lambda: gym.make("FlexCap-v0")] * ENVS)
    rate, ratio = race(stepping(FlexCapVecEnv(num_envs=ENVS), 2000), stepping(looped, 20))
    result = f"{rate / 1e6:.1f}M steps/s, {ratio:.0f} x DummyVecEnv"
    show(f"SB3 adapter, {ENVS:,} envs", result, "50 x", ratio >= 50)


def share_of_training(name: str) -> None:
    """Times all of the step that SB3 calls: the rationing layer, the simulator and the scaling of rewards."""
    settings: Any = describe(name, "ppo", 0, {}).settings
    learner = SB3Learner("ppo", model_of(flexenv.load_instance(name)), settings, 0, torch.device("cpu"))
    rollout, env = settings.envs * settings.n_steps, learner.algorithm.env
    learner.learn(rollout, lambda _: None)
    step, spent = env.step, []

    def timed_step(actions: Any) -> Any:
        started = time.thread_time()
        result = step(actions)
        spent.append(time.thread_time() - started)
        return result

    env.step = timed_step
    started = time.thread_time()
    learner.learn(41 * rollout, lambda _: None)
    seconds = time.thread_time() - started
    result = f"{sum(spent) / seconds:.1%}, at {40 * rollout / seconds:,.0f} steps/s"
    show(f"The env's share of PPO's training, {name}", result, "10%", sum(spent) < 0.1 * seconds)


if __name__ == "__main__":
    torch.set_num_threads(1)
    adapter()
    for name in ("stated/t9r7", "core/n100-v1"):
        share_of_training(name)
