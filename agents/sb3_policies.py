"""Our networks as stable-baselines3 policies. Each takes `model` and `settings` in `policy_kwargs`."""

import math
from typing import Any

import torch
from stable_baselines3.common.distributions import Distribution
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.sac.policies import SACPolicy
from stable_baselines3.td3.policies import TD3Policy
from torch import Tensor, nn

from flexenv.agents.networks import NETWORKS, Network, actor_network
from flexenv.agents.settings import OffPolicySettings, SB3Settings
from flexenv.model import Model


class Observing(nn.Module):
    """Runs a network on the environment's observations, and lays its outputs out in a row."""

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = network

    def forward(self, observations: Tensor) -> Tensor:
        outputs: Tensor = self.network(*self.network.features.decode(observations))
        return outputs.flatten(1)


class _ActorAndCritic(nn.Module):
    def __init__(self, model: Model, settings: SB3Settings) -> None:
        super().__init__()
        self.actor = Observing(actor_network(model, settings))
        self.critic = Observing(NETWORKS[settings.network](model, settings.width, 1))

    def forward_actor(self, observations: Tensor) -> Tensor:
        return torch.tanh(self.actor(observations))

    def forward_critic(self, observations: Tensor) -> Tensor:
        return torch.mean(self.critic(observations), 1, keepdim=True)

    def forward(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward_actor(observations), self.forward_critic(observations)


class ProductPolicy(ActorCriticPolicy):
    """For PPO and A2C. Products share the spread of the noise too, so no weight depends on their number."""

    def __init__(self, *args: Any, model: Model, settings: SB3Settings, **kwargs: Any) -> None:
        self._model, self._settings = model, settings
        super().__init__(*args, **kwargs)

    def _build(self, lr_schedule: Schedule) -> None:
        self.mlp_extractor: Any = _ActorAndCritic(self._model, self._settings)
        self.action_net: Any = nn.Identity()
        self.value_net: Any = nn.Identity()
        controls = math.prod(self.action_space.shape or ()) // self._model.products
        self.log_std = nn.Parameter(torch.full((controls,), math.log(self._settings.noise)))
        self.optimizer = torch.optim.Adam(self.parameters(), lr_schedule(1), eps=1e-8, fused=True)

    def _get_action_dist_from_latent(self, latent_pi: Tensor) -> Distribution:
        return self.action_dist.proba_distribution(latent_pi, self.log_std.repeat(self._model.products))


def _off_policy_options(settings: OffPolicySettings) -> dict[str, Any]:
    return {
        "net_arch": {"pi": [], "qf": [settings.critic_width] * 2},
        "activation_fn": nn.SiLU,
        "optimizer_kwargs": {"fused": True},
    }


class ProductSACPolicy(SACPolicy):
    def __init__(self, *args: Any, model: Model, settings: OffPolicySettings, **kwargs: Any) -> None:
        self._model, self._settings = model, settings
        super().__init__(*args, **kwargs, **_off_policy_options(settings))

    def make_actor(self, features_extractor: Any = None) -> Any:
        actor: Any = super().make_actor(features_extractor)
        actor.mu = Observing(actor_network(self._model, self._settings))
        nn.init.zeros_(actor.log_std.weight)
        nn.init.constant_(actor.log_std.bias, math.log(self._settings.noise))
        return actor


class ProductTD3Policy(TD3Policy):
    def __init__(self, *args: Any, model: Model, settings: OffPolicySettings, **kwargs: Any) -> None:
        self._model, self._settings = model, settings
        super().__init__(*args, **kwargs, **_off_policy_options(settings))

    def make_actor(self, features_extractor: Any = None) -> Any:
        actor = super().make_actor(features_extractor)
        actor.mu = nn.Sequential(Observing(actor_network(self._model, self._settings)), nn.Tanh())
        return actor
