"""stable-baselines3's own PPO, from scratch, with settings that suit plants with set-ups.

flexcap leaderboard frontier/changeover-v1 --agent plain-ppo=examples/plain_ppo.py:train
"""

from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

from flexenv import Instance
from flexenv.agents import FlexCapVecEnv


def train(instance: Instance, seed: int, steps: int = 500_000) -> PPO:
    # Short episodes end a backlog before it swamps the rewards, and wide noise tries early set-ups.
    envs = FlexCapVecEnv(instance, 128, reward_mode="expected", max_episode_steps=100)
    model = PPO(
        "MlpPolicy",
        VecNormalize(envs, norm_obs=False, gamma=0.95),  # observations come scaled
        learning_rate=1e-3,
        n_steps=32,
        batch_size=512,
        n_epochs=4,
        gamma=0.95,
        gae_lambda=0.8,
        policy_kwargs={"log_std_init": -0.7},
        seed=seed,
        device="cpu",
    )
    return model.learn(steps)
