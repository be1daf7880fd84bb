"""Families: distributions of plants, given as ranges, from which a seed draws one problem.

`ranges` validates the data. `plants`, `chains` and `drift` draw arrays in kernels, cheaply enough for every
reset of an environment. `family` turns them into an `Instance` or a `Replay` on demand.
"""

from flexenv.problem.families.family import FAMILIES, SPLITS, TEST_SUITES, Family, is_family, load_family

__all__ = ["FAMILIES", "SPLITS", "TEST_SUITES", "Family", "is_family", "load_family"]
