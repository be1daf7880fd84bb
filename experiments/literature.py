"""The costs published for the `literature` suite, beside ours."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

import flexenv
from flexenv import baselines
from flexenv.demand.streams import check_seed
from flexenv.experiments.tables import Cell, Table, number, with_error
from flexenv.problem.catalogue import instance_names, load_instance
from flexenv.problem.literature import literature_names, published_costs
from flexenv.scoring.evaluation import evaluate
from flexenv.support.errors import InputError
from flexenv.support.progress import progress

FORMAT_VERSION = 1
NOTES = (
    "Costs are per product and period, and ours have 95% intervals.",
    "We have no DCL: tuned stands beside published agents, and docs/literature.md has our own agents there.",
    "Published figures come from reprints in public repositories, which that page names.",
)


@dataclass(frozen=True)
class Pair:
    instance: str
    method: str
    published: float
    our_method: str
    ours: float
    half_width: float

    @property
    def deviation(self) -> float:
        return self.ours / self.published - 1


@dataclass(frozen=True)
class Literature:
    seed: int
    entries: tuple[Pair, ...]

    def to_dict(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "flexcap_version": flexenv.__version__,
            "seed": self.seed,
            "entries": [{**asdict(entry), "deviation": entry.deviation} for entry in self.entries],
        }

    def render(self, format: str = "table") -> str:
        rows: list[list[Cell]] = [
            [
                each.instance,
                each.method,
                number(each.published, "g"),
                each.our_method,
                with_error(each.ours, each.half_width, ".3f"),
                number(each.deviation, "+z.2%"),
            ]
            for each in self.entries
        ]
        columns = ["instance", "published method", "published", "our method", "ours", "deviation"]
        return Table(columns, rows, f"Published costs and ours, seed {self.seed}", NOTES).render(format)

    def __str__(self) -> str:
        return self.render()


def _pairs(name: str, seed: int, periods: int | None) -> Iterable[Pair]:
    instance, ours = load_instance(name), {}
    for method, published in published_costs(name).items():
        own = method if method in ("optimum", *baselines.ALL_NAMES) else "tuned"
        if own == "optimum":
            optimum = baselines.known_optimum(instance) or baselines.optimal(instance).optimum
            ours[own] = optimum.cost, optimum.error
        elif own not in ours:
            score = evaluate(
                baselines.fit_policy(own, instance, seed=seed), instance, seed=seed, periods=periods
            )
            ours[own] = score.cost, score.half_width
        yield Pair(name, method, published, own, *(figure / instance.num_products for figure in ours[own]))


def reproduce_literature(
    pattern: str = "literature", *, seed: int = 0, periods: int | None = None
) -> Literature:
    """For the whole suite, or the part that matches a pattern such as `literature/lots-*`."""
    seed, entries = check_seed(seed), list[Pair]()
    if not (names := [name for name in instance_names(pattern) if name in literature_names()]):
        raise InputError(f"suite: {pattern!r} has no published costs; give literature, or a part of it")
    with progress("reproducing", len(names), "instances") as bar:
        for name in names:
            entries += _pairs(name, seed, periods)
            bar.update()
    return Literature(seed, tuple(entries))
