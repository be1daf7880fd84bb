"""`flexcap solve`."""

from typing import Annotated

import typer

from flexenv.cli.options import FORMATS, Format, print_json, say
from flexenv.support.errors import check_choice


def solve(
    suite: Annotated[
        list[str], typer.Argument(help="Suites, catalogue names or patterns, files or folders.")
    ],
    again: Annotated[bool, typer.Option("--again", help="Recompute what is cached or shipped.")] = False,
    ship: Annotated[
        bool, typer.Option("--ship", help="For maintainers: also write the results into the package.")
    ] = False,
    format: Format = "table",
) -> None:
    """Find the optimum and the tightest bound, for later tables to use."""
    from flexenv.experiments.solving import solve_all
    from flexenv.experiments.suites import load_suite
    from flexenv.experiments.tables import Cell, Figure, Table, cost_spec, number, with_error
    from flexenv.problem.catalogue import load_instance
    from flexenv.support.progress import progress

    check_choice("format", format, FORMATS)
    instances = [load_instance(each) for each in load_suite(suite)]  # which refuses replays
    records, rows = [], list[list[Cell]]()
    with progress("solving", len(instances), "instances") as bar:
        for instance, bound, optimum, reason in solve_all(instances, again=again, ship=ship):
            if reason:
                say(reason)
            records.append(
                {
                    "instance": instance.name,
                    "best_bound": bound.cost,
                    "best_bound_error": bound.error,
                    "optimum": optimum and optimum.cost,
                    "optimum_error": optimum and optimum.error,
                }
            )
            spec = cost_spec(bound.cost)
            solved = with_error(optimum.cost, optimum.error, spec) if optimum else Figure("")
            rows.append([instance.name, number(bound.cost, spec), solved])
            bar.update()
    if format == "json":
        print_json(records)
    else:
        print(Table(["instance", "best bound", "optimum"], rows).render(format), end="")
