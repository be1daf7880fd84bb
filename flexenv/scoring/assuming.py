"""Playing a policy that was made for one instance, the assumed one, on the demand and costs of another."""

import numpy as np

from flexenv.demand.sampling import Block
from flexenv.plant.plant import OPTIONAL_FIELDS
from flexenv.problem.model import Model
from flexenv.problem.problem import Problem
from flexenv.scoring.rollout import Roller
from flexenv.support.compiled import Floats
from flexenv.support.errors import InputError

MAY_DIFFER = ("setup_cost",)  # beside demand and the costs of stock


def check_assumed(true: Problem, assumed: Problem) -> None:
    """Refuse a pair unless a plan for the assumed one is feasible in the true one."""
    if not (isinstance(true, Model) and isinstance(assumed, Model)):
        raise InputError("assumed: a replay has no law of demand to be wrong about; give two instances")
    if true.products != assumed.products:
        raise InputError(
            f"assumed: {assumed.name} has {assumed.products} products and {true.name} has {true.products}; "
            "give the same products"
        )
    if assumed.states not in (1, true.states):
        raise InputError(
            f"assumed: {assumed.name} has {assumed.states} demand states and {true.name} has {true.states}; "
            "give as many, or one to hide them"
        )
    rows = {name: row for name, (row, _) in OPTIONAL_FIELDS.items() if name not in MAY_DIFFER}
    rows |= {"capacity": "capacity", "whole_units": "whole_units"}
    if differing := [
        name for name, row in rows.items() if np.any(getattr(true.plant, row) != getattr(assumed.plant, row))
    ]:
        raise InputError(
            f"assumed: {assumed.name} and {true.name} differ in {', '.join(differing)}, so plans for one may "
            "not fit the other; let only demand and costs differ"
        )


def keeps_setup_alike(true: Model, assumed: Model) -> bool:
    """With carry-over, mean demand decides which product stays set up."""
    return not true.plant.carryover or np.array_equal(true.plant.rate, assumed.plant.rate)


def moves_alike(true: Model, assumed: Model) -> bool:
    """Whether the assumed plant's transition, which also charges set-ups, is the true one's."""
    return np.array_equal(true.plant.setup_cost, assumed.plant.setup_cost) and keeps_setup_alike(
        true, assumed
    )


def hiding_states(roll: Roller) -> Roller:
    """For a policy that assumes one demand state."""

    def hidden(stock: Floats, block: Block) -> Floats:
        return roll(stock, block._replace(states=np.zeros_like(block.states)))

    return hidden
