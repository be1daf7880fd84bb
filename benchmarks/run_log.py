"""Long series of training runs, kept a line each so that a series can be stopped and taken up again."""

import json
import sys
from collections.abc import Callable, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple

from flexenv.agents.modules import one_thread

FORMAT_VERSION = 1
Row = dict[str, Any]


class RunLog(NamedTuple):
    """A run is a named tuple.

    Its row holds while the row's `stamp` equals the run's property of that name.
    """

    path: Path
    runs: Sequence[Any]
    stamp: str

    def read(self) -> dict[Any, Row]:
        rows = map(json.loads, self.path.read_text().splitlines() if self.path.exists() else [])
        newest = {tuple(row[field] for field in self.runs[0]._fields): row for row in rows}
        return {
            run: newest[run]
            for run in self.runs
            if newest.get(run, {}).get(self.stamp) == getattr(run, self.stamp)
        }

    def complete(self, measure: Callable[[Any], Row]) -> None:
        """Add the missing runs that the command line's patterns pick, or all."""
        names = {" ".join(map(str, run)): run for run in self.runs}
        chosen = [name for pattern in sys.argv[1:] or ["*"] for name in names if fnmatchcase(name, pattern)]
        for name in dict.fromkeys(chosen):
            if (run := names[name]) in self.read():  # another process may have added it
                continue
            with one_thread():
                row = {
                    "format_version": FORMAT_VERSION,
                    **run._asdict(),
                    self.stamp: getattr(run, self.stamp),
                }
                row |= measure(run)
            with self.path.open("a") as file:
                file.write(json.dumps(row, separators=(",", ":")) + "\n")
            print(f"{name}: cost {row.get('cost')}, {row['cpu_seconds']} CPU seconds", flush=True)
