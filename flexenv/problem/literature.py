"""Instances from the literature, and the costs published for them. docs/literature.md names the sources."""

import csv
from functools import cache
from pathlib import Path
from typing import Any

from flexenv.problem.instance import Instance

FIGURES = ("optimum", "base_stock", "capped_base_stock", "ambs", "ppo", "dcl", "best_known")
GEOMETRIC_STD = 30**0.5  # with a mean of 5, this negative binomial is the geometric law from 0


@cache
def _rows() -> dict[str, dict[str, str]]:
    with (Path(__file__).parent / "data" / "literature.csv").open(encoding="utf-8") as file:
        return {f"literature/{row['name']}": row for row in csv.DictReader(file)}


def literature_names() -> list[str]:
    return list(_rows())


def published_costs(name: str) -> dict[str, float]:
    """Per product and period, by method."""
    return {figure: float(text) for figure in FIGURES if (text := _rows()[name][figure])}


def _demand(text: str) -> dict[str, Any]:
    law, *numbers = text.split()
    if law == "uniform":
        return {"distribution": "empirical", "values": list(range(int(numbers[0]), int(numbers[1]) + 1))}
    if law == "geometric":
        return {"distribution": "negative_binomial", "mean": 5, "std": GEOMETRIC_STD}
    return {"distribution": law, "mean": float(numbers[0])}


def literature_instance(name: str) -> Instance:
    row = _rows()[name]
    fields = ("backorder_cost", "lost_sale_cost", "lead_time", "setup_cost")
    product = {
        "holding_cost": 1,
        "demand": _demand(row["demand"]),
        **{key: float(row[key]) for key in fields if row[key]},
    }
    return Instance(
        name=name,
        description=row["source"],
        capacity=float(row["capacity"]),
        whole_units=True,
        setup_carryover=int(row["products"]) > 1,
        products=[product] * int(row["products"]),
    )
