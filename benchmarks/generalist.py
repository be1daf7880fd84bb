"""The figures of docs/generalist.md.

python benchmarks/generalist.py curves        # both agents' learning curves
python benchmarks/generalist.py fine-tuning   # `--algo auto` on the frontier plants with set-ups
python benchmarks/generalist.py stability     # recovery from a deep backlog, on validation plants
"""

import csv
import sys
import time

import numpy as np
from publishing import DOCS, fill

import flexenv
from flexenv.agents import load_agent, train
from flexenv.agents.saved.generalist import SHIPPED_GENERALIST
from flexenv.demand.streams import Purpose, stream_keys
from flexenv.experiments import compare
from flexenv.experiments.tables import Cell, Figure, Table, number, with_error
from flexenv.problem.model import Model
from flexenv.scoring.rollout import Chains
from flexenv.support.figures import line_styles, new_figure, save_figure

PAGE = DOCS / "generalist.md"
SOLVED = "changeover", "unlike", "weekends", "breakdowns", "season", "machine", "everything"
BACKLOG = 100  # periods of demand


def curves() -> None:
    with (SHIPPED_GENERALIST / "progress.csv").open(encoding="utf-8") as file:
        history = list(csv.DictReader(file))
    panels = {
        "generalist": (history, {"plants-v1": "validation/plants-v1", "drift-v1": "validation/drift-v1"}),
        "generalist-ppo": (
            load_agent("generalist-ppo").curve,
            {"small plants": "small", "medium plants": "medium", "drift-v1": "drift"},
        ),
    }
    figure = new_figure(width=6.8, height=2.6)
    for axes, (title, (rows, columns)) in zip(
        figure.subplots(1, 2, sharey=True), panels.items(), strict=True
    ):
        for (label, column), style in zip(columns.items(), line_styles(len(columns)), strict=True):
            steps = [float(row["steps"]) / 1e6 for row in rows]
            axes.plot(steps, [float(row[column]) for row in rows], label=label, **style)
        axes.set(title=title, xlabel="million steps")
        axes.legend(frameon=False, fontsize=7)
    figure.axes[0].set_ylabel("validation cost / zero_action's")
    save_figure(figure, DOCS / "figures/generalists.png", overwrite=True)


def fine_tuning() -> None:
    rows: list[list[Cell]] = []
    for name in (f"frontier/{each}-v1" for each in SOLVED):
        train(name, algo="auto", steps=1, settings={"checkpoints": 1})  # to compile
        started = time.process_time()
        agent = train(name, algo="auto")
        seconds = time.process_time() - started
        policies = compare(name, [], {"before": "generalist", "after": agent}).to_dict()["policies"]
        gaps = {each["name"]: with_error(*each["paired_gap"].values(), "z.2%") for each in policies}
        rows.append([name, gaps["before"], gaps["after"], number(seconds, ".0f")])
        print(name, gaps["after"].text, flush=True)
    means = [number(np.mean([row[column].value for row in rows]), ".2%") for column in (1, 2)]
    table = Table(["plant", "generalist", "fine-tuned", "CPU s"], [*rows, ["mean", *means, Figure("")]])
    fill(PAGE, "fine-tuning", table.render("markdown"))


def stability(plants: int = 80) -> None:
    """Stability needs every backlog to shrink. The slowest plants take thousands of periods to clear one."""
    failures = fallbacks = 0
    for seed in range(1000, 1000 + plants):
        model = Model(flexenv.load_family("plants-v1").problem(seed, "validation"))
        agent, chains = (
            load_agent("generalist", model.instance),
            Chains(model, stream_keys(0, Purpose.CHECKING, 4)),
        )
        backlog = np.rint(BACKLOG * model.plant.rate * ~model.loses_sales)
        chains.stock[: model.products] -= backlog[:, None]
        for _ in range(20):
            for block in chains.blocks(1000):
                agent.roll(chains.stock, block)
            left = -chains.stock[: model.products].clip(max=0).mean(axis=1)
            if is_cleared := (left <= backlog / 4 + 1).all():
                break
        failures, fallbacks = failures + (not is_cleared), fallbacks + bool(agent.note)
        if not is_cleared:
            print(f"seed {seed}: {left.round()} is left of {backlog}", flush=True)
    print(f"{plants} plants: {failures} did not clear the backlog, and {fallbacks} used the rule")


if __name__ == "__main__":
    {"curves": curves, "fine-tuning": fine_tuning, "stability": stability}[sys.argv[1]]()
