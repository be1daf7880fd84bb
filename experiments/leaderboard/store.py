"""Finished cells on disk, and the rule for using them again.

A cell's key covers all that our own entrants depend on. A user's code may depend on anything, so it runs
afresh, unless reuse is asked for, or the last run was cut short and no Python file of theirs has changed.
"""

import hashlib
import json
import uuid
from contextlib import suppress
from pathlib import Path

from pydantic import ValidationError

from flexenv.experiments.leaderboard.cells import Cell, Outcome
from flexenv.experiments.leaderboard.digests import digest, file_digest
from flexenv.experiments.leaderboard.packing import users_modules
from flexenv.support.errors import InputError
from flexenv.support.files import read_mapping, write_atomic

UNFINISHED = "unfinished"


def _python_files(folders: list[str]) -> dict[str, str | None]:
    return {str(file): file_digest(str(file)) for folder in folders for file in Path(folder).glob("*.py")}


class Store:
    """Open from the start of a run until `finish`."""

    def __init__(self, folder: Path, *, reuse: bool) -> None:
        self._folder, self._reuse = folder, reuse
        self._run = self._unfinished_run() or self._new_run()

    def _unfinished_run(self) -> str | None:
        with suppress(InputError, KeyError, TypeError):
            last = read_mapping(self._folder / UNFINISHED)
            if last["files"] == _python_files(last["folders"]):
                return str(last["run"])
        return None

    def _new_run(self) -> str:
        files = filter(None, (vars(module).get("__file__") for module in users_modules()))
        run, folders = uuid.uuid4().hex, sorted({str(Path(file).absolute().parent) for file in files})
        record = {"run": run, "folders": folders, "files": _python_files(folders)}
        write_atomic(self._folder / UNFINISHED, json.dumps(record), overwrite=True)
        return run

    def _stamp(self, cell: Cell) -> str:
        # An object that was given from Python may have changed while every file stayed the same.
        content = hashlib.sha256(cell.payload).hexdigest() if cell.source.startswith("<") else cell.digest
        return digest(self._run, content) if cell.kind == "code" else ""

    def read(self, cell: Cell) -> Outcome | None:
        """The stored outcome, unless it is damaged, was an error, or is to run afresh."""
        try:
            outcome = Outcome.model_validate(read_mapping(self._folder / f"{cell.key}.json"))
        except (InputError, ValidationError):
            return None
        usable = self._reuse or outcome.stamp == self._stamp(cell)
        return outcome if usable and outcome.run.status != "error" else None

    def write(self, cell: Cell, outcome: Outcome) -> None:
        stamped = outcome.model_copy(update={"stamp": self._stamp(cell)})
        write_atomic(self._folder / f"{cell.key}.json", stamped.model_dump_json(), overwrite=True)

    def finish(self) -> None:
        (self._folder / UNFINISHED).unlink(missing_ok=True)
