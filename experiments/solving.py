"""The optimum and the tight bound of many instances, kept in the cache or shipped in the package."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from flexenv import baselines
from flexenv.baselines import Bound, Optimum
from flexenv.baselines.bounds import stored
from flexenv.baselines.bounds.best import tighten
from flexenv.baselines.exact.optimum import solve
from flexenv.experiments.pairing import ship_samples
from flexenv.experiments.references import References
from flexenv.experiments.suites import short_run
from flexenv.problem.instance import Instance
from flexenv.problem.model import model_of
from flexenv.support.errors import ConvergenceError, TooLargeError


class Solution(NamedTuple):
    instance: Instance
    bound: Bound
    optimum: Optimum | None
    reason: str  # why there is no optimum, if that was found just now


def _solution(instance: Instance, again: bool) -> Solution:
    model = model_of(instance)
    bound = tighten(model) if again else baselines.best_bound(instance, tight=True)
    optimum = None if again else baselines.known_optimum(instance)
    try:
        if optimum is None and (again or not stored.shipped(model, "bound")):
            optimum = solve(model).optimum
    except (TooLargeError, ConvergenceError) as error:
        return Solution(instance, bound, None, str(error))
    return Solution(instance, bound, optimum, "")


def solve_all(
    instances: Iterable[Instance], *, again: bool = False, ship: bool = False
) -> Iterator[Solution]:
    """Compute what is not stored, or everything `again`. Each result is stored before it is yielded."""
    for instance in instances:
        solution = _solution(instance, again)
        References.of(best_bound=solution.bound, optimum=solution.optimum).check(instance.name)
        if ship and (again or instance.fingerprint not in stored.all_shipped()):
            # A leaderboard's short run on a held-out plant has its own chains, among the shipped cells.
            if solution.optimum and not short_run(instance):
                ship_samples([instance])
            stored.ship(instance, solution.bound, solution.optimum)
        yield solution
