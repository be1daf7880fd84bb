"""Comparisons, leaderboards and back-tests."""

from flexenv.experiments.comparison import Comparison, compare
from flexenv.experiments.reproduction import Reproduction, reproduce

__all__ = ["Comparison", "Reproduction", "compare", "reproduce"]
