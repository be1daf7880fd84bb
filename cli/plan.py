"""`flexcap plan`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from flexenv.cli.history_options import show
from flexenv.cli.options import FORMATS, Format, InstanceArgument, Overwrite, Seed, say, split_list
from flexenv.support.errors import InputError, check_choice

if TYPE_CHECKING:
    from flexenv.problem.instance import Instance


def _capacities(text: str) -> list[float] | None:
    if text.strip().lower() == "auto":
        return None
    try:
        if ":" not in text:
            return [float(part) for part in split_list(text)]
        low, high, step = map(float, text.split(":"))
        if not 1 <= (count := math.floor((high - low) / step + 1e-9) + 1) <= 1000:
            raise ValueError
        return [round(low + index * step, 9) for index in range(count)]
    except (ValueError, ArithmeticError):
        raise InputError(
            f"sweep: give auto, a list like 120,130,150 or a short range like 120:160:10, not {text!r:.60}"
        ) from None


def _agent(spec: str, home: "Instance") -> Any:
    """A maker of the agent for any capacity, which is tried at once."""
    from flexenv.experiments.entrants import resolve_agent

    def maker(instance: "Instance") -> Any:
        return policy if instance == home else resolve_agent(spec, instance)[1]

    maker.__name__, policy = resolve_agent(spec, home)
    return maker


def plan(
    instance: InstanceArgument,
    inventory: Annotated[
        str | None,
        typer.Option(
            help="Stock now, negative for backlog: bread=12,cake=-3, or numbers in the products' order, or "
            "a table with the columns product and inventory."
        ),
    ] = None,
    state: Annotated[
        str | None,
        typer.Option(
            help="This period's demand state: a name, a date, or a number from 0. Default: the first."
        ),
    ] = None,
    policy: Annotated[
        str | None, typer.Option(help="symmetric, priority, search, da, af, tuned (default) or optimal.")
    ] = None,
    agent: Annotated[
        str | None,
        typer.Option(help="Instead: a saved run's folder, a shipped agent's name, or module:name."),
    ] = None,
    sweep: Annotated[
        str | None, typer.Option(help="Capacities to compare: auto, 120,130,150 or 120:160:10.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the sweep: a .png, .pdf or .svg file.")] = None,
    seed: Seed = 0,
    format: Format = "table",
    overwrite: Overwrite = False,
) -> None:
    """Say what to produce this period, or what more capacity is worth."""
    from flexenv.planning import capacity
    from flexenv.planning import plans as planning
    from flexenv.problem.catalogue import load_instance
    from flexenv.support.figures import check_figure_path, save_figure

    check_choice("format", format, FORMATS)
    if plot is not None:
        check_figure_path(plot, overwrite=overwrite)
        sweep = sweep or "auto"
    if inventory is None and sweep is None:
        raise InputError("inventory: give the stock with --inventory, or ask for --sweep auto")
    if inventory is not None and sweep is not None and format == "csv":
        raise InputError("format: csv holds one table; give --inventory or --sweep, not both")
    if policy is not None and agent is not None:
        raise InputError("policy: give --policy or --agent, not both")
    problem = load_instance(instance)
    capacities = None if sweep is None else _capacities(sweep)
    if sweep is not None:
        capacity.at_capacities(problem, capacities)
    acting = (policy or "tuned").lower() if agent is None else _agent(agent, problem)
    plans = [] if inventory is None else [planning.plan(problem, inventory, acting, state=state, seed=seed)]
    sweeps = [] if sweep is None else [capacity.sweep_capacity(problem, capacities, acting, seed=seed)]
    show([*plans, *sweeps], format, plans[0].warnings if plans else ())
    if plot is not None:
        save_figure(sweeps[0].figure(), plot, overwrite=overwrite)
        say(f"Wrote {plot}")
