"""The sections of speed.py on plants: the waits, the family env and planning."""

import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from speed_jobs import scoring_agent, stepping
from speed_tools import COMMAND, HERE, OPTIONS, against_release, process, race, show

import flexenv
from flexenv.planning import History, plan_ahead, read_history

# Seed 1, since the fits of seed 0 are shipped. It prints the seconds and the cost.
FIT = """
import sys, time, flexenv
from flexenv import baselines
baselines.tuned(flexenv.generate_instance(1, load=0.5, setup_cost=9, setup_carryover=True))
clock = time.process_time if sys.argv[2] == "True" else time.perf_counter
start, policy = clock(), baselines.tuned(sys.argv[1], seed=1)
print(clock() - start, flexenv.evaluate(policy, sys.argv[1]).cost)
"""


def made_up(periods: int, products: int) -> History:
    """Poisson demand round a weekly pattern, with busy days that all products share."""
    random = np.random.default_rng(0)
    pattern = random.uniform(0.5, 1.5, (7, products)) * np.exp(random.uniform(1, 4.5, products))
    sold = random.poisson(pattern[np.arange(periods) % 7] * random.gamma(25, 1 / 25, (periods, 1)))
    return read_history(pd.DataFrame(sold, pd.date_range("2020-01-06", periods=periods)).add_prefix("sort "))


def waits() -> None:
    setups = {"setup_cost": 30, "setup_time": 2, "setup_carryover": True}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "plant.toml")
        flexenv.generate_instance(2, load=0.6, whole_units=True, **setups).save(path)
        compare = [*COMMAND, "compare", str(path)]
        against_release("first flexcap compare on a new plant, nothing compiled", compare, target=0.5)
        first, again = (process(*compare, FLEXCAP_CACHE_DIR=folder).seconds for _ in range(2))
        show("the same, compiled; and with its fits in the cache", f"{first:.1f} s; {again:.1f} s")


def fits() -> None:
    names, ratios = flexenv.instance_names("frontier"), []
    for name in names[2:9:3] if OPTIONS.short else names:
        (seconds, cost), *released = (
            map(float, process("-c", FIT, name, str(OPTIONS.busy), checkout=checkout).output.split())
            for checkout in filter(None, [HERE.parent, OPTIONS.release])
        )
        result = f"{seconds:.1f} s"
        for their_seconds, their_cost in released:
            ratios.append(seconds / their_seconds)
            result += f", {ratios[-1]:.2f} x {their_seconds:.0f} s; cost {cost / their_cost - 1:+.2%}"
        show(f"fitting tuned on {name}", result)
    if ratios:
        show("the median", f"{statistics.median(ratios):.2f} x", "1/3", statistics.median(ratios) <= 1 / 3)


def leaderboard() -> None:
    command = [*COMMAND, "leaderboard", "frontier", "--workers", "2", "--out", "board"]
    against_release("first flexcap leaderboard frontier --workers 2", command, target=0.2)


def family() -> None:
    for count, steps, target in ((None, 20_000, 0.6), (1024, 603, 0.25)):
        ours = stepping("FlexCapFamily-v0", count, steps)
        speed, ratio = race(ours, stepping("FlexCapEverything-v0", count, steps), 5)
        measure = "FlexCapFamily-v0, " + ("1,024 envs" if count else "single")
        show(measure, f"{speed:,.0f} steps/s, {ratio:.2f} x a plant's", f"{target} x", ratio >= target)


def planning() -> None:
    from flexenv.agents.saved.generalist import shipped_network
    from flexenv.agents.values.tabulation import read_periods, tabulate

    replay = flexenv.load_family("drift-v1", products=20, setups=1).problem(0, "validation")
    network, stock, seconds = shipped_network().requires_grad_(False), replay.initial[:, None].copy(), []
    for period in range(30):
        start = time.process_time()
        search = tabulate(network, read_periods(replay, np.array([period]))).search
        search.plans(stock, np.zeros(1, np.int64))
        seconds.append(time.process_time() - start)
    each = 1000 * statistics.median(seconds)
    show("generalist: one plan for 20 products from a new outlook", f"{each:.1f} ms", "20 ms", each <= 20)

    speed, ratio = race(
        *(scoring_agent(each, "frontier/unlike-v1", 200_000) for each in ("generalist", "pi")), 3
    )
    show("scoring the generalist", f"{speed:,.0f} periods/s, {ratio:.2f} x pi", "1 x", ratio >= 1)

    history = made_up(730, 20)
    with tempfile.TemporaryDirectory() as folder:
        rows = "".join(f"{name},1,9,150,10,{n % 3}\n" for n, name in enumerate(history.products))
        costs = Path(folder, "costs.csv")
        costs.write_text(f"product,holding_cost,backorder_cost,setup_cost,setup_time,lead_time\n{rows}")
        for policy in ("generalist", "milp"):
            for _ in range(2):  # the first compiles
                start = time.process_time()
                plan_ahead(history, [30] * 20, utilization=0.7, costs=costs, ahead=21, policy=policy)
            taken = time.process_time() - start
            show(f"a schedule of 21 days for 20 products, by {policy}", f"{taken:.1f} s", "5 s", taken <= 5)
