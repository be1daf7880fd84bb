"""A bound on the paper's model that pools stock within two or three groups of products, not across all.

The paper's bound is loose because it hides backlog, or stock built ahead, in the product where that is
cheapest, however little that product sells. Giving such products a group of their own removes most of this.
"""

import math

from flexenv.baselines.bounds.box import Box, BoxProblem, dividing_step, likely_box, settle_box
from flexenv.baselines.bounds.lattice import Group, is_integral, selling
from flexenv.baselines.bounds.pooled import Bound, bound_of
from flexenv.problem.model import Model

TOLERANCE = 4e-4  # of the cost, for the span and for the box
CELLS = {2: (2_000, 16_000), 3: (15_000, 200_000)}  # by groups: of the search, and of the final solve


def _splits(model: Model, group: Group) -> list[list[Group]]:
    """Ways to part a group's cheapest products, to delay or to hold, from the others."""
    firsts: list[Group] = [(n,) for n in group] if len(group) <= 3 else []
    for costs in (model.backorder, model.holding):
        ranked = sorted(group, key=costs.__getitem__)
        firsts += [tuple(sorted(ranked[: 2**power])) for power in range(len(group).bit_length() - 1)]
    parts = {tuple(sorted([first, tuple(n for n in group if n not in first)])) for first in firsts}
    return [list(each) for each in sorted(parts) if all(each)]


def _problem(
    model: Model, groups: list[Group], box: Box, cells: int, start: BoxProblem | None = None
) -> BoxProblem:
    wanted = box.step_for(math.ceil(cells / math.sqrt(model.states)))
    step = 1.0 if is_integral(model) and wanted < 1.5 else dividing_step(model, wanted)
    return BoxProblem(model, groups, box, step, start)


def _best_groups(model: Model, groups: list[Group]) -> tuple[float, list[Group]]:
    """Split one of the groups, where that raises the bound most. Also return roughly by how much."""
    options = [
        [*groups[:place], *parts, *groups[place + 1 :]]
        for place, group in enumerate(groups)
        for parts in _splits(model, group)
    ]
    cells = CELLS[len(groups) + 1][0]
    return max(
        (_problem(model, own, likely_box(model, own), cells).solve(TOLERANCE).cost, own) for own in options
    )


def grouped_bound(model: Model, *, tight: bool) -> Bound:
    """With two groups, or three if `tight`. The error has been taken off the cost."""
    pooled, groups = bound_of(model), [selling(model)]
    if len(groups[0]) == 1 or pooled.cost <= pooled.error:
        return pooled
    for _ in range(2 if tight and len(groups[0]) > 3 else 1):
        gained, groups = _best_groups(model, groups)
        if gained < TOLERANCE * pooled.cost:  # less than the error would take off
            return pooled
    few, many = CELLS[len(groups)]
    rough, (_, box_error) = settle_box(_problem(model, groups, likely_box(model, groups), few), TOLERANCE)
    fine = _problem(model, groups, rough.box, many * (4 if tight else 1), rough)
    imbalance, span = fine.solve(TOLERANCE / 2, rough)
    lattice_error = 0.0
    if not (is_integral(model) and fine.step == 1):
        # If it falls with the square of the step, the error is a third of this change.
        half = BoxProblem(model, groups, rough.box, dividing_step(model, 2 * fine.step), fine)
        lattice_error = (
            abs(half.solve(TOLERANCE / 2, rough).cost - imbalance)
            * 3
            / max((half.step / fine.step) ** 2 - 1, 1)
        )
    error = pooled.error + box_error + span + lattice_error
    return Bound(pooled.cost + imbalance - error, error, pooled.total_base_stocks)
