"""The last model that rl-zoo3 trained with rl_zoo3.yml, as an entrant for `--agent`."""

from rl_zoo3.utils import get_model_path  # pyright: ignore[reportMissingImports]
from stable_baselines3 import PPO

from flexenv import Instance


def latest(instance: Instance) -> PPO:
    if instance.name != "stated/t9r7":
        raise NotImplementedError("this model was trained on stated/t9r7")
    _, path, _ = get_model_path(exp_id=0, folder="logs", algo="ppo", env_name="FlexCap-v0")
    return PPO.load(path, device="cpu")  # which unpickles: load only models that you trust
