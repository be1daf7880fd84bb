"""The last model that rl-zoo3 trained with rl_zoo3.yml, as an entrant for `--agent`."""

from pathlib import Path

from rl_zoo3.utils import get_model_path  # pyright: ignore[reportMissingImports]
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from flexenv import Instance


def latest(instance: Instance) -> PPO:
    if instance.name != "stated/t9r7":
        raise NotImplementedError("this model was trained on stated/t9r7")
    _, path, run = get_model_path(exp_id=0, folder="logs", algo="ppo", env_name="FlexCap-v0")
    # Both loads unpickle: load only models that you trust.
    envs = VecNormalize.load(str(Path(run, "FlexCap-v0", "vecnormalize.pkl")), make_vec_env("FlexCap-v0"))
    return PPO.load(path, env=envs, device="cpu")
