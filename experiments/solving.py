"""The optimum and the tight bound of many instances, kept in the cache or shipped in the package."""

import json
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import NamedTuple

from flexenv import baselines
from flexenv.baselines import Bound, Optimum
from flexenv.baselines.bounds import stored
from flexenv.baselines.bounds.best import tighten
from flexenv.baselines.exact.optimum import solve
from flexenv.experiments.pairing import ship_samples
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


def _ship(solution: Solution) -> None:
    instance, bound, optimum, _ = solution
    if optimum:
        ship_samples([instance])
    entries = {key: entry for key, entry in stored.all_shipped().items() if entry["name"] != instance.name}
    entries[instance.fingerprint] = {
        "name": instance.name,
        "bound": asdict(bound),
        "optimum": optimum and asdict(optimum),
    }
    ordered = sorted(entries.items(), key=lambda item: item[1]["name"])
    lines = ",\n".join(f'"{key}": {json.dumps(entry)}' for key, entry in ordered)
    stored.replace_shipped(f'{{"format_version": 1, "instances": {{\n{lines}\n}}}}\n')


def solve_all(
    instances: Iterable[Instance], *, again: bool = False, ship: bool = False
) -> Iterator[Solution]:
    """Compute what is not stored, or everything `again`. Each result is stored before it is yielded."""
    for instance in instances:
        solution = _solution(instance, again)
        if ship and (again or instance.fingerprint not in stored.all_shipped()):
            _ship(solution)
        yield solution
