"""What the rules that read an outlook share."""

from abc import abstractmethod

import numpy as np

from flexenv.plant.plant import Plant
from flexenv.plant.quantities import round_to_allowed, smallest_batch
from flexenv.plant.setups import carried
from flexenv.plant.stock import Stock, unpack
from flexenv.problem.catalogue import InstanceLike, load_instance
from flexenv.problem.model import model_of
from flexenv.problem.problem import Problem
from flexenv.problem.replay import Replay
from flexenv.scoring.plant_policy import PlantPolicy
from flexenv.support.compiled import Floats, Ints, kernel

HORIZON = 91  # periods that a rule looks past the lead time on an instance
SHORTEST_HORIZON = 5


def as_problem(problem: Problem | InstanceLike) -> Problem:
    return problem if isinstance(problem, Problem) else model_of(load_instance(problem))


def over_lead_time(plant: Plant, amounts: Floats) -> Floats:
    """Sums of `amounts` [period, product] from each period to the one in which its production arrives."""
    running = np.cumsum(np.vstack([np.zeros_like(amounts[:1]), amounts]), axis=0)
    starts = np.arange(len(amounts) - plant.depth)
    ends = np.take_along_axis(running, starts[:, None] + plant.lead_time + 1, 0)
    return np.asarray(ends - running[starts])


def least_batches(plant: Plant) -> Floats:
    """[product]: the smallest batch, or 0 for a product without batches."""
    least = np.array([smallest_batch(plant, n) for n in range(plant.products)])
    return np.where(plant.min_batch + plant.batch_multiple > 0, least, 0.0)


@kernel
def _rounded(plant: Plant, rows: Floats, wanted: Floats, capacity: float) -> Floats:
    stock, plans = unpack(plant, rows), np.empty_like(wanted)
    for case in range(len(wanted)):
        round_to_allowed(plant, wanted[case], carried(plant, stock, case), capacity, plans[case])
    return plans


class OutlookRule(PlantPolicy):
    """A rule that plans all the cases in one state together. Its plans are then rounded."""

    handles = (
        "lead_time",
        "lost_sale_cost",
        "setup_cost",
        "setup_time",
        "capacity_use",
        "min_batch",
        "batch_multiple",
        "setup_carryover",
        "capacity",
    )

    def __init__(self, name: str, problem: Problem) -> None:
        super().__init__(name, problem)
        reach = problem.plant.depth + 1
        given = problem.forecasts.horizon if isinstance(problem, Replay) else HORIZON + reach
        self.outlooks = problem.outlook(max(given, SHORTEST_HORIZON + reach))

    @abstractmethod
    def quantities(self, state: int, stock: Stock) -> Floats:
        """[case, product], within the capacity of a state that has some."""

    def plans(self, stock: Floats, states: Ints) -> Floats:
        plant = self.problem.plant
        plans = np.zeros((len(states), plant.products))
        for state in np.unique(states[plant.capacity[states] > 0]).tolist():
            rows = np.ascontiguousarray(stock[:, states == state], dtype=float)
            wanted = np.ascontiguousarray(self.quantities(state, Stock.of(plant, rows)))
            is_stepped = plant.whole_units or plant.has_batches
            plans[states == state] = (
                _rounded(plant, rows, wanted, plant.capacity[state]) if is_stepped else wanted
            )
        return plans.T
