"""The planners on a history that is not shipped: python benchmarks/histories.py "Sales Order.csv"

It plays the suite `real`'s three kinds of plant, and rewrites the table in docs/forecasts.md, which says
where the file comes from.
"""

import argparse
from pathlib import Path

from publishing import DOCS, fill

import flexenv
from flexenv.demand.forecasting.rolling import forecast_history
from flexenv.demand.forecasting.timeline import Timeline
from flexenv.experiments.tables import Cell, Table, with_error
from flexenv.planning import read_history
from flexenv.planning.planners import notes_of, planner_on
from flexenv.problem.history_replay import replay_of
from flexenv.problem.real_sales import KINDS, LEARNED_SHARE, WARM_UP, plant_of_kind

PLANNERS = "generalist", "milp", "generalist-ppo", "zero_action", "smoothing"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("history", type=Path, help="daily sales")
    demand = read_history(parser.parse_args().history).demand
    forecasts = forecast_history(demand, int(LEARNED_SHARE * len(demand)), Timeline("day"))
    rows: list[list[Cell]] = []
    for name, kind in KINDS.items():
        plant = plant_of_kind(kind, forecasts.demand.mean(axis=0))
        replay = replay_of(name, plant, forecasts, warm_up=WARM_UP)
        reference = flexenv.evaluate(planner_on("forecast", replay), replay)
        rows.append([name])
        for planner in PLANNERS:
            policy = planner_on(planner, replay)
            excess, half_width = flexenv.evaluate(policy, replay).difference(reference)
            rows[-1].append(with_error(1 + excess / reference.cost, half_width / reference.cost, ".2f"))
            print(name, planner, f"{excess / reference.cost:+.1%}", *notes_of(planner, policy), flush=True)
    fill(DOCS / "forecasts.md", "fmcg", Table(["plant", *PLANNERS], rows).render("markdown"))


if __name__ == "__main__":
    main()
