"""Seeded instances of any size, load and variability."""

import numpy as np

from flexenv.problem.instance import MAX_PRODUCTS, Instance
from flexenv.support.errors import InputError, check_count


def generate_instance(
    products: int, *, load: float = 0.95, variability: float = 0.7, seed: int = 0
) -> Instance:
    """Unlike products with independent gamma demand. The same arguments always give the same instance.

    Each product draws, log-uniformly: a mean from 4 to 40; a std / mean from 2/3 to 3/2 of `variability`;
    a holding cost from 0.5 to 2; and a backorder cost from 4 to 25 times its holding cost.
    """
    products = check_count("products", products, 1, MAX_PRODUCTS)
    seed = check_count("seed", seed, 0, 2**32 - 1)
    if not 0 < load < 1:
        raise InputError(f"load: give a share of capacity above 0 and below 1, not {load!r}")
    if not 0 <= variability <= 5:
        raise InputError(f"variability: give a typical std / mean from 0 to 5, not {variability!r}")
    low, high = np.array([[4, 2 / 3, 0.5, 4], [40, 3 / 2, 2, 25]])
    # RandomState's stream is frozen across numpy releases; Generator's is not.
    draws = np.round(low * (high / low) ** np.random.RandomState(seed).random_sample((products, 4)), 2)
    return Instance(
        name=f"generated/n{products}-s{seed}",
        description=f"{products:,} unlike products at {load * 100:g}% load",
        capacity=round(float(draws[:, 0].sum()) / load, 6),
        products=[
            {
                "holding_cost": holding,
                "backorder_cost": round(holding * ratio, 4),
                "demand": {
                    "distribution": "gamma",
                    "mean": mean,
                    "std": round(mean * spread * variability, 6),
                },
            }
            for mean, spread, holding, ratio in draws.tolist()
        ],
    )
