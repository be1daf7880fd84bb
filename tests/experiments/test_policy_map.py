import numpy as np
import pytest

from flexenv import load_instance
from flexenv.baselines import weighted_balancing
from flexenv.experiments.policy_map import Slice


def test_weighted_balancing_switches_along_a_line_whose_slope_is_the_ratio_of_weights():
    policy = weighted_balancing("stated/t9r7", [1, 2, 5])
    view = Slice.through(load_instance(), (0, 1), 0)
    shortfalls = policy.base_stocks[:2] - view.switching_curve(view.plans(policy))
    assert np.ptp(shortfalls[:, 0]) > 5
    assert shortfalls[:, 1] == pytest.approx(2 * shortfalls[:, 0], abs=1e-6)
