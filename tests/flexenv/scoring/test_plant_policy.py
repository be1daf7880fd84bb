"""The base of our policies, and the compiled rollout."""

import numpy as np
import pytest

from flexenv import InputError, UnsupportedError, evaluate
from flexenv.plant.quantities import most_of
from flexenv.plant.stock import Stock, position
from flexenv.problem.model import model_of
from flexenv.scoring.plant_policy import KernelPolicy, PlantPolicy, compile_rollout
from flexenv.support.compiled import inline_kernel


@inline_kernel
def _order_up_to(plant, level, stock, states, _, plans):
    for i in range(len(states)):
        plans[0, i] = most_of(plant, 0, min(level - position(plant, stock, 0, i), plant.capacity[states[i]]))


class Compiled(KernelPolicy):
    handles = "lead_time", "capacity"
    rollout = compile_rollout(_order_up_to)

    def tables(self, cases):
        return 14.0


class Plain(PlantPolicy):
    handles = "lead_time", "capacity"
    most = 6

    def plans(self, stock, states):
        return (14 - Stock.of(self.problem.plant, stock).position).clip(0, self.most * (states == 0))


def test_a_kernel_and_plain_python_give_what_a_users_function_gives(plant):
    instance = plant([6, 0], dict(demand=2, lead_time=2))

    def function(inventory, state, pipeline):
        return (14 - inventory - pipeline.sum(axis=2)).clip(0, 6 * (state[:, None] == 0))

    expected = evaluate(function, instance, periods=1).cost
    for kind in (Compiled, Plain):
        policy = kind("order-up-to", model_of(instance))
        assert evaluate(policy, instance, periods=1).cost == pytest.approx(expected, rel=1e-12)
        assert policy([[7], [0], [0]], np.array([0, 0, 1]), [[1, 2]]).tolist() == [[4], [6], [0]]


def test_a_field_that_is_not_declared_is_refused(plant):
    with pytest.raises(UnsupportedError, match="mine: does not allow for setup_cost"):
        Compiled("mine", model_of(plant(6, dict(demand=2, setup_cost=5))))


def test_plans_from_python_are_checked(plant):
    instance = plant(5, dict(demand=2, lead_time=1))
    with pytest.raises(InputError, match="infeasible"):
        evaluate(Plain("greedy", model_of(instance)), instance, periods=1)
