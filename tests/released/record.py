"""Store what a release writes, for later versions to open. Never write a stored folder again.

Run it with that release installed, and name the folder after its commit: python record.py NEW_FOLDER
Earlier folders keep what they cover, so at each release change this to write the formats that are new.
"""

import json
import os
import runpy
import shutil
import sys
from contextlib import redirect_stdout, suppress
from io import StringIO
from pathlib import Path
from unittest import mock

import gymnasium as gym
import numpy as np

import flexenv
from flexenv.agents import load_agent, train
from flexenv.agents.saved.loading import SHIPPED
from flexenv.agents.saved.run_folder import RunFolder
from flexenv.cli import main

HERE = Path(__file__).resolve().parent
PINS = runpy.run_path(str(HERE / "pins.py"))
PLANT = "suite/plant.toml"
BRIEF = {
    "pi": {"steps": 432, "window": 8, "batches": 2},
    "ppo": {"steps": 384, "n_steps": 8, "batch_size": 32},
}


def flexcap(line):
    with redirect_stdout(StringIO()) as printed:
        try:
            main(line.split())
        except SystemExit as stop:
            if stop.code:
                raise
    return printed.getvalue()


def rewards(env):
    env.reset(seed=1)
    return [env.step(np.full(env.action_space.shape, action, "f"))[1] for action in np.linspace(-1, 1, 9)]


def instances():
    """A small plant with every field."""
    products = [
        {"holding_cost": 1, "backorder_cost": 9, "setup_cost": 12, "setup_time": 1},
        {"holding_cost": 2, "lost_sale_cost": 25, "setup_cost": 6, "lead_time": 1, "capacity_use": 2},
    ]
    for product, mean in zip(products, (1.5, 0.6), strict=True):
        product["demand"] = {"distribution": "poisson", "mean": mean}
    plant = flexenv.Instance(
        name="plant", capacity=[7, 4], whole_units=True, setup_carryover=True, products=products
    )
    found = {}
    for file in (PLANT, "plant.json"):
        plant.save(file)
        found[file] = {
            "fingerprint": plant.fingerprint,
            "load": plant.load,
            "rewards": rewards(gym.make("FlexCap-v0", instance=file)),
        }
    return found


def run(algo):
    """Stop a run after its second checkpoint, and finish a copy of it."""
    write = RunFolder.write

    def write_and_stop(folder, tensors, history, best):
        write(folder, tensors, history, best)
        if len(history) == 3:
            raise KeyboardInterrupt

    options = {"algo": algo, "seed": 3, "settings": BRIEF[algo] | {"envs": 8, "width": 4, "checkpoints": 3}}
    with mock.patch.object(RunFolder, "write", write_and_stop), suppress(KeyboardInterrupt):
        train(PLANT, out=algo, **options)
    for events in Path(algo).glob("events.*"):  # their names hold the machine's
        events.unlink()
    finished = train(PLANT, out=shutil.copytree(algo, "copy"), resume=True, **options)
    shutil.rmtree("copy")
    plans = PINS["plans"](Path(algo)).tolist()
    return {"digest": load_agent(Path(algo)).digest, "plans": plans, "history": finished.history}


def environments():
    return {
        f"{name} {action_mode} {reward_mode} {part}": values
        for name in flexenv.ENVIRONMENTS
        for action_mode, reward_mode in PINS["MODES"]
        for part, values in PINS["episode"](name, action_mode, reward_mode).items()
    }


def shipped_agents():
    folders = sorted(file.parent.relative_to(SHIPPED).as_posix() for file in SHIPPED.glob("*/*/*/agent.json"))
    return {folder: PINS["plans"](*folder.split("/", 1)) for folder in folders}


def record(folder):
    os.makedirs(f"{folder}/suite")
    os.chdir(folder)
    np.savez_compressed("environments.npz", **environments())
    np.savez_compressed("shipped_agents.npz", **shipped_agents())
    surface = runpy.run_path(str(HERE / "surface.py"))["surface"]()
    numbers = {"instances": instances(), "runs": {algo: run(algo) for algo in BRIEF}}

    entrants = "--policies optimal --agent ./pi --agent ./ppo --periods 20000"
    Path("comparison.json").write_text(flexcap(f"compare {PLANT} {entrants} --format json"))
    flexcap(f"leaderboard suite {entrants} --workers 1 --out board")
    os.mkdir("leaderboard")
    for file in ("results.json", "details.csv"):
        shutil.move(f"board/{file}", "leaderboard")
    shutil.rmtree("board")

    for file, content in (("numbers.json", numbers), ("surface.json", surface)):
        lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in content.items())
        Path(file).write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record(*sys.argv[1:])
