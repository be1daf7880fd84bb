"""How far `tuned` is from the optimum: python benchmarks/tuned_gap.py

Covers the solvable core instances, which the method was developed on, and others that it was not.
"""

import statistics

import flexenv
from flexenv import baselines
from flexenv.experiments import compare
from flexenv.experiments.tables import Cell, Table, number, with_error

PAPER = ("symmetric", "priority", "search", "da", "af")
PERIODS = 10_000_000
# products, load, variability
GENERATED = [(2, 0.8, 0.5), (2, 0.92, 1.5), (2, 0.95, 1.0), (2, 0.97, 0.5), (3, 0.85, 1.5), (3, 0.93, 0.8)]


def instances() -> list[flexenv.Instance]:
    core = [
        each for each in map(flexenv.load_instance, flexenv.instance_names("core")) if each.num_products <= 3
    ]
    generated = [
        flexenv.generate_instance(size, load=load, variability=variability, seed=seed).replace(
            name=f"{size} products, variability {variability}"
        )
        for seed, (size, load, variability) in enumerate(GENERATED, 1)
    ]
    return [*core, *generated]


if __name__ == "__main__":
    rows: list[list[Cell]] = []
    gaps = []
    for instance in instances():
        optimum = baselines.optimal(instance).optimum.cost
        scores = compare(instance, [*PAPER, "tuned"], periods=PERIODS).scores
        best = min(PAPER, key=lambda name: scores[name].cost)
        pair = scores[best], scores["tuned"]
        gaps.append([score.cost / optimum - 1 for score in pair])
        cells = (with_error(s.cost / optimum - 1, s.half_width / optimum, "z.2%") for s in pair)
        rows.append([instance.name, number(instance.load, ".0%"), best, *cells])
    rows.append(
        ["mean", "", "", *(number(statistics.mean(column), ".2%") for column in zip(*gaps, strict=True))]
    )
    print(Table(["instance", "load", "the paper's best", "its gap", "tuned's gap"], rows).render("markdown"))
