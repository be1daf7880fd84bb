"""The plant's rules, under the names that take a model."""

from flexenv.plant import feasibility, quantities, setups
from flexenv.problem.model import Model
from flexenv.support.compiled import Floats, Ints

TOLERANCE = feasibility.TOLERANCE


def new_setups(model: Model, plans: Floats, stock: Floats) -> Floats:
    return setups.new_setups(model.plant, plans, stock)


def capacity_used(model: Model, plans: Floats, stock: Floats) -> Floats:
    return quantities.capacity_used(model.plant, plans, stock)


def check_plans(plans: object, model: Model, stock: Floats, states: Ints) -> Floats:
    return feasibility.check_plans(plans, model.plant, stock, states)
