"""`flexcap plot-map`."""

from typing import Annotated

import typer

from flexenv.cli.options import (
    DEFAULT_INSTANCE,
    Agents,
    InstanceArgument,
    Overwrite,
    Picture,
    Policies,
    Seed,
    say,
    split_list,
)
from flexenv.support.errors import InputError, check_choice


def plot_map(
    out: Picture,
    instance: InstanceArgument = DEFAULT_INSTANCE,
    policies: Policies = "search,optimal",
    agent: Agents = None,
    products: Annotated[
        str | None, typer.Option(help="The two products on the axes, by name. Default: the first two.")
    ] = None,
    demand_state: Annotated[int, typer.Option(help="The demand state shown, from 0.")] = 0,
    seed: Seed = 0,
    overwrite: Overwrite = False,
) -> None:
    """Draw what policies produce, and their switching curves, over two products' stock."""
    from flexenv import baselines
    from flexenv.experiments.entrants import policy_for, resolve_agents
    from flexenv.experiments.policy_map import MAX_PANELS, Slice, draw_maps
    from flexenv.problem.catalogue import load_instance
    from flexenv.support.figures import check_figure_path, save_figure

    check_figure_path(out, overwrite=overwrite)
    problem, names = load_instance(instance), split_list((policies or "").lower())
    for name in names:
        check_choice("policies", name, baselines.CHOICES)
    if not 1 <= len(names) + len(agent or []) <= MAX_PANELS:
        raise InputError(f"policies: give 1 to {MAX_PANELS} policies and agents in all")
    pair = problem.product_names[:2] if products is None else split_list(products)
    if len(pair) != 2:
        raise InputError("products: a map needs two different products of the instance")
    for product in pair:
        check_choice("products", product, problem.product_names)
    first, second = map(problem.product_names.index, pair)
    view = Slice.through(problem, (first, second), demand_state)
    shown = {
        name: policy_for(each, problem, seed) for name, each in resolve_agents(agent or [], problem).items()
    }
    shown |= {name: baselines.fit_policy(name, problem, seed=seed) for name in names}
    save_figure(draw_maps(view, shown, seed), out, overwrite=overwrite)
    say(f"Wrote {out}")
