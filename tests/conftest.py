import os

import numpy as np
import pytest

from flexenv import Instance, generate_instance
from flexenv.cli import main


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    """Keep the user's solved optima out of the tests, and the tests' out of the user's cache."""
    os.environ["FLEXCAP_CACHE_DIR"] = str(tmp_path_factory.mktemp("cache"))


@pytest.fixture
def flexcap(capsys):
    """Run the command line in this process, and return its exit code, stdout and stderr."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def make():
    """Build an instance from (holding cost, backorder cost, demand) triples; a number is a Poisson mean."""

    def law(demand):
        if isinstance(demand, list):
            return [law(each) for each in demand]
        return demand if isinstance(demand, dict) else {"distribution": "poisson", "mean": demand}

    def build(capacity, *products, **fields):
        rows = [{"holding_cost": h, "backorder_cost": b, "demand": law(demand)} for h, b, demand in products]
        return Instance(capacity=capacity, products=rows, **fields)

    return build


@pytest.fixture(scope="session")
def plant():
    """Build a whole-unit instance from products' fields, with h = 1; `demand` may be a Poisson mean."""

    def product(demand, **fields):
        law = demand if isinstance(demand, dict | list) else {"distribution": "poisson", "mean": demand}
        shortage = {} if "lost_sale_cost" in fields else {"backorder_cost": 9}
        return {"holding_cost": 1, **shortage, "demand": law, **fields}

    def build(capacity, *products, **fields):
        rows = [product(**each) for each in products]
        return Instance(**{"capacity": capacity, "whole_units": True, "products": rows, **fields})

    return build


@pytest.fixture(scope="session")
def random_plant():
    """A seeded plant in which each of the fields is in use half of the time."""

    def build(seed, products=3, **changes):
        on = np.random.default_rng(seed).random(8) < 0.5
        options = {
            "load": 0.6,
            "whole_units": seed % 2 == 0,
            "lead_time": 3 * int(on[0]),
            "lost_sales": 0.5 * on[1],
            "setup_cost": 150.0 * on[2],
            "setup_time": 6.5 * on[3],
            "capacity_use": 1 + 1.5 * on[4],
            "setup_carryover": bool(on[5]),
            "shifts": [2, 0, 1] if on[6] or not on[:6].any() else None,
        }
        return generate_instance(products, seed=seed, **options | changes)

    return build
