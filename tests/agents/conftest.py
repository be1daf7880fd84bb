from contextlib import contextmanager

import pytest

from flexenv.agents import train
from flexenv.agents.saved.run_folder import RunFolder


@pytest.fixture(scope="session")
def tiny(make):
    """Two products at 83% load, whose optimum is solved in a moment."""
    return make(6, (2, 20, 3), (0.5, 3, 2), whole_units=True, name="tiny")


@pytest.fixture(scope="session")
def seasonal(make):
    """Continuous demand in two states, with no two products alike."""

    def gamma(*means):
        return [{"distribution": "gamma", "mean": mean, "std": mean / 2} for mean in means]

    return make(20, (2, 20, gamma(5, 12)), (1, 9, gamma(4, 6)), (0.5, 3, gamma(3, 2)), name="seasonal")


@pytest.fixture(scope="session")
def saved_run(tiny, tmp_path_factory):
    """A short run's folder, and its agent. Copy the folder before changing it."""
    folder = tmp_path_factory.mktemp("run")
    settings = {"envs": 32, "checkpoints": 2}
    return folder, train(tiny, algo="pathwise", steps=5120, out=folder, settings=settings)


@pytest.fixture
def interrupted_at(monkeypatch):
    """Within it, a run gets Ctrl-C just after it has saved this many checkpoints."""
    write = RunFolder.write

    @contextmanager
    def interrupting(checkpoints):
        def write_and_stop(folder, tensors, history, best):
            write(folder, tensors, history, best)
            if len(history) == checkpoints:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch:
            patch.setattr(RunFolder, "write", write_and_stop)
            yield

    return interrupting
