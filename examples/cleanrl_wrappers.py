"""FlexCap under the wrappers of CleanRL's continuous-action PPO, and how to score an actor trained there.

python examples/cleanrl_wrappers.py
"""

import gymnasium as gym
import numpy as np
import torch
from gymnasium import wrappers
from gymnasium.wrappers.utils import RunningMeanStd

import flexenv

GAMMA, CLIP = 0.95, 10


def make_env() -> gym.Env:
    env = wrappers.FlattenObservation(gym.make("flexenv:FlexCap-v0"))
    env = wrappers.ClipAction(wrappers.RecordEpisodeStatistics(env))
    env = wrappers.NormalizeObservation(env)
    env = wrappers.TransformObservation(env, lambda seen: seen.clip(-CLIP, CLIP), env.observation_space)
    return wrappers.ClipReward(wrappers.NormalizeReward(env, GAMMA), -CLIP, CLIP)


class Predictor:
    """The evaluator gives raw observations, so the actor needs the statistics that it was trained with."""

    action_mode = "order_up_to"

    def __init__(self, actor: torch.nn.Module, statistics: RunningMeanStd) -> None:
        self.actor, self.mean, self.std = actor, statistics.mean, np.sqrt(statistics.var + 1e-8)

    @torch.no_grad()
    def predict(self, observation: np.ndarray, deterministic: bool = True) -> tuple[np.ndarray, None]:
        seen = ((observation - self.mean) / self.std).clip(-CLIP, CLIP)
        return self.actor(torch.as_tensor(seen, dtype=torch.float32)).numpy(), None


envs = gym.vector.SyncVectorEnv([make_env] * 4, autoreset_mode=gym.vector.AutoresetMode.SAME_STEP)
torch.manual_seed(0)
actor = torch.nn.Linear(*envs.single_observation_space.shape, *envs.single_action_space.shape)
torch.nn.init.orthogonal_(actor.weight, gain=0.01)  # actions near zero are a stable start
torch.nn.init.zeros_(actor.bias)

observations, infos = envs.reset(seed=0)
while "final_info" not in infos:  # one episode; a learner would update the actor in this loop
    actions = actor(torch.as_tensor(observations)).detach().numpy()
    observations, _, _, _, infos = envs.step(actions)
episodes = infos["final_info"]["episode"]
print("mean cost of each env's episode:", np.round(-episodes["r"] / episodes["l"], 2))

score = flexenv.evaluate(Predictor(actor, envs.envs[0].get_wrapper_attr("obs_rms")))
print("long-run cost of the untrained actor:", score)
