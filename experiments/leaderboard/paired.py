"""Who is best on one instance, and who ties with it.

Costs are arrays [run, chain]. All entrants' chains met the same demand, so simulation noise is measured on
paired differences. Training seeds are independent, and add their variance as in Welch's test.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from flexenv.experiments.leaderboard.records import InstanceResult
from flexenv.support.compiled import Floats

LEVEL = 0.05
MARGIN = 1e-4  # a smaller difference is a tie even if it is real: it is the last digit of a printed gap
ROUNDING = 1e-12  # of the cost: policies that differ by less are one policy, summed in two orders


class Difference(NamedTuple):
    mean: float
    half_width: float  # of the 95% interval
    p_value: float


def difference(costs: Floats, others: Floats) -> Difference:
    by_chain = costs.mean(axis=0) - others.mean(axis=0)
    mean = float(by_chain.mean())
    sources = [values for values in (by_chain, costs.mean(axis=1), others.mean(axis=1)) if len(values) > 1]
    variances = np.array([values.var(ddof=1) / len(values) for values in sources])
    error, negligible = math.sqrt(variances.sum()), ROUNDING * abs(costs.mean())
    if error <= negligible:
        return Difference(mean, 0.0, float(abs(mean) <= negligible))
    freedom = 1 / ((variances / variances.sum()) ** 2 / [len(values) - 1 for values in sources]).sum()
    p_value = 2 * special.stdtr(freedom, -abs(mean) / error)
    return Difference(mean, float(special.stdtrit(freedom, 1 - LEVEL / 2) * error), float(p_value))


@dataclass(frozen=True)
class Standing:
    costs: Mapping[str, Floats]  # of the entrants whose runs all have a cost
    best: str | None
    above_best: Mapping[str, Difference]
    tied: set[str]  # the best included


def standing(result: InstanceResult) -> Standing:
    costs = {
        entry.name: np.array([run.samples for run in entry.runs])
        for entry in result.policies
        if entry.status == "ok"
    }
    if not costs:
        return Standing({}, None, {}, set())
    best = min(costs, key=lambda name: (costs[name].mean(), name))
    above = {name: difference(costs[name], costs[best]) for name in costs if name != best}
    above[best] = Difference(0.0, 0.0, 1.0)
    margin = MARGIN * (result.reference or 0)
    tied = {name for name, excess in above.items() if excess.p_value > LEVEL or excess.mean < margin}
    return Standing(costs, best, above, tied)
