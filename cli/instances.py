"""`flexcap instances`."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from flexenv.cli.options import FORMATS, Format, print_json
from flexenv.support.errors import check_choice

if TYPE_CHECKING:
    from flexenv.problem.instance import Instance
    from flexenv.problem.replay import Replay

SUITES = "core, frontier, unseen, drift, real, literature, scale, stated, printed"


def _facts(problem: "Instance | Replay") -> dict[str, Any]:
    from flexenv.problem.descriptions import describe
    from flexenv.problem.instance import Instance

    if isinstance(problem, Instance):
        fields = ("name", "num_products", "num_states", "capacity", "load", "fingerprint", "description")
        return {field: getattr(problem, field) for field in fields}
    capacity = float(problem.plant.capacity.mean())
    return {
        "name": problem.name,
        "num_products": problem.products,
        "num_periods": problem.states,
        "capacity": capacity,
        "load": float(problem.demand.mean(axis=0) @ problem.plant.use) / capacity,
        "fingerprint": problem.fingerprint,
        "description": describe(problem),
    }


def instances(
    suite: Annotated[
        str,
        typer.Argument(
            help=f"{SUITES}, or a pattern of names. By default, all but the replays of drift and real."
        ),
    ] = "*",
    format: Format = "table",
) -> None:
    """List the catalogue."""
    from flexenv.experiments.tables import Cell, Table, number
    from flexenv.problem.catalogue import instance_names, load_problem

    check_choice("format", format, FORMATS)
    listed = [_facts(load_problem(name)) for name in instance_names(suite)]
    if format == "json":
        print_json(listed)
        return
    noun, length = ("replay", "periods") if "num_periods" in listed[0] else ("instance", "states")
    rows: list[list[Cell]] = [
        [
            each["name"],
            number(each["num_products"], ","),
            number(each[f"num_{length}"], "d"),
            number(each["load"], ".1%"),
            each["description"],
        ]
        for each in listed
    ]
    print(Table([noun, "products", length, "load", "description"], rows).render(format), end="")
