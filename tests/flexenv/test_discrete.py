from itertools import product

import gymnasium as gym
import numpy as np
import pytest

from flexenv import TooLargeError, UnsupportedError


def test_the_mask_marks_exactly_the_plans_that_fit(plant):
    first, second = dict(demand=2, setup_time=2, min_batch=3), dict(demand=1, setup_time=1, capacity_use=2)
    instance = plant(9, first, second, setup_carryover=True)
    env = gym.make("FlexCap-v0", instance=instance, action_mode="discrete")
    info, random, plans = env.reset(seed=0)[1], np.random.default_rng(0), env.unwrapped.plans
    for _ in range(40):
        fitting = {
            (a, b)
            for a, b in product([0, *range(3, 10)], range(5))
            if a + 2 * b + 2 * (a > 0 and info["setup"] != 0) + (b > 0 and info["setup"] != 1) <= 9
        }
        mask = env.unwrapped.action_masks()
        assert set(map(tuple, plans[mask].tolist())) == fitting
        assert info["action_mask"].astype(bool).tolist() == mask.tolist()
        action = random.choice(np.flatnonzero(mask))
        info = env.step(action)[-1]
        assert info["production"].tolist() == plans[action].tolist()


def test_what_cannot_be_listed_is_refused(plant, make):
    with pytest.raises(TooLargeError, match="100,000"):
        gym.make("FlexCap-v0", instance=plant(200, *[dict(demand=20)] * 5), action_mode="discrete")
    continuous = make(9, (1, 9, {"distribution": "gamma", "mean": 3, "std": 1}))
    with pytest.raises(UnsupportedError, match="whole"):
        gym.make("FlexCap-v0", instance=continuous, action_mode="discrete")
