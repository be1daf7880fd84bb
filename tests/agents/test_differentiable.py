import runpy
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import torch

from flexenv import InputError
from flexenv.agents import DifferentiableSimulator


@pytest.mark.parametrize("seed", range(10))
def test_it_is_the_env(seed, random_plant):
    instance, random = random_plant(seed), np.random.default_rng(seed)
    envs, simulator = (
        gym.make_vec("FlexCap-v0", 8, instance=instance),
        DifferentiableSimulator(instance, dtype=torch.float64),
    )
    envs.reset(seed=seed)
    state = simulator.reset(8)
    for _ in range(60):
        info = envs.step(random.uniform(-1, 0.8, (8, 3)))[-1]
        state, costs = simulator.step(state, torch.tensor(info["production"]), torch.tensor(info["demand"]))
        assert costs.numpy() == pytest.approx(info["cost"])
        for name in {"inventory", "pipeline", "setup"} & set(info):
            assert getattr(state, name).numpy() == pytest.approx(info[name])


def test_gradients_pass_through_lead_times_and_lost_sales(plant):
    law = {"distribution": "gamma", "mean": 3, "std": 2}
    products = dict(demand=law, lead_time=2, lost_sale_cost=5), dict(demand=law, lead_time=1, capacity_use=2)
    simulator = DifferentiableSimulator(plant([20, 30], *products, whole_units=False), dtype=torch.float64)

    def total_cost(plans):
        state, total = simulator.reset(3, seed=1), 0
        for plan in plans:
            state, cost = simulator.step(state, plan)
            total = total + cost.sum()
        return total

    plans = torch.tensor(np.random.default_rng(0).uniform(1, 5, (6, 3, 2)), requires_grad=True)
    assert torch.autograd.gradcheck(total_cost, plans)
    assert torch.autograd.grad(total_cost(plans), plans)[0][0].all()


def test_drawn_demand_has_the_instances_means():
    simulator = DifferentiableSimulator()
    state = simulator.reset(20_000, seed=3)
    sold = state.inventory - simulator.step(state, torch.zeros(20_000, 3))[0].inventory
    assert sold.mean(0).numpy() == pytest.approx(simulator.instance.mean_demand, rel=0.01)


@pytest.mark.parametrize("plans", [[[30.0, 30, 0]], [[-1.0, 0, 0]], [[np.nan, 0, 0]], [[1.0, 1]]])
def test_an_infeasible_plan_is_refused(plans):
    simulator = DifferentiableSimulator()
    with pytest.raises(InputError, match="plans: give"):
        simulator.step(simulator.reset(1), torch.tensor(plans))


def test_the_example_nears_the_published_optimum():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples" / "differentiable.py"))
    assert example["score"].cost < 1.04 * 6.09
