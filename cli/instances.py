"""`flexcap instances`."""

from typing import Annotated

import typer

from flexenv.cli.options import FORMATS, Format, print_json
from flexenv.support.errors import check_choice


def instances(
    suite: Annotated[
        str, typer.Argument(help="core, frontier, literature, scale, stated, printed, or a pattern of names.")
    ] = "*",
    format: Format = "table",
) -> None:
    """List the catalogue."""
    from flexenv.experiments.tables import Cell, Table, number
    from flexenv.problem.catalogue import instance_names, load_instance

    check_choice("format", format, FORMATS)
    listed = [load_instance(name) for name in instance_names(suite)]
    if format == "json":
        fields = ("name", "num_products", "num_states", "capacity", "load", "fingerprint", "description")
        print_json([{field: getattr(each, field) for field in fields} for each in listed])
        return
    rows: list[list[Cell]] = [
        [
            each.name,
            number(each.num_products, ","),
            number(each.num_states, "d"),
            number(each.load, ".1%"),
            each.description,
        ]
        for each in listed
    ]
    print(Table(["instance", "products", "states", "load", "description"], rows).render(format), end="")
