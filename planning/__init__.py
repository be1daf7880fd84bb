"""From a sales history to an instance, a plan and a back-test.

May use all but `cli`. See docs/planning.md.
"""

from flexenv.planning.backtesting import Backtest, backtest
from flexenv.planning.capacity import CapacitySweep, sweep_capacity
from flexenv.planning.files.reading import History, read_history
from flexenv.planning.fitting import Fit, fit
from flexenv.planning.plans import Plan, plan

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
