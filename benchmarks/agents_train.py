"""Train and score the agents of the paper's model: python benchmarks/agents_train.py [PATTERN ...]

Each finished run is added at once to agents_results.jsonl, and skipped next time unless its settings have
changed. A pattern such as "ppo core/n10-v1 * 0" picks runs by algorithm, instance, variant and seed.
Seed 0 of each default run replaces the shipped agent. agents_report.py makes the tables.
"""

import time
from pathlib import Path
from typing import Any, NamedTuple

from run_log import RunLog

import flexenv
from flexenv.agents.saved.loading import SHIPPED
from flexenv.agents.training import describe, train

SEEDS = (0, 1, 2)
DEFAULT = "stated/t9r7"
NEWCOMER = "newcomer"  # SB3's PPO as it comes, on the registered env

VARIANTS: dict[str, dict[str, Any]] = {"default": {}, "scratch": {"start": "scratch"}}
# The algorithm, the instance, and for each variant the settings that it changes.
# PPO and pathwise run shorter than by default, so each has a row of its own with no other change.
ABLATIONS: dict[tuple[str, str], dict[str, dict[str, Any]]] = {
    ("pathwise", "printed/t9r7"): {
        name: {"steps": 1_536_000, **change}
        for name, change in {
            "none": {},
            "final stock not priced": {"price_final_stock": False},
            "Adam": {"optimizer": "adam"},
            "plain network": {"network": "mlp"},
        }.items()
    },
    ("ppo", "printed/t9r7"): {
        name: {"steps": 614_400, **change}
        for name, change in {
            "none": {},
            "no rationing layer": {"rationing": False},
            "no shared demand": {"shared_demand": 1},
            "critic not split": {"split_critic": False},
            "realized costs": {"reward_mode": "realized"},
            "Adam": {"optimizer": "adam"},
        }.items()
    },
    ("td3", DEFAULT): {"SB3's own critics": {"afterstate_critic": False}},
}


class Run(NamedTuple):
    algo: str
    instance: str
    variant: str
    seed: int

    @property
    def changes(self) -> dict[str, Any]:
        return (VARIANTS | ABLATIONS.get((self.algo, self.instance), {}))[self.variant]

    @property
    def settings(self) -> dict[str, Any]:
        if self.algo == NEWCOMER:
            return {"steps": 200_000}
        return describe(self.instance, self.algo, self.seed, self.changes).settings.stored()


def all_runs() -> list[Run]:
    """An agent that starts from `tuned` has one seed, and the same from scratch has three."""
    core = [
        Run(algo, name, "default", 0)
        for algo in ("pathwise", "ppo")
        for name in flexenv.instance_names("core")
    ]
    steered = [run for run in core if "start" in run.settings]
    cases = [(run.algo, run.instance, "scratch" if run in steered else "default") for run in core]
    cases += [(algo, DEFAULT, "default") for algo in ("a2c", "sac", "td3", NEWCOMER)]
    cases += [(*case, variant) for case, variants in ABLATIONS.items() for variant in variants]
    return [*steered, *(Run(*case, seed) for seed in SEEDS for case in cases)]


LOG = RunLog(Path(__file__).with_name("agents_results.jsonl"), all_runs(), "settings")


def measure(run: Run) -> dict[str, Any]:
    started = time.process_time()
    policy: Any
    if run.algo == NEWCOMER:
        from stable_baselines3 import PPO

        policy = PPO("MlpPolicy", "flexenv:FlexCap-v0", seed=run.seed).learn(run.settings["steps"])
        details = {}
    else:
        policy = train(run.instance, algo=run.algo, seed=run.seed, settings=run.changes)
        curve = [[row["steps"], round(row["validation/cost"], 4)] for row in policy.history]
        details = {"digest": policy.digest, "curve": curve}
    seconds = round(time.process_time() - started, 1)
    if run.algo != NEWCOMER and run.variant == "default" and run.seed == 0:
        policy.save(SHIPPED / run.algo / run.instance, overwrite=True)
    score = flexenv.evaluate(policy, run.instance)
    figures = {"cost": score.cost, "half_width": score.half_width} if score.stable else {"cost": None}
    return {**figures, "cpu_seconds": seconds, **details}


if __name__ == "__main__":
    LOG.complete(measure)
