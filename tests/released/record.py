"""Store what a release writes, for later versions to open. Never write a stored folder again.

Run it from outside any checkout, with that release installed: python record.py NEW_FOLDER SALES_FILE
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
from stable_baselines3 import PPO

import flexenv
from flexenv.agents import FlexCapVecEnv, ProductPolicy, load_agent, train, training
from flexenv.cli import main

HERE = Path(__file__).resolve().parent
STOCKS = [[0, 0], [4, -3], [-6, 2], [9, 7]]
BRIEF = {
    "pathwise": {"steps": 1536},
    "ppo": {"steps": 384, "n_steps": 8, "batch_size": 32},
    "a2c": {"steps": 384, "n_steps": 4},
    "sac": {"steps": 96, "batch_size": 16, "buffer_size": 48},
    "td3": {"steps": 120, "batch_size": 16, "buffer_size": 48},
}
LAWS = [
    {"distribution": "erlang", "k": 2, "rate": 0.7},
    {"distribution": "gamma", "mean": 3, "std": 2, "max": 12},
    {"distribution": "normal", "mean": 4, "std": 1},
    {"distribution": "lognormal", "mean": 2, "std": 1},
    {"distribution": "negative_binomial", "mean": 2, "std": 2},
    {"distribution": "exponential", "mean": 1},
    {"distribution": "uniform", "low": 1, "high": 4},
    {"distribution": "empirical", "values": [0, 1, 5], "probabilities": [0.5, 0.3, 0.2]},
    [{"distribution": "poisson", "mean": mean} for mean in (1, 4)],
]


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


def instances(sales):
    products = [{"holding_cost": 1, "backorder_cost": 3 + n, "demand": law} for n, law in enumerate(LAWS)]
    states = {"transitions": [[0.8, 0.2], [0.4, 0.6]], "state_names": ["calm", "busy"]}
    every = flexenv.Instance(name="every law", capacity=30, correlation=0.2, products=products, **states)
    every.save("instance.toml")
    every.save("instance.json")
    products = [
        {"holding_cost": h, "backorder_cost": b, "demand": {"distribution": "poisson", "mean": mean}}
        for h, b, mean in ((2, 20, 3), (0.5, 3, 2))
    ]
    flexenv.Instance(name="tiny", capacity=7, whole_units=True, products=products).save("suite/tiny.toml")
    flexcap(f"fit {sales} --holding-cost 1 --backorder-cost 9 --utilization 0.85 --out fitted.toml")
    found = {}
    for file in ("instance.toml", "instance.json", "fitted.toml", "suite/tiny.toml"):
        instance = flexenv.load_instance(file)
        found[file] = {
            "fingerprint": instance.fingerprint,
            "load": instance.load,
            "rewards": rewards(gym.make("FlexCap-v0", instance=instance)),
        }
    return found


def run(algo):
    """Stop a run after its second checkpoint, and finish a copy of it."""
    write = training.RunFolder.write

    def write_and_stop(folder, tensors, history, best):
        write(folder, tensors, history, best)
        if len(history) == 3:
            raise KeyboardInterrupt

    options = {"algo": algo, "seed": 3, "settings": BRIEF[algo] | {"envs": 8, "width": 4, "checkpoints": 3}}
    with mock.patch.object(training.RunFolder, "write", write_and_stop), suppress(KeyboardInterrupt):
        train("suite/tiny.toml", out=algo, **options)
    for events in Path(algo).glob("events.*"):  # their names hold the machine's
        events.unlink()
    finished = train("suite/tiny.toml", out=shutil.copytree(algo, "copy"), resume=True, **options)
    shutil.rmtree("copy")
    stopped = load_agent(Path(algo))
    return {"digest": stopped.digest, "plans": stopped(STOCKS).tolist(), "history": finished.history}


def sb3_zip(file, instance):
    env = FlexCapVecEnv(instance, num_envs=4)
    options = {"policy_kwargs": {"instance": instance, "width": 4}, "learning_rate": 0.01, "seed": 0}
    model = PPO(ProductPolicy, env, n_steps=8, batch_size=32, **options).learn(128)
    model.save(file)
    observations = env.step(np.zeros((4, *env.action_space.shape), "f"))[0]
    actions = model.predict(observations, deterministic=True)[0]
    return {"observations": observations.tolist(), "actions": actions.tolist()}


def record(folder, sales):
    sales = os.path.abspath(sales)
    os.makedirs(f"{folder}/suite")
    os.chdir(folder)
    numbers = {"instances": instances(sales), "stocks": STOCKS, "runs": {algo: run(algo) for algo in BRIEF}}
    zips = {"named.zip": "core/seasonal-v1", "object.zip": flexenv.load_instance("instance.toml")}
    numbers["zips"] = {file: sb3_zip(file, instance) for file, instance in zips.items()}

    env = gym.make("FlexCapSeasonal-v0", action_mode="quantity", reward_mode="expected", max_episode_steps=9)
    Path("spec.json").write_text(env.spec.to_json() + "\n")
    numbers["spec"] = rewards(env)

    entrants = "--policies af,optimal --agent ./pathwise --periods 20000"
    Path("comparison.json").write_text(flexcap(f"compare suite/tiny.toml {entrants} --format json"))
    flexcap(f"leaderboard suite {entrants} --workers 1 --out board")
    os.mkdir("leaderboard")
    for file in ("results.json", "details.csv"):
        shutil.move(f"board/{file}", "leaderboard")
    shutil.rmtree("board")

    surface = runpy.run_path(str(HERE / "surface.py"))["surface"]()
    for file, content in (("numbers.json", numbers), ("surface.json", surface)):
        lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in content.items())
        Path(file).write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    record(*sys.argv[1:])
