"""Aviv and Federgruen's policy, which takes its total stock from the paper's lower bound."""

import numpy as np

from flexenv.baselines.bounds.myopic import myopic_split, stack_paths
from flexenv.baselines.bounds.pooled import bound_of
from flexenv.baselines.policies.paper.allocation import BaseStockPolicy
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike, load_instance
from flexenv.problem.model import Model, model_of
from flexenv.support.compiled import Floats


def af_path(model: Model) -> Floats:
    totals = model.units(np.array(bound_of(model).total_base_stocks))
    return stack_paths([myopic_split(model, state).path_from(total) for state, total in enumerate(totals)])


def af(instance: InstanceLike = DEFAULT_INSTANCE, *, seed: int = 0) -> BaseStockPolicy:
    """Aviv and Federgruen: aim at the bound's total stock, and split it at least cost for this period.

    Args:
        instance: A name, a file or an `Instance`.
        seed: Of the demand that it is fitted on.
    """
    model = model_of(load_instance(instance))
    return BaseStockPolicy("af", model, af_path(model), seed)
