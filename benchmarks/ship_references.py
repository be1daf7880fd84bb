"""Compute the optima and bounds that ship with the suite `unseen`.

python benchmarks/ship_references.py [PATTERN] [--again]

Each result goes into the package as it comes, so a run that is stopped loses one plant at most.
"""

import argparse
import time

from flexenv import baselines, instance_names, load_instance
from flexenv.baselines.bounds import stored
from flexenv.baselines.bounds.best import computed_bound
from flexenv.problem.model import model_of


def ship(name: str) -> None:
    instance = load_instance(name)
    optimum = baselines.optimal(instance).optimum if name in instance_names("unseen/small") else None
    stored.ship(instance, computed_bound(model_of(instance), tight=False), optimum)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="unseen")
    parser.add_argument("--again", action="store_true", help="replace what is shipped")
    options = parser.parse_args()
    for name in instance_names(options.pattern):
        if options.again or load_instance(name).fingerprint not in stored.all_shipped():
            start = time.process_time()
            ship(name)
            print(f"{name}: {time.process_time() - start:.1f} CPU s", flush=True)


if __name__ == "__main__":
    main()
