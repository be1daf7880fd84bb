"""The Gymnasium spaces of `FlexCapFamily-v0`, and observations as dicts."""

import numpy as np
from gymnasium import spaces

from flexenv.family.levels import HORIZON
from flexenv.family.observation import BOUND, FEATURES, PER_PRODUCT, PERIOD_FEATURES
from flexenv.problem.problem import Problem
from flexenv.support.compiled import Float32s
from flexenv.support.errors import TooLargeError

DEFAULT_MAX_PRODUCTS = 12
MOST_PRODUCTS = 1000
Observations = dict[str, Float32s]


def observation_size(max_products: int) -> int:
    return max_products * PER_PRODUCT + HORIZON


def observation_space(max_products: int) -> spaces.Dict:
    return spaces.Dict(
        capacity=spaces.Box(0, BOUND, (HORIZON,), np.float32),
        mask=spaces.Box(0, 1, (max_products,), np.float32),
        outlook=spaces.Box(0, BOUND, (max_products, HORIZON, PERIOD_FEATURES), np.float32),
        products=spaces.Box(-BOUND, BOUND, (max_products, FEATURES), np.float32),
    )


def action_space(max_products: int) -> spaces.Box:
    return spaces.Box(-1, 1, (max_products,), np.float32)


def products_in(space: object) -> int | None:
    """The `max_products` of this env's observation space, even flattened or with keys left out; else None."""
    if isinstance(space, spaces.Dict):
        shape = getattr(space.get("products"), "shape", None) or (0,)
        return shape[0] if shape[1:] == (FEATURES,) else None
    if isinstance(space, spaces.Box) and len(space.shape) == 1:
        room = (space.shape[0] - HORIZON) // PER_PRODUCT
        return room if room > 0 and space == spaces.flatten_space(observation_space(room)) else None
    return None


def as_dict(rows: Float32s) -> Observations:
    """Views of observations [case, number]."""
    cases, products = len(rows), (rows.shape[1] - HORIZON) // PER_PRODUCT
    outlook, features = HORIZON + products, rows.shape[1] - products * FEATURES
    return {
        "capacity": rows[:, :HORIZON],
        "mask": rows[:, HORIZON:outlook],
        "outlook": rows[:, outlook:features].reshape(cases, products, HORIZON, PERIOD_FEATURES),
        "products": rows[:, features:].reshape(cases, products, FEATURES),
    }


def check_room(problem: Problem, max_products: int) -> None:
    if problem.products > max_products:
        raise TooLargeError(
            f"max_products: {problem.name} has {problem.products} products, and there is room for "
            f"{max_products}; give max_products={problem.products} or more"
        )
