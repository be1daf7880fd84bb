"""`flexcap compare`."""

import typer

from flexenv.cli.options import (
    DEFAULT_INSTANCE,
    FORMATS,
    Agents,
    Assumed,
    Format,
    InstanceArgument,
    Periods,
    Policies,
    Seed,
    print_json,
    split_list,
)
from flexenv.support.errors import check_choice


def compare(
    instance: InstanceArgument = DEFAULT_INSTANCE,
    policies: Policies = None,
    agent: Agents = None,
    seed: Seed = 0,
    periods: Periods = None,
    format: Format = "table",
    assumed: Assumed = None,
) -> None:
    """Score policies on one instance or replay. By default: the baselines that suit it, but not `optimal`."""
    from flexenv.experiments import comparison
    from flexenv.experiments.entrants import resolve_agents
    from flexenv.problem.catalogue import load_problem

    check_choice("format", format, FORMATS)
    problem = load_problem(instance)
    believed = None if assumed is None else comparison.assumed_instance(assumed, problem)
    agents = resolve_agents(agent or [], believed or problem, is_assumed=believed is not None)
    names = None if policies is None else split_list(policies.lower())
    result = comparison.compare(problem, names, agents, seed=seed, periods=periods, assumed=believed)
    if format == "json":
        print_json(result.to_dict())
    else:
        print(result.table().render(format), end="")
    if any(failure.status == "error" for failure in result.failures.values()):
        raise typer.Exit(2)
