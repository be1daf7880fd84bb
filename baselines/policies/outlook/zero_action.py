"""The rule that the zero action of `FlexCapFamily-v0` plays. docs/family.md gives its formulas."""

from flexenv.family.batches import Tables, plan_cases_inline
from flexenv.family.codec import HANDLED_FIELDS, FamilyCodec, problem_from
from flexenv.plant.plant import Plant
from flexenv.plant.stock import Stock
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike
from flexenv.problem.problem import Problem
from flexenv.scoring.plant_policy import KernelPolicy, compile_rollout
from flexenv.support.compiled import Floats, Ints, Keys, inline_kernel


@inline_kernel
def _plan(plant: Plant, tables: Tables, stock: Stock, states: Ints, keys: Keys, plans: Floats) -> None:
    plan_cases_inline(plant, tables, stock, states, plans)  # the plans come as zeros


class ZeroAction(KernelPolicy):
    handles = HANDLED_FIELDS
    rollout = compile_rollout(_plan)

    def __init__(self, problem: Problem) -> None:
        super().__init__("zero_action", problem)
        self._codec = FamilyCodec(problem, problem.products)

    def tables(self, cases: int) -> Tables:
        return self._codec.tables


def zero_action(problem: InstanceLike | Problem = DEFAULT_INSTANCE, *, seed: int = 0) -> ZeroAction:
    """An (s, S) rule in closed form, which needs no fitting and handles every plant field.

    Args:
        problem: An instance or a replay, or its name, file or dict.
        seed: Unused, since nothing is fitted.

    Returns:
        The policy.
    """
    return ZeroAction(problem_from(problem))
