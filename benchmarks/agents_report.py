"""Write the paper's model's part of docs/agent-results.md: python benchmarks/agents_report.py

Reads agents_results.jsonl and the core leaderboard's docs/results.json, whose scores met the same demand.
The transfer table is simulated here, if you add --transfer.
"""

import json
import math
import statistics
import sys
from pathlib import Path
from typing import Any

from agents_train import ABLATIONS, DEFAULT, LOG, SEEDS, VARIANTS, Run
from publishing import DOCS, fill

import flexenv
from flexenv import baselines
from flexenv.agents import load_agent
from flexenv.agents.saved.curve import learning_curve
from flexenv.experiments.tables import Cell, Figure, Table, number, with_error
from flexenv.support.figures import save_figure

PAGE = DOCS / "agent-results.md"
HOMES = (DEFAULT, "core/variable-v1")
AWAY = ("scale/n3-v1", "scale/n10-v1", "scale/n30-v1", "scale/n100-v1")
RUNS = LOG.read()
CORE = {
    result["instance"]: result for result in json.loads(Path(DOCS, "results.json").read_text())["results"]
}


def baseline_cost(instance: str, name: str) -> float:
    return next(each["cost"] or math.inf for each in CORE[instance]["policies"] if each["name"] == name)


def seeds_of(algo: str, instance: str, variant: str = "default") -> list[dict[str, Any]]:
    return [RUNS[run] for seed in SEEDS if (run := Run(algo, instance, variant, seed)) in RUNS]


def gap_cells(runs: list[dict[str, Any]], reference: float) -> list[Cell]:
    """The mean gap with its simulation noise, and each seed's gap."""
    gaps = [(run["cost"] or math.inf) / reference - 1 for run in runs]
    each = Figure(", ".join(f"{100 * gap:z.2f}" if gap < math.inf else "unstable" for gap in gaps))
    if math.inf in gaps:
        return [Figure("fails"), each]
    noise = max(run["half_width"] for run in runs) / reference
    return [with_error(statistics.mean(gaps), noise, "z.2%"), each]


def seconds(runs: list[dict[str, Any]]) -> Cell:
    return number(statistics.mean(run["cpu_seconds"] for run in runs), ".0f")


def on_core() -> Table:
    rows: list[list[Cell]] = []
    for name in CORE:
        tuned = baseline_cost(name, "tuned")
        for variant in VARIANTS:
            if all(both := [seeds_of(algo, name, variant) for algo in ("pathwise", "ppo")]):
                row: list[Cell] = [name, both[0][0]["settings"].get("start", "scratch")]
                for runs in both:
                    excess = ", ".join(f"{100 * (run['cost'] / tuned - 1):+z.2f}" for run in runs)
                    row += [Figure(excess), seconds(runs)]
                rows.append(row)
    return Table(["instance", "start", "pathwise (%)", "s", "ppo (%)", "s"], rows)


def on_default() -> Table:
    rows: list[list[Cell]] = []
    for algo in ("pathwise", "ppo", "a2c", "sac", "td3", "newcomer"):
        runs = seeds_of(algo, DEFAULT)
        steps = number(runs[0]["settings"]["steps"], ",d")
        rows.append([algo, *gap_cells(runs, CORE[DEFAULT]["lower_bound"]), steps, seconds(runs)])
    return Table(["agent", "gap to the bound", "by seed (%)", "steps", "s"], rows)


def ablation() -> Table:
    rows: list[list[Cell]] = []
    for (algo, name), variants in ABLATIONS.items():
        for variant in variants:
            runs = seeds_of(algo, name, variant)
            rows.append([algo, name, variant, *gap_cells(runs, CORE[name]["optimum"]), seconds(runs)])
    return Table(["agent", "instance", "change", "gap to the optimum", "by seed (%)", "s"], rows)


def transfer() -> Table:
    rows: list[list[Cell]] = [[home] for home in HOMES]
    for name in AWAY:
        tuned = flexenv.evaluate(baselines.tuned(name), name, periods=100_000)
        for row, home in zip(rows, HOMES, strict=True):
            score = flexenv.evaluate(load_agent(f"pathwise@{home}", name), name, periods=100_000)
            excess = (each / tuned.cost for each in score.difference(tuned))
            row.append(with_error(*excess, "+z.1%") if score.stable else Figure("unstable"))
    return Table(["trained on", *AWAY], rows)


def draw_curves(name: str) -> None:
    histories = {
        algo: [{"steps": steps, "validation/cost": cost} for steps, cost in seeds_of(algo, name)[0]["curve"]]
        for algo in ("ppo", "pathwise")
    }
    references = {each: baseline_cost(name, each) for each in ("search", "af")}
    references |= {"optimum": CORE[name]["optimum"], "lower bound": CORE[name]["lower_bound"]}
    save_figure(learning_curve(name, histories, references), DOCS / "figures/learning.png", overwrite=True)


if __name__ == "__main__":
    tables = {"core": on_core(), "default": on_default()}
    tables |= {"ablation": ablation()} | ({"transfer": transfer()} if "--transfer" in sys.argv else {})
    for marker, table in tables.items():
        fill(PAGE, marker, table.render("markdown"))
    draw_curves("printed/t9r7")
