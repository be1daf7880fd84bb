"""The networks and the hand-written derivatives, against the env, scipy and finite differences."""

import gymnasium as gym
import numpy as np
import pytest
import torch
from scipy import optimize, stats

from flexenv import load_instance
from flexenv.agents.learners.pathwise import cost_slopes, unroll
from flexenv.agents.learners.soap import Soap
from flexenv.agents.networks.architectures import SharedNetwork
from flexenv.agents.networks.bridge import call_compiled
from flexenv.agents.networks.features.paper import FEATURES, WHOLE_SYSTEM, Features
from flexenv.agents.networks.outputs import rationing
from flexenv.agents.networks.outputs.rationing import CONTROLS, Rationing
from flexenv.problem.model import model_of


def random_cases(model, count, spread=10):
    """States, controls and inventories, with the case as the last axis."""
    random = np.random.default_rng(0)
    inventory = model.units(random.normal(0, spread, (model.products, count)))
    return (
        random.integers(model.states, size=count),
        random.uniform(-1, 1, (CONTROLS, *inventory.shape)),
        inventory,
    )


def test_the_torch_transition_is_the_envs(seasonal):
    model = model_of(seasonal)
    env, layer = gym.make("FlexCap-v0", instance=seasonal, action_mode="quantity"), Rationing(model)
    controls = torch.from_numpy(random_cases(model, 1)[1] / 4)
    start = env.reset(seed=0, options={"demand_state": 0})[1]["inventory"]
    states, infos = torch.arange(200)[:, None] % 2, [{"inventory": start}]

    def plan(inventory, state):
        return call_compiled(layer, state, controls, inventory)

    for state in states:
        wanted = plan(torch.tensor(infos[-1]["inventory"])[:, None], state)[:, 0].numpy()
        infos.append(env.step(2 * wanted / model.capacity - 1)[-1])
    demand = torch.tensor(np.array([info["demand"] for info in infos[1:]]))[..., None]
    inventories, _ = unroll(plan, torch.tensor(start)[:, None], demand, states)
    expected = np.array([info["inventory"] for info in infos])
    assert expected.min() < 0 < expected.max()
    assert torch.stack(inventories)[..., 0].numpy() == pytest.approx(expected, abs=1e-4)


def test_cost_slopes_are_the_newsvendors(seasonal):
    levels, states = torch.linspace(-5, 25, 60).view(5, 3, 4), torch.arange(20).view(5, 4) % 2
    means = np.array([[5, 4, 3], [12, 6, 2]])[states].transpose(0, 2, 1)
    holding, backorder = np.array([[2], [1], [0.5]]), np.array([[20], [9], [3]])
    expected = (holding + backorder) * stats.gamma.cdf(levels, 4, scale=means / 4) - backorder
    assert cost_slopes(model_of(seasonal), levels, states).numpy() == pytest.approx(expected, abs=0.05)


def test_rationing_is_the_nearest_feasible_plan(seasonal):
    model = model_of(seasonal)
    states, controls, inventory = random_cases(model, 40)
    controls[rationing.BUFFER] = 0
    plans = Rationing(model)(states, controls, inventory)[0]
    shifts = rationing.SHIFT_RANGE * model.scale * controls[rationing.SHIFT].T
    shares = model.scale * np.exp(rationing.SHARE_RANGE * controls[rationing.SHARE].T)
    for plan, state, stock, shift, share in zip(plans.T, states, inventory.T, shifts, shares, strict=True):
        need = model.newsvendor[state] + shift - stock

        def production(drop, need=need, share=share):
            return np.maximum(need - drop * share, 0)

        binding = optimize.brentq(lambda drop: production(drop).sum() - 20, -1e6, 1e6)
        assert plan == pytest.approx(production(max(binding, shift.sum() / share.sum())), abs=1e-6)
    assert 0 < np.isclose(plans.sum(axis=0), 20).sum() < 40


@pytest.mark.parametrize("spread", [3, 1e3, 1e15])
@pytest.mark.parametrize("name", ["stated/t9r7", "core/seasonal-v1", "core/n10-v1"])
def test_every_plan_is_feasible(name, spread):
    model = model_of(load_instance(name))
    states, controls, inventory = random_cases(model, 2000, spread)
    plans = Rationing(model).plans(controls.reshape(-1, 2000).T, inventory.T, states)
    assert plans.min() >= 0
    assert plans.sum(axis=1).max() <= model.capacity * (1 + 1e-12)
    assert np.array_equal(plans, model.units(plans))


def test_rationings_gradient_matches_finite_differences(seasonal):
    states, controls, inventory = map(torch.from_numpy, random_cases(model_of(seasonal), 30))
    layer, inputs = Rationing(model_of(seasonal)), [controls.requires_grad_(), inventory.requires_grad_()]
    assert torch.autograd.gradcheck(
        lambda *tensors: call_compiled(layer, states, *tensors), inputs, atol=1e-4
    )


def test_the_features_gradient_matches_finite_differences(seasonal):
    states, _, inventory = random_cases(model_of(seasonal), 30)
    layer, inventory = Features(model_of(seasonal)), inventory.astype(np.float32)
    features, pull_back = layer(states, inventory)
    weights = np.random.default_rng(1).normal(size=features.shape).astype(np.float32)
    for product, step in enumerate(np.eye(3, dtype=np.float32)[..., None] / 200):
        change = layer(states, inventory + step)[0] - layer(states, inventory - step)[0]
        assert pull_back(weights)[0][product] == pytest.approx((change * weights).sum((0, 1)) * 100, abs=2e-3)


def test_whole_system_features_ignore_where_the_stock_is(seasonal):
    inventory = np.array([[30, -10], [-20, 5], [0, 15]], np.float32)
    features = Features(model_of(seasonal))(np.ones(2, np.int64), inventory)[0]
    assert len(features) == FEATURES
    assert np.ptp(features[WHOLE_SYSTEM], axis=(1, 2)).max() < 1e-6 < np.ptp(features[0])


def test_reordering_the_products_reorders_the_outputs(seasonal):
    order = [2, 0, 1]
    shuffled = seasonal.replace(products=[seasonal.products[n] for n in order])
    first, second = (SharedNetwork(model_of(each), 16, 3) for each in (seasonal, shuffled))
    torch.nn.init.normal_(first.last.weight)
    second.load_state_dict(first.state_dict())
    states, _, inventory = map(torch.from_numpy, random_cases(model_of(seasonal), 10))
    outputs = first(inventory.float(), states)
    assert outputs.std(1).min() > 0
    torch.testing.assert_close(second(inventory[order].float(), states), outputs[:, order])


def test_soap_solves_a_narrow_valley_where_adam_crawls():
    torch.manual_seed(0)
    inputs = torch.linalg.qr(torch.randn(8, 8)).Q @ torch.logspace(0, -1, 8).diag()
    target, errors = torch.randn(4, 8), []
    for optimizer_class in (Soap, torch.optim.Adam):
        weights = torch.zeros(4, 8, requires_grad=True)
        optimizer = optimizer_class([weights])
        for step in range(600):
            optimizer.param_groups[0]["lr"] = 0.1 * (1 - step / 600)
            optimizer.zero_grad()
            ((weights - target) @ inputs).square().sum().backward()
            optimizer.step()
        errors.append((weights - target).norm().item())
    assert errors[0] < errors[1] / 10
