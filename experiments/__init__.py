"""Comparisons, leaderboards and back-tests."""

from flexenv.experiments.comparison import Comparison, compare

__all__ = ["Comparison", "compare"]
