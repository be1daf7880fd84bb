"""From a sales history to a forecast and a plan, an instance and a back-test.

May use all but `cli`. See docs/planning.md.
"""

from flexenv.planning.ahead import plan_ahead
from flexenv.planning.backtest_result import Backtest
from flexenv.planning.backtesting import backtest
from flexenv.planning.capacity import CapacitySweep, sweep_capacity
from flexenv.planning.files.reading import History, read_history
from flexenv.planning.fitting import Fit, fit
from flexenv.planning.plans import Plan, plan
from flexenv.planning.schedule import Schedule

__all__ = [
    "Backtest",
    "CapacitySweep",
    "Fit",
    "History",
    "Plan",
    "Schedule",
    "backtest",
    "fit",
    "plan",
    "plan_ahead",
    "read_history",
    "sweep_capacity",
]
