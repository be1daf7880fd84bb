"""Compare the planners on validation replays, which choose the settings of `milp` and the default planner.

python benchmarks/planners.py            # rewrites the table in docs/forecasts.md
python benchmarks/planners.py --tune     # `milp`, with one setting changed at a time
"""

import argparse
import dataclasses
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from publishing import DOCS, fill

from flexenv import load_family
from flexenv.baselines.policies.outlook.lot_sizing.settings import Settings
from flexenv.baselines.policies.outlook.milp import MilpRule
from flexenv.experiments.tables import Cell, Table, number, with_error
from flexenv.planning.planners import planner_on
from flexenv.scoring.replays import play
from flexenv.scoring.score import estimate

CHANGES = {
    "memory": (1.0, 0.5),
    "spare_reserve": (0.5,),
    "spread": (1.15,),
    "detailed": (8,),
    "nodes": (100,),
}


def compare(planners: dict[str, Callable], seeds: range, **ranges: int) -> Table:
    replays = [load_family("drift-v1", **ranges).problem(seed, "validation") for seed in seeds]
    reference = np.array([play(planner_on("forecast", each), each).cost for each in replays])
    rows: list[list[Cell]] = []
    for name, make in planners.items():
        started = time.process_time()
        ratios = np.array([play(make(each), each).cost for each in replays]) / reference
        each_plan = 1000 * (time.process_time() - started) / sum(each.states for each in replays)
        figures = number(float(np.median(ratios)), ".3f"), number(ratios.max()), number(each_plan, ".1f")
        rows.append([name, with_error(*estimate(ratios), ".3f"), *figures])
        print(name, f"{ratios.mean():.4f}", flush=True)
    return Table(["planner", "mean cost / forecast's", "median", "worst", "ms a plan"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tune", action="store_true")
    if parser.parse_args().tune:
        tried = {"defaults": Settings()} | {
            f"{name}={value}": dataclasses.replace(Settings(), **{name: value})
            for name, values in CHANGES.items()
            for value in values
        }
        print(
            compare(
                {name: partial(MilpRule, settings=each) for name, each in tried.items()}, range(16)
            ).render()
        )
        return
    names = "generalist", "milp", "zero_action", "smoothing"
    table = compare({name: partial(planner_on, name) for name in names}, range(16, 48)).render("markdown")
    print(table)
    fill(DOCS / "forecasts.md", "planners", table)
    print("Without set-ups or batches:")
    planners = {name: partial(planner_on, name) for name in names[:2]}
    print(compare(planners, range(12), setups=0, batches=0, periods=100).render())


if __name__ == "__main__":
    main()
