"""Run a suite's leaderboard and publish it: python benchmarks/leaderboards.py frontier

It rewrites the suite's part of docs/results.md. `headline`, in place of a suite, rewrites the README's table.
"""

import argparse
import json
import os
import subprocess
import sys
from pathlib import Path
from statistics import fmean
from typing import Any

from publishing import DOCS, RESULT_FILES, fill, gap_of

import flexenv
from flexenv.experiments.leaderboard import load_leaderboard, run_leaderboard
from flexenv.experiments.tables import Cell, Figure, Table, number
from flexenv.support.files import write_atomic

GENERALISTS = "generalist", "generalist-ppo"
AGENTS = {
    "frontier": ("generalist", "auto", "ppo", "plain-ppo=examples/plain_ppo.py:train"),
    "core": ("generalist", "pathwise", "ppo"),
}
HELD_OUT = {
    "unseen": ("unseen/small", "unseen/medium", "unseen/large"),
    "drift": ("drift",),
    "real": ("real",),
}
HEADLINES = {
    "unseen/small": ("40 small plants", "the optimum", "tuned"),
    "unseen/medium": ("24 plants of 5 to 12 products", "a lower bound", "tuned"),
    "unseen/large": ("12 plants of 20 to 100 products", "a lower bound", "tuned"),
    "drift": ("48 replays of drifting demand", "the rule forecast", "milp"),
    "real": ("9 replays of real sales", "the rule forecast", "milp"),
}


def headline_row(label: str, reference: str, rival: str, results: list[dict[str, Any]]) -> list[Cell]:
    def mean(name: str) -> Figure:
        gaps = [
            gap_of(each, policy) for each in results for policy in each["policies"] if policy["name"] == name
        ]
        return number(fmean(gaps), "+z.1%")

    return [label, reference, mean("generalist"), rival, mean(rival)]


def headline() -> str:
    frontier = json.loads(RESULT_FILES["frontier"].read_text(encoding="utf-8"))["results"]
    solved = [each for each in frontier if each["optimum"] and each["instance"] != "frontier/overload-v1"]
    rows = [headline_row(f"{len(solved)} frontier plants with set-ups", "the optimum", "tuned", solved)]
    for suite, (label, reference, rival) in HEADLINES.items():
        board = run_leaderboard(suite, [rival], ["generalist"], workers=1)
        rows.append(headline_row(label, reference, rival, board.to_dict()["results"]))
    return Table(["Test", "Mean cost against", "generalist", "Best baseline", "Its gap"], rows).render(
        "markdown"
    )


def catalogue() -> str:
    ids = {name: each for each, name in flexenv.ENVIRONMENTS.items()}
    rows = [
        [name, ids[name], flexenv.load_instance(name).description]
        for name in flexenv.instance_names("frontier")
    ]
    return Table(["Instance", "Gymnasium id", "Why it is there"], rows).render("markdown")


def publish_held_out(suite: str) -> None:
    """From the cells that ship with the package, which ship_cells.py writes."""
    for part in HELD_OUT[suite]:
        board = run_leaderboard(part, None, GENERALISTS, workers=1)
        fill(DOCS / "results.md", f"{part} summary", board.table("summary", "markdown"))
    if suite == "real":
        fill(DOCS / "results.md", "real gaps", board.table("gaps", "markdown"))


def publish(suite: str, workers: int) -> None:
    out = Path("runs", suite)
    options = ["--out", str(out), "--overwrite", "--reuse", "--workers", str(workers)]
    agents = [f"--agent={each}" for each in AGENTS[suite]]
    subprocess.run([sys.executable, "-m", "flexenv.cli", "leaderboard", suite, *options, *agents], check=True)
    board = load_leaderboard(out)
    if any(each["status"] == "error" for result in board.to_dict()["results"] for each in result["policies"]):
        sys.exit(f"an entrant raised an error, so nothing was published; see {out / 'details.md'}")
    write_atomic(RESULT_FILES[suite], (out / "results.json").read_bytes(), overwrite=True)
    for table in ("summary", "gaps", "costs"):
        fill(DOCS / "results.md", f"{suite} {table}", board.table(table, "markdown"))
    if suite == "frontier":
        profile = (out / "profile.png").read_bytes()
        write_atomic(DOCS / "figures/frontier_profile.png", profile, overwrite=True)
        fill(DOCS / "instances.md", "frontier", catalogue())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", choices=[*AGENTS, *HELD_OUT, "headline"])
    parser.add_argument("--workers", type=int, default=min(os.cpu_count() or 1, 8))
    options = parser.parse_args()
    if options.suite in HELD_OUT:
        publish_held_out(options.suite)
    elif options.suite in AGENTS:
        publish(options.suite, options.workers)
    else:
        fill(DOCS.parent / "README.md", "leaderboard", headline())


if __name__ == "__main__":
    main()
