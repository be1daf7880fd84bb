"""Slow results by the instance's fingerprint: in the user's cache, and for our suites in the package."""

import json
import os
import warnings
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any

from flexenv.problem.instance import Instance
from flexenv.problem.model import Model
from flexenv.support.errors import InputError
from flexenv.support.files import user_cache_folder, write_atomic

SHIPPED = Path(__file__).with_name("shipped.json")  # `flexcap solve --ship` writes it
UNSEEN = "shipped_unseen.json"  # beside it, for that suite


def cache_folder() -> Path:
    return Path(os.environ.get("FLEXCAP_CACHE_DIR") or user_cache_folder())


def write_cache(path: Path, content: str | bytes, what: str) -> None:
    try:
        write_atomic(path, content, overwrite=True)
    except (OSError, InputError) as error:
        warnings.warn(f"the {what} was not cached ({error}); set FLEXCAP_CACHE_DIR", stacklevel=4)


def _entries(path: Path) -> Any:
    return json.loads(path.read_text(encoding="utf-8"))["instances"] if path.exists() else {}


@cache
def all_shipped() -> Any:
    return _entries(SHIPPED) | _entries(SHIPPED.with_name(UNSEEN))


def ship(instance: Instance, bound: Any, optimum: Any) -> None:
    """Write an instance's `Bound`, and its `Optimum` or None, into the package."""
    path = SHIPPED.with_name(UNSEEN) if instance.name.startswith("unseen/") else SHIPPED
    entries = {key: entry for key, entry in _entries(path).items() if entry["name"] != instance.name}
    entries[instance.fingerprint] = {
        "name": instance.name,
        "bound": asdict(bound),
        "optimum": optimum and asdict(optimum),
    }
    ordered = sorted(entries.items(), key=lambda item: item[1]["name"])
    lines = ",\n".join(f'"{key}": {json.dumps(entry)}' for key, entry in ordered)
    write_atomic(path, f'{{"format_version": 1, "instances": {{\n{lines}\n}}}}\n', overwrite=True)
    all_shipped.cache_clear()


def shipped(model: Model, field: str) -> Any:
    """The fields of the instance's "optimum" or "bound", or None."""
    return all_shipped().get(model.instance.fingerprint, {}).get(field)
