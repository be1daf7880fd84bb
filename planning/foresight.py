"""The cheapest production for demand that is known in advance: a linear program.

Minimise the sum of h stock + b backlog, where stock - backlog changes each period by production less
demand, and a period's production fits the capacity. This is a network flow, so whole data give whole plans.
"""

import numpy as np
from scipy import optimize, sparse

from flexenv.problem.instance import Instance
from flexenv.support.compiled import Floats
from flexenv.support.errors import ConvergenceError, TooLargeError

MAX_REPLAYED = 200_000  # periods x products


def check_size(periods: int, products: int) -> None:
    if periods * products > MAX_REPLAYED:
        raise TooLargeError(
            f"history: {periods:,} periods of {products:,} products to replay are over the limit of "
            f"{MAX_REPLAYED:,} values; give a later --split, --period week or --products"
        )


def foresight_production(instance: Instance, demand: Floats, start: Floats) -> Floats:
    """Production [period, product] for `demand` [period, product], from the net stock `start`."""
    (periods, products), size = demand.shape, demand.size
    unit = 2.0 ** np.round(np.log2(instance.capacity / products))  # the solver's tolerances are absolute
    change = sparse.eye_array(size) - sparse.eye_array(size, k=-products)
    inflow = -demand.ravel()
    inflow[:products] += start
    costs = np.tile([np.zeros(products), instance.holding_costs, instance.backorder_costs], periods)
    made = sparse.kron(sparse.eye_array(periods), np.ones((1, products)))
    solution = optimize.linprog(  # type: ignore[call-overload]
        costs.ravel() / np.median(instance.holding_costs),
        A_ub=sparse.hstack([made, sparse.coo_array((periods, 2 * size))]),
        b_ub=np.full(periods, instance.capacity / unit),
        A_eq=sparse.hstack([-sparse.eye_array(size), change, -change]),
        b_eq=inflow / unit,
    )
    if not solution.success or solution.x is None:
        raise ConvergenceError(f"the perfect-foresight program was not solved: {solution.message}")
    return np.asarray(solution.x[:size].reshape(periods, products).clip(min=0) * unit)
