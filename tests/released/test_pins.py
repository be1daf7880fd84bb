"""A released id keeps its spaces, observations and rewards, and a shipped agent its plans."""

import runpy
from pathlib import Path

import numpy as np
import pytest

HERE = Path(__file__).parent
PINS = runpy.run_path(str(HERE / "pins.py"))


def stored(file):
    with np.load(HERE / "3f927cb" / file) as arrays:
        return dict(arrays)


EPISODES, PLANS = stored("environments.npz"), stored("shipped_agents.npz")


@pytest.mark.parametrize("name", dict.fromkeys(key.split()[0] for key in EPISODES))
def test_an_environment_repeats_its_episodes(name):
    for modes in PINS["MODES"]:
        prefix = " ".join([name, *modes, ""])
        now = {prefix + part: values for part, values in PINS["episode"](name, *modes).items()}
        assert now.keys() == {key for key in EPISODES if key.startswith(prefix)}
        for key, values in now.items():
            close = 1e-6 if values.dtype == np.float32 else 1e-9
            np.testing.assert_allclose(values, EPISODES[key], close, close, err_msg=key, strict=True)


# By instance, so that its tables are built once.
@pytest.mark.parametrize("agent", sorted(PLANS, key=lambda agent: agent.split("/")[1:]))
def test_a_shipped_agent_makes_the_same_plans(agent):
    """Agents run the baselines' code too, so a change there can change them."""
    plans = PINS["plans"](*agent.split("/", 1))
    # The networks compute in float32, whose rounding differs between processors.
    np.testing.assert_allclose(plans, PLANS[agent], rtol=1e-4, atol=1e-4 * plans.max(), strict=True)
