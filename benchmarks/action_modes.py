"""Which way of saying a plan a plain PPO learns best with set-ups: python benchmarks/action_modes.py

`gate` is a candidate for a third mode: one number decides a product's set-up, and another its level.
"""

import numpy as np
from gymnasium.spaces import Box
from publishing import DOCS, fill
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnvWrapper, VecNormalize

from flexenv import baselines
from flexenv.agents import FlexCapVecEnv
from flexenv.agents.modules import one_thread
from flexenv.experiments.tables import Table, number
from flexenv.stepping.plant_spaces import LEVELS
from flexenv.stepping.spaces import Codec

PLANTS = ("frontier/unlike-v1", "frontier/weekends-v1")
STEPS, SEEDS, ENVS = 400_000, (0, 1), 128


class Gated(VecEnvWrapper):
    def __init__(self, env):
        self.simulator = env.simulator
        super().__init__(env, action_space=Box(-1, 1, (2 * env.instance.num_products,), np.float32))
        self.textbook, self.always_due = Codec(self.simulator.model), Codec(self.simulator.model)
        self.always_due.settings[LEVELS + 1 :: 2] = np.inf

    def step_async(self, actions):
        (gates, levels), state = np.split(actions, 2, axis=1), (self.simulator.stock.T, self.simulator.states)
        is_due = self.textbook.plans(0 * levels, *state) > 0
        plans = self.always_due.plans(np.where(gates + is_due > 0.5, levels, -1), *state)
        self.venv.step_async(self.simulator.codec.actions(plans, *state))

    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        return self.venv.step_wait()


def cost_after_training(name, mode, seed):
    env = FlexCapVecEnv(name, ENVS, action_mode=mode.replace("gate", "quantity"), reward_mode="expected")
    env = Gated(env) if mode == "gate" else env
    settings = {
        "n_steps": 32,
        "batch_size": 512,
        "n_epochs": 4,
        "gamma": 0.95,
        "gae_lambda": 0.8,
        "learning_rate": 1e-3,
    }
    scaled = VecNormalize(env, norm_obs=False, gamma=0.95)
    model = PPO("MlpPolicy", scaled, seed=seed, policy_kwargs={"log_std_init": -1.2}, **settings).learn(STEPS)
    env.seed(1000)
    observations, costs = env.reset(), []
    for _ in range(900):
        observations, rewards, *_ = env.step(model.predict(observations, deterministic=True)[0])
        costs.append(-rewards.mean())
    return np.mean(costs[200:])


if __name__ == "__main__":
    modes, rows = ("order_up_to", "quantity", "gate"), []
    with one_thread():
        for name in PLANTS:
            best = baselines.known_optimum(name).cost
            for seed in SEEDS:
                gaps = (cost_after_training(name, mode, seed) / best - 1 for mode in modes)
                rows.append([name, number(seed, "d"), *(number(gap, ".0%") for gap in gaps)])
    table = Table(["plant", "seed", *modes], rows).render("markdown")
    print(table)
    fill(DOCS / "plants.md", "modes", table)
