"""Train and score the agents for plants: python benchmarks/plant_agents.py [PATTERN ...]

A pattern such as "auto frontier/* 0" picks runs by algorithm, instance and seed. Each finished run is added
at once to plant_agents.jsonl, and skipped next time unless its settings or its instance have changed. Seed 0
on `frontier` replaces the shipped agent. plant_report.py makes the tables.
"""

import json
import sys
import time
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple

import flexenv
from flexenv.agents.saved.loading import SHIPPED
from flexenv.agents.training import describe, train
from flexenv.baselines.policies.plant_rules import full_rule
from flexenv.problem.model import model_of

RESULTS = Path(__file__).with_name("plant_agents.jsonl")
FORMAT_VERSION = 1
LOST_SALES = [f"literature/lost-poisson-p{cost}-l{lead}" for lead in (2, 4, 10) for cost in (4, 9, 19, 39)]
LOT_SIZING = flexenv.instance_names("literature/lots-*")
REPEATED = ("frontier/changeover-v1", "literature/lots-n5-d08-c30", "literature/lost-poisson-p9-l4")


class Run(NamedTuple):
    algo: str
    instance: str
    seed: int

    def __str__(self) -> str:
        return " ".join(map(str, self))

    @property
    def identity(self) -> dict[str, Any]:
        return describe(self.instance, self.algo, self.seed, {}).identity


def all_runs() -> list[Run]:
    names = [*flexenv.instance_names("frontier"), *LOT_SIZING, *LOST_SALES]
    cases = [*((name, 0) for name in names), *((name, seed) for name in REPEATED for seed in (1, 2))]
    return [Run(algo, *case) for case in cases for algo in ("auto", "ppo")]


def stored_results() -> dict[Run, dict[str, Any]]:
    rows = map(json.loads, RESULTS.read_text().splitlines() if RESULTS.exists() else [])
    newest = {Run(*(row[field] for field in Run._fields)): row for row in rows}
    return {run: newest[run] for run in all_runs() if newest.get(run, {}).get("identity") == run.identity}


def measure(run: Run) -> dict[str, Any]:
    """The time leaves out the fit of the rule, which both algorithms share."""
    full_rule(model_of(flexenv.load_instance(run.instance)), run.seed)
    started = time.process_time()
    agent = train(run.instance, algo=run.algo, seed=run.seed)
    seconds = round(time.process_time() - started, 1)
    row = {"cpu_seconds": seconds, "identity": run.identity, "digest": agent.digest}
    row["curve"] = [round(each["validation/cost"], 4) for each in agent.history]
    if run.seed == 0 and run.instance.startswith("frontier/"):  # the leaderboard scores these
        agent.save(SHIPPED / agent.description.algo / run.instance, overwrite=True)
        return row
    size = agent.instance.num_products
    score = flexenv.evaluate(agent, run.instance, periods=10**6 // -(-size // 3) * (1 + 4 * (size == 1)))
    return {
        **row,
        "cost": score.cost if score.stable else None,
        "half_width": score.half_width if score.stable else None,
    }


def main(patterns: list[str]) -> None:
    done = stored_results()
    chosen = [run for pattern in patterns for run in all_runs() if fnmatchcase(str(run), pattern)]
    for run in dict.fromkeys(chosen):
        if run not in done:
            row = {"format_version": FORMAT_VERSION, **run._asdict(), **measure(run)}
            with RESULTS.open("a") as file:
                file.write(json.dumps(row, separators=(",", ":")) + "\n")
            print(
                f"{run}: cost {row.get('cost')}, {row['cpu_seconds']} CPU seconds, {row['curve']}", flush=True
            )


if __name__ == "__main__":
    main(sys.argv[1:] or ["*"])
