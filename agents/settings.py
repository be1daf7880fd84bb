"""Every setting of a training run, and its default for an instance. docs/agents.md lists them."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, Strict, ValidationError, model_validator

from flexenv.problem.model import Model
from flexenv.support.errors import InputError, TooLargeError, UnsupportedError, check_choice
from flexenv.support.schema import NonNegative, Number, Positive, Record, explain

MAX_ACTIVATIONS = 2**27  # numbers in one layer's output, over a whole update
MAX_STORED = 2**28  # periods x products kept in a buffer
MAX_TABLES = 4000  # of values: products x states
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
    start: Literal["scratch", "rule"] = "scratch"  # "rule": the network steers the rule that `tuned` fits

    @model_validator(mode="after")
    def _check_start(self) -> Self:
        if self.start == "rule" and (self.network != "shared" or not self.rationing):
            raise ValueError("start: steering the rule needs network=shared and rationing=true")
        return self

    def stored(self) -> dict[str, Any]:
        """As format version 1 has them, where that can say it all."""
        return {name: value for name, value in self if (name, value) != ("start", "scratch")}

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
    start: Literal["rule"] = "rule"
    window: Count = 48
    batches: Count = 6
    trace: Share = 0.7
    exploring: Share = 0.15
    noise: Spread = 0.3

    def sizes(self) -> tuple[int, int]:
        return self.envs * self.window // self.batches, self.envs * self.window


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


def strongest_algorithm(model: Model) -> str:
    """What `auto` stands for."""
    if model.products * model.states > MAX_TABLES:
        return "ppo" if model.has_setups else "pathwise"
    # Gradients miss the rounding of small numbers, and `pi` the shape of a pipeline that can lose sales.
    is_coarse = model.features and model.whole_units and (model.loses_sales * model.lead_time).max() < 2
    return "pi" if model.has_setups or is_coarse else "pathwise"


def _steering_defaults(algo: str, model: Model) -> dict[str, Any]:
    """For a network that steers the rule. Its rewards are centred on the rule's cost."""
    envs = max(256 >> round(math.log2(max(model.products / 3, 1)) * 0.6), 8)
    memory = 1 + model.relaxation + model.cycle
    if algo == "pi":
        return {"steps": 8000 * envs, "envs": envs // 2, "learning_rate": 0.004}
    if algo == "pathwise":
        window = min(round(4 + 1.5 * memory), 200)
        return {
            "steps": 11_000 * envs,
            "envs": envs,
            "window": window,
            "learning_rate": 0.004,
            "price_final_stock": False,
        }
    swing = float(np.linalg.norm(model.holding * np.hypot(model.levels.spread, model.levels.lot / 3)))
    common = {
        "gamma": round(1 - 1 / (4 * memory), 6),
        "episode_steps": max(1000, round(50 * memory)),
        "reward_centre": 0.0,
        "reward_scale": _rounded(swing * memory),
    }
    if algo in ("sac", "td3"):
        buffer_size = min(200_000, MAX_STORED // 8 // len(model.initial))
        return {
            **common,
            "steps": 128_000,
            "envs": 32,
            "learning_rate": 0.001,
            "buffer_size": buffer_size,
            "afterstate_critic": False,
        }
    noise = {"noise": 0.15 if model.has_setups else 0.06, "share_noise": 0.2, "buffer_noise": 0.2}
    on_policy = {
        **common,
        **noise,
        "envs": envs,
        "learning_rate": 0.003,
        "split_critic": False,
        "gae_lambda": 0.9,
    }
    if algo == "ppo":
        return {
            **on_policy,
            "steps": (200 if 1 < model.products < 5 else 80) * 32 * envs,
            "n_steps": 32,
            "batch_size": 8 * envs,
        }
    return {**on_policy, "steps": 300 * 16 * envs, "n_steps": 16}


def _defaults(algo: str, model: Model) -> dict[str, Any]:
    # A period's work grows with the products, and so does what a shared network learns from it.
    envs = max(256 >> round(math.log2(max(model.products / 3, 1)) * 0.6), 8)
    if algo == "pathwise":
        return {"steps": 2500 * 8 * envs, "envs": envs, "learning_rate": 0.004}
    memory = 1 + model.relaxation + model.cycle
    swing = model.holding.mean() * (math.hypot(*model.scale) + model.shortfall_scale)
    common = {
        "gamma": round(1 - 1 / (10 * memory), 6),
        "episode_steps": max(1000, round(50 * memory)),
        "reward_centre": _rounded(model.holding @ (model.scale * 2) + swing),
        "reward_scale": _rounded(swing * memory),
    }
    # Among many products one's noise is lost in the others', so it must be louder.
    crowd = min(max(model.products, 3), 100) / 3
    noise = {"share_noise": _rounded(0.12 * crowd**0.2), "buffer_noise": _rounded(0.1 * crowd**0.35)}
    envs = min(4 * envs, 256)  # for the same reason, an update needs more periods than pathwise's
    on_policy = {**common, **noise, "envs": envs, "learning_rate": 0.003}
    if algo == "ppo":
        return {**on_policy, "steps": 400 * 16 * envs, "batch_size": 4 * envs}
    if algo == "a2c":
        return {**on_policy, "steps": 600 * 8 * envs}
    buffer_size = min(200_000, MAX_STORED // 8 // model.products)
    return {**common, "steps": 128_000, "envs": 32, "learning_rate": 0.002, "buffer_size": buffer_size}


def _rounded(value: float) -> float:
    """To three digits, so that the last bits of a sum on another machine change no setting."""
    return float(f"{value:.3g}")


def settings_for(algo: str, model: Model, changes: Mapping[str, Any]) -> Settings:
    check_choice("algo", algo, [*SCHEMAS, "auto"])
    steers = changes.get("start", "rule" if model.features or algo == "pi" else "scratch") == "rule"
    if not steers:
        model.require("start=scratch", instead="start=rule")
    elif algo == "pathwise" and model.has_setups:
        raise UnsupportedError(
            f"pathwise: the set-ups of {model.instance.name} have no gradient; use pi, auto or ppo"
        )
    defaults = {"start": "rule", **_steering_defaults(algo, model)} if steers else _defaults(algo, model)
    try:
        settings = SCHEMAS[algo].model_validate({**defaults, **changes})
    except ValidationError as error:
        raise explain(error) from None
    for name in ("split_critic", "afterstate_critic", "price_final_stock"):
        if steers and getattr(settings, name, False):
            raise InputError(f"{name}: this needs start=scratch, on the paper's model; leave it false")
    if algo == "pi" and model.products * model.states > MAX_TABLES:
        raise TooLargeError(f"pi: products times states may be at most {MAX_TABLES:,}; use ppo")
    in_gradient, stored = settings.sizes()
    if max(in_gradient, settings.envs) * model.products * settings.width > MAX_ACTIVATIONS:
        raise TooLargeError(
            f"settings: periods in one update x products x width may be at most {MAX_ACTIVATIONS:,}; "
            "lower envs, width, or the batch's length"
        )
    if stored * (len(model.initial) + model.states) > MAX_STORED:
        raise TooLargeError(
            f"settings: {stored:,} stored periods are too many for this instance; lower envs, n_steps or "
            f"buffer_size to store at most {MAX_STORED // (len(model.initial) + model.states):,}"
        )
    return settings
