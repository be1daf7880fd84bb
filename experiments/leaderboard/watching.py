"""Noticing which of the user's files an entrant reads, so that new weights are not served an old score."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import platformdirs

from flexenv.experiments.leaderboard.digests import file_digest, is_users_file, is_users_module

Files = dict[str, str | None]  # paths as the entrant gave them, and digests; None where there was no file


class _Watch:
    def __init__(self) -> None:
        self.read: Files = {}
        self._seen: set[str] = set()
        caches = (platformdirs.user_cache_path("flexcap"), os.environ.get("FLEXCAP_CACHE_DIR"))
        self._ignored = (
            "/proc/",
            "/sys/",
            "/dev/",
            *(os.path.join(os.path.abspath(c), "") for c in caches if c),
        )

    def note(self, path: str, *, writes: bool) -> None:
        if path in self._seen:  # which also ends the recursion when the file is opened for its digest
            return
        self._seen.add(path)
        # What the entrant writes first is its output, even if it then reads it back.
        if writes or os.path.abspath(path).startswith(self._ignored) or "__pycache__" in path:
            return
        if is_users_file(path) and (os.path.isfile(path) or not os.path.exists(path)):
            self.read[path] = file_digest(path)


_active: list[_Watch] = []
_by_entrant: dict[str, _Watch] = {}


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event == "open" and _active and not isinstance(arguments[0], int):
        _active[0].note(os.fsdecode(arguments[0]), writes=bool(arguments[2] & (os.O_WRONLY | os.O_RDWR)))


@cache
def listen() -> None:
    """This changes the process for good, so only workers call it, and before they load any entrant."""
    import safetensors

    sys.addaudithook(_on_event)
    native: Any = safetensors.safe_open

    def safe_open(filename: Any, *arguments: Any, **options: Any) -> Any:
        _on_event("open", (filename, "r", os.O_RDONLY))  # native code raises no audit event
        return native(filename, *arguments, **options)

    for module in (safetensors, sys.modules.get(native.__module__, safetensors)):
        vars(module)["safe_open"] = safe_open


@contextmanager
def files_read(entrant: str) -> Iterator[Files]:
    """Files from the entrant's earlier cells count too, as it may have kept them in memory."""
    _active.append(_by_entrant.setdefault(entrant, _Watch()))
    try:
        yield _active[0].read
    finally:
        watch = _active.pop()
        for name, module in list(sys.modules.items()):  # an import reads the .pyc, or nothing at all
            if is_users_module(name) and (file := getattr(module, "__file__", None)):
                watch.note(file, writes=False)
