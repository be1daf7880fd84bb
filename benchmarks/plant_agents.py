"""Train and score the agents for plants: python benchmarks/plant_agents.py [PATTERN ...]

A pattern such as "auto frontier/* 0" picks runs by algorithm, instance and seed. Each finished run is added
at once to plant_agents.jsonl, and skipped next time unless its settings or its instance have changed. Seed 0
on `frontier` replaces the shipped agent. plant_report.py makes the tables.
"""

import time
from pathlib import Path
from typing import Any, NamedTuple

from run_log import RunLog

import flexenv
from flexenv.agents.networks.outputs.choice import fitted_residual
from flexenv.agents.saved.loading import SHIPPED
from flexenv.agents.training import describe, train
from flexenv.problem.model import model_of

LOST_SALES = [f"literature/lost-poisson-p{cost}-l{lead}" for lead in (2, 4, 10) for cost in (4, 9, 19, 39)]
LOT_SIZING = flexenv.instance_names("literature/lots-*")
REPEATED = ("frontier/changeover-v1", "literature/lots-n5-d08-c30", "literature/lost-poisson-p9-l4")


class Run(NamedTuple):
    algo: str
    instance: str
    seed: int

    @property
    def learner(self) -> tuple[str, dict[str, Any]]:
        """The algorithm and settings. "auto" is the strongest that starts from a baseline."""
        model = model_of(flexenv.load_instance(self.instance))
        if self.algo != "auto":
            return self.algo, {}
        has_pipeline = (model.loses_sales * model.lead_time).max() >= 2
        if model.has_setups or (model.whole_units and not has_pipeline):
            return "pi", {"start": "tuned"}
        return "pathwise", {}

    @property
    def identity(self) -> dict[str, Any]:
        algo, settings = self.learner
        return describe(self.instance, algo, self.seed, settings).identity


def all_runs() -> list[Run]:
    names = [*flexenv.instance_names("frontier"), *LOT_SIZING, *LOST_SALES]
    cases = [*((name, 0) for name in names), *((name, seed) for name in REPEATED for seed in (1, 2))]
    return [Run(algo, *case) for case in cases for algo in ("auto", "ppo")]


LOG = RunLog(Path(__file__).with_name("plant_agents.jsonl"), all_runs(), "identity")


def measure(run: Run) -> dict[str, Any]:
    """The time leaves out the fit of the baseline that training starts from."""
    layer = fitted_residual(model_of(flexenv.load_instance(run.instance)), run.identity["start"], run.seed)
    started = time.process_time()
    algo, settings = run.learner
    agent = train(run.instance, algo=algo, seed=run.seed, settings=settings)
    seconds = round(time.process_time() - started, 1)
    row = {"cpu_seconds": seconds, "digest": agent.digest}
    row["start"] = layer.baseline.name or "rule"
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


if __name__ == "__main__":
    LOG.complete(measure)
