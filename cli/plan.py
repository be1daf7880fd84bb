"""`flexcap plan`."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from flexenv.cli.history_options import parse, show, with_history_options
from flexenv.cli.options import FORMATS, Format, Overwrite, Seed, say, split_list
from flexenv.support.errors import InputError, check_choice

if TYPE_CHECKING:
    from flexenv.planning import Schedule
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


def _is_history(source: str) -> bool:
    path = Path(source).expanduser()
    return path.suffix.lower() not in (".toml", ".json") and (bool(path.suffix) or path.is_file())


def _refuse(options: dict[str, Any], reason: str) -> None:
    for name, value in options.items():
        if value is not None:
            raise InputError(f"{name.replace('_', '-')}: {reason}")


def _plan_ahead(
    history: str | None, inventory: str | None, options: dict[str, Any], **own: Any
) -> "Schedule":
    from flexenv.planning import plan_ahead, read_history
    from flexenv.planning.files.forecasts import read_forecast
    from flexenv.planning.files.options import Options

    if inventory is None:
        raise InputError("inventory: give the stock with --inventory, or --inventory 0 if there is none")
    reading, assumed = parse(options)
    if history is None:  # the flags then tell how to read the forecast
        own["forecast"] = read_forecast(own["forecast"], Options(**reading))
    return plan_ahead(
        None if history is None else read_history(history, **reading), inventory, **assumed, **own
    )


@with_history_options
def plan(
    instance: Annotated[
        str | None,
        typer.Argument(
            metavar="HISTORY_OR_INSTANCE",
            help="A CSV, TSV or xlsx file of past demand; or a catalogue name, or a TOML or JSON instance.",
        ),
    ] = None,
    inventory: Annotated[
        str | None,
        typer.Option(
            help="Stock now, negative for backlog: bread=12,cake=-3, or numbers in the products' order, or "
            "a table with the columns product and inventory, and on_order and due for open orders."
        ),
    ] = None,
    setup: Annotated[
        str | None, typer.Option(help="The product that is set up, where set-ups carry over.")
    ] = None,
    forecast: Annotated[
        Path | None, typer.Option(help="Your own forecast, laid out like a history, with or without one.")
    ] = None,
    forecast_error: Annotated[
        str | None,
        typer.Option(
            help="The forecast's standard deviation as a share of it, such as 0.2. Default: from the history."
        ),
    ] = None,
    ahead: Annotated[int | None, typer.Option(help="How many coming periods to schedule.")] = None,
    schedule: Annotated[
        Path | None,
        typer.Option(help="Write the schedule: a .csv with a row a date and product, or an .xlsx to print."),
    ] = None,
    state: Annotated[
        str | None,
        typer.Option(
            help="An instance's demand state: a name, a date, or a number from 0. Default: the first."
        ),
    ] = None,
    policy: Annotated[
        str | None,
        typer.Option(
            help="milp, generalist, forecast or smoothing; by default the best on validation replays. For an "
            "instance, also any baseline, such as tuned (default), af or optimal."
        ),
    ] = None,
    agent: Annotated[
        str | None,
        typer.Option(help="Instead: a saved run's folder, a shipped agent's name, or module:name."),
    ] = None,
    sweep: Annotated[
        str | None, typer.Option(help="Capacities to compare: auto, 120,130,150 or 120:160:10.")
    ] = None,
    plot: Annotated[
        Path | None, typer.Option(help="Draw the plan, or an instance's sweep: a .png, .pdf or .svg file.")
    ] = None,
    seed: Seed = 0,
    format: Format = "table",
    overwrite: Overwrite = False,
    **options: Any,
) -> None:
    """Say what to make now and next, from a history, a forecast or an instance; or what capacity is worth."""
    from flexenv.planning import capacity
    from flexenv.planning import plans as planning
    from flexenv.planning.schedule import check_schedule_path
    from flexenv.problem.catalogue import load_instance
    from flexenv.support.figures import check_figure_path, save_figure

    check_choice("format", format, FORMATS)
    if plot is not None:
        check_figure_path(plot, overwrite=overwrite)
    if instance is None and forecast is None:
        raise InputError("plan: give a history, an instance, or your own forecast with --forecast")
    if policy is not None and agent is not None:
        raise InputError("policy: give --policy or --agent, not both")
    own = {"forecast": forecast, "forecast_error": forecast_error, "ahead": ahead}
    if instance is None or _is_history(instance):
        others = {
            "state": state,
            "sweep": sweep,
            "distribution": options["distribution"],
        }
        _refuse(
            others,
            "this needs an instance; make one with flexcap fit, or leave it out to plan from a forecast",
        )
        if schedule is not None:
            check_schedule_path(schedule.expanduser(), overwrite=overwrite)
        planner = policy.lower() if policy else agent
        result = _plan_ahead(instance, inventory, options, setup=setup, policy=planner, seed=seed, **own)
        show([result], format, result.warnings, result.more_tables())
        if schedule is not None:
            result.save(schedule, overwrite=overwrite)
            say(f"Wrote {schedule}")
        if plot is not None:
            save_figure(result.figure(), plot, overwrite=overwrite)
            say(f"Wrote {plot}")
        return
    _refuse(
        own | options | {"schedule": schedule},
        f"this goes with a history, and {instance} is an instance; give the history instead",
    )
    sweep = sweep or (None if plot is None else "auto")
    if inventory is None and sweep is None:
        raise InputError("inventory: give the stock with --inventory, or ask for --sweep auto")
    if inventory is not None and sweep is not None and format == "csv":
        raise InputError("format: csv holds one table; give --inventory or --sweep, not both")
    problem = load_instance(instance)
    capacities = None if sweep is None else _capacities(sweep)
    if sweep is not None:
        capacity.at_capacities(problem, capacities)
    acting = (policy or "tuned").lower() if agent is None else _agent(agent, problem)
    plans = (
        []
        if inventory is None
        else [planning.plan(problem, inventory, acting, state=state, setup=setup, seed=seed)]
    )
    sweeps = [] if sweep is None else [capacity.sweep_capacity(problem, capacities, acting, seed=seed)]
    show([*plans, *sweeps], format, plans[0].warnings if plans else ())
    if plot is not None:
        save_figure(sweeps[0].figure(), plot, overwrite=overwrite)
        say(f"Wrote {plot}")
