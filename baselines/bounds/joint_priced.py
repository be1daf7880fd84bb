"""The priced bound, with pairs or triples of products in place of single ones.

Prices only keep the products within the capacity on average, so they miss the wait when two need the machine
at once. Within a group the limits hold in every period. The products that take most capacity are grouped.
"""

from collections import Counter
from contextlib import suppress
from typing import NamedTuple

from flexenv.baselines.bounds.joint_program import JointProgram, work_of
from flexenv.baselines.bounds.own_program import Effort, OwnProgram
from flexenv.baselines.bounds.pooled import Bound
from flexenv.baselines.bounds.price_search import PriceSearch, Subproblem
from flexenv.baselines.bounds.priced import Market, kinds, market_of, own_costs, priced_bound
from flexenv.baselines.bounds.resources import CAPACITY
from flexenv.problem.model import Model
from flexenv.support.errors import ConvergenceError

RESOLUTIONS = 6, 4, 3, 2  # lattice points in a standard deviation; a group gets the first that fits
MARGIN, SLOP = 0.03, 1e-3  # of what groups add, and of the bound: taken off unless all of them are exact
PATIENCE = 200  # times a budget's work: the most that a group may take to find prices, and again at the end


class Budget(NamedTuple):
    products: int  # of the plant, at most: among more, two seldom wait for each other alone
    members: int  # of a group, at most
    work: float  # of all groups, as `work_of` counts it
    rounds: int  # of the search for prices
    tolerance: float


QUICK, TIGHT = Budget(6, 2, 4e7, 12, 1e-3), Budget(12, 3, 4e8, 25, 3e-4)


def _fitting(market: Market, products: list[int], work: float) -> list[OwnProgram] | None:
    """The members' programs on the finest lattice that fits, with their whole pipelines."""
    model, kind = market.model, kinds(market.model)
    for resolution in RESOLUTIONS:
        effort = Effort(resolution, 30 * resolution, cells=20_000, tolerance=1e-4, easing=1)
        members = [OwnProgram(model, n, effort, market.programs[kind[n]]) for n in products]
        if all(own.is_whole for own in members) and work_of(members) <= work:
            return members
    return None


def _groups(market: Market, budget: Budget) -> list[list[OwnProgram]]:
    """Each product, from the busiest down, joins the last group if that then still fits."""
    model, kind = market.model, kinds(market.model)
    used = {n: own.solve(market.prices).usage[CAPACITY].sum() for n, own in market.searched.items()}
    waiting = sorted((n for n in kind if market.programs[kind[n]].is_whole), key=lambda n: -used[kind[n]])
    largest = budget.members if model.independent else 2
    groups, work = [], budget.work
    while len(waiting) > 1:
        products, members = [waiting.pop(0)], None
        for n in waiting[:4]:
            share = work / (1 if len(waiting) < 3 else 2)
            if len(products) < largest and (larger := _fitting(market, [*products, n], share)):
                products, members = [*products, n], larger
        if members:
            groups.append(members)
            work, waiting = work - work_of(members), [n for n in waiting if n not in products]
    return groups


def _lattice_error(market: Market, group: JointProgram) -> float | None:
    """What the group's lattice adds to its members' own costs, or None if they cost no less apart."""
    apart = own_costs(market, market.prices, [own.product for own in group.members]).cost
    together, error = group.solve(market.prices).gain, 0.0
    if not all(own.is_exact for own in group.members):
        error = max(sum(own.solve_within(market.prices)[0].gain for own in group.members) - apart, 0.0)
    return error if together - error > apart else None


def joint_bound(model: Model, *, tight: bool) -> Bound:
    """The error has been taken off the cost. Where no group helps, this is the priced bound."""
    market, kind, budget = market_of(model), kinds(model), TIGHT if tight else QUICK
    if len(kind) > budget.products:
        return priced_bound(model)
    allowance = PATIENCE * budget.work
    candidates = (JointProgram(members, budget.tolerance, allowance) for members in _groups(market, budget))
    groups = {group: error for group in candidates if (error := _lattice_error(market, group)) is not None}
    if not groups:
        return priced_bound(model)
    grouped = [own for group in groups for own in group.members]
    others = [n for n in kind if all(own.product != n for own in grouped)]
    singles = Counter(kind[n] for n in others)
    programs: list[Subproblem] = [*groups, *(market.searched[n] for n in singles)]
    search = PriceSearch(model, programs, [1] * len(groups) + [*singles.values()], market.prices)
    if len(programs) > 1:
        with suppress(ConvergenceError):  # the best prices so far will do
            search.search(budget.rounds, budget.tolerance, first_move=0.08)
    else:  # the group shares with no one
        search.prices = 0 * market.prices

    rest = own_costs(market, search.prices, others, tight=tight)
    cost, error = rest.cost - search.worth(search.prices), rest.error
    for group, lattice_error in groups.items():
        group.tolerance, group.allowance = group.tolerance / 4, allowance
        gain, _, span = group.solve(search.prices)
        cost, error = cost + gain - lattice_error, error + span + lattice_error
    is_exact = model.independent and all(own.is_exact for own in grouped)
    margin = 0.0 if is_exact else MARGIN * max(cost - priced_bound(model).cost, 0) + SLOP * cost
    return Bound(cost - margin, error + margin, ())
