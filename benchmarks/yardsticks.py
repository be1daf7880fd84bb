"""The optimum against published values, and how tight and quick the bounds are.

python benchmarks/yardsticks.py [published] [core] [plants] [slack]

It recomputes what it times, and fails if an optimum misses a published one in its last digit.
"""

import statistics
import sys
import time
from collections.abc import Callable
from typing import TypeVar

from publishing import DOCS, fill

import flexenv
from flexenv import baselines
from flexenv.baselines.bounds.best import computed_bound
from flexenv.baselines.exact.optimum import solve
from flexenv.experiments.tables import Cell, Table, number
from flexenv.problem.literature import published_costs
from flexenv.problem.model import model_of

Result = TypeVar("Result")
PLANTS = (
    "literature/lost-poisson-p9-l10",
    "literature/lots-n5-d35-c22",
    "literature/lots-n10-d08-c44",
    "literature/lots-n15-d08-c90",
    "frontier/n20-v1",
    "frontier/n100-v1",
)


def timed(function: Callable[..., Result], *arguments: object, **options: object) -> tuple[Result, Cell]:
    start = time.process_time()
    return function(*arguments, **options), number(time.process_time() - start, ".1f")


def published() -> None:
    rows: list[list[Cell]] = []
    missed = []
    for name in flexenv.instance_names("literature"):
        if theirs := published_costs(name).get("optimum"):
            policy, seconds = timed(solve, model_of(flexenv.load_instance(name)))
            digits = 2 if round(theirs, 2) == theirs else 3
            missed += [name] * (round(policy.optimum.cost, digits) != theirs)
            rows.append([name, number(theirs, f".{digits}f"), number(policy.optimum.cost, ".4f"), seconds])
    print(Table(["instance", "published", "ours", "CPU s"], rows).render("markdown"))
    if missed:
        sys.exit(f"these differ in their last digit: {', '.join(missed)}")


def core() -> None:
    rows: list[list[Cell]] = []
    closed = []
    for name in flexenv.instance_names("core"):
        bound, seconds = timed(computed_bound, model_of(flexenv.load_instance(name)), tight=False)
        paper, optimum = baselines.lower_bound(name).cost, baselines.known_optimum(name)
        share = optimum and (bound.cost - paper) / (optimum.cost - paper)
        closed += [share] * (share is not None)
        costs = (number(cost, ",.2f") for cost in (paper, bound.cost, optimum and optimum.cost))
        rows.append([name, *costs, number(share, ".0%"), seconds])
    rows.append(["mean", "", "", "", number(statistics.mean(closed), ".0%"), ""])
    print(Table(["instance", "the paper's", "groups", "optimum", "closed", "CPU s"], rows).render("markdown"))


def plants() -> None:
    """Costs are per product."""
    rows: list[list[Cell]] = []
    for instance in map(flexenv.load_instance, PLANTS):
        bound, bounding = timed(computed_bound, model_of(instance), tight=False)
        policy, fitting = timed(baselines.lookahead, instance)
        costs = (each.cost / instance.num_products for each in (bound, flexenv.evaluate(policy, instance)))
        rows.append(
            [instance.name, number(next(costs), ".2f"), bounding, number(next(costs), ".2f"), fitting]
        )
    print(Table(["instance", "bound", "CPU s", "lookahead", "CPU s to fit"], rows).render("markdown"))


def slack() -> None:
    """How far the bounds lie below the optimum. It rewrites the table in docs/bounds.md."""
    rows: list[list[Cell]] = []
    for suite in ("unseen/small", "frontier"):
        solved = [each for each in flexenv.instance_names(suite) if baselines.known_optimum(each)]
        for bound in (baselines.lower_bound, baselines.best_bound):
            slacks = [1 - bound(each).cost / baselines.known_optimum(each).cost for each in solved]
            figures = (
                number(measure(slacks), ".1%") for measure in (statistics.median, statistics.mean, max)
            )
            rows.append([f"{suite}: {len(solved)} solved", bound.__name__, *figures])
    table = Table(["plants", "bound", "median below the optimum", "mean", "most"], rows).render("markdown")
    print(table)
    fill(DOCS / "bounds.md", "slack", table)


if __name__ == "__main__":
    sections = {section.__name__: section for section in (published, core, plants, slack)}
    for chosen in sys.argv[1:] or sections:
        sections[chosen]()
