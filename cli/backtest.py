"""`flexcap backtest`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from flexenv.cli.history_options import HistoryArgument, read, show, with_history_options
from flexenv.cli.options import FORMATS, Agents, Format, Overwrite, Seed, say, split_list
from flexenv.support.errors import check_choice

if TYPE_CHECKING:
    from flexenv.problem.instance import Instance


def _agents(specs: list[str], instance: "Instance") -> dict[str, Any]:
    """One that reads an outlook waits for the replay. The others are made for the fitted instance."""
    from flexenv.experiments.entrants import resolve_agents
    from flexenv.planning.planners import needs_no_law, planner_on

    def maker(spec: str) -> Any:
        return lambda problem, seed: planner_on(spec, problem, seed)

    waiting = {spec: maker(spec) for spec in specs if needs_no_law(spec)}
    return resolve_agents([spec for spec in specs if spec not in waiting], instance) | waiting


@with_history_options
def backtest(
    history: HistoryArgument,
    split: Annotated[
        str, typer.Option(help="The share or the number of periods to fit on, or the first date to replay.")
    ] = "0.7",
    policies: Annotated[
        str | None,
        typer.Option(
            help="Comma-separated: forecast, smoothing, milp, generalist, and baselines such as tuned. "
            "Default: all that suit."
        ),
    ] = None,
    agent: Agents = None,
    plot: Annotated[Path | None, typer.Option(help="Draw the replay: a .png, .pdf or .svg file.")] = None,
    seed: Seed = 0,
    format: Format = "table",
    overwrite: Overwrite = False,
    **options: Any,
) -> None:
    """Fit on the first part of a history, and replay the rest under each policy."""
    from flexenv.planning import backtesting
    from flexenv.support.figures import check_figure_path, save_figure

    check_choice("format", format, FORMATS)
    if plot is not None:
        check_figure_path(plot, overwrite=overwrite)
    periods, assumptions = read(history, options)
    calendar = assumptions.pop("calendar", None)
    fitted, replayed = backtesting.fit_first_part(periods, split, assumptions)
    names = None if policies is None else split_list(policies.lower())
    result = backtesting.replay_rest(
        fitted, replayed, names, _agents(agent or [], fitted.instance), seed, calendar
    )
    unseen = ["An agent that was trained on the replayed periods has an unfair advantage."] if agent else []
    show([result], format, [*result.warnings, *unseen], [result.fill_table()])
    if plot is not None:
        save_figure(result.figure(), plot, overwrite=overwrite)
        say(f"Wrote {plot}")
