"""Run the core leaderboard and publish it: python benchmarks/core_leaderboard.py

Rewrites docs/results.md, docs/results.json, docs/figures/core_*.png, and a table each in the README and
docs/instances.md.
"""

import argparse
import json
import os
import platform
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from publishing import DOCS, fill, stationary

import flexenv.agents
from flexenv import baselines
from flexenv.experiments.leaderboard import Leaderboard, load_leaderboard
from flexenv.experiments.tables import Cell, Figure, Table, cost_spec, number, with_error
from flexenv.support.files import write_atomic

Fields = dict[str, Any]
PAGE = """\
# Results on the core suite

`python benchmarks/core_leaderboard.py` writes this page from one run of:

```bash
{command}
```

[leaderboards.md](leaderboards.md) explains the statistics. [results.json](results.json) holds every figure,
so your agent can [join these tables](leaderboards.md#redraw-and-merge) without running the others again.
Times are for one core of {processor}, with flexcap {flexcap} and Python {python}.

## Over the suite

{summary}
{partial}

![Mean and interquartile-mean gaps with 95% intervals](figures/core_intervals.png)
![The share of instances that each entrant brings within a gap](figures/core_profile.png)

## Gaps by instance

{gaps}
A gap to the bound overstates the distance from the optimum, which lies somewhere above the bound. A gap
below zero is simulation noise. `optimal` is the solver's policy as simulated; it is [accurate](optimum.md) to
0.2%, so another policy can edge past it. A shipped agent is one training run an instance, so its interval
leaves out the variation between training seeds.

## Costs by instance

{costs}"""


def run(out: Path, workers: int) -> None:
    shipped = Path(flexenv.agents.__file__).with_name("shipped")
    command = [sys.executable, "-m", "flexenv.cli", "leaderboard", "core", "--out", str(out), "--overwrite"]
    command += ["--policies", ",".join(baselines.NAMES), "--workers", str(workers)]
    command += [f"--agent={algo}" for algo in flexenv.agents.ALGORITHMS if (shipped / algo).is_dir()]
    subprocess.run(command, check=True)


def entries(document: Fields, status: str) -> list[str]:
    """The name of the entrant in each entry with this status."""
    policies = (policy for result in document["results"] for policy in result["policies"])
    return [policy["name"] for policy in policies if policy["status"] == status]


def without(document: Fields, names: list[str], folder: Path) -> Leaderboard:
    def others(records: list[Fields]) -> list[Fields]:
        return [record for record in records if record["name"] not in names]

    results = [{**result, "policies": others(result["policies"])} for result in document["results"]]
    kept = {**document, "entrants": others(document["entrants"]), "results": results}
    (folder / "kept.json").write_text(json.dumps(kept), encoding="utf-8")
    return load_leaderboard(folder / "kept.json")


def headline(document: Fields) -> str:
    results, rows = document["results"], list[list[Cell]]()
    for entrant in document["summary"]:
        own = [each for result in results for each in result["policies"] if each["name"] == entrant["name"]]
        wins = Figure(f"{sum(each['tied_with_best'] for each in own)} of {len(own)}")
        if (mean := entrant["mean_gap"])["value"] is None:
            rows.append([entrant["name"], Figure("fails"), Figure(""), Figure("fails"), wins])
            continue
        worst = max(each["gap" if each["gap_to_optimum"] is None else "gap_to_optimum"] for each in own)
        gap = number(mean["value"], "z.2%", bold=entrant["tied_with_best"])
        interval = Figure(f"{100 * mean['low']:z.2f} to {100 * mean['high']:z.2f}")
        rows.append([entrant["name"], gap, interval, number(worst, "z.1%"), wins])
    solved = sum(result["optimum"] is not None for result in results)
    note = (
        f"Gaps are to the optimum on {solved} instances and to the lower bound on {len(results) - solved}. "
        "Bold: the best of these, and its ties."
    )
    columns = ["policy", "mean gap", "95% interval", "worst gap", "best or tied on"]
    return Table(columns, rows, notes=[note]).render("markdown")


def references(document: Fields) -> str:
    rows: list[list[Cell]] = []
    for result in document["results"]:
        costs = {each["name"]: each["cost"] for each in result["policies"] if each["cost"] is not None}
        optimum, spec = result["optimum"], cost_spec(result["lower_bound"])
        known = optimum or min(costs.values())
        row: list[Cell] = [result["instance"], number(result["lower_bound"], spec)]
        row.append(with_error(optimum, result["optimum_error"], spec) if optimum else Figure(""))
        for names in (set(costs) & set(baselines.NAMES) - {"optimal"}, stationary(result["instance"])):
            best = min(sorted(names), key=costs.__getitem__)
            row.append(f"{best} ({costs[best] / known - 1:+z.1%})")
        rows.append(row)
    columns = ["instance", "lower bound", "optimum", "best baseline", "the paper's best stationary policy"]
    return Table(columns, rows).render("markdown")


def processor() -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor()


def publish(results: Path) -> None:
    whole = load_leaderboard(results)
    document = whole.to_dict()
    # An entrant that is not offered on every instance has no mean. One that fails stays in, and is shown so.
    partial = list(dict.fromkeys(entries(document, "unavailable")))
    with TemporaryDirectory() as scratch:
        ranked = without(document, partial, Path(scratch))
        ranked.save(scratch)
        contents: dict[str, str | bytes] = {
            f"figures/core_{name}": Path(scratch, name).read_bytes()
            for name in ("intervals.png", "profile.png")
        }
    names = ", ".join(f"`{name}`" for name in partial)
    contents["results.json"] = results.read_bytes()
    contents["results.md"] = PAGE.format(
        command=document["command"],
        processor=processor(),
        summary=ranked.table("summary", "markdown"),
        partial=f"Available on some instances only, and so shown by instance: {names}." if partial else "",
        gaps=whole.table("gaps", "markdown"),
        costs=whole.table("costs", "markdown"),
        **document["versions"],
    )
    for name, content in contents.items():
        write_atomic(DOCS / name, content, overwrite=True)
    fill(DOCS.parent / "README.md", "leaderboard", headline(ranked.to_dict()))
    fill(DOCS / "instances.md", "core", references(document))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--workers", type=int, default=min(os.cpu_count() or 1, 8))
    options = parser.parse_args()
    out = Path("runs", "core")
    run(out, options.workers)
    if failed := entries(load_leaderboard(out).to_dict(), "error"):
        sys.exit(f"{failed[0]} raised an error, so nothing was published; see {out / 'details.md'}")
    publish(out / "results.json")


if __name__ == "__main__":
    main()
