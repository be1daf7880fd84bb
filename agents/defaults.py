"""The algorithm and settings that suit an instance. They follow from its numbers, never from its name."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import ValidationError

from flexenv.agents.settings import GENERALIST_WIDTH, SCHEMAS, Settings
from flexenv.problem.model import Model
from flexenv.support.errors import InputError, TooLargeError, UnsupportedError, check_choice
from flexenv.support.schema import explain

MAX_ACTIVATIONS = 2**27  # numbers in one layer's output, over a whole update
MAX_STORED = 2**28  # periods x products kept in a buffer
MAX_TABLES = 4000  # of values: products x states
SHORT_MEMORY = 10  # periods
FEW_PRODUCTS = 5
SMOOTH_FIELDS = "lead_time", "lost_sale_cost", "capacity", "capacity_use"
FITTED_FIELDS = *SMOOTH_FIELDS, "setup_cost", "setup_time", "setup_carryover"  # of `pi` from a baseline


def strongest_algorithm(model: Model) -> str:
    """What `auto` stands for. On a plant that is `pi`, which fine-tunes the generalist."""
    if model.features and model.products * model.states <= MAX_TABLES:
        return "pi"
    return "ppo" if model.has_setups or model.plant.has_batches else "pathwise"


def _envs(model: Model) -> int:
    """A period's work grows with the products, and so does what a shared network learns from it."""
    return max(256 >> round(math.log2(max(model.products / 3, 1)) * 0.6), 8)


def _fine_tuning_defaults(model: Model) -> dict[str, Any]:
    """About a minute on one core."""
    envs = max(_envs(model) // 4, 4)
    return {
        "steps": int(round(15e6 / model.products**1.1, -4)) or 10_000,
        "envs": envs,
        "learning_rate": 0.001,
        "width": GENERALIST_WIDTH,
        "checkpoints": 3,
        "window": 32,
        "batches": 1,
        "trace": 0.6,
        "noise": 0.3,
    }


def _plant_defaults(algo: str, model: Model) -> dict[str, Any]:
    """For a network that reads the rule's features. Its rewards are centred on the baseline's cost."""
    envs = _envs(model)
    memory = 1 + model.relaxation + model.cycle
    if algo == "pi":
        return {
            "steps": envs * int(min(max(round(80_000 / model.products**0.75, -3), 5000), 40_000)),
            "envs": envs // 2,
            "learning_rate": 0.006,
            "width": 48,
            "batches": 6 if model.products * model.states <= 200 else 2,  # each one fills all the tables
        }
    if algo == "pathwise":
        window = min(round(4 + 1.5 * memory), 200)
        return {
            "steps": 11_000 * envs * (4 if model.depth > 4 else 1),  # a long pipeline has more to learn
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
    has_lots = model.has_setups or model.plant.has_batches
    noise = {"noise": 0.15 if has_lots else 0.06, "share_noise": 0.2, "buffer_noise": 0.2}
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
            "steps": (1600 if has_lots and model.products < 5 else 400) * 8 * envs,
            "n_steps": 8,
            "batch_size": 8 * envs,
            "learning_rate": 0.008 if has_lots else 0.003,
            "gae_lambda": 0.8,
            "regroup": True,
        }
    return {**on_policy, "steps": 300 * 16 * envs, "n_steps": 16}


def _paper_defaults(algo: str, model: Model, start: str) -> dict[str, Any]:
    envs = _envs(model)
    if algo == "pathwise":
        return {
            "steps": 2500 * 8 * envs,
            "envs": envs,
            "learning_rate": 0.004 if start == "scratch" else 0.001,
        }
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
        ppo = {**on_policy, "steps": 400 * 16 * envs, "batch_size": 4 * envs}
        brisk = {
            "steps": 240 * 8 * envs,
            "n_steps": 8,
            "regroup": True,
            "shared_demand": 8,
            "vf_coef": 5.0,
            "max_grad_norm": 100.0,
        }
        if start == "tuned":
            return ppo | brisk | {"learning_rate": 0.0005, "share_noise": 0.1, "buffer_noise": 0.1}
        if memory < SHORT_MEMORY:  # where a decision matters for longer, large steps settle on a poor split
            wide = {"steps": 420 * 8 * envs, "envs": 2 * envs, "batch_size": 8 * envs, "width": 24}
            return ppo | brisk | wide | {"learning_rate": 0.01, "buffer_noise": 0.2, "shared_demand": 4}
        return ppo
    if algo == "a2c":
        return {**on_policy, "steps": 600 * 8 * envs}
    buffer_size = min(200_000, MAX_STORED // 8 // model.products)
    off_policy = {"steps": 128_000, "envs": 32, "learning_rate": 0.002, "buffer_size": buffer_size}
    return {**common, **off_policy, "afterstate_critic": start == "scratch"}


def _rounded(value: float) -> float:
    """To three digits, so that the last bits of a sum on another machine change no setting."""
    return float(f"{value:.3g}")


def _default_start(algo: str, model: Model, changes: Mapping[str, Any]) -> str:
    if algo == "pi" and changes.get("width", GENERALIST_WIDTH) == GENERALIST_WIDTH:
        return "generalist"
    if model.features or algo == "pi":
        return "rule" if algo == "pathwise" or not model.features else "tuned"
    # Among many products, or states that come at random, learning from scratch ends well short of `tuned`.
    is_noisy = model.products > FEW_PRODUCTS or model.cycle < model.states
    allows_residual = changes.get("network", "shared") == "shared" and changes.get("rationing", True)
    return "tuned" if is_noisy and allows_residual and algo in ("ppo", "pathwise") else "scratch"


def _check_start(algo: str, model: Model, settings: Settings) -> None:
    start = settings.start
    if start == "generalist" and settings.width != GENERALIST_WIDTH:
        raise InputError(f"width: the generalist's is {GENERALIST_WIDTH}; leave it out, or use start=rule")
    if algo == "pi" and start != "generalist":
        model.require(f"pi with start={start}", *FITTED_FIELDS, instead="start=generalist")
    if start == "scratch":
        model.require("start=scratch", instead=f"start={_default_start(algo, model, {})}")
        return
    if start == "tuned" and algo == ("pathwise" if model.features else "pi"):
        raise UnsupportedError(
            f"start: {algo} cannot start from `tuned` on {model.instance.name}; use start=rule"
        )
    on_rule = model.features or start == "rule"
    for name in ("afterstate_critic", *(("split_critic", "price_final_stock") if on_rule else ())):
        if getattr(settings, name, False):
            raise InputError(f"{name}: this needs start=scratch, on the paper's model; leave it false")


def settings_for(algo: str, model: Model, changes: Mapping[str, Any]) -> Settings:
    check_choice("algo", algo, [*SCHEMAS, "auto"])
    if algo == "pathwise" and model.has_setups:
        raise UnsupportedError(
            f"pathwise: the set-ups of {model.instance.name} have no gradient; use pi, auto or ppo"
        )
    if algo == "pathwise":
        model.require(algo, *SMOOTH_FIELDS, instead="ppo or auto")
    start = changes.get("start", _default_start(algo, model, changes))
    on_rule = model.features or start == "rule" or algo == "pi"
    defaults = _plant_defaults(algo, model) if on_rule else _paper_defaults(algo, model, start)
    if algo == "pi" and start == "generalist":
        defaults = _fine_tuning_defaults(model)
    envs = changes.get("envs", defaults["envs"])
    if isinstance(envs, int) and envs % defaults.get("shared_demand", 1):
        del defaults["shared_demand"]  # the usual, smaller groups may still fit
    try:
        settings = SCHEMAS[algo].model_validate({"start": start, **defaults, **changes})
    except ValidationError as error:
        raise explain(error) from None
    _check_start(algo, model, settings)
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
