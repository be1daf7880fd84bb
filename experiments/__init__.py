"""Comparisons, the paper's tables and leaderboards. Uses `agents`, `baselines` and `flexenv`'s rooms."""

from flexenv.experiments.comparison import Comparison, compare
from flexenv.experiments.reproduction import Reproduction, reproduce

__all__ = ["Comparison", "Reproduction", "compare", "reproduce"]
