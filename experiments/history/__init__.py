"""From a sales history to an instance, a plan and a back-test. See docs/planning.md."""

from flexenv.experiments.history.backtesting import Backtest, backtest
from flexenv.experiments.history.capacity import CapacitySweep, sweep_capacity
from flexenv.experiments.history.fitting import Fit, fit
from flexenv.experiments.history.planning import Plan, plan
from flexenv.experiments.history.reading import History, read_history

__all__ = [
    "Backtest",
    "CapacitySweep",
    "Fit",
    "History",
    "Plan",
    "backtest",
    "fit",
    "plan",
    "read_history",
    "sweep_capacity",
]
