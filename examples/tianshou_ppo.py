"""Train Tianshou's PPO on single envs, and score it.

pip install tianshou
python examples/tianshou_ppo.py [STEPS]
"""
# pyright: reportMissingImports=false

import sys

import gymnasium as gym
import numpy as np
import torch
from tianshou.algorithm import PPO
from tianshou.algorithm.modelfree.reinforce import ProbabilisticActorPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OnPolicyTrainerParams
from tianshou.utils.net.common import Net
from tianshou.utils.net.continuous import ContinuousActorProbabilistic, ContinuousCritic
from torch.distributions import Independent, Normal

import flexenv

ENVS, BATCH = 32, 4096


class Predictor:
    """`evaluate` takes anything with stable-baselines3's `predict`."""

    def __init__(self, actor: torch.nn.Module) -> None:
        self.actor = actor

    @torch.no_grad()
    def predict(self, observation: np.ndarray, deterministic: bool = True) -> tuple[np.ndarray, None]:
        (mean, _), _ = self.actor(observation)
        return mean.numpy(), None


def make_env() -> gym.Env:
    env = gym.make("flexenv:FlexCap-v0", reward_mode="expected")
    return gym.wrappers.TransformReward(env, lambda reward: (reward + 35) / 100)  # a period costs about 35


def main(steps: int = 200_000) -> flexenv.Score:
    torch.manual_seed(0)
    np.random.seed(0)  # which shuffles Tianshou's minibatches
    env, envs = make_env(), DummyVectorEnv([make_env] * ENVS)
    envs.seed(0)

    def body() -> Net:
        return Net(state_shape=env.observation_space.shape, hidden_sizes=[64, 64], activation=torch.nn.Tanh)

    actor = ContinuousActorProbabilistic(preprocess_net=body(), action_shape=env.action_space.shape)
    for parameter in actor.mu.parameters():
        torch.nn.init.zeros_(parameter)  # the zero action is a stable start
    torch.nn.init.constant_(actor.sigma_param, -2)
    policy = ProbabilisticActorPolicy(
        actor=actor,
        dist_fn=lambda outputs: Independent(Normal(*outputs), 1),
        action_space=env.action_space,
        action_scaling=False,
    )
    critic, optimizer = ContinuousCritic(preprocess_net=body()), AdamOptimizerFactory(lr=1e-3)
    ppo = PPO(policy=policy, critic=critic, optim=optimizer, gamma=0.95, gae_lambda=0.7, ent_coef=0)
    ppo.run_training(
        OnPolicyTrainerParams(
            training_collector=Collector(ppo, envs, VectorReplayBuffer(BATCH, ENVS)),
            max_epochs=1,
            epoch_num_steps=steps,
            collection_step_num_env_steps=BATCH,
            batch_size=512,
            update_step_num_repetitions=4,
            verbose=False,
        )
    )

    score = flexenv.evaluate(Predictor(actor))
    print("long-run cost:", score)
    return score


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
