"""What each release wrote (see record.py) still opens, and gives the numbers that it gave."""

import csv
import json
import runpy
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from stable_baselines3 import PPO

from flexenv import evaluate, load_instance
from flexenv.agents import FlexCapVecEnv, load_agent, train
from flexenv.experiments.leaderboard import load_leaderboard

HERE = Path(__file__).parent
PAPER, PLANTS = HERE / "006f27e", HERE / "3f927cb"  # the first release had only the paper's model
NUMBERS, PLANT_NUMBERS = (json.loads((each / "numbers.json").read_text()) for each in (PAPER, PLANTS))
INSTANCES = {
    f"{folder.name}/{file}": recorded
    for folder, numbers in ((PAPER, NUMBERS), (PLANTS, PLANT_NUMBERS))
    for file, recorded in numbers["instances"].items()
}
plans = runpy.run_path(str(HERE / "pins.py"))["plans"]


def rewards(env):
    env.reset(seed=1)
    return [env.step(np.full(env.action_space.shape, action, "f"))[1] for action in np.linspace(-1, 1, 9)]


def leaves(value, path=""):
    if not isinstance(value, dict | list):
        return {path: value}
    parts = value.items() if isinstance(value, dict) else enumerate(value)
    return {name: leaf for key, part in parts for name, leaf in leaves(part, f"{path}/{key}").items()}


def assert_holds(new, old, but=(), rel=1e-9):
    """`new` may have more keys. Those that end as in `but` must be there, with any value."""
    new, old = leaves(new), leaves(old)
    assert old.keys() <= new.keys()
    for name, value in old.items():
        if not name.endswith(("format_version", "flexcap_version", *but)):
            assert new[name] == (pytest.approx(value, rel) if isinstance(value, float) else value), name


@pytest.mark.parametrize("file", INSTANCES)
def test_an_instance_file_gives_the_same_episode_and_is_written_as_before(file, tmp_path):
    instance, recorded = load_instance(HERE / file), INSTANCES[file]
    assert (instance.fingerprint, instance.load) == (recorded["fingerprint"], pytest.approx(recorded["load"]))
    assert rewards(gym.make("FlexCap-v0", instance=instance)) == pytest.approx(recorded["rewards"], rel=1e-9)
    instance.save(tmp_path / Path(file).name)
    assert (tmp_path / Path(file).name).read_text() == (HERE / file).read_text()


@pytest.mark.parametrize("algo", NUMBERS["runs"])
def test_a_saved_agent_makes_the_same_plans(algo):
    agent, recorded = load_agent(PAPER / algo), NUMBERS["runs"][algo]
    assert (agent.label, agent.digest) == (algo, recorded["digest"])
    assert agent(NUMBERS["stocks"]).tolist() == recorded["plans"]


@pytest.mark.parametrize("algo", NUMBERS["runs"])
def test_an_unfinished_run_resumes_to_the_same_end(algo, flexcap, tmp_path):
    folder, recorded = shutil.copytree(PAPER / algo, tmp_path / "run"), NUMBERS["runs"][algo]["history"]
    code, _, error = flexcap("train", "--resume", "--out", folder, "--policies", "af", "--periods", 1)
    assert code == 0, error
    with (folder / "progress.csv").open() as file:
        rows = list(csv.DictReader(file))
    for column in ("steps", "validation/cost"):
        assert [float(row[column]) for row in rows] == pytest.approx([row[column] for row in recorded], 0.01)


@pytest.mark.parametrize("algo", PLANT_NUMBERS["runs"])
def test_a_plants_agent_makes_the_same_plans_and_resumes_to_the_same_end(algo, tmp_path):
    recorded = PLANT_NUMBERS["runs"][algo]
    assert load_agent(PLANTS / algo).digest == recorded["digest"]
    assert plans(PLANTS / algo).tolist() == recorded["plans"]
    folder = shutil.copytree(PLANTS / algo, tmp_path / "run")
    history = train(PLANTS / "suite/plant.toml", algo=algo, seed=3, out=folder, resume=True).history
    for column in ("steps", "validation/cost"):
        then = [row[column] for row in recorded["history"]]
        assert [row[column] for row in history] == pytest.approx(then, 0.01)


@pytest.mark.parametrize(
    ("file", "instance"), [("named.zip", "core/seasonal-v1"), ("object.zip", PAPER / "instance.toml")]
)
def test_an_sb3_zip_acts_the_same_and_learns_on(file, instance):
    model, recorded = PPO.load(PAPER / file, FlexCapVecEnv(instance, 4), "cpu"), NUMBERS["zips"][file]
    actions, _ = model.predict(np.array(recorded["observations"], "f"), deterministic=True)
    assert actions == pytest.approx(np.array(recorded["actions"]), abs=1e-5)
    pickled, fresh = load_instance(model.policy_kwargs["instance"]), load_instance(instance)
    assert (pickled, pickled.fingerprint, pickled.to_dict()) == (fresh, fresh.fingerprint, fresh.to_dict())
    assert [dict(each) for each in pickled.products] == [dict(each) for each in fresh.products]
    assert evaluate(model.learn(32), instance, periods=1).stable


def test_a_gymnasium_spec_makes_the_same_env():
    spec = EnvSpec.from_json((PAPER / "spec.json").read_text())
    assert rewards(gym.make(spec)) == pytest.approx(NUMBERS["spec"], rel=1e-9)
    envs = gym.make_vec(spec, 2)
    envs.reset(seed=1)
    assert envs.step(-np.ones(envs.action_space.shape, "f"))[1][0] == pytest.approx(NUMBERS["spec"][0])


def test_a_comparison_gives_the_same_results(flexcap):
    stored = json.loads((PAPER / "comparison.json").read_text())
    entrants = "--policies", "af,optimal", "--agent", PAPER / "pathwise", "--periods", 20000
    now = json.loads(flexcap("compare", PAPER / "suite/tiny.toml", *entrants, "--format", "json")[1])
    # A bound may tighten, and the optimum may be solved more closely.
    assert_holds(now, stored, but=("bound", "_error", "/gap", "optimum"), rel=1e-6)
    assert stored["lower_bound"] - 1e-6 <= now["lower_bound"] <= stored["optimum"] + stored["optimum_error"]
    assert now["optimum"] == pytest.approx(stored["optimum"], abs=2 * stored["optimum_error"])


def test_a_comparison_on_a_plant_keeps_its_keys_and_agrees_within_its_errors(flexcap):
    stored = json.loads((PLANTS / "comparison.json").read_text())
    entrants = (
        "--policies",
        "optimal",
        "--agent",
        PLANTS / "pi",
        "--agent",
        PLANTS / "ppo",
        "--periods",
        20000,
    )
    now = json.loads(flexcap("compare", PLANTS / "suite/plant.toml", *entrants, "--format", "json")[1])
    assert leaves(stored).keys() <= leaves(now).keys()
    assert now["optimum"] == pytest.approx(stored["optimum"], abs=2 * stored["optimum_error"])
    for new, old in zip(now["policies"], stored["policies"], strict=True):
        assert new["cost"] == pytest.approx(old["cost"], abs=old["half_width"])


@pytest.mark.parametrize("folder", [PAPER, PLANTS], ids=lambda folder: folder.name)
def test_a_leaderboard_opens_whole(folder):
    board = load_leaderboard(folder / "leaderboard")
    stored = json.loads((folder / "leaderboard/results.json").read_text())
    assert_holds(board.to_dict(), stored)
    tables = board.table("details", "csv"), (folder / "leaderboard/details.csv").read_text()
    now, then = (list(csv.DictReader(table.splitlines())) for table in tables)
    assert [(row["entrant"], row["status"], row["cost"]) for row in now] == [
        (row["entrant"], row["status"], row["cost"]) for row in then
    ]
