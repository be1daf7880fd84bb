"""The files of one training run: the best agent so far, the state to resume from, and the logs."""

import csv
import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from torch import Tensor

from flexenv.agents.saved.description import DESCRIPTION_FILE, AnyDescription, read_description
from flexenv.agents.saved.tensor_files import (
    WEIGHTS_FILE,
    Row,
    Tensors,
    read_tensors,
    snapshot,
    write_agent,
    write_tensors,
)
from flexenv.support.errors import InputError
from flexenv.support.files import check_writable, write_atomic

CHECKPOINT_FILE, LOG_FILE, EVENT_FILES = "checkpoint.safetensors", "progress.csv", "events.out.tfevents.*"
RESULTS_FILE, CURVE_FILE = "results.json", "curve.png"
_PATTERNS = (CHECKPOINT_FILE, DESCRIPTION_FILE, WEIGHTS_FILE, LOG_FILE, EVENT_FILES, RESULTS_FILE, CURVE_FILE)


def run_files(folder: Path) -> list[Path]:
    """Only these are ever replaced or removed."""
    return [path for pattern in _PATTERNS for path in folder.glob(pattern)]


def check_free(folder: Path, *, may_exist: bool) -> None:
    check_writable(folder / CHECKPOINT_FILE, overwrite=True)
    if not may_exist and (found := run_files(folder)):
        raise InputError(
            f"out: {folder} already holds {found[0].name}; choose another folder, carry on with --resume, or "
            "replace the run with --overwrite"
        )


@contextmanager
def unless_locked(path: Path) -> Iterator[None]:
    """For logs and reports. Windows locks a file that a viewer has open, and that must not end a run."""
    try:
        yield
    except OSError as error:
        warnings.warn(
            f"{path} was not updated ({error.strerror}); close any program that has it open", stacklevel=1
        )


class RunFolder:
    def __init__(self, path: Path, description: AnyDescription) -> None:
        self._path, self._description = path, description

    def start(self) -> None:
        for path in reversed(run_files(self._path)):  # reports first, since a viewer may have locked them
            try:
                path.unlink()
            except OSError as error:
                raise InputError(f"{path}: {error.strerror}; close any program that has it open") from None
        write_atomic(self._path / DESCRIPTION_FILE, self._description.to_json())

    def read_checkpoint(self) -> tuple[dict[str, Tensor], list[Row]]:
        """Both are empty if the run was stopped before its first checkpoint."""
        saved, asked = read_description(self._path).identity, self._description.identity
        for name, value in saved.items():
            if asked.get(name) != value:
                subjects = {"instance": "another instance", "families": "other families"}
                change = subjects.get(name, f"{name} {value}, not {asked.get(name)}")
                raise InputError(f"resume: {self._path} was started with {change}; leave that as it was")
        path = self._path / CHECKPOINT_FILE
        if not path.exists() and not (self._path / WEIGHTS_FILE).exists():
            return {}, []
        return read_tensors(path, self._description)

    def write(self, tensors: Tensors, history: list[Row], best: Tensors) -> None:
        # The checkpoint goes first: after a kill, the other files can be made from it.
        write_tensors(self._path / CHECKPOINT_FILE, self._description, snapshot(tensors), history)
        write_agent(self._path, self._description, best, overwrite=True)
        text = io.StringIO()
        columns = dict.fromkeys(name for row in history for name in row)
        table = csv.DictWriter(text, list(columns), lineterminator="\n")
        table.writeheader()
        table.writerows(history)
        with unless_locked(self._path / LOG_FILE):
            write_atomic(self._path / LOG_FILE, text.getvalue(), overwrite=True)
        with unless_locked(self._path / EVENT_FILES):
            self._add_events(history[-1])

    def _add_events(self, row: Row) -> None:
        from torch.utils.tensorboard import SummaryWriter

        with SummaryWriter(str(self._path), purge_step=int(row["steps"])) as writer:
            for name, value in row.items():
                if "/" in name:
                    writer.add_scalar(name, value, int(row["steps"]))
