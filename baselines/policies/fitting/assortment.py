"""Whether to give a product up, which no small change of parameters can find out.

With lost sales and dear set-ups it may be best never to make a product. A policy that never changes over
makes whichever product happens to be set up, and one changeover looks dear in any short trial.
"""

from collections.abc import Callable
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from flexenv.baselines.policies.fitting.trials import race
from flexenv.problem.model import Model
from flexenv.scoring.rollout import Roller

ALL_SUBSETS = 4  # products that can be given up, up to which every choice is tried
Mask = NDArray[np.bool_]


def _choices(model: Model) -> list[Mask]:
    """Beyond a few products, only the least valuable for their capacity are given up."""
    optional = np.flatnonzero(model.loses_sales & (model.setup_cost + model.setup_time > 0))
    if len(optional) <= ALL_SUBSETS:
        subsets = [each for size in range(len(optional) + 1) for each in combinations(optional, size)]
    else:
        ranked = optional[np.argsort((model.lost_sale / model.use)[optional], kind="stable")]
        sizes = {0, *np.geomspace(1, len(ranked), 5).round().astype(int), len(ranked) - 1}
        subsets = [tuple(ranked[:size]) for size in sorted(sizes)]
    return [np.isin(np.arange(model.products), each) for each in subsets]


def best_to_give_up(model: Model, without: Callable[[Mask], Roller], seed: int) -> Mask:
    """The products that are best never made. `without` gives the fitted policy that leaves some out."""
    choices = _choices(model)
    return choices[int(race(model, list(map(without, choices)), seed, 0.3).argmin())]


def sole_survivor(model: Model, given_up: Mask) -> Mask:
    """The product, if any, that would then be set up for good, so that its set-up is worth any price."""
    left = ~given_up & (model.long_run_mean > 0)
    return np.asarray(left & (model.carryover and given_up.any() and left.sum() == 1))
