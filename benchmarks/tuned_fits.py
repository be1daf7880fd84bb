"""Fit the baselines that ship with the catalogue: python benchmarks/tuned_fits.py frontier core

Run it again when a baseline's code changes. Each instance is written into the package as it ends.
"""

import argparse
import time
from contextlib import suppress

from flexenv import TooLargeError, UnsupportedError, baselines, instance_names, load_instance
from flexenv.baselines.policies.fitting.store import shipping
from flexenv.problem.model import model_of


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("patterns", nargs="+", help="Suites, patterns or names.")
    for name in (each for pattern in parser.parse_args().patterns for each in instance_names(pattern)):
        instance, started = load_instance(name), time.process_time()
        with shipping(model_of(instance)):
            baselines.tuned(instance)
            seconds = time.process_time() - started
            for policy in baselines.default_names(instance):
                with suppress(TooLargeError, UnsupportedError):
                    baselines.fit_policy(policy, instance)
        print(f"{name}: tuned {seconds:.1f} CPU s, all {time.process_time() - started:.1f}", flush=True)


if __name__ == "__main__":
    main()
