"""The old name of `resources`."""

from flexenv.baselines.bounds.resources import CAPACITY, LARGE_LOTS, SETUP, carries_setup
from flexenv.baselines.bounds.resources import setups_matter as has_setups

__all__ = ["CAPACITY", "LARGE_LOTS", "SETUP", "carries_setup", "has_setups"]
