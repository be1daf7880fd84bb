import pickle
import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from flexenv.experiments.leaderboard.digests import acting_part, object_digest
from flexenv.experiments.leaderboard.user_code import pack

MODULE = """
import dataclasses, enum, functools, logging
import numpy as np

log = logging.getLogger(__name__)
Mode = enum.Enum("Mode", "fast slow")

@functools.cache
def level():
    return 5

@dataclasses.dataclass
class Policy:
    mode: Mode = Mode.fast
    weights: tuple = (1.0, 2.0)

    @property
    def margin(self):
        return 3

    def __call__(self, inventory, state="a b"):
        log.debug("a b")
        return level() + self.margin + (state in {"x", "y", "z"}) - np.load("net.onnx")

policy = Policy()
"""


def digest_of(source):
    namespace = {"__name__": "__main__"}
    exec(source, namespace)
    return object_digest(namespace["policy"])


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("return 5", "return 6"),
        ("return 3", "return 4"),
        ("2.0", "2.5"),
        ("Mode.fast", "Mode.slow"),
        ('"z"', '"w"'),
        ("- np", "+ np"),
    ],
)
def test_a_change_anywhere_in_reach_changes_the_digest(old, new):
    assert (
        digest_of(MODULE)
        == digest_of(f"# a comment\nunused = 1{MODULE}")
        != digest_of(MODULE.replace(old, new))
    )


def test_a_file_that_native_code_opens_counts_by_its_content(workplace):
    digests = set()
    for content in ("one", "two", "one"):
        Path("net.onnx").write_text(content)
        digests.add(digest_of(MODULE))
    assert len(digests) == 2


def test_the_digest_is_the_same_in_every_process(workplace, monkeypatch):
    Path("mine.py").write_text(MODULE)
    monkeypatch.delenv("PYTHONDONTWRITEBYTECODE", raising=False)
    code = f"import mine, {object_digest.__module__} as d; print(d.object_digest(mine.policy))"
    printed = set()
    for hash_seed in "12":  # the second loads the .pyc
        monkeypatch.setenv("PYTHONHASHSEED", hash_seed)
        printed.add(subprocess.check_output([sys.executable, "-c", code]))
    assert len(printed) == 1


def test_closures_and_partials_count_by_their_values():
    def make(weights):
        return lambda inventory: weights @ inventory

    for wrap in (make, lambda weights: partial(np.dot, weights)):
        assert (
            object_digest(wrap(np.ones(3)))
            == object_digest(wrap(np.ones(3)))
            != object_digest(wrap(np.zeros(3)))
        )


def test_what_cannot_be_inspected_counts_as_changed():
    generator = (n for n in ())
    assert object_digest(generator) != object_digest(generator)


def test_an_sb3_model_counts_by_its_weights_and_travels_without_its_env(suite, tmp_path):
    import gymnasium as gym
    from stable_baselines3 import PPO

    model = PPO(
        "MlpPolicy", gym.make("FlexCap-v0", instance=suite[0]), n_steps=8, batch_size=8, n_epochs=1, seed=0
    )
    untrained = object_digest(model)
    assert object_digest(model.learn(8)) != untrained
    model.save(tmp_path / "model")
    assert object_digest(PPO.load(tmp_path / "model")) == object_digest(PPO.load(tmp_path / "model"))
    sent, observation = pickle.loads(pack("model", acting_part(model))), np.ones((1, 2))
    assert (
        sent.predict(observation, deterministic=True)[0] == model.predict(observation, deterministic=True)[0]
    ).all()
