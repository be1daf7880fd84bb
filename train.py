"""Train an agent and score it beside the baselines: the same as `flexcap train`."""

import sys

from flexenv.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
