"""A leaderboard's folder. Writing to it again loses nothing: what would change moves to previous/."""

import os
from contextlib import suppress
from itertools import count
from pathlib import Path

from flexenv.experiments.leaderboard.figures import FIGURES
from flexenv.experiments.leaderboard.tables import TABLES
from flexenv.support.errors import InputError
from flexenv.support.files import check_writable, read_mapping, write_atomic

RESULTS, CELLS, PREVIOUS = "results.json", "cells", "previous"
TABLE_FORMATS = {"csv": "csv", "md": "markdown", "tex": "latex"}
TABLE_FILES = [f"{name}.{suffix}" for name in TABLES for suffix in TABLE_FORMATS]
FIGURE_FILES = [f"{name}.{suffix}" for name in FIGURES for suffix in ("pdf", "png")]


def check_folder(out: str | os.PathLike[str], *, overwrite: bool) -> Path:
    """Refuse a folder in which something other than a leaderboard has our file names."""
    folder = Path(out).expanduser()
    is_ours = (folder / CELLS).is_dir() and not (folder / RESULTS).exists()
    with suppress(InputError):
        is_ours = is_ours or "entrants" in read_mapping(folder / RESULTS)
    for name in (RESULTS, *TABLE_FILES, *FIGURE_FILES):
        check_writable(folder / name, overwrite=overwrite or is_ours)
    return folder


def publish(folder: Path, contents: dict[str, bytes], *, overwrite: bool) -> None:
    earlier = {name: (folder / name).read_bytes() for name in contents if (folder / name).is_file()}
    changed = [name for name in contents if earlier.get(name) != contents[name]]
    if not overwrite:
        archive = next(path for n in count(1) if not (path := folder / PREVIOUS / str(n)).exists())
        for name in earlier.keys() & changed:
            write_atomic(archive / name, earlier[name])
    for name in changed:
        write_atomic(folder / name, contents[name], overwrite=True)
