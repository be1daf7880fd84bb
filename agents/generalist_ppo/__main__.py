"""Train generalist-ppo into a folder. Run the same command again to resume."""

import argparse
import sys
from pathlib import Path

import torch
from pydantic import ValidationError

from flexenv.agents.generalist_ppo.training import train
from flexenv.agents.ppo_settings import Settings
from flexenv.support.errors import ConvergenceError, InputError
from flexenv.support.schema import explain


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m flexenv.agents.generalist_ppo", description=__doc__)
    parser.add_argument("folder", type=Path)
    for name, default in Settings():
        text = ",".join(default) if isinstance(default, tuple) else str(default)
        kind = (lambda names: tuple(names.split(","))) if isinstance(default, tuple) else type(default)
        parser.add_argument(f"--{name.replace('_', '-')}", type=kind, default=text, help=f"default: {text}")
    given = vars(parser.parse_args(arguments))
    folder = given.pop("folder")
    torch.set_num_threads(1)  # more would change the sums, and gain little on so small a network
    try:
        curve = train(folder, Settings.model_validate(given))
    except (ValidationError, InputError, ConvergenceError) as error:
        sys.exit(f"error: {explain(error) if isinstance(error, ValidationError) else error}")
    except KeyboardInterrupt:
        sys.exit("stopped; run the same command to resume from the last checkpoint")
    print("Validation cost, as a ratio to the zero action's:")
    print(*(f"{name:>12}" for name in curve[0]))
    for row in curve:
        print(*(f"{value:>12,}" for value in row.values()))
    print(f"Score it with: flexcap leaderboard unseen/small --agent {folder}")


if __name__ == "__main__":
    main()
