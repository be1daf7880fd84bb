"""Counter-based random numbers: each is a hash (SplitMix64) of a key, a period and a slot.

So a period's demand never depends on the actions, the block size or the number of threads, and
thousands of streams advance in one vectorised loop.
"""

from enum import IntEnum

import numpy as np

from flexenv.support.compiled import Ints, Keys, filling_kernel, inline_kernel
from flexenv.support.errors import check_count

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
MAX_SEED = 2**63 - 1
STATE_SLOT, ROUNDING_SLOT, DEMAND_SLOT = 1, 2, 3  # product n draws from DEMAND_SLOT + n


class Purpose(IntEnum):
    """One seed gives each purpose a stream of its own, so nothing is scored on numbers it has seen."""

    ENVIRONMENT = 1
    FITTING = 2
    SELECTION = 3
    SCORING = 4
    TRAINING = 5
    CHECKING = 6


@inline_kernel
def random_bits(key: np.uint64, counter: int) -> np.uint64:
    bits = key + np.uint64(counter) * GOLDEN
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@inline_kernel
def uniform(key: np.uint64, counter: int) -> float:
    return float(np.int64(random_bits(key, counter) >> np.uint64(11))) * 2.0**-53


@filling_kernel
def write_period_keys(keys: Keys, clocks: Ints, period_keys: Keys) -> None:
    """Fill [period, chain], from each chain's own time on."""
    for t in range(len(period_keys)):
        for i in range(len(keys)):
            period_keys[t, i] = random_bits(keys[i], clocks[i] + t)


def child_keys(keys: Keys, counter: int) -> Keys:
    children = np.empty(len(keys), np.uint64)
    write_period_keys(keys, np.full(len(keys), counter, np.int64), children[None])
    return children


def check_seed(seed: object) -> int:
    return check_count("seed", seed, 0, MAX_SEED)


def stream_keys(seed: int, purpose: Purpose, count: int) -> Keys:
    """Keys for `count` independent chains; asking for more leaves the first ones as they are."""
    root = child_keys(np.array([check_seed(seed)], dtype=np.uint64), int(purpose))
    return child_keys(root + np.arange(count, dtype=np.uint64) * GOLDEN, 1)
