"""Back-tests on three public histories, as the Markdown tables of docs/planning.md.

python benchmarks/histories.py DATA [--figures FOLDER]

docs/planning.md says where the files in DATA come from.
"""

import argparse
from pathlib import Path
from typing import Any

from flexenv.experiments.tables import Cell, Figure, Table, number, with_error
from flexenv.planning import Backtest, backtest, read_history
from flexenv.support.figures import save_figure

# Demand, and the file of its dates. None of the histories comes with costs or a capacity.
FILES = {
    "yaz": ("yaz_target.csv", "yaz_data.csv"),
    "bakery": ("bakery_target.csv", "bakery_data.csv"),
    "fmcg": ("Sales Order.csv", None),
}
ASSUMED: dict[str, Any] = {"utilization": 0.85, "holding_cost": 1, "backorder_cost": 9}
OTHER_FITS: dict[str, Any] = {"no season": {"season": "none"}, "gamma marginals": {"distribution": "gamma"}}


def column(result: Backtest, others: dict[str, Backtest]) -> dict[str, Cell]:
    record, spec = result.to_dict(), ",.0f" if result.foresight.cost > 1000 else ",.1f"
    cells: dict[str, Cell] = {
        "products": number(result.fit.instance.num_products, "d"),
        "days fitted, replayed": Figure(f"{len(result.fit.history)}, {len(result.replayed)}"),
        "capacity": number(record["capacity"], ",.0f"),
        "load in the replay": number(result.load, ".0%"),
        "season found": Figure(record["fit"]["season"] or "none"),
    }
    runs = {policy["name"]: policy for policy in record["policies"]}
    runs |= {f"tuned, {name}": other.to_dict()["policies"][0] for name, other in others.items()}
    for name, run in {**runs, "perfect foresight": record["perfect_foresight"]}.items():
        text = f"{with_error(run['cost'], run['half_width'], spec).text} ({run['fill_rate']:.1%})"
        cells[name] = Figure(text)
    for name in ("search", "da", "af"):
        excess = runs[name]["above_best"]
        cells[f"{name} above the best, paired"] = with_error(excess["mean"], excess["half_width"], spec)
    predicted = result.predictions["tuned"]
    return {**cells, "tuned, as the fit predicted": with_error(predicted.cost, predicted.half_width, spec)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="the folder that holds yaz/, bakery/ and fmcg/")
    parser.add_argument("--figures", type=Path, help="write backtest_NAME.png here, replacing any")
    arguments = parser.parse_args()
    columns = []
    for name, (demand, dates) in FILES.items():
        folder = arguments.data / name
        history = read_history(folder / demand, dates=dates and folder / dates)
        result = backtest(history, **ASSUMED)
        others = {label: backtest(history, "tuned", **ASSUMED, **fit) for label, fit in OTHER_FITS.items()}
        columns.append(column(result, others))
        if arguments.figures:
            save_figure(result.figure(), arguments.figures / f"backtest_{name}.png", overwrite=True)
    rows = [[label, *(cells[label] for cells in columns)] for label in columns[0]]
    print(Table(["", *FILES], rows).render("markdown"), end="")


if __name__ == "__main__":
    main()
