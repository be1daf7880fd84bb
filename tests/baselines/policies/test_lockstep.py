import numpy as np
import pytest

from flexenv import load_instance
from flexenv.baselines import af, priority, weighted_balancing
from flexenv.demand.streams import Purpose, stream_keys
from flexenv.problem.model import model_of
from flexenv.scoring.rollout import Chains


@pytest.mark.parametrize("instance", ["printed/t9r7", "core/seasonal-v1"])
@pytest.mark.parametrize(
    "rule",
    [af, lambda name: priority(name, order=(2, 0, 1)), lambda name: weighted_balancing(name, [1, 5, 2])],
)
def test_chains_side_by_side_get_the_plans_that_each_gets_alone(instance, rule):
    policy, model = rule(instance), model_of(load_instance(instance))
    keys = stream_keys(0, Purpose.CHECKING, 32)
    stock = np.random.default_rng(0).integers(-300, 100, (3, 32)).astype(float)
    together = policy.roll(stock.copy(), next(Chains(model, keys).blocks(200)))
    for chain in range(32):
        alone = policy.roll(stock[:, [chain]], next(Chains(model, keys[[chain]]).blocks(200)))
        np.testing.assert_allclose(together[..., chain], alone[..., 0], atol=1e-9)
