"""Run a suite's leaderboard and publish it: python benchmarks/leaderboards.py frontier (or core)

Rewrites the suite's part of docs/results.md and its JSON file; for frontier, also its figures and the
README's table.
"""

import argparse
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from publishing import DOCS, RESULT_FILES, fill, gap_of

import flexenv
from flexenv.experiments.leaderboard import load_leaderboard
from flexenv.experiments.tables import Cell, Figure, Table, number
from flexenv.support.files import write_atomic

AGENTS = {"frontier": ("auto", "ppo"), "core": ("pathwise", "ppo")}
SHOWN = ("auto", "ppo", "tuned")


def headline(document: dict[str, Any]) -> str:
    rows: list[list[Cell]] = []
    for result in document["results"]:
        policies = {each["name"]: each for each in result["policies"]}
        gaps = (
            number(gap_of(result, policies[name]), "z.1%", bold=policies[name]["tied_with_best"])
            for name in SHOWN
        )
        size = number(flexenv.load_instance(result["instance"]).num_products, "d")
        rows.append([result["instance"], size, "optimum" if result["optimum"] else "bound", *gaps])
    means = {each["name"]: each["mean_gap"]["value"] for each in document["summary"]}
    rows.append(["mean", Figure(""), "", *(number(means[name], "z.1%") for name in SHOWN)])
    return Table(["plant", "products", "gap to", *SHOWN], rows).render("markdown")


def catalogue() -> str:
    ids = {name: each for each, name in flexenv.ENVIRONMENTS.items()}
    rows = [
        [name, ids[name], flexenv.load_instance(name).description]
        for name in flexenv.instance_names("frontier")
    ]
    return Table(["Instance", "Gymnasium id", "Why it is there"], rows).render("markdown")


def publish(suite: str, out: Path) -> None:
    board = load_leaderboard(out)
    document = board.to_dict()
    if any(each["status"] == "error" for result in document["results"] for each in result["policies"]):
        sys.exit(f"an entrant raised an error, so nothing was published; see {out / 'details.md'}")
    write_atomic(RESULT_FILES[suite], (out / "results.json").read_bytes(), overwrite=True)
    for table in ("summary", "gaps", "costs"):
        fill(DOCS / "results.md", f"{suite} {table}", board.table(table, "markdown"))
    if suite == "frontier":
        write_atomic(
            DOCS / "figures/frontier_profile.png", (out / "profile.png").read_bytes(), overwrite=True
        )
        fill(DOCS.parent / "README.md", "leaderboard", headline(document))
        fill(DOCS / "instances.md", "frontier", catalogue())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=AGENTS)
    parser.add_argument("--workers", type=int, default=min(os.cpu_count() or 1, 8))
    options = parser.parse_args()
    out = Path("runs", options.suite)
    command = [
        sys.executable,
        "-m",
        "flexenv.cli",
        "leaderboard",
        options.suite,
        "--out",
        str(out),
        "--overwrite",
    ]
    command += ["--workers", str(options.workers), *(f"--agent={algo}" for algo in AGENTS[options.suite])]
    subprocess.run(command, check=True)
    publish(options.suite, out)


if __name__ == "__main__":
    main()
