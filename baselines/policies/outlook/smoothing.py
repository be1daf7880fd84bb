"""`smoothing`: the untuned rule of a planner's spreadsheet, which any better advice has to beat."""

import numpy as np

from flexenv.baselines.policies.outlook.base import OutlookRule, as_problem, least_batches, over_lead_time
from flexenv.baselines.policies.outlook.lots import cycle_lengths
from flexenv.demand.outlook import Outlook
from flexenv.plant.plant import Plant
from flexenv.plant.stock import Stock
from flexenv.problem.catalogue import DEFAULT_INSTANCE, InstanceLike
from flexenv.problem.problem import Problem
from flexenv.problem.replay import Replay
from flexenv.support.compiled import Floats


def safety_stocks(plant: Plant, outlook: Outlook) -> Floats:
    """[product]: the critical quantile of this period's error."""
    outlook = outlook.with_errors(1)
    errors = np.sort(outlook.errors.samples[:, 0], axis=0) * outlook.scale[0]
    places = plant.critical_ratio * (len(errors) - 1)
    low, high = (errors[rows.astype(int), np.arange(len(places))] for rows in (places, np.ceil(places)))
    return np.asarray(low + places % 1 * (high - low))


class SmoothingRule(OutlookRule):
    """Order up to the forecast plus safety stock, which grows with the root of the periods that it covers."""

    def __init__(self, problem: Problem) -> None:
        super().__init__("smoothing", problem)
        self._forecasts = (problem.smoothed if isinstance(problem, Replay) else None) or self.outlooks

    def quantities(self, state: int, stock: Stock) -> Floats:
        plant, outlook = self.problem.plant, self._forecasts[state]
        safety = safety_stocks(plant, outlook) * np.sqrt(plant.lead_time + 1)
        targets = (over_lead_time(plant, outlook.mean)[0] + safety).clip(min=0)
        wanted = (targets - stock.position.T).clip(min=0)
        room = np.full(len(wanted), plant.capacity[state])
        if plant.has_batches or (plant.setup_cost + plant.setup_time).any():
            wanted, room = self._in_lots(state, wanted, stock.setup)
        return np.asarray(wanted * np.minimum(room / np.maximum(wanted @ plant.use, 1e-200), 1)[:, None])

    def _in_lots(self, state: int, wanted: Floats, setup: Floats) -> tuple[Floats, Floats]:
        """Economic lots for what is due, the emptiest first while they fit; and the room after set-ups."""
        plant, rates = self.problem.plant, self._forecasts.mean[state].mean(axis=0)
        capacity, batches = plant.capacity[state], least_batches(plant)
        order = np.argsort(-wanted / np.maximum(rates, 1e-9), kind="stable")
        cycles = cycle_lengths(plant, rates, float(self.outlooks.capacity[state].mean()))
        times = plant.setup_time * (np.arange(plant.products) != (setup[:, None] if plant.carryover else -1))
        least = times + plant.use * batches * (1 - 1e-9)  # that a lot takes
        lots = np.maximum(wanted + rates * (cycles - 1), batches) * (wanted > 0)
        loads = (times + plant.use * lots) * (least < capacity)
        cases, before = np.arange(len(lots))[:, None], np.empty(lots.shape)
        before[cases, order] = np.cumsum(loads[cases, order], axis=1) - loads[cases, order]
        lots *= before + least < capacity
        return lots, capacity - (times * (lots > 0)).sum(axis=1)


def smoothing(instance: Problem | InstanceLike = DEFAULT_INSTANCE, *, seed: int = 0) -> SmoothingRule:
    """Order up to the forecast plus safety stock, in economic lots, and ration in proportion.

    On real sales its forecast is simple exponential smoothing. Elsewhere it is the problem's outlook.

    Args:
        instance: An instance, its name or file, or a replay.
        seed: Unused, since nothing is fitted.
    """
    return SmoothingRule(as_problem(instance))
