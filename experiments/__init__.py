"""Comparisons, leaderboards and back-tests."""
