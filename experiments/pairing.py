"""Gaps to the optimum without most of the noise of the demand.

A good policy's costs rise and fall with the optimal policy's, chain by chain, so their difference is far more
precise than either. The package ships the optimal policy's chains on the default demand of our suites.
"""

import json
from collections.abc import Iterable, Sequence
from functools import cache
from pathlib import Path

import numpy as np

from flexenv import baselines
from flexenv.baselines.exact.cache import read_policy
from flexenv.problem.instance import Instance
from flexenv.problem.model import model_of
from flexenv.scoring.evaluation import demand_id_of, evaluate
from flexenv.scoring.score import Estimate, estimate
from flexenv.support.files import check_format_version, read_mapping, write_atomic

FORMAT_VERSION = 1
SHIPPED = Path(__file__).with_name("optimal_samples.json")
LEAST_REFERENCE = 1e-9
Samples = tuple[float, ...]  # a cost for each chain


@cache
def _read(path: Path) -> dict[str, list[float]]:
    fields = read_mapping(path)
    check_format_version(path, fields["format_version"], FORMAT_VERSION)
    return dict(fields["samples"])


def optimal_samples(
    instance: Instance, seed: int, periods: int | None, chains: int | None = None
) -> Samples | None:
    """The optimal policy's chains on this demand: shipped, or from a cached solution. It never solves."""
    model = model_of(instance)
    if shipped := _read(SHIPPED).get(demand_id_of(model, seed, periods, chains=chains)):
        return tuple(shipped)
    policy = read_policy(model, None)
    return (policy and evaluate(policy, instance, seed=seed, periods=periods, chains=chains).samples) or None


def paired_gap(samples: Sequence[float], optimal: Samples | None, optimum: float | None) -> Estimate | None:
    """The excess over the optimal policy on the same demand, as a share of the optimum."""
    if not (samples and optimal and optimum and optimum > LEAST_REFERENCE):
        return None
    return estimate(np.subtract(samples, optimal) / optimum)


def ship_samples(instances: Iterable[Instance]) -> None:
    """Solve and score `optimal` on each instance, and replace its chains in the package's file."""
    samples = dict(_read(SHIPPED))
    for instance in instances:
        score = evaluate(baselines.optimal(instance), instance)
        samples = {key: old for key, old in samples.items() if not key.startswith(instance.fingerprint)}
        samples[score.demand_id] = [float(f"{cost:.7g}") for cost in score.samples]
    lines = ",\n".join(f'"{key}":{json.dumps(samples[key])}' for key in sorted(samples)).replace(" ", "")
    text = f'{{"format_version":{FORMAT_VERSION},"samples":{{\n{lines}\n}}}}\n'
    write_atomic(SHIPPED, text, overwrite=True)
    _read.cache_clear()
