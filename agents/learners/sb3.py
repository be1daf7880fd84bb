"""Training with stable-baselines3's PPO, A2C, SAC and TD3, whose updates are left as they are."""

import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Box
from stable_baselines3 import A2C, PPO, SAC, TD3
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.callbacks import BaseCallback, ConvertCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs, VecEnvStepReturn, VecEnvWrapper

from flexenv.agents.learners.learner import Learner, starting_states
from flexenv.agents.learners.soap import OPTIMIZERS
from flexenv.agents.networks.architectures import Network
from flexenv.agents.networks.outputs.choice import output_layer
from flexenv.agents.networks.outputs.layer import OutputLayer
from flexenv.agents.networks.outputs.plant_residual import PlantResidual
from flexenv.agents.networks.outputs.rationing import CONTROLS
from flexenv.agents.saved.tensor_files import Tensors
from flexenv.agents.sb3_policies import ProductPolicy, ProductSACPolicy, ProductTD3Policy
from flexenv.agents.settings import A2CSettings, SB3Settings
from flexenv.agents.vec_env import FlexCapVecEnv
from flexenv.demand.streams import Purpose, child_keys, stream_keys
from flexenv.problem.model import Model
from flexenv.problem.states import extras
from flexenv.scoring.evaluation import score_policy
from flexenv.support.compiled import Float32s

REPLAY_ARRAYS = ("observations", "next_observations", "actions", "rewards", "dones", "timeouts")

CLASSES: dict[str, tuple[Any, Any]] = {
    "ppo": (PPO, ProductPolicy),
    "a2c": (A2C, ProductPolicy),
    "sac": (SAC, ProductSACPolicy),
    "td3": (TD3, ProductTD3Policy),
}


class TrainingEnv(VecEnvWrapper):
    """Centres and scales rewards, and applies the output layer after the algorithm has added its noise."""

    def __init__(self, model: Model, settings: SB3Settings, layer: OutputLayer) -> None:
        self.group = settings.shared_demand if isinstance(settings, A2CSettings) else 1
        env = FlexCapVecEnv(
            model.instance,
            settings.envs,
            action_mode="quantity" if settings.rationing else "order_up_to",
            reward_mode=settings.reward_mode,
            max_episode_steps=settings.episode_steps,
            shared_demand=self.group,
        )
        controls = Box(-1.0, 1.0, (CONTROLS * model.products,), np.float32)
        super().__init__(env, action_space=controls if settings.rationing else None)
        self.simulator, self._settings = env.simulator, settings
        self._layer, self.rule = layer, layer.rule
        self._centre = settings.reward_centre
        if isinstance(layer, PlantResidual):
            cost = score_policy(layer.baseline, model, 0, Purpose.TRAINING, periods=1).cost
            self._centre += cost if math.isfinite(cost) else 0.0

    def reset(self) -> VecEnvObs:
        return self.venv.reset()

    def regroup(self) -> Float32s:
        """Give each group of envs the stock of its first, and return the observations."""
        simulator, size = self.simulator, self.group
        simulator.stock[:] = simulator.stock[:, ::size].repeat(size, axis=1)
        return simulator.codec.observations(simulator.stock.T, simulator.states)

    def step_async(self, actions: Any) -> None:
        if self._settings.rationing:
            simulator = self.simulator
            state = simulator.stock.T, simulator.states
            plans = self._layer.plans(actions, *state)
            actions = (
                simulator.codec.actions(plans, *state)
                if simulator.is_plant
                else 2 * plans / simulator.model.capacity - 1
            )
        self.venv.step_async(actions)

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self.venv.step_wait()
        return (
            observations,
            (rewards + self._centre) / self._settings.reward_scale,
            ended,
            infos,
        )


class SharedDemandBuffer(RolloutBuffer):
    """Judges each action against the other envs that met the same demand, which cancels demand's noise.

    Their results do not depend on this action, so the gradient keeps its direction. This is an
    input-dependent baseline (Mao, Venkatakrishnan, Schwarzkopf and Alizadeh, 2019).
    """

    def __init__(self, *args: Any, shared_demand: int, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._shared_demand = shared_demand

    def compute_returns_and_advantage(self, last_values: torch.Tensor, dones: Any) -> None:
        super().compute_returns_and_advantage(last_values, dones)
        if self._shared_demand > 1:
            groups = self.advantages.reshape(-1, self._shared_demand)
            groups -= groups.mean(axis=1, keepdims=True)


class _Regrouping(BaseCallback):
    """Starts each rollout with a group's envs in one state, so that only their actions tell them apart.

    Set-up cycles drift out of step, and then the same demand no longer has the same effect.
    """

    def __init__(self, env: TrainingEnv) -> None:
        super().__init__()
        self._env = env

    def _on_rollout_start(self) -> None:
        self.model._last_obs = self._env.regroup()

    def _on_step(self) -> bool:
        return True


def _options(algo: str, settings: SB3Settings, env: TrainingEnv) -> dict[str, Any]:
    model = env.simulator.model
    known = inspect.signature(CLASSES[algo][0]).parameters
    options = {name: value for name, value in settings if name in known}
    if isinstance(settings, A2CSettings):
        noise = (
            [settings.noise, settings.share_noise, settings.buffer_noise]
            if settings.rationing
            else settings.noise
        )
        options["policy_kwargs"] = {
            "instance": model.instance,
            "noise": noise,
            "rule": env.rule,
            **settings.model_dump(include={"network", "width", "split_critic"}),
        }
        options["normalize_advantage"] = True
        options["rollout_buffer_class"] = SharedDemandBuffer
        options["rollout_buffer_kwargs"] = {"shared_demand": settings.shared_demand}
    else:
        options["policy_kwargs"] = {"model": model, "settings": settings, "rule": env.rule}
        options["learning_starts"] = 0  # until then SB3 would act at random, far from any sensible stock
    options["policy_kwargs"]["optimizer_class"] = OPTIMIZERS[settings.optimizer]
    if algo == "ppo":  # SB3 would cut it to the rollout too, but with a warning
        options["batch_size"] = settings.sizes()[0]
    if algo == "a2c":
        options["use_rms_prop"] = False
    if algo == "td3":
        zeros = np.zeros(env.action_space.shape or ())
        options["action_noise"] = NormalActionNoise(zeros, zeros + settings.noise)
    return options


class SB3Learner(Learner):
    def __init__(
        self,
        algo: str,
        model: Model,
        settings: SB3Settings,
        seed: int,
        device: torch.device,
        layer: OutputLayer | None = None,
    ) -> None:
        self.diagnostics = {}
        env = TrainingEnv(model, settings, layer or output_layer(model, settings, seed))
        algorithm, policy = CLASSES[algo]
        options = _options(algo, settings, env)
        # SB3's own measure of progress restarts with every call of learn().
        options["learning_rate"] = lambda _: settings.learning_rate_at(self.steps)
        self._env, self._key = env, stream_keys(seed, Purpose.TRAINING, 1)
        self._regroups = isinstance(settings, A2CSettings) and settings.regroup
        self._states = starting_states(model, settings.envs // env.group).repeat(env.group)
        self._inventory = np.tile(model.initial, (settings.envs, 1))
        self.algorithm = algorithm(policy, env, seed=seed, device=device, **options)
        self.algorithm.set_logger(Logger(None, []))
        self.weights = self.algorithm.policy
        parts = list(self.weights.modules())
        self.network = next(part for part in parts if isinstance(part, Network))  # the actor comes first
        owned = [getattr(part, "optimizer", None) for part in parts]
        self.optimizers = [each for each in owned if each is not None]

    def experience(self) -> dict[str, torch.Tensor]:
        arrays = {"inventory": self._inventory, "states": self._states, "updates": self.algorithm._n_updates}
        if replay := getattr(self.algorithm, "replay_buffer", None):
            arrays |= {name: getattr(replay, name)[: replay.size()] for name in REPLAY_ARRAYS}
            arrays["position"] = replay.pos
        return {name: torch.as_tensor(array) for name, array in arrays.items()}

    def recall(self, experience: Tensors) -> None:
        self._inventory, self._states = experience["inventory"].numpy(), experience["states"].numpy()
        self.algorithm._n_updates = int(experience["updates"])
        if replay := getattr(self.algorithm, "replay_buffer", None):
            size = len(experience["rewards"])
            for name in REPLAY_ARRAYS:
                getattr(replay, name)[:size] = experience[name].numpy()
            replay.pos, replay.full = int(experience["position"]), size == replay.buffer_size

    def learn(self, until: int, report: Callable[[int], object]) -> None:
        def on_step(*_: object) -> bool:
            self.steps = self.algorithm.num_timesteps
            report(self.steps)
            return True

        # Each interval starts from a seed of its own, so a resumed run equals one that was never stopped.
        self.algorithm.set_env(self._env, force_reset=True)
        self.algorithm.set_random_seed(int(child_keys(self._key, self.steps)[0]) % 2**32)
        model = self._env.simulator.model
        parts = {"inventory": self._inventory[:, : model.products], "demand_state": self._states}
        parts |= extras(model, self._inventory.T)
        self._env.set_options(
            [dict(zip(parts, each, strict=True)) for each in zip(*parts.values(), strict=True)]
        )
        self.algorithm.num_timesteps = self.steps
        callbacks = [ConvertCallback(on_step), *[_Regrouping(self._env)] * self._regroups]
        self.algorithm.learn(until - self.steps, callbacks, log_interval=None, reset_num_timesteps=False)
        self._inventory, self._states = self._env.simulator.stock.T.copy(), self._env.simulator.states
        self.diagnostics = {name: float(each) for name, each in self.algorithm.logger.name_to_value.items()}
