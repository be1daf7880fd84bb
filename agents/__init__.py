"""What learns: training, saved agents, and the adapter for stable-baselines3.

Uses `baselines` and the rooms of `flexenv`. See docs/agents.md.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from flexenv.agents.differentiable import DifferentiableSimulator
    from flexenv.agents.saved.agent import Agent
    from flexenv.agents.saved.generalist import FallbackWarning, Generalist
    from flexenv.agents.saved.loading import load_agent
    from flexenv.agents.sb3_policies import AttentionPolicy, ProductPolicy
    from flexenv.agents.training import train, train_generalist
    from flexenv.agents.vec_env import FlexCapVecEnv

__all__ = [
    "ALGORITHMS",
    "Agent",
    "AttentionPolicy",
    "DifferentiableSimulator",
    "FallbackWarning",
    "FlexCapVecEnv",
    "Generalist",
    "ProductPolicy",
    "load_agent",
    "train",
    "train_generalist",
]

ALGORITHMS = ("ppo", "sac", "td3", "a2c", "pathwise", "pi")
CHOICES = (*ALGORITHMS, "auto")
GENERALISTS = "generalist", "generalist-ppo"  # shipped for every plant

# These load on first use, because they load torch.
_HOMES = {
    "Agent": "saved.agent",
    "AttentionPolicy": "sb3_policies",
    "DifferentiableSimulator": "differentiable",
    "FallbackWarning": "saved.generalist",
    "FlexCapVecEnv": "vec_env",
    "Generalist": "saved.generalist",
    "ProductPolicy": "sb3_policies",
    "load_agent": "saved.loading",
    "train": "training",
    "train_generalist": "training",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _HOMES:
            raise AttributeError(f"module 'flexenv.agents' has no attribute {name!r}")
        return getattr(import_module(f"flexenv.agents.{_HOMES[name]}"), name)
