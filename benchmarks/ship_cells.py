"""Store scores for leaderboards to read: python benchmarks/ship_cells.py unseen --policies tuned

It scores only what is missing, and writes after every cell. Give --again when a policy's code has changed.
Ship the optima and tight bounds first, with `flexcap solve SUITE --ship`.
"""

import argparse

from flexenv.experiments.leaderboard.shipping import ship


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suite", help="A suite, a pattern or a name.")
    parser.add_argument("--policies", default="", help="Comma-separated baselines.")
    parser.add_argument("--agent", action="append", default=[], help="A shipped agent. May be repeated.")
    parser.add_argument("--references", action="store_true", help="Implied if there is no entrant.")
    parser.add_argument("--again", action="store_true", help="Score even what is shipped.")
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    policies = [name for name in options.policies.split(",") if name]
    references = options.references or not (policies or options.agent)
    ship(
        options.suite,
        policies,
        options.agent,
        references=references,
        again=options.again,
        workers=options.workers,
    )


if __name__ == "__main__":
    main()
