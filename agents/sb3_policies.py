"""Our networks as stable-baselines3 policies."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from gymnasium.spaces import Box
from stable_baselines3.common.distributions import DiagGaussianDistribution, Distribution
from stable_baselines3.common.policies import ActorCriticPolicy, BaseModel
from stable_baselines3.common.torch_layers import CombinedExtractor
from stable_baselines3.common.type_aliases import Schedule
from stable_baselines3.sac.policies import SACPolicy
from stable_baselines3.td3.policies import TD3Policy
from torch import Tensor, nn
from torch.distributions import Normal

from flexenv.agents.networks.architectures import NETWORKS, SplitCritic, actor_network
from flexenv.agents.networks.attention import ProductAttention
from flexenv.agents.networks.bridge import as_array, call_compiled
from flexenv.agents.networks.outputs.rationing import CONTROLS, Rationing
from flexenv.agents.settings import OffPolicySettings
from flexenv.baselines.policies.plants.rule_table import textbook_rule
from flexenv.family.spaces import observation_space as family_observations
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike, load_instance
from flexenv.problem.model import Model, model_of
from flexenv.stepping.spaces import Codec
from flexenv.support.compiled import Floats
from flexenv.support.errors import InputError, check_choice

RESCALED = (
    "policy: {} needs the env's own observations, and something has rescaled these; "
    "use VecNormalize(envs, norm_obs=False)"
)


def _states(codec: Codec, observations: Tensor) -> tuple[Tensor, Tensor]:
    """Inventory [product, case] and demand states."""
    inventory, states = codec.states(as_array(observations))
    return torch.from_numpy(inventory.T).to(observations), torch.from_numpy(states).to(observations.device)


class Observing(nn.Module):
    """Runs a network on the environment's observations, and lays its outputs out in a row."""

    def __init__(self, network: nn.Module, model: Model) -> None:
        super().__init__()
        self.network, self._codec = network, Codec(model)

    def forward(self, observations: Tensor) -> Tensor:
        outputs: Tensor = self.network(*_states(self._codec, observations))
        return outputs.flatten(0, 1).T


class _ActorAndCritic(nn.Module):
    def __init__(
        self, model: Model, network: str, width: int, controls: int, split_critic: bool, rule: Floats | None
    ) -> None:
        super().__init__()
        self.actor = Observing(NETWORKS[network](model, width, controls, rule), model)
        critic = NETWORKS[network](model, width, 1, rule)
        self.critic = Observing(
            SplitCritic(model, critic) if split_critic and rule is None else critic, model
        )

    def forward_actor(self, observations: Tensor) -> Tensor:
        return torch.tanh(self.actor(observations))

    def forward_critic(self, observations: Tensor) -> Tensor:
        return torch.mean(self.critic(observations), 1, keepdim=True)

    def forward(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        return self.forward_actor(observations), self.forward_critic(observations)


class ProductPolicy(ActorCriticPolicy):
    """The shared network for PPO and A2C: pass `policy_kwargs={"instance": ...}` with the env's instance.

    Products share the spread of the noise too, so no weight depends on their number.

    Args:
        observation_space: The env's.
        action_space: The env's.
        lr_schedule: SB3 gives it.
        instance: The env's instance, from which the features are computed.
        network: "shared", or "mlp" for a plain network over all products.
        width: Of the hidden layers.
        noise: The first standard deviation of the exploration.
        split_critic: Whether the critic has a value for each product.
        use_sde: Must be false.
        optimizer_class: One of torch's.
        optimizer_kwargs: Its options.
        rule: On a plant, the table of the rule whose features are read. By default it has textbook levels.
    """

    def __init__(
        self,
        observation_space: Box,
        action_space: Box,
        lr_schedule: Schedule,
        *,
        instance: InstanceLike | None = None,
        network: str = "shared",
        width: int = 32,
        noise: float | Sequence[float] = 0.1,
        split_critic: bool = True,
        use_sde: bool = False,
        optimizer_class: type[torch.optim.Optimizer] = torch.optim.Adam,
        optimizer_kwargs: dict[str, Any] | None = None,
        rule: Floats | None = None,
    ) -> None:
        check_choice("network", network, NETWORKS)
        if use_sde:
            raise InputError("use_sde: ProductPolicy has its own noise; leave use_sde off")
        self._model = model_of(load_instance(DEFAULT_INSTANCE if instance is None else instance))
        if observation_space != Codec(self._model).observation_space():
            raise InputError("instance: it does not fit the env's observations; give the env's instance")
        if instance is None:
            warnings.warn(
                f"ProductPolicy: no instance was given, so it takes the env for {DEFAULT_INSTANCE}; pass "
                'policy_kwargs={"instance": ...}',
                stacklevel=2,
            )
        self._rule = textbook_rule(self._model) if rule is None and self._model.features else rule
        self._network, self._width, self._noise, self._split_critic = network, width, noise, split_critic
        super().__init__(
            observation_space,
            action_space,
            lr_schedule,
            optimizer_class=optimizer_class,
            optimizer_kwargs=optimizer_kwargs,
        )

    def _get_constructor_parameters(self) -> dict[str, Any]:
        """What `save` stores, and `load` passes back."""
        return {
            "observation_space": self.observation_space,
            "action_space": self.action_space,
            "lr_schedule": self._dummy_schedule,
            "instance": self._model.instance.to_dict(),
            "network": self._network,
            "width": self._width,
            "noise": self._noise,
            "split_critic": self._split_critic,
            "optimizer_class": self.optimizer_class,
            "optimizer_kwargs": self.optimizer_kwargs,
            "rule": self._rule,
        }

    def _build(self, lr_schedule: Schedule) -> None:
        controls = math.prod(self.action_space.shape or ()) // self._model.products
        self.mlp_extractor: Any = _ActorAndCritic(
            self._model, self._network, self._width, controls, self._split_critic, self._rule
        )
        self.action_net: Any = nn.Identity()
        self.value_net: Any = nn.Identity()
        self.log_std = nn.Parameter(torch.tensor(self._noise).log() + torch.zeros(controls))
        options = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **options)

    def _get_action_dist_from_latent(self, latent_pi: Tensor) -> Distribution:
        return self.action_dist.proba_distribution(
            latent_pi, self.log_std.repeat_interleave(self._model.products)
        )


class _AfterstateCritic(BaseModel):
    """Twin Q-functions that see an action only through the stock that it leaves, as the future does.

    A critic of states and actions would have to learn the rationing layer from noisy costs.
    """

    def __init__(self, policy: "_OffPolicy", observation_space: Any, action_space: Any) -> None:
        super().__init__(observation_space, action_space)
        model, settings = policy.model, policy.settings
        self._codec, self._rationing = Codec(model), Rationing(model)
        self._mean_demand = torch.tensor(model.mean.T).float()
        self.values = nn.ModuleList(NETWORKS[settings.network](model, settings.width, 1) for _ in range(2))

    def forward(self, observations: Tensor, actions: Tensor, count: int = 2) -> tuple[Tensor, ...]:
        inventory, states = _states(self._codec, observations)
        controls = actions.T.reshape(CONTROLS, *inventory.shape)
        levels = inventory + call_compiled(self._rationing, states, controls, inventory)
        expected = levels - self._mean_demand.to(levels)[:, states]
        return tuple(value(expected, states).mean(1).T for value in self.values[:count])

    def q1_forward(self, observations: Tensor, actions: Tensor) -> Tensor:
        return self.forward(observations, actions, 1)[0]


class _OffPolicy:
    """What SAC's and TD3's policies share. It goes before theirs among the bases."""

    def __init__(
        self, *args: Any, model: Model, settings: OffPolicySettings, rule: Floats | None = None, **kwargs: Any
    ) -> None:
        self.model, self.settings, self.rule, self._spaces = model, settings, rule, args[:2]
        super().__init__(*args, **kwargs | {"net_arch": {"pi": [], "qf": [64, 64]}, "activation_fn": nn.SiLU})

    def make_critic(self, features_extractor: Any = None) -> Any:
        if self.settings.afterstate_critic and self.settings.rationing:
            return _AfterstateCritic(self, *self._spaces)
        return super().make_critic(features_extractor)  # type: ignore[misc]


class ProductSACPolicy(_OffPolicy, SACPolicy):
    def make_actor(self, features_extractor: Any = None) -> Any:
        actor: Any = super().make_actor(features_extractor)
        actor.mu = Observing(actor_network(self.model, self.settings, self.rule), self.model)
        nn.init.zeros_(actor.log_std.weight)
        nn.init.constant_(actor.log_std.bias, math.log(self.settings.noise))
        return actor


class ProductTD3Policy(_OffPolicy, TD3Policy):
    def make_actor(self, features_extractor: Any = None) -> Any:
        actor = super().make_actor(features_extractor)
        actor.mu = nn.Sequential(
            Observing(actor_network(self.model, self.settings, self.rule), self.model), nn.Tanh()
        )
        return actor


class _RealProducts(DiagGaussianDistribution):
    """Gaussian actions whose padding counts for nothing in a probability or the entropy."""

    def __init__(self, means: Tensor, log_std: Tensor, mask: Tensor) -> None:
        super().__init__(mask.shape[1])
        self.distribution, self._mask = Normal(means, log_std.exp(), validate_args=False), mask

    def log_prob(self, actions: Tensor) -> Tensor:
        return torch.sum(self.distribution.log_prob(actions) * self._mask, dim=1)  # type: ignore[no-untyped-call]

    def entropy(self) -> Tensor:
        return torch.sum(self.distribution.entropy() * self._mask, dim=1)  # type: ignore[no-untyped-call]


class AttentionPolicy(ActorCriticPolicy):
    """A policy for PPO and A2C on `FlexCapFamily-v0`, with attention over the products.

    It starts at the zero action. No weight depends on the number or the order of the products.

    Args:
        observation_space: The env's; SB3 passes it.
        action_space: The env's; SB3 passes it.
        lr_schedule: SB3 passes it.
        width: Of each product's hidden layers.
        blocks: The layers of attention.
        noise: The first standard deviation of an action.
        use_sde: Must be False.
        optimizer_class: A torch optimiser.
        optimizer_kwargs: Its settings.
    """

    def __init__(
        self,
        observation_space: Any,
        action_space: Box,
        lr_schedule: Schedule,
        *,
        width: int = 64,
        blocks: int = 2,
        noise: float = 0.25,
        use_sde: bool = False,
        optimizer_class: type[torch.optim.Optimizer] = torch.optim.Adam,
        optimizer_kwargs: dict[str, Any] | None = None,
    ) -> None:
        if use_sde:
            raise InputError("use_sde: AttentionPolicy has its own noise; leave use_sde off")
        if observation_space != family_observations(math.prod(action_space.shape or (1,))):
            raise InputError("policy: AttentionPolicy needs the whole dict observation of FlexCapFamily-v0")
        self._sizes: dict[str, Any] = {"width": width, "blocks": blocks, "noise": noise}
        super().__init__(
            observation_space,
            action_space,
            lr_schedule,
            features_extractor_class=CombinedExtractor,
            optimizer_class=optimizer_class,
            optimizer_kwargs=optimizer_kwargs,
        )

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return self._sizes | {
            "observation_space": self.observation_space,
            "action_space": self.action_space,
            "lr_schedule": self._dummy_schedule,
            "optimizer_class": self.optimizer_class,
            "optimizer_kwargs": self.optimizer_kwargs,
        }

    def _build(self, lr_schedule: Schedule) -> None:
        self.network = ProductAttention(self._sizes["width"], self._sizes["blocks"])
        self.log_std = nn.Parameter(torch.full((1,), math.log(self._sizes["noise"])))
        options = {"lr": lr_schedule(1), **self.optimizer_kwargs}
        self.optimizer = self.optimizer_class(self.parameters(), **options)

    def _judge(self, obs: Any) -> tuple[Distribution, Tensor]:
        mask = obs["mask"]
        if not torch.equal(mask, mask.round()) or not mask.any(dim=1).all():
            raise InputError(RESCALED.format("AttentionPolicy"))
        means, values = self.network(obs)
        return _RealProducts(means, self.log_std, mask), values

    def forward(self, obs: Any, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        distribution, values = self._judge(obs)
        actions = distribution.get_actions(deterministic)
        return actions, values, distribution.log_prob(actions)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        distribution, values = self._judge(obs)
        return values, distribution.log_prob(actions), distribution.entropy()

    def get_distribution(self, obs: Any) -> Distribution:
        return self._judge(obs)[0]

    def predict_values(self, obs: Any) -> Tensor:
        return self._judge(obs)[1]
