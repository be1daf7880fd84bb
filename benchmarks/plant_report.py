"""Write the agents' tables for plants, and the figure of their decisions: python benchmarks/plant_report.py

Reads plant_agents.jsonl, docs/frontier.json, and literature.json, which is the output of
`flexcap reproduce literature --format json`.
"""

import json
from pathlib import Path

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from plant_agents import LOG, LOST_SALES, LOT_SIZING, REPEATED, Run
from publishing import DOCS, RESULT_FILES, fill

import flexenv
from flexenv import baselines
from flexenv.agents import load_agent
from flexenv.experiments.tables import Cell, Figure, Table, number, with_error
from flexenv.problem.literature import published_costs
from flexenv.support.figures import new_figure, save_figure

RUNS = LOG.read()
FRONTIER = {each["instance"]: each for each in json.loads(RESULT_FILES["frontier"].read_text())["results"]}
OURS = {
    (each["instance"], each["our_method"]): each["ours"]
    for each in json.loads(Path(__file__).with_name("literature.json").read_text())["entries"]
}
ALGOS = ("auto", "ppo")


def entry(instance: str, name: str) -> dict:
    return next(each for each in FRONTIER[instance]["policies"] if each["name"] == name)


def cost(run: Run) -> Cell:
    """For each product, on the literature's instances."""
    if run.instance in FRONTIER:
        row = RUNS[run] if run.seed else entry(run.instance, run.algo)
        return with_error(row["cost"], row["half_width"], ".2f")
    products, row = flexenv.load_instance(run.instance).num_products, RUNS[run]
    return with_error(row["cost"] / products, row["half_width"] / products, ".3f")


def baseline_cost(instance: str, name: str) -> Cell:
    """`reproduce` leaves out the instances that are ours, where only AMBS is a yardstick."""
    if (instance, name) in OURS or name != "ambs":
        return number(OURS.get((instance, name)))
    score = flexenv.evaluate(baselines.ambs(instance), instance, periods=50_000)
    return number(score.cost / flexenv.load_instance(instance).num_products)


def unimproved(instance: str) -> str:
    """The agents for which no checkpoint beat the start."""
    curves = {algo: RUNS[Run(algo, instance, 0)]["curve"] for algo in ALGOS}
    return ", ".join(algo for algo, curve in curves.items() if min(curve[1:]) > curve[0])


def seconds(instance: str) -> Cell:
    return Figure(", ".join(f"{RUNS[Run(algo, instance, 0)]['cpu_seconds']:.0f}" for algo in ALGOS))


def on_frontier() -> Table:
    rows: list[list[Cell]] = []
    for name in FRONTIER:
        tuned = entry(name, "tuned")
        samples = np.array(tuned["runs"][0]["samples"])
        row: list[Cell] = [
            name,
            RUNS[Run("ppo", name, 0)]["start"],
            RUNS[Run("auto", name, 0)]["identity"]["algo"],
        ]
        for algo in ALGOS:
            excess = (entry(name, algo)["runs"][0]["samples"] - samples) / tuned["cost"]
            row.append(with_error(excess.mean(), 1.97 * excess.std(ddof=1) / len(excess) ** 0.5, "+z.2%"))
        rows.append([*row, seconds(name)])
    return Table(["plant", "starts from", "auto is", "auto", "ppo", "s (auto, ppo)"], rows)


def beside_published(names: list[str], columns: dict[str, str], ours: tuple[str, ...]) -> Table:
    rows: list[list[Cell]] = []
    for name in names:
        published, size = published_costs(name), flexenv.load_instance(name).num_products
        known = baselines.known_optimum(name) or baselines.best_bound(name)
        rows.append(
            [
                name.removeprefix("literature/"),
                *(number(published.get(key)) for key in columns),
                *(baseline_cost(name, key) for key in ours),
                *(cost(Run(algo, name, 0)) for algo in reversed(ALGOS)),
                number(known.cost / size, ".3f"),
                seconds(name),
                unimproved(name),
            ]
        )
    headings = [*(f"their {each}" for each in columns.values()), *ours, "ppo", "auto", "optimum or bound"]
    return Table(["instance", *headings, "s (auto, ppo)", "gained nothing"], rows)


def by_seed() -> Table:
    rows = [
        [name, algo, *(cost(Run(algo, name, seed)) for seed in range(3))]
        for name in REPEATED
        for algo in ALGOS
    ]
    return Table(["instance", "agent", "seed 0", "seed 1", "seed 2"], rows)


def draw_decisions(name: str = "frontier/changeover-v1", third: int = 5) -> None:
    """Which set-up each policy makes while the first product is set up."""
    policies = {
        "tuned": baselines.tuned(name),
        "auto": load_agent("auto", name),
        "optimal": baselines.optimal(name),
    }
    first, second = np.meshgrid(np.arange(-3, 16), np.arange(-4, 11))
    stock = np.column_stack([first.ravel(), second.ravel(), np.full(first.size, third)])
    kinds = {
        "nothing": "#ffffff",
        "A only": "#cfe3f2",
        "finish A, change over": "#e69f00",
        "change over at once": "#333333",
    }
    figure = new_figure(width=7, height=2.7)
    for axes, (label, policy) in zip(figure.subplots(1, 3, sharey=True), policies.items(), strict=True):
        made = policy(stock, setup=0) > 0
        kind = np.where(made[:, 1:].any(axis=1), 3 - made[:, 0], made[:, 0]).reshape(first.shape)
        axes.pcolormesh(first, second, kind, cmap=ListedColormap(list(kinds.values())), vmin=0, vmax=3)
        axes.set(title=label, xlabel="stock of A, which is set up", xticks=range(0, 16, 5))
    figure.axes[0].set_ylabel(f"stock of B (C has {third})")
    patches = [Patch(facecolor=colour, edgecolor="0.5", label=kind) for kind, colour in kinds.items()]
    figure.legend(handles=patches, loc="outside lower center", ncols=4, frameon=False)
    save_figure(figure, DOCS / "figures/decisions.png", overwrite=True)


if __name__ == "__main__":
    lots = beside_published(LOT_SIZING, {"ambs": "AMBS", "ppo": "PPO", "dcl": "DCL"}, ("ambs", "tuned"))
    columns = {"optimum": "optimum", "capped_base_stock": "capped base-stock", "dcl": "DCL"}
    lost = beside_published(LOST_SALES, columns, ("capped_base_stock", "tuned"))
    for page, marker, table in (
        ("agent-results.md", "frontier", on_frontier()),
        ("agent-results.md", "seeds", by_seed()),
        ("literature.md", "lots", lots),
        ("literature.md", "lost", lost),
    ):
        fill(DOCS / page, marker, table.render("markdown"))
    draw_decisions()
