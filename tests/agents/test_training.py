import csv
import random
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from flexenv import ConvergenceError, InputError, TooLargeError, evaluate
from flexenv.agents import ALGORITHMS, load_agent, runs, train
from flexenv.agents.learners.pathwise import Pathwise
from flexenv.agents.training import DivergenceWarning
from flexenv.baselines import optimal
from flexenv.scoring.score import Estimate

BRIEF = {
    "pathwise": {"envs": 8, "steps": 1536},
    "pi": {"envs": 8, "steps": 432, "window": 8, "batches": 2},
    "ppo": {"envs": 8, "steps": 384, "n_steps": 8, "batch_size": 32},
    "a2c": {"envs": 8, "steps": 384, "n_steps": 4},
    "sac": {"envs": 8, "steps": 96, "batch_size": 16, "buffer_size": 48},
    "td3": {"envs": 8, "steps": 120, "batch_size": 16},
}


def briefly(instance, algo="pathwise", settings=(), **options):
    return train(instance, algo=algo, settings={**BRIEF[algo], "checkpoints": 3, **dict(settings)}, **options)


@pytest.fixture
def validation_costs(monkeypatch):
    """Replace validation by the costs in the returned list, which by default keep falling."""
    costs = list(range(100, 0, -1))
    monkeypatch.setattr(runs, "Validator", lambda *_: lambda _: Estimate(costs.pop(0), 0.0))
    return costs


@pytest.mark.parametrize(
    ("algo", "steps", "gap"), [("pathwise", 200_000, 0.005), ("ppo", 300_000, 0.02)], ids=["pathwise", "ppo"]
)
def test_an_agent_comes_near_a_known_optimum(tiny, algo, steps, gap):
    best = evaluate(optimal(tiny), tiny, periods=100_000).cost
    agent = train(tiny, algo=algo, steps=steps, settings={"envs": 128, "checkpoints": 2})
    assert agent.history[0]["validation/cost"] > 1.1 * best
    assert evaluate(agent, tiny, periods=100_000).cost == pytest.approx(best, rel=gap)


@pytest.mark.parametrize("algo", ALGORITHMS)
def test_a_resumed_run_equals_an_unbroken_one(seasonal, algo, tmp_path, validation_costs, interrupted_at):
    with interrupted_at(3), pytest.raises(KeyboardInterrupt):
        briefly(seasonal, algo, out=tmp_path)
    stopped, resumed = load_agent(tmp_path), briefly(seasonal, algo, out=tmp_path, resume=True)
    assert stopped.digest != resumed.digest == briefly(seasonal, algo).digest == load_agent(tmp_path).digest


@pytest.mark.parametrize("algo", ["pathwise", "ppo"])
def test_adam_learns_and_the_callers_generators_are_left_alone(tiny, algo, validation_costs):
    def generators():
        return random.getstate(), np.random.get_state()[1].tolist(), torch.get_rng_state().tolist()

    before, stock = generators(), np.arange(-40, 40).reshape(-1, 2)
    slow, fast = (briefly(tiny, algo, {"optimizer": "adam", "learning_rate": rate}) for rate in (1e-9, 0.02))
    assert not np.array_equal(slow(stock), fast(stock))
    assert generators() == before


def test_a_log_that_a_viewer_has_locked_does_not_end_the_run(tiny, tmp_path, monkeypatch, validation_costs):
    replace = Path.replace

    def locked(source, target):
        if target.name == "progress.csv" and target.exists():
            raise PermissionError(13, "Permission denied")
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", locked)
    with pytest.warns(UserWarning, match="progress.csv was not updated"):
        agent = briefly(tiny, out=tmp_path)
    assert (agent.history[-1]["steps"], load_agent(tmp_path).digest) == (1536, agent.digest)


def test_another_seed_gives_another_agent(tiny, validation_costs):
    stock = np.arange(-40, 40).reshape(-1, 2)
    first, second = (briefly(tiny, seed=seed) for seed in (0, 1))
    assert not np.array_equal(first(stock), second(stock))


@pytest.mark.parametrize(("half_width", "kept"), [(0.0, 1), (0.7, 2)])
def test_the_best_checkpoint_or_its_latest_tie_is_kept(seasonal, tmp_path, monkeypatch, half_width, kept):
    plans, costs = [], [9, 5, 5.5, 6]

    def validate(agent):
        plans.append(agent([1, 2, 3], 0).tolist())
        return Estimate(costs[len(plans) - 1], half_width)

    monkeypatch.setattr(runs, "Validator", lambda *_: validate)
    agent = briefly(seasonal, out=tmp_path)
    assert agent([1, 2, 3], 0).tolist() == load_agent(tmp_path)([1, 2, 3], 0).tolist() == plans[kept]
    assert plans.count(plans[kept]) == 1


def test_a_run_that_ends_far_above_its_best_says_so(tiny, validation_costs):
    validation_costs[:] = [9, 5, 6, 50]
    with pytest.warns(DivergenceWarning, match="Keeping the checkpoint at 512 steps"):
        briefly(tiny)


def test_numbers_that_are_not_finite_stop_the_run(tiny, monkeypatch):
    monkeypatch.setattr(
        Pathwise, "_prices", lambda self, inventory, _: inventory * self.network.last.bias[0] / 0
    )
    with pytest.raises(ConvergenceError, match="not finite"):
        briefly(tiny)


@pytest.mark.parametrize("algo", ["pathwise", "ppo"])
def test_a_wild_learning_rate_is_reported(tiny, algo):
    with pytest.raises(ConvergenceError, match="try a lower learning_rate"):
        briefly(tiny, algo, {"learning_rate": 1e9})


def test_both_logs_hold_the_history(saved_run):
    folder, agent = saved_run
    with (folder / "progress.csv").open() as file:
        rows = [(int(row["steps"]), float(row["validation/cost"])) for row in csv.DictReader(file)]
    assert rows == [(row["steps"], row["validation/cost"]) for row in agent.history]
    assert [steps for steps, _ in rows] == [0, 2560, 5120]
    events = EventAccumulator(str(folder)).Reload().Scalars("validation/cost")
    assert np.array([(event.step, event.value) for event in events]) == pytest.approx(np.array(rows))


def test_validation_agrees_with_scoring_on_other_demand(saved_run, tiny):
    _, agent = saved_run
    validated = min(row["validation/cost"] for row in agent.history)
    assert 0 < abs(validated / evaluate(agent, tiny, periods=100_000).cost - 1) < 0.02


def test_a_run_is_replaced_only_on_request(saved_run, tiny, tmp_path, validation_costs):
    folder = shutil.copytree(saved_run[0], tmp_path / "run")
    (folder / "notes.txt").write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        briefly(tiny, out=folder)
    with pytest.raises(InputError, match="was started with steps 5120, not 1536"):
        briefly(tiny, out=folder, resume=True)
    assert load_agent(folder).digest == saved_run[1].digest
    assert briefly(tiny, out=folder, overwrite=True).digest == load_agent(folder).digest
    assert (folder / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    ("algo", "settings"), [("pathwise", {"network": "mlp"}), ("ppo", {"rationing": False})]
)
def test_other_networks_train_and_load(seasonal, algo, settings, tmp_path, validation_costs):
    agent = briefly(seasonal, algo, settings, out=tmp_path)
    assert np.array_equal(load_agent(tmp_path)([1, 2, 3], 1), agent([1, 2, 3], 1))
    assert 0 < agent([1, 2, 3], 1).sum() <= 20 + 1e-9


@pytest.mark.parametrize("algo", ["pathwise", "ppo"])
@pytest.mark.parametrize(("capacity", "demands"), [(5, [3]), (1000, [3, 2]), (6, [3, 0, 2])])
def test_odd_instances_train(make, algo, capacity, demands):
    laws = [demands[0], *({"distribution": "empirical", "values": [each]} for each in demands[1:])]
    instance = make(capacity, *((1, 9, law) for law in laws))
    assert np.isfinite(
        [row["validation/cost"] for row in briefly(instance, algo, {"checkpoints": 1}).history]
    ).all()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"algo": "dqn"}, InputError, "algo"),
        ({"steps": 0}, InputError, "steps"),
        ({"seed": -1}, InputError, "seed"),
        ({"device": "abacus"}, InputError, "device"),
        ({"resume": True, "overwrite": True}, InputError, "resume"),
        ({"settings": {"learning_rat": 1}}, InputError, "learning_rate"),
        ({"settings": {"gamma": 1.5}}, InputError, "gamma"),
        ({"settings": {"envs": 10, "shared_demand": 4}}, InputError, "multiple of shared_demand"),
        ({"settings": {"envs": 2**30}}, TooLargeError, "lower envs"),
    ],
)
def test_bad_requests_are_refused_before_anything_is_written(options, error, message, tmp_path):
    with pytest.raises(error, match=message):
        train(out=tmp_path / "run", **options)
    assert not (tmp_path / "run").exists()
