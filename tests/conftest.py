import os

import pytest

from flexenv import Instance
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
