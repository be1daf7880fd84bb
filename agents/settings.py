"""Every setting of a training run. docs/agents.md lists them, and defaults.py fills them in."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, Strict, model_validator

from flexenv.support.schema import NonNegative, Number, Positive, Record

SINCE_VERSION_2 = {"start": "scratch", "regroup": False}  # and what version 1 means by leaving them out
GENERALIST_WIDTH = 64
Count = Annotated[int, Strict(), Field(ge=1, le=10**12)]
Spread = Annotated[Positive, Field(le=10)]
Share = Annotated[Number, Field(ge=0, le=1)]


class Settings(Record):
    steps: Count  # simulated periods, over all envs
    envs: Count
    learning_rate: Positive
    network: Literal["shared", "mlp"] = "shared"
    width: Annotated[Count, Field(le=1024)] = 32
    rationing: bool = True
    optimizer: Literal["soap", "adam"] = "soap"
    checkpoints: Annotated[Count, Field(le=10_000)] = 10
    # The plans that training starts from. "rule" is the rule for plants, even where `tuned` is another
    # policy.
    start: Literal["scratch", "rule", "tuned", "generalist"] = "scratch"

    @model_validator(mode="after")
    def _check_start(self) -> Self:
        if self.start == "generalist" and not isinstance(self, PolicyIterationSettings):
            raise ValueError("start: only pi can start from the generalist; use pi, or start=tuned")
        if self.start != "scratch" and (self.network != "shared" or not self.rationing):
            raise ValueError("start: starting from a baseline needs network=shared and rationing=true")
        return self

    def stored(self) -> dict[str, Any]:
        """As format version 1 has them, where that can say it all."""
        return {name: value for name, value in self if (name, value) not in SINCE_VERSION_2.items()}

    def learning_rate_at(self, steps: int) -> float:
        """It falls to nearly zero, which averages out the noise of the last updates."""
        return self.learning_rate * max(1 - steps / self.steps, 0.02)

    def sizes(self) -> tuple[int, int]:
        """The periods in one gradient, and in memory."""
        raise NotImplementedError


class PathwiseSettings(Settings):
    rationing: Literal[True] = True
    window: Annotated[Count, Field(le=10_000)] = 8
    price_final_stock: bool = True

    def sizes(self) -> tuple[int, int]:
        return self.envs * self.window, self.envs * self.window


class PolicyIterationSettings(Settings):
    start: Literal["rule", "tuned", "generalist"] = "rule"
    window: Count = 48
    batches: Count = 6
    trace: Share = 0.5
    exploring: Share = 0.3
    noise: Spread = 1.0

    def sizes(self) -> tuple[int, int]:
        return self.envs * self.window // self.batches, self.envs * self.window


class FamilySettings(PolicyIterationSettings):
    """A plant gets `envs` over its products as chains, and `batches` plants make one gradient."""

    start: Literal["scratch"] = "scratch"  # type: ignore[assignment]
    network: Literal["shared"] = "shared"
    steps: Count = 130_000_000
    envs: Annotated[Count, Field(ge=2, le=4096)] = 256
    learning_rate: Positive = 0.002
    width: Annotated[Count, Field(le=256)] = GENERALIST_WIDTH
    checkpoints: Annotated[Count, Field(le=10_000)] = 20
    window: Annotated[Count, Field(le=256)] = 32
    batches: Annotated[Count, Field(le=64)] = 4
    noise: Spread = 0.6


class SB3Settings(Settings):
    """Fields of the subclasses that SB3 also has go by its names, and straight to it."""

    gamma: Share
    episode_steps: Count
    reward_mode: Literal["expected", "realized"] = "expected"
    reward_centre: Number
    reward_scale: Positive
    noise: Spread = 0.1


class A2CSettings(SB3Settings):
    shared_demand: Count = 4
    regroup: bool = False
    split_critic: bool = True
    share_noise: Spread
    buffer_noise: Spread
    n_steps: Count = 8
    gae_lambda: Share = 0.8
    ent_coef: NonNegative = 0.0
    vf_coef: NonNegative = 0.5
    max_grad_norm: Positive = 0.5

    @model_validator(mode="after")
    def _check_groups(self) -> Self:
        if self.envs % self.shared_demand:
            raise ValueError(f"envs: give a multiple of shared_demand, which is {self.shared_demand}")
        if self.envs * self.n_steps < 2:
            raise ValueError("n_steps: with one env give at least 2")
        return self

    def sizes(self) -> tuple[int, int]:
        return self.envs * self.n_steps, self.envs * self.n_steps


class PPOSettings(A2CSettings):
    n_steps: Count = 16
    batch_size: Annotated[Count, Field(ge=2)]
    n_epochs: Count = 2
    clip_range: Positive = 0.2

    def sizes(self) -> tuple[int, int]:
        return min(self.batch_size, self.envs * self.n_steps), self.envs * self.n_steps


class OffPolicySettings(SB3Settings):
    afterstate_critic: bool = True
    buffer_size: Count
    batch_size: Count = 256
    gradient_steps: Count = 1
    tau: Share = 0.02

    def sizes(self) -> tuple[int, int]:
        return self.batch_size, self.buffer_size


class SACSettings(OffPolicySettings):
    ent_coef: NonNegative = 0.002


class TD3Settings(OffPolicySettings):
    policy_delay: Count = 2
    target_policy_noise: NonNegative = 0.02


SCHEMAS: dict[str, type[Settings]] = {
    "ppo": PPOSettings,
    "sac": SACSettings,
    "td3": TD3Settings,
    "a2c": A2CSettings,
    "pathwise": PathwiseSettings,
    "pi": PolicyIterationSettings,
}
