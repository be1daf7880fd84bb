"""`flexcap plot-load`."""

from typing import Annotated

import typer

from flexenv.cli.options import (
    DEFAULT_INSTANCE,
    FORMATS,
    Format,
    InstanceArgument,
    Overwrite,
    Periods,
    Picture,
    Policies,
    Seed,
    print_json,
    say,
    split_list,
)
from flexenv.support.errors import InputError, check_choice


def plot_load(
    out: Picture,
    instance: InstanceArgument = DEFAULT_INSTANCE,
    policies: Policies = None,
    loads: Annotated[
        str, typer.Option(help="Mean demand as shares of capacity.")
    ] = "0.6,0.7,0.8,0.9,0.95,0.98",
    seed: Seed = 0,
    periods: Periods = None,
    format: Format = "table",
    overwrite: Overwrite = False,
) -> None:
    """Draw and print the baselines' cost against load, by changing an instance's capacity."""
    from flexenv.experiments.load_curve import at_loads, compare_all, draw_loads, load_table
    from flexenv.problem.catalogue import load_instance
    from flexenv.support.figures import check_figure_path, save_figure

    check_choice("format", format, FORMATS)
    check_figure_path(out, overwrite=overwrite)
    try:
        shares = [float(load) for load in split_list(loads)]
    except ValueError:
        raise InputError(f"loads: give numbers, as in 0.8,0.9, not {loads!r:.60}") from None
    names = None if policies is None else split_list(policies.lower())
    results = compare_all(at_loads(load_instance(instance), shares), names, seed, periods)
    if format == "json":
        print_json([{"load": load_instance(result.instance).load, **result.to_dict()} for result in results])
    else:
        print(load_table(results).render(format), end="")
    save_figure(draw_loads(results), out, overwrite=overwrite)
    say(f"Wrote {out}")
