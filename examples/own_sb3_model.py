"""Train your own stable-baselines3 model, and score it beside a baseline: python examples/own_sb3_model.py"""

import sys

from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import flexenv
from flexenv import baselines
from flexenv.agents import FlexCapVecEnv

INSTANCE = "stated/t9r7"


def main(steps: int = 500_000) -> flexenv.Score:
    # Observations come scaled, so only rewards are normalised. Scoring reads this from the model's env.
    env = VecNormalize(FlexCapVecEnv(INSTANCE, num_envs=64, reward_mode="expected"), norm_obs=False)
    model = PPO("MlpPolicy", env, n_steps=64, batch_size=512, policy_kwargs={"log_std_init": -2}, seed=0)
    model.learn(steps)

    mine, tuned = (flexenv.evaluate(policy, INSTANCE) for policy in (model, baselines.tuned(INSTANCE)))
    print(f"mine {mine}, tuned {tuned}, lower bound {baselines.lower_bound(INSTANCE).cost:.5g}")
    return mine


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
