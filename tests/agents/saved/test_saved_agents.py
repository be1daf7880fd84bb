import json
import pickle
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

from flexenv import InputError, evaluate, instance_names, load_instance
from flexenv.agents import ALGORITHMS, load_agent, train
from flexenv.baselines import known_optimum, lower_bound, tuned

STORED = Path(__file__).with_name("format_1")


@pytest.fixture
def folder(saved_run, tmp_path):
    return shutil.copytree(saved_run[0], tmp_path / "run")


def edit(folder, **changes):
    path = folder / "agent.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


def test_a_saved_agent_acts_as_it_did(saved_run, tmp_path):
    agent, stock = saved_run[1], np.random.default_rng(0).integers(-20, 20, (5000, 2))
    agent.save(tmp_path)
    loaded = load_agent(tmp_path)
    assert (loaded.label, loaded.digest) == ("pathwise", agent.digest)
    assert np.array_equal(loaded(stock), agent(stock))
    assert np.array_equal(loaded(stock[-1]), agent(stock)[-1])
    with pytest.raises(InputError, match="exists"):
        agent.save(tmp_path)


def test_format_version_1_still_opens_and_acts_the_same():
    """The folder is as the first release wrote it. Never write it again."""
    agent, recorded = load_agent(STORED), json.loads((STORED / "recorded.json").read_text())
    assert agent.digest == recorded["digest"]
    plans = agent(recorded["inventory"], recorded["demand_state"])
    assert plans == pytest.approx(np.array(recorded["plans"]), abs=1e-3)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda content: content[:-10], "damaged"),
        (lambda content: b"", "damaged"),
        (lambda content: content[:-1] + bytes([content[-1] ^ 1]), "checksum"),
        (lambda content: pickle.dumps({"weights": [1.0]}), "damaged"),
    ],
)
def test_damaged_weights_are_refused(folder, damage, message):
    path = folder / "weights.safetensors"
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(InputError, match=message):
        load_agent(folder)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 4}, "upgrade flexcap"),
        ({"seed": 7}, "checksum"),
        ({"algo": "dqn"}, "algo"),
        ({"settings": {}}, "steps: is missing"),
        ({"instance": {"capacity": 1}}, "products"),
    ],
)
def test_an_edited_description_is_refused(folder, changes, message):
    edit(folder, **changes)
    with pytest.raises(InputError, match=message):
        load_agent(folder)


@pytest.mark.parametrize("name", ["agent.json", "weights.safetensors"])
def test_a_missing_file_is_named(folder, name):
    (folder / name).unlink()
    with pytest.raises(InputError, match=name):
        load_agent(folder)


def test_only_the_shared_network_moves_to_another_instance(saved_run, tiny, tmp_path):
    moved = load_agent(saved_run[0], "core/n10-v1")
    assert moved.label == "pathwise (trained on tiny)"
    assert 0 < moved(np.zeros(10)).sum() <= load_instance("core/n10-v1").capacity + 1e-9
    train(tiny, algo="pathwise", steps=1, out=tmp_path, settings={"network": "mlp", "envs": 8})
    with pytest.raises(InputError, match="runs only on tiny"):
        load_agent(tmp_path, "core/n10-v1")


@pytest.mark.parametrize("name", instance_names("core"))
@pytest.mark.parametrize("algo", ["ppo", "pathwise"])
def test_core_agents_are_shipped_and_made_by_the_defaults(algo, name):
    agent = load_agent(algo, name)
    assert agent.label == algo
    assert shlex.split(agent.description.command)[2:] == ["--instance", name, "--algo", algo, "--seed", "0"]


@pytest.mark.parametrize("name", instance_names("frontier"))
@pytest.mark.parametrize("algo", ["ppo", "auto"])
def test_frontier_agents_are_shipped_and_made_by_the_defaults(algo, name):
    description = load_agent(algo, name).description
    start = ["--set", "start=tuned"] * (description.algo == "pi")
    asked = ["--instance", name, "--algo", description.algo, "--seed", "0", *start]
    assert shlex.split(description.command)[2:] == asked


def test_a_shipped_plant_agent_is_within_a_percent_of_the_optimum():
    name = "frontier/machine-v1"
    assert evaluate(load_agent("auto", name), name, periods=100_000).cost < 1.01 * known_optimum(name).cost


@pytest.mark.parametrize("algo", [algo for algo in ALGORITHMS if algo != "pi"])
def test_shipped_agents_meet_their_targets_on_the_default_instance(algo):
    target = {"pathwise": 0.005, "ppo": 0.01}.get(algo, 0.05)
    score = evaluate(load_agent(algo), periods=200_000)
    assert score.cost - score.half_width < (1 + target) * lower_bound().cost


def test_a_shipped_agent_can_be_borrowed():
    with pytest.raises(InputError, match="pathwise@NAME"):
        load_agent("pathwise", "stated/t9r6")
    borrowed = load_agent("pathwise@stated/t9r7", "stated/t9r6")
    ours, theirs = (
        evaluate(each, "stated/t9r6", periods=100_000) for each in (borrowed, tuned("stated/t9r6"))
    )
    assert ours.cost < 1.1 * theirs.cost
