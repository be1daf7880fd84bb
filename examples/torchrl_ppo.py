"""Train TorchRL's PPO on the native vector env, and score it.

pip install torchrl
python examples/torchrl_ppo.py [STEPS]
"""
# pyright: reportMissingImports=false

import sys

import gymnasium as gym
import numpy as np
import torch
from tensordict.nn import AddStateIndependentNormalScale, TensorDictModule
from torchrl.collectors import Collector
from torchrl.envs import GymWrapper, RewardScaling, TransformedEnv
from torchrl.modules import MLP, IndependentNormal, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

import flexenv

ENVS, BATCH, MINIBATCH = 128, 4096, 512


class Predictor:
    """`evaluate` takes anything with stable-baselines3's `predict`."""

    def __init__(self, network: torch.nn.Module) -> None:
        self.network = network

    @torch.no_grad()
    def predict(self, observation: np.ndarray, deterministic: bool = True) -> tuple[np.ndarray, None]:
        return self.network(torch.as_tensor(observation)).numpy(), None


def main(steps: int = 200_000) -> flexenv.Score:
    torch.manual_seed(0)
    # TorchRL resets the envs itself, and refuses Gymnasium's default of doing so on the next step.
    native = gym.make_vec("flexenv:FlexCap-v0", ENVS, autoreset_mode="Disabled", reward_mode="expected")
    env = TransformedEnv(GymWrapper(native), RewardScaling(loc=0.35, scale=0.01))  # a period costs about 35
    env.set_seed(0)
    [inputs], [outputs] = native.single_observation_space.shape, native.single_action_space.shape

    mean = MLP(inputs, outputs, num_cells=[64, 64])
    for parameter in mean[-1].parameters():
        torch.nn.init.zeros_(parameter)  # the zero action is a stable start
    noisy = torch.nn.Sequential(mean, AddStateIndependentNormalScale(outputs, init_value=-2.0))
    actor = ProbabilisticActor(
        TensorDictModule(noisy, ["observation"], ["loc", "scale"]),
        ["loc", "scale"],
        distribution_class=IndependentNormal,
        return_log_prob=True,
    )
    critic = ValueOperator(MLP(inputs, 1, num_cells=[64, 64]))
    advantage = GAE(gamma=0.95, lmbda=0.7, value_network=critic, average_gae=True)
    loss = ClipPPOLoss(actor, critic, entropy_bonus=False)
    optimizer = torch.optim.Adam(loss.parameters(), 1e-3)

    sizes = {"frames_per_batch": BATCH, "total_frames": -(-steps // BATCH) * BATCH}
    for batch in Collector(env, actor, **sizes, auto_register_policy_transforms=False):
        with torch.no_grad():
            periods = advantage(batch).reshape(-1)
        for _ in range(4):
            for rows in torch.randperm(BATCH).split(MINIBATCH):
                parts = loss(periods[rows])
                optimizer.zero_grad()
                (parts["loss_objective"] + parts["loss_critic"]).backward()
                optimizer.step()

    score = flexenv.evaluate(Predictor(mean))
    print("long-run cost:", score)
    return score


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
