"""The tables of docs/forecasts.md: back-tests on four public histories, and on made-up stationary ones.

python benchmarks/histories.py DATA [--only real,stationary,speed]

docs/forecasts.md says where the files in DATA come from.
"""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from flexenv.experiments.tables import Cell, Figure, Table, number, with_error
from flexenv.planning import Backtest, History, backtest, read_history
from flexenv.scoring.replays import batch_means
from flexenv.scoring.score import estimate

# Demand, the file of its dates, and the period. None of the histories comes with costs or a capacity.
FILES = {
    "yaz": ("yaz/yaz_target.csv", "yaz/yaz_data.csv", None),
    "bakery": ("bakery/bakery_target.csv", "bakery/bakery_data.csv", None),
    "fmcg": ("fmcg/Sales Order.csv", None, None),
    "fuel": ("fuel/consumos-combustibles-mensual.csv", None, None),
    "yaz in weeks": ("yaz/yaz_target.csv", "yaz/yaz_data.csv", "week"),
    "bakery in weeks": ("bakery/bakery_target.csv", "bakery/bakery_data.csv", "week"),
}
COSTS: dict[str, Any] = {"holding_cost": 1, "backorder_cost": 9}
POLICIES = ("forecast", "tuned")
TIGHT = 0.9


def capacities(history: History) -> tuple[int, int]:
    """Ample: twice the busiest period. Tight: the busier of the two parts loads it to `TIGHT`."""
    totals = history.demand.sum(axis=1)
    busier = max(part.mean() for part in np.split(totals, [int(0.7 * len(totals))]))
    return round(2 * totals.max()), round(busier / TIGHT)


def against_smoothing(result: Backtest, name: str) -> Figure:
    rival = result.smoothing
    excess = batch_means(
        (result.replays[name].costs - rival.costs).sum(axis=1), result.fit.instance.num_states
    )
    return with_error(1 + excess.mean / rival.cost, excess.half_width / rival.cost)


def real(data: Path) -> Table:
    rows: list[list[Cell]] = []
    for name, (demand, dates, period) in FILES.items():
        history = read_history(data / demand, dates=dates and data / dates, period=period)
        rows.append([name, Figure(f"{len(history.products)} x {len(history):,}")])
        for capacity in capacities(history):
            result = backtest(history, POLICIES, capacity=capacity, **COSTS)
            rows[-1] += [
                number(result.smoothing.cost, ",.0f"),
                *(against_smoothing(result, p) for p in POLICIES),
            ]
    means = [number(np.mean([row[column].value for row in rows])) for column in (3, 4, 6, 7)]
    rows.append(["mean", Figure(""), Figure(""), *means[:2], Figure(""), *means[2:]])
    columns = [heading for load in ("ample", "tight") for heading in (f"{load}: smoothing", *POLICIES)]
    return Table(["history", "products x periods", *columns], rows)


def made_up(seed: int, periods: int, products: int) -> History:
    """Poisson demand round a weekly pattern, with busy days that all products share."""
    random = np.random.default_rng(seed)
    pattern = random.uniform(0.5, 1.5, (7, products)) * np.exp(random.uniform(1, 4.5, products))
    sold = random.poisson(pattern[np.arange(periods) % 7] * random.gamma(25, 1 / 25, (periods, 1)))
    days = pd.date_range("2020-01-06", periods=periods)
    return read_history(pd.DataFrame(sold, days).add_prefix("sort "))


def stationary() -> Table:
    ratios = []
    for seed in range(8):
        history = made_up(seed, 600, 5)
        runs = [backtest(history, POLICIES, capacity=each, **COSTS).replays for each in capacities(history)]
        ratios.append([run["forecast"].cost / run["tuned"].cost for run in runs])
    rows: list[list[Cell]] = [
        [load, with_error(*estimate(each), ".3f"), number(max(each), ".3f")]
        for load, each in zip(("ample", "tight"), zip(*ratios, strict=True), strict=True)
    ]
    return Table(["capacity", "forecast / tuned", "worst of 8"], rows)


def speed() -> Table:
    history, start = made_up(0, 1100, 100), time.process_time()
    backtest(history, "forecast", split=100, utilization=0.8, **COSTS)
    return Table(
        ["", "CPU seconds"], [["1,000 days of 100 products", number(time.process_time() - start, ".0f")]]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds yaz/, bakery/, fmcg/ and fuel/")
    parser.add_argument("--only", default="real,stationary,speed")
    arguments = parser.parse_args()
    tables = {"real": lambda: real(arguments.data), "stationary": stationary, "speed": speed}
    for name in arguments.only.split(","):
        print(tables[name]().render("markdown"), flush=True)


if __name__ == "__main__":
    main()
