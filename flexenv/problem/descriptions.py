"""A few words on a drawn plant or a replay, from its numbers."""

import numpy as np

from flexenv.problem.instance import Instance
from flexenv.problem.replay import Replay

FIELD_WORDS = {
    "setup_cost": "set-up costs",
    "setup_time": "set-up times",
    "setup_carryover": "carry-over",
    "lead_time": "lead times",
    "lost_sale_cost": "lost sales",
    "capacity_use": "unequal use",
    "min_batch": "batches",
    "batch_multiple": "batches",
}


def _changes(instance: Instance) -> list[str]:
    """What the states stand for."""
    capacities, words = instance.capacities, []
    is_random = instance.transitions is not None
    moves = np.array(instance.transitions) > 0 if is_random else np.roll(np.eye(len(capacities)), 1, 1) > 0

    def is_cyclic(values: list[object]) -> bool:
        """Whether each state fixes the value that comes next."""
        return all(len({values[state] for state in np.flatnonzero(row)}) == 1 for row in moves)

    if np.ptp(capacities):
        words.append("shifts" if is_cyclic(capacities.tolist()) else "breakdowns")
    demands: list[object] = [
        tuple(product.demand_in(state) for product in instance.products) for state in range(len(capacities))
    ]
    if len(set(demands)) > 1:
        words.append("seasons" if is_cyclic(demands) else "regimes")
    return words + ["correlation"] * (instance.correlation is not None)


def describe(problem: Instance | Replay) -> str:
    words = list(dict.fromkeys(word for field, word in FIELD_WORDS.items() if field in problem.features))
    if isinstance(problem, Instance):
        whole_units, words = problem.whole_units, words + _changes(problem)
    else:
        whole_units, words = (
            problem.plant.whole_units,
            words + ["uneven capacity"] * ("capacity" in problem.features),
        )
    return ", ".join(["Whole units" if whole_units else "Bulk", *words])
